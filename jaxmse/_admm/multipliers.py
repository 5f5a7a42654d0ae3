"""Line 12 of Algorithm 1: dual ascent on both constraints."""

from collections.abc import Callable

import jax
import numpy as np

from .._physics.acoustic.bands import design_bands
from .._physics.acoustic.helmholtz import Helmholtz, Stencil, mesh_slowness
from .._physics.acoustic.points import point_weights
from .._physics.acoustic.survey import AcousticMedium
from .._types.model import VelocityModel
from .._types.pytree import Array
from .wavefields import Multipliers, Wavefields


@jax.jit
def _violations(stencils: Stencil, squared_slowness: Array, wavefields: Array, sources: Array) -> Array:
    return (
        jax.vmap(lambda stencil, field: Helmholtz(stencil, squared_slowness)(field))(stencils, wavefields)
        - sources
    )


def at_nodes(multipliers: Multipliers, survey: AcousticMedium) -> Callable[[np.ndarray], np.ndarray]:
    """A function that gives v / lambda at search nodes, as the spectra of a point source at each."""
    setup, search = survey.setup, survey.green.search

    def sample(points: np.ndarray) -> np.ndarray:
        spectra = np.zeros((len(setup.frequencies), len(points)), dtype=complex)
        for (mesh, members), wave in zip(
            design_bands(setup.model, setup.frequencies, setup.points_per_wavelength), multipliers.wave
        ):
            weights = point_weights(mesh, points)
            spectra[members] = [weights.sample(field) for field in wave]
        return -spectra * search.spacing**search.ndim

    return sample


def ascend(
    multipliers: Multipliers | None, fields: Wavefields, model: VelocityModel, length: float
) -> Multipliers:
    """v += lambda (A u - b) and w += mu (P u - d), in the updated model, times a step length."""
    wave = [
        length
        * np.asarray(
            _violations(part.stencils, mesh_slowness(model, part.band.mesh), part.wavefields, part.sources)
        )
        for part in fields.bands
    ]
    data = length * (fields.recorded - fields.data)
    if multipliers is None:
        return Multipliers(tuple(wave), data)
    return Multipliers(tuple(old + new for old, new in zip(multipliers.wave, wave)), multipliers.data + data)
