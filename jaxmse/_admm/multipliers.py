"""Line 12: dual ascent."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from .._physics.acoustic.helmholtz import Helmholtz, Stencil
from .._physics.acoustic.points import Points
from .._types.pytree import Array
from .state import Ascent, Iterate
from .system import System


@jax.jit
def _applied(stencils: Stencil, receivers: Points, squared_slowness: Array, wavefields: Array) -> Array:
    """A u, and u at the receivers."""

    def one(frequency: tuple[Stencil, Array]) -> tuple[Array, Array]:
        stencil, wavefield = frequency
        return Helmholtz(stencil, squared_slowness)(wavefield), receivers.sample(wavefield)

    return jax.lax.map(one, (stencils, wavefields))


def ascend(system: System, state: Iterate, *, length: Array = 1.0) -> Iterate:
    """Line 12: v += lambda (A u - b) and w += mu (P u - d) in the updated model, times a step `length`.

    After `fit_model` it follows that step's settings. A is taken where the paper's step would have ended,
    since the wavefields do not fit a model beyond that, and the sums are damped.
    """
    model, kept = state.ascent or Ascent(state.model, 1.0)
    fields = map(system.by_band, (state.wavefields, state.source, state.wave_multiplier))
    wave_multipliers, recorded = [], []
    for band, wavefields, source, multiplier in zip(system.bands, *fields):
        applied, sampled = _applied(
            band.stencils, band.receivers, system.on_mesh(model, band.mesh), wavefields
        )
        wave_multipliers.append(kept * (multiplier + length * (applied - source)))
        recorded.append(system.weights[band.rows, :, None] * sampled)
    data_violation = system.like_data(jnp.concatenate(recorded)) - system.data
    return replace(
        state,
        wave_multiplier=system.like_fields(wave_multipliers),
        data_multiplier=kept * (state.data_multiplier + length * data_violation),
        ascent=None,
    )
