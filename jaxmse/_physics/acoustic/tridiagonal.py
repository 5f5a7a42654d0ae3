"""Block-tridiagonal elimination: a direct 2-D solver that compiles in a moment."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from ..._types.errors import InputError
from ..._types.pytree import Array
from .helmholtz import Helmholtz


def _band_times(diagonals: Array, matrix: Array) -> Array:
    """A tridiagonal matrix, given as (3, row), times a dense one."""
    padded = jnp.pad(matrix, ((1, 1), (0, 0)))
    return sum(diagonals[shift, :, None] * padded[shift : shift + len(matrix)] for shift in range(3))


@dataclass(frozen=True)
class BlockTridiagonal:
    """The direct solver for 2-D meshes up to a few hundred nodes across.

    It sweeps along the longer axis and keeps one dense inverse for each line of nodes, so work grows with
    the cube of the shorter side. Elimination starts at the far end, which always absorbs: begun at a free
    surface or an axis, the part already eliminated would be a closed cavity, and could resonate.
    """

    def factor(self, operator: Helmholtz) -> Any:
        if operator.mesh.ndim != 2:
            raise InputError("BlockTridiagonal solves 2-D models; use BornSeries in 3-D.")
        nz, nx = operator.mesh.shape
        # As (line offset, line, diagonal, node). `lower` couples a line to the one eliminated before it.
        upper, centre, lower = operator.coefficients().transpose((3, 1, 2, 0) if nz <= nx else (2, 0, 3, 1))
        identity = jnp.eye(min(nz, nx), dtype=centre.dtype)

        def eliminate(coupling: Array, line: Any) -> Any:
            block = _band_times(line[1], identity) - _band_times(line[0], coupling)
            inverse = jnp.linalg.inv(block)
            transposed = jnp.stack([jnp.roll(line[2][2], 1), line[2][1], jnp.roll(line[2][0], -1)])
            return _band_times(transposed, inverse.T).T, inverse

        _, inverses = jax.lax.scan(eliminate, jnp.zeros_like(identity), (lower, centre, upper), reverse=True)
        return lower, inverses, upper

    def solve(self, factors: Any, sources: Array) -> Array:
        lower, inverses, upper = factors
        swap = sources.shape[0] <= sources.shape[1]
        lines = sources.swapaxes(0, 1) if swap else sources

        def forward(count: Array, carry: Any) -> Any:
            (field, previous), index = carry, len(lines) - 1 - count
            line = jnp.matmul(
                inverses[index], field[index] - _band_times(lower[index], previous), precision="highest"
            )
            return field.at[index].set(line), line

        def backward(index: Array, carry: Any) -> Any:
            field, following = carry
            line = field[index] - jnp.matmul(
                inverses[index], _band_times(upper[index], following), precision="highest"
            )
            return field.at[index].set(line), line

        for sweep in forward, backward:
            lines, _ = jax.lax.fori_loop(0, len(lines), sweep, (lines, jnp.zeros_like(lines[0])))
        return lines.swapaxes(0, 1) if swap else lines
