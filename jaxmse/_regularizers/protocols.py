"""What a regularizer is, and the pieces that the built-in ones share."""

from collections.abc import Callable
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np

from .._types.errors import InputError
from .._types.pytree import Array, is_traced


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
