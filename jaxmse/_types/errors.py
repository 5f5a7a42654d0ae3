"""What jaxmse raises and warns."""

import math
from typing import Any


class InputError(ValueError):
    """A file, array or setting cannot be used. The message gives the cause and a remedy."""


class ConvergenceWarning(RuntimeWarning):
    """A solver stopped before it reached its tolerance."""


def positive(value: Any, name: str) -> float:
    """Return `value` as a float, or say that `name` must be one positive, finite number."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not 0 < number < math.inf:
        raise InputError(f"{name} is {value}; give one positive, finite number.")
    return number


def one_of(value: str, choices: tuple[str, ...], name: str) -> str:
    """Return `value`, or list the choices for `name`."""
    if value not in choices:
        raise InputError(f"{name} is {value!r}; choose one of {', '.join(choices)}.")
    return value
