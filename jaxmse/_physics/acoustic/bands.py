"""Bands of frequencies, each on a mesh no finer than it needs."""

from typing import NamedTuple

import numpy as np

from ..._types.model import VelocityModel
from .mesh import Mesh, design_mesh

# By number of dimensions: how far a frequency falls before it gets a coarser mesh, and the size of mesh
# below which another one costs more to compile than it saves.
BAND_RATIO = {2: 1.18, 3: 1.2}
SMALL_MESH = {2: 14_000, 3: 45_000}
# Algorithm 1 compiles every step once for each mesh, so its bands are wider.
WIDE_RATIO = 1.45


class Band(NamedTuple):
    """A mesh, and the indices of the frequencies that are solved on it."""

    mesh: Mesh
    members: list[int]


def design_bands(
    model: VelocityModel,
    frequencies: np.ndarray,
    points_per_wavelength: float,
    *,
    axisymmetric: bool = False,
    ratio: float | None = None,
) -> list[Band]:
    """Group frequencies, the highest first. Spacing follows the shortest wavelength of each band.

    A new band begins once the frequency has fallen by the `ratio`, which is `BAND_RATIO` by default.
    """
    ratio = ratio or BAND_RATIO[model.ndim]
    bands: list[Band] = []
    for index in np.argsort(frequencies)[::-1].tolist():
        if not bands or (
            frequencies[index] * ratio < frequencies[bands[-1].members[0]]
            and bands[-1].mesh.size > SMALL_MESH[model.ndim]
        ):
            spacing = float(model.velocity_range[0] / frequencies[index] / points_per_wavelength)
            bands.append(Band(design_mesh(model, spacing, axisymmetric=axisymmetric), []))
        bands[-1].members.append(index)
    return bands
