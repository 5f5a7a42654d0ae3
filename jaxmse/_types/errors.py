"""What jaxmse raises and warns."""

import math
from typing import Any

import numpy as np


class InputError(ValueError):
    """A file, array or setting cannot be used. The message gives the cause and a remedy."""


class TooLarge(InputError):
    """A problem that would not fit in memory."""


class UnknownSetting(InputError, TypeError):
    """A keyword that names no setting."""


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


def checked_range(pair: Any, name: str, unit: str) -> tuple[float, float]:
    """Two finite numbers in rising order."""
    values = np.asarray(pair, dtype=float)
    if values.shape != (2,) or not np.isfinite(values).all() or values[0] >= values[1]:
        raise InputError(f"{name} is {pair}; give its lower and then its upper end, in {unit}.")
    return float(values[0]), float(values[1])


def checked_band(band: Any, dt: float | None = None) -> tuple[float, float]:
    """A band above zero and, where `dt` is known, below Nyquist."""
    low, high = checked_range(band, "band", "Hz")
    positive(low, "the band's lower end")
    if dt is not None and high >= 0.5 / dt:
        raise InputError(
            f"the band reaches {high:g} Hz, at or above the Nyquist frequency of {0.5 / dt:g} Hz; lower it, "
            f"or check that dt = {dt:g} is in seconds."
        )
    return low, high


def one_of(value: str, choices: tuple[str, ...], name: str) -> str:
    """Return `value`, or list the choices for `name`."""
    if value not in choices:
        raise InputError(f"{name} is {value!r}; choose one of {', '.join(choices)}.")
    return value
