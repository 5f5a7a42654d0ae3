"""How far to take line 11's step.

The paper's step holds the wavefields still, as if any change of the model showed in full. The receivers see
only a little of it, so that step removes about a hundredth of the model's error. Here one solve for each
window gives the change of the data along the step, and the length is that which leaves the least misfit.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from .._physics.acoustic.assimilation import heard_as
from .._physics.acoustic.helmholtz import Helmholtz, HelmholtzSolver, Stencil
from .._physics.acoustic.points import Points
from .._physics.acoustic.wave import factorise, solve_factored
from .._solvers.cg import safe_divide, unit_scale
from .._types.pytree import Array
from .green import factors_in, solver_of
from .state import Iterate, membership
from .system import System
from .wavefields import RESOLVED, slotted
from .weights import model_weights


@partial(jax.jit, static_argnames="solver")
def _scattered(
    stencils: Stencil,
    receivers: Points,
    factors: Any,
    squared_slowness: Array,
    change: Array,
    wavefields: Array,
    solver: HelmholtzSolver,
) -> Array:
    """What a change of the model adds to one band's wavefields at the receivers, to first order."""

    @jax.checkpoint
    def one(frequency: tuple[Stencil, Any, Array]) -> Array:
        stencil, kept, wavefield = frequency
        operator = Helmholtz(stencil, squared_slowness)
        source = -operator.slope * change[..., None] * wavefield
        solution = solve_factored(
            operator, solver, factorise(operator, solver) if kept is None else kept, source
        )
        return receivers.sample(solution.value)

    return jax.lax.map(one, (stencils, factors, wavefields))


@jax.jit
def _best_multiple(data: Array, change: Array, responses: Array, members: Array, weights: Array) -> Array:
    """The multiple of a change that best fits the data, when the events' signatures follow."""

    def one(frequency: tuple[Array, ...]) -> tuple[Array, Array]:
        data, change, columns, weights = frequency
        heard = heard_as(columns, members, RESOLVED)
        residual, change = heard.unexplained(data), heard.unexplained(change)
        return jnp.vdot(weights * change, residual).real, jnp.vdot(weights * change, change).real

    size = unit_scale(data)
    slopes, curvatures = jax.lax.map(one, (data / size, change / size, responses, weights))
    return safe_divide(slopes.sum(), curvatures.sum())


def searched_length(system: System, state: Iterate, step: Array) -> Array:
    """The multiple of a `step` of the squared slowness that leaves the least misfit. It is at least one."""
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
    members = slotted(membership(system, state))
    length = _best_multiple(
        system.by_window(system.data),
        system.weights[..., None] * jnp.concatenate(scattered),
        slotted(state.responses, axis=2),
        members,
        model_weights(system, members),
    )
    return jnp.maximum(length, 1)
