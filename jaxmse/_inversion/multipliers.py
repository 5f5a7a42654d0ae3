"""Line 12 of Algorithm 1: dual ascent on both constraints."""

import jax
import numpy as np

from .._physics.helmholtz import Helmholtz, Stencil, mesh_slowness
from .._types.model import VelocityModel
from .._types.pytree import Array
from .wavefields import Multipliers, Wavefields


@jax.jit
def _violations(stencils: Stencil, squared_slowness: Array, wavefields: Array, sources: Array) -> Array:
    return jax.vmap(lambda stencil, field: Helmholtz(stencil, squared_slowness)(field))(stencils, wavefields) - sources


def ascend(multipliers: Multipliers | None, fields: Wavefields, model: VelocityModel, length: float) -> Multipliers:
    """v += lambda (A u - b) and w += mu (P u - d), in the updated model, times a step length."""
    wave = [
        length * np.asarray(_violations(part.stencils, mesh_slowness(model, part.band.mesh), part.wavefields, part.sources))
        for part in fields.bands
    ]
    data = length * (fields.recorded - fields.data)
    if multipliers is None:
        return Multipliers(tuple(wave), data)
    return Multipliers(tuple(old + new for old, new in zip(multipliers.wave, wave)), multipliers.data + data)
