"""Line 12: dual ascent, by the constraints' residuals."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._physics.acoustic.points import Points
from .._solvers.compiling import jit
from .._types.iterate import Fields, Iterate
from .._types.pytree import Array, real_type
from .state import follows_wavefields
from .system import System


class Residuals(NamedTuple):
    """A(m) u - b, like the wavefields, and P u - d, like the data."""

    wave: Fields
    data: Array


@jit
def _applied(stencils: Any, receivers: Points, model: Array, wavefields: Array) -> Array:
    """A u, and u at the receivers."""

    def one(frequency: tuple[Any, Array]) -> tuple[Array, Array]:
        stencil, wavefield = frequency
        return stencil.at(model)(wavefield), receivers.sample(wavefield)

    return jax.lax.map(one, (stencils, wavefields))


def residuals(system: System, state: Iterate) -> Residuals:
    """By how much a state misses both constraints: `wave` is A(m) u - b, and `data` is P u - d.

    Between lines 11 and 12, m is where the paper's step would have ended, since the wavefields do not fit a
    model beyond that. These are then what line 12 adds to the multipliers.
    """
    system.require_operator("residuals")
    model, waves, recorded = state.model - state.overshoot, [], []
    for band, wavefields, source in zip(system.bands, *map(system.by_band, (state.wavefields, state.source))):
        applied, sampled = _applied(
            band.stencils, band.receivers, system.on_mesh(model, band.mesh), wavefields
        )
        waves.append(applied - source)
        recorded.append(system.weights[band.rows, :, None] * sampled)
    return Residuals(system.like_fields(waves), system.like_data(jnp.concatenate(recorded)) - system.data)


def ascend(system: System, state: Iterate, *, length: Array | float = 1.0) -> Iterate:
    """Line 12: v += lambda (A u - b) and w += mu (P u - d) in the updated model, times a step `length`.

    After `fit_model`, the sums are damped as that step's settings say.
    """
    system.require_operator("ascend")
    in_turn = follows_wavefields(state, "ascend")
    wave, data = jax.tree.map(
        lambda multiplier, residual: state.kept * (multiplier + length * residual),
        Residuals(state.wave_multiplier, state.data_multiplier),
        residuals(system, state),
    )
    return state.after(
        12,
        wave_multiplier=wave,
        data_multiplier=data,
        overshoot=jnp.zeros_like(state.model),
        kept=real_type().type(1),
        converged=state.converged & in_turn,
    )
