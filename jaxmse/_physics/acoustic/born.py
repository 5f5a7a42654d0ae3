"""An iterative solver whose memory is linear in the nodes, for 3-D."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from ..._solvers.cg import safe_divide, unit_scale
from ..._types.pytree import Array
from .helmholtz import Helmholtz
from .mesh import along


@dataclass(frozen=True, kw_only=True)
class BornSeries:
    """The Born series about a layered background, summed by BiCGStab. The default in 3-D.

    The background is the model's mean at each depth, with a little loss. Its operator, free surface and
    absorbing layers included, is inverted exactly: the horizontal axes are diagonalised, which leaves a
    tridiagonal system in depth for each mode. Only lateral contrast is left to iterate on.
    """

    tolerance: float = 3e-3
    max_iterations: int = 500
    loss: float = 0.5

    def factor(self, operator: Helmholtz) -> Any:
        """Factor the operator's layered background, for `solve`."""
        stencil, ndim = operator.stencil, operator.mesh.ndim
        potential = operator.slope * operator.mesh.spacing**2 * operator.squared_slowness
        lateral = tuple(range(1, ndim))
        background = potential.mean(lateral, keepdims=True) - 1j * self.loss * potential.std(
            lateral, keepdims=True
        )

        modes, inverses = [], []
        laplacian, average, mass = jnp.array([0, 1, 1])
        for axis in lateral:
            lower, centre, upper = stencil.differences[axis]
            values, vectors = jnp.linalg.eig(
                jnp.diag(lower[1:], -1) + jnp.diag(centre) + jnp.diag(upper[:-1], 1)
            )
            modes.append(vectors)
            inverses.append(jnp.linalg.inv(vectors))
            values = values.reshape([-1 if index == axis else 1 for index in range(ndim)])
            laplacian = laplacian * (1 + stencil.average * values) + average * values
            average, mass = average * (1 + stencil.average * values), mass * (1 + stencil.mass * values)

        down = stencil.differences[0].reshape((3, -1) + (1,) * (ndim - 1))
        unit = jnp.array([0, 1, 0]).reshape((3,) + (1,) * ndim)
        depth_mass = unit + stencil.mass * down
        neighbours = jnp.stack([jnp.roll(background, shift, axis=0) for shift in (1, 0, -1)])
        lower, centre, upper = (
            down * average + (unit + stencil.average * down) * laplacian + depth_mass * neighbours * mass
        )

        def eliminate(ratio: Array, row: Any) -> Any:
            pivot = 1 / (row[1] - row[0] * ratio)
            return row[2] * pivot, (pivot, row[0] * pivot, row[2] * pivot)

        _, sweep = jax.lax.scan(eliminate, jnp.zeros_like(centre[0]), (lower, centre, upper))
        return operator, modes, inverses, sweep, potential - background

    def solve(self, factors: Any, sources: Array) -> Array:
        """The wavefields of `sources`, which have the mesh's axes and then one for the right-hand sides."""
        operator, modes, inverses, (pivot, lower, upper), contrast = factors

        def background(field: Array) -> Array:
            for axis, inverse in enumerate(inverses, 1):
                field = along(inverse, field, axis)
            zero = jnp.zeros_like(field[0])
            _, field = jax.lax.scan(_substitute, zero, (field * pivot, lower))
            _, field = jax.lax.scan(_substitute, zero, (field, upper), reverse=True)
            for axis, vectors in enumerate(modes, 1):
                field = along(vectors, field, axis)
            return field

        def solve_one(source: Array) -> Array:
            scale = unit_scale(source)
            scattered = self._bicgstab(lambda x: x + operator.mass(contrast * background(x)), source / scale)
            return background(scattered) * scale * operator.mesh.spacing**2

        return jnp.moveaxis(jax.lax.map(solve_one, jnp.moveaxis(sources, -1, 0)), 0, -1)

    def _bicgstab(self, matvec: Any, target: Array) -> Array:
        goal = self.tolerance * jnp.linalg.norm(target)
        # A point source overlaps too little with later residuals to serve as the shadow vector.
        shadow = jnp.conj(matvec(target) - target) + jnp.conj(target) * 1e-3

        def unfinished(carry: Any) -> Array:
            return (jnp.linalg.norm(carry[1]) > goal) & (carry[4] < self.max_iterations)

        def iterate(carry: Any) -> Any:
            value, residual, direction, product, count = carry
            image = matvec(direction)
            length = safe_divide(product, jnp.sum(shadow * image))
            halfway = residual - length * image
            second = matvec(halfway)
            weight = safe_divide(jnp.vdot(second, halfway), jnp.vdot(second, second))
            value, residual = value + length * direction + weight * halfway, halfway - weight * second
            following = jnp.sum(shadow * residual)
            momentum = safe_divide(following, product) * safe_divide(length, weight)
            return value, residual, residual + momentum * (direction - weight * image), following, count + 1

        start = (jnp.zeros_like(target), target, target, jnp.sum(shadow * target), 0)
        return jax.lax.while_loop(unfinished, iterate, start)[0]


def _substitute(previous: Array, row: Any) -> Any:
    value = row[0] - row[1] * previous
    return value, value
