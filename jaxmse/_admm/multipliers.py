"""Line 12: dual ascent on both constraints."""

from dataclasses import replace

import jax

from .._physics.acoustic.helmholtz import Helmholtz, Stencil
from .._types.pytree import Array
from .state import Iterate, System


@jax.jit
def _violations(system: System, model: Array, wavefields: Array, source: Array) -> tuple[Array, Array]:
    squared_slowness = system.on_mesh(model)

    def apply(stencil: Stencil, wavefield: Array) -> Array:
        return Helmholtz(stencil, squared_slowness)(wavefield)

    recorded = system.weights * jax.vmap(system.receivers.sample)(wavefields)
    return jax.vmap(apply)(system.stencils, wavefields) - source, recorded - system.data


def ascend(system: System, state: Iterate, *, length: Array = 1.0) -> Iterate:
    """Line 12: v += lambda (A u - b) and w += mu (P u - d) in the updated model, times a step `length`."""
    wave, data = _violations(system, state.model, state.wavefields, state.source)
    return replace(
        state,
        wave_multiplier=state.wave_multiplier + length * wave,
        data_multiplier=state.data_multiplier + length * data,
    )
