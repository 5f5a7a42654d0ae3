"""Second differences along one axis, with perfectly matched layers as a complex stretch."""

import numpy as np

from .mesh import Mesh

# Nominal reflection of a layer, by number of dimensions. Asking more of a thin layer makes it reflect.
REFLECTION = {2: 1e-5, 3: 1e-3}


def second_difference(mesh: Mesh, axis: int, omega: float, velocity: float) -> tuple[np.ndarray, np.ndarray]:
    """The three diagonals of h^2 d^2/dx^2 along an array axis, and the volume that makes it symmetric.

    Waves go out as exp(-ikx), so the stretch is 1 - i sigma / omega, with sigma quadratic in the layer and
    strong enough for `velocity`, the model's fastest. A radial axis gets (1/r) d/dr r d/dr.
    """
    size = mesh.shape[axis]
    index = np.arange(-0.5, size, 0.5)
    stretch = np.ones(len(index), dtype=complex)
    before, after = mesh.layers[axis]
    for nodes, depth in (before, before - index), (after, index - (size - 1 - after)):
        if nodes:
            peak = -1.5 * velocity * np.log(REFLECTION[mesh.ndim]) / ((nodes + 1) * mesh.spacing)
            stretch -= 1j * peak / omega * (np.maximum(depth, 0) / (nodes + 1)) ** 2
    radius = np.ones_like(stretch)
    if mesh.axisymmetric and axis == 1:
        radius = np.append(0, np.cumsum(stretch[1:] + stretch[:-1]) / 4)
    flux, volume = (radius / stretch)[::2], (radius * stretch)[1::2]
    return np.stack([flux[:-1], -flux[:-1] - flux[1:], flux[1:]]) / volume, volume
