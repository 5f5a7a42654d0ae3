"""Direct elimination of a chain of strips, each of which couples the lines on its two sides."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._types.pytree import Array
from .dense import inverse

_product = partial(jnp.matmul, precision="highest")


class Elimination(NamedTuple):
    """Of the inner unknowns from [[D, B], [C, E]]: `inverse` is D^-1, `lower` is C and `upper` is D^-1 B."""

    inverse: Array
    lower: Array
    upper: Array

    def forward(self, inner_loads: Array) -> tuple[Array, Array]:
        """The inner unknowns if the outer ones were zero, and what that adds to the outer loads."""
        held = _product(self.inverse, inner_loads)
        return held, -_product(self.lower, held)

    def backward(self, held: Array, outer: Array) -> Array:
        """The inner unknowns, once the outer ones are known."""
        return held - _product(self.upper, outer)


def condensed(matrix: Array, inner: int) -> tuple[Elimination, Array]:
    """The elimination of a matrix's first `inner` unknowns, and the Schur complement that is left."""
    inverted, lower = inverse(matrix[:inner, :inner]), matrix[inner:, :inner]
    upper = _product(inverted, matrix[:inner, inner:])
    return Elimination(inverted, lower, upper), matrix[inner:, inner:] - _product(lower, upper)


class Chain(NamedTuple):
    """The elimination of every line but the last, and the inverse of what is left on that one."""

    lines: Elimination
    last: Array

    def solve(self, loads: Array) -> Array:
        """The unknowns for `loads`, both as (line, unknown, right-hand side)."""

        def forward(carried: jax.Array, line: tuple[Elimination, Array]) -> tuple[Any, Array]:
            held, passed_on = line[0].forward(line[1] + carried)
            return passed_on, held

        def backward(outer: jax.Array, line: tuple[Elimination, Array]) -> tuple[Any, Array]:
            solved = line[0].backward(line[1], outer)
            return solved, solved

        carried, held = jax.lax.scan(forward, jnp.zeros_like(loads[0]), (self.lines, loads[:-1]))
        last = _product(self.last, loads[-1] + carried)
        others = jax.lax.scan(backward, last, (self.lines, held), reverse=True)[1]
        return jnp.concatenate([others, last[None]])


def chained(
    front: Callable[[Any], tuple[Any, Array]], strips: Any, size: int, dtype: Any
) -> tuple[Any, Chain]:
    """Eliminate from left to right. A line has `size` unknowns.

    For one of the stacked `strips`, `front` gives anything that is to be kept, and its matrix on both lines.
    """

    def eliminate(carried: jax.Array, strip: Any) -> tuple[Any, Any]:
        kept, matrix = front(strip)
        line, left_over = condensed(jnp.asarray(matrix).at[:size, :size].add(carried), size)
        return left_over, (kept, line)

    left_over, (kept, lines) = jax.lax.scan(eliminate, jnp.zeros((size, size), dtype), strips)
    return kept, Chain(lines, inverse(left_over))
