"""What a regularizer is, and how any object that fits becomes an argument of a jitted function."""

from collections.abc import Callable
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from .._types.errors import InputError
from .._types.pytree import Array, is_traced, pytree, static
from .smooth import Smooth


class Regularizer(Protocol):
    """A penalty R, given by its proximity operator.

    A model regularizer may also define `transform(x)`, a linear map: it then stands for R(transform(x)),
    and `prox` acts on the transformed array. With an attribute `extra_fields(ndim)`, `transform` takes that
    many auxiliary fields as a second argument, and the penalty is minimised over them too.
    """

    def prox(self, x: Array, step: Array) -> Array:
        """The minimiser over y of step * R(y) + |y - x|^2 / 2."""


Penalty = Regularizer | Callable[[Array], Array]


def shrink(x: Array, magnitude: Array, threshold: Array) -> Array:
    """Reduce `magnitude` by `threshold`, not past zero, and scale x to match."""
    above = magnitude > threshold
    return jnp.where(above, 1 - threshold / jnp.where(above, magnitude, 1), 0) * x


def norm(x: Array, axis: Any) -> Array:
    """The Euclidean norm over some axes, which are kept, with a zero derivative at zero."""
    square = jnp.sum((x * jnp.conj(x)).real, axis=axis, keepdims=True)
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0)


def require_weights(**weights: Any) -> None:
    """Raise unless each weight is a finite number, zero or more."""
    for name, weight in weights.items():
        if not is_traced(weight) and not (np.isfinite(weight).all() and np.all(np.asarray(weight) >= 0)):
            raise InputError(f"{name} is {weight}; give a finite number, zero or more.")


class _Identity:
    """Makes any value hashable: by equality where it can be hashed, and else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            self.key = (type(value), hash(value), value)
        except TypeError:
            self.key = (type(value), id(value), None)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.key == other.key


@pytree
class _Plain:
    """An ordinary object as a pytree: its floats and arrays are traced, and the rest is structure."""

    numbers: dict[str, Any]
    kind: type = static()
    others: tuple[tuple[str, _Identity], ...] = static()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name in ("numbers", "kind", "others"):
            raise AttributeError(name)
        rebuilt: Any = object.__new__(self.kind)
        rebuilt.__dict__.update(self.numbers, **{key: held.value for key, held in self.others})
        return getattr(rebuilt, name)


@pytree
class _Opaque:
    """An object that cannot be taken apart. All of it is structure."""

    held: _Identity = static()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "held":
            raise AttributeError(name)
        return getattr(self.held.value, name)


def as_regularizer(penalty: Any) -> Any:
    """A pytree with `prox`, from a pytree, a plain object or a smooth function. Nothing is registered."""
    if isinstance(penalty, type):
        raise InputError(f"give an instance, {penalty.__name__}(), and not the class.")
    if not hasattr(penalty, "prox"):
        if callable(penalty):
            return Smooth(penalty)
        raise InputError(f"{penalty!r} is no regularizer; give an object with prox(x, step), or a function.")
    if not jax.tree_util.all_leaves([penalty]):
        return penalty
    if type(penalty).__new__ is not object.__new__ or not hasattr(penalty, "__dict__"):
        return _Opaque(_Identity(penalty))
    numbers = {
        key: value
        for key, value in vars(penalty).items()
        if isinstance(value, float | np.ndarray | jax.Array)
    }
    others = tuple((key, _Identity(value)) for key, value in vars(penalty).items() if key not in numbers)
    return _Plain(numbers, type(penalty), others)
