"""G = P A^-1 in the present model. By reciprocity, one solve for each receiver gives it everywhere."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._physics.acoustic.helmholtz import Helmholtz, Stencil
from .._physics.acoustic.mesh import to_mesh
from .._physics.acoustic.points import axis_weights
from .._physics.acoustic.wave import solve_helmholtz
from .._types.pytree import Array, real_type
from .state import System


class Green(NamedTuple):
    """The data of a unit source at each node of the lattice, as (frequency, node, receiver), and G G^H."""

    columns: Array
    gram: Array
    converged: Array


def on_lattice(system: System, field: Array) -> Array:
    """A field on the mesh at the lattice's nodes, in a row. Further axes follow."""
    mesh, lattice = system.mesh, system.lattice
    matrices = tuple(
        axis_weights(mesh.axis(axis), lattice.axis(axis), mirror=mesh.mirrors[axis]).astype(real_type())
        for axis in range(mesh.ndim)
    )
    return to_mesh(field, matrices).reshape(lattice.size, *field.shape[mesh.ndim :])


@jax.jit
def green_functions(system: System, model: Array) -> Green:
    """G for a squared slowness on the model's grid."""
    squared_slowness, mesh = system.on_mesh(model), system.mesh
    # The product of two waves is summed exactly by every second node.
    sparser = (slice(None, None, 2),) * mesh.ndim

    # Checkpointing refactors in the backward pass, so that memory holds one frequency's factors, not all.
    @jax.checkpoint
    def one(frequency: tuple[Stencil, Array]) -> Green:
        stencil, weights = frequency
        operator = Helmholtz(stencil, squared_slowness)
        volume = operator.volume()[..., None]
        solution = solve_helmholtz(operator, system.receivers.deltas() / volume, solver=system.solver)
        fields = solution.value * volume * weights
        rows = (fields * mesh.interior()[..., None])[sparser].reshape(
            -1, len(weights)
        ) * system.receivers.cell
        gram = 2**mesh.ndim * rows.T @ jnp.conj(rows)
        return Green(-on_lattice(system, fields), gram, solution.converged)

    return jax.lax.map(one, (system.stencils, system.weights))
