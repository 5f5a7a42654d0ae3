"""How far to take line 11's step.

The paper's step holds the wavefields still, as if any change of the model showed in full. The receivers see
only a little of it, so that step removes about a hundredth of the model's error. Here one solve for each
window gives the change of the data along the step, and the length is that which leaves the least misfit.
Each of several unknowns gets a length of its own.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from .._physics.acoustic.assimilation import heard_as
from .._physics.acoustic.helmholtz import HelmholtzSolver
from .._physics.acoustic.points import Points
from .._physics.acoustic.wave import factorise, solve_factored
from .._solvers.cg import safe_divide, unit_scale
from .._solvers.compiling import jit
from .._solvers.dense import inverse
from .._types.iterate import Iterate, Slots
from .._types.pytree import Array
from .green import factors_in, solver_of
from .state import membership
from .system import System
from .wavefields import resolution
from .weights import model_weights

# Steps of two unknowns that change the data alike share the length between them, by this much ridge.
RIDGE = 1e-3


@partial(jit, static_argnames="solver")
def _scattered(
    stencils: Any,
    receivers: Points,
    factors: Any,
    model: Array,
    change: Array,
    wavefields: Array,
    solver: HelmholtzSolver,
) -> Array:
    """What each unknown's change adds to one band's data, as (frequency, receiver, window, unknown)."""
    by_unknown = change.reshape(-1, *stencils.mesh.shape)
    alone = jnp.einsum("ij,j...->ij...", jnp.eye(len(by_unknown)), by_unknown).reshape(-1, *change.shape)

    @jax.checkpoint
    def one(frequency: tuple[Any, Any, Array]) -> Array:
        stencil, kept, wavefield = frequency
        operator, push = (
            stencil.at(model),
            jax.linearize(lambda values: stencil.at(values)(wavefield), model)[1],
        )
        sources = -jnp.moveaxis(jax.lax.map(push, alone), 0, -1)
        factors = factorise(operator, solver) if kept is None else kept
        return receivers.sample(solve_factored(operator, solver, factors, sources).value)

    return jax.lax.map(one, (stencils, factors, wavefields))


@partial(jit, static_argnames="resolved")
def _best_multiples(
    data: Array, changes: Array, slots: Slots, members: Array, weights: Array, resolved: float
) -> Array:
    """The multiples of some changes that best fit the data, when the events' signatures follow."""
    size = unit_scale(data)

    def one(frequency: tuple[Array, ...]) -> tuple[Array, Array]:
        data, changes, responses, signatures, weights = frequency
        heard = heard_as(responses, members, resolved)
        residual = heard.unexplained(data - (responses * signatures) @ members) / size
        changes = jax.vmap(heard.unexplained, -1)(changes / size)
        weighted = (weights * changes).conj()
        return jnp.tensordot(weighted, residual).real, jnp.einsum("irw,jrw->ij", weighted, changes).real

    slopes, curvatures = jax.lax.map(one, (data, changes, slots.responses, slots.signatures, weights))
    slopes, curvature = slopes.sum(axis=0), curvatures.sum(axis=0)
    # Each row is scaled by its diagonal, which is zero for a change that the data do not show.
    identity, diagonal = jnp.eye(len(slopes)), jnp.diag(curvature)
    coupling = (1 - RIDGE) * safe_divide(curvature, diagonal[:, None]) * (1 - identity)
    return inverse(identity + coupling) @ safe_divide(slopes, diagonal)


def searched_lengths(system: System, state: Iterate, step: Array) -> Array:
    """For each unknown, the multiple of a model's `step` that leaves the least misfit, and at least one."""
    factors, wavefields = factors_in(system, state.model, state.green), system.by_band(state.wavefields)
    scattered = [
        _scattered(
            band.stencils,
            band.receivers,
            own_factors,
            system.on_mesh(state.model, band.mesh),
            system.on_mesh(step, band.mesh),
            own_wavefields,
            solver_of(system, band),
        )
        for band, own_factors, own_wavefields in zip(system.bands, factors, wavefields)
    ]
    members = membership(system, state)
    lengths = _best_multiples(
        system.by_window(system.data),
        system.weights[..., None, None] * jnp.concatenate(scattered),
        state.slots,
        members,
        model_weights(system, members),
        resolution(system),
    )
    return jnp.maximum(lengths, 1)
