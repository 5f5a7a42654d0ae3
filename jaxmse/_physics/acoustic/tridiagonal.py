"""Block-tridiagonal elimination: a direct 2-D solver that compiles in a moment."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from ..._solvers.dense import inverse as inverted
from ..._solvers.kernels import added
from ..._types.errors import InputError
from ..._types.pytree import Array
from .helmholtz import Helmholtz


def _band_times(diagonals: Array, matrix: Array) -> Array:
    """A tridiagonal matrix, given as (3, row), times a dense one."""
    padded = jnp.pad(matrix, ((1, 1), (0, 0)))
    return added(diagonals[shift, :, None] * padded[shift : shift + len(matrix)] for shift in range(3))


@dataclass(frozen=True)
class BlockTridiagonal:
    """The direct solver for 2-D meshes up to a few hundred nodes across.

    It sweeps along the longer axis and keeps one dense inverse for each line of nodes, so work grows with
    the cube of the shorter side. Elimination starts at the far end, which always absorbs: begun at a free
    surface or an axis, the part already eliminated would be a closed cavity, and could resonate.
    """

    def factor(self, operator: Helmholtz) -> Any:
        """Factor a 2-D operator, for `solve`."""
        if operator.mesh.ndim != 2:
            raise InputError("BlockTridiagonal solves 2-D models; use BornSeries in 3-D.")
        nz, nx = operator.mesh.shape
        # As (line offset, line, diagonal, node). `lower` couples a line to the one eliminated before it.
        upper, centre, lower = operator.coefficients().transpose((3, 1, 2, 0) if nz <= nx else (2, 0, 3, 1))
        identity = jnp.eye(min(nz, nx), dtype=centre.dtype)

        def eliminate(coupling: Array, line: Any) -> Any:
            block = _band_times(line[1], identity) - _band_times(line[0], coupling)
            inverse = inverted(block)
            transposed = jnp.stack([jnp.roll(line[2][2], 1), line[2][1], jnp.roll(line[2][0], -1)])
            return _band_times(transposed, inverse.T).T, jnp.concatenate([inverse.real, inverse.imag])

        _, inverses = jax.lax.scan(eliminate, jnp.zeros_like(identity), (lower, centre, upper), reverse=True)
        return lower, inverses, upper

    def solve(self, factors: Any, sources: Array) -> Array:
        """The wavefields of `sources`, which have the mesh's axes and then one for the right-hand sides."""
        lower, inverses, upper = factors
        swap = sources.shape[0] <= sources.shape[1]
        lines = sources.swapaxes(0, 1) if swap else sources
        # Real and imaginary parts are kept apart, since real products and sums run much faster.
        lines = jnp.stack([lines.real, lines.imag], axis=2)

        def times(matrix: Array, line: Array) -> Array:
            parts = jnp.matmul(matrix, line.reshape(len(line), -1), precision="highest").reshape(
                2, *line.shape
            )
            return jnp.stack([parts[0, :, 0] - parts[1, :, 1], parts[0, :, 1] + parts[1, :, 0]], axis=1)

        def coupled(diagonals: Array, line: Array) -> Array:
            real, imaginary = line[:, 0], line[:, 1]
            a, b = diagonals.real, diagonals.imag
            return jnp.stack(
                [
                    _band_times(a, real) - _band_times(b, imaginary),
                    _band_times(a, imaginary) + _band_times(b, real),
                ],
                axis=1,
            )

        def forward(count: Array, carry: Any) -> Any:
            (field, previous), index = carry, len(lines) - 1 - count
            line = times(inverses[index], field[index] - coupled(lower[index], previous))
            return field.at[index].set(line), line

        def backward(index: Array, carry: Any) -> Any:
            field, following = carry
            line = field[index] - times(inverses[index], coupled(upper[index], following))
            return field.at[index].set(line), line

        for sweep in forward, backward:
            lines, _ = jax.lax.fori_loop(0, len(lines), sweep, (lines, jnp.zeros_like(lines[0])))
        lines = jax.lax.complex(lines[:, :, 0], lines[:, :, 1])
        return lines.swapaxes(0, 1) if swap else lines
