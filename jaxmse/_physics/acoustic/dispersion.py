"""Stencil weights that minimise numerical dispersion at one frequency."""

from functools import lru_cache

import numpy as np


@lru_cache(maxsize=4096)
def optimal_weights(smallest: float, largest: float, ndim: int) -> tuple[float, float]:
    """The Laplacian's averaging weight and the anti-lumped mass weight, for kh in the given range.

    As in the refined scheme of Chen, Cheng, Feng and Wu (2013), they minimise the squared error of the
    dispersion relation over all directions and over the wavenumbers that the model holds at this frequency.
    Both are 1/12 in the fourth-order limit of small kh.
    """
    angles = np.linspace(0, np.pi / 2, 9)
    polar, azimuth = (angle.ravel() for angle in np.meshgrid(angles, angles if ndim == 3 else 0.0))
    direction = np.stack([np.cos(polar), np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth)])
    kh = np.linspace(smallest, largest, 9)[:, None]
    symbol = -4 * np.sin(kh * direction[:ndim, None] / 2) ** 2

    def error(weights: np.ndarray) -> np.ndarray:
        average, mass = 1 + weights[0] * symbol, 1 + weights[1] * symbol
        laplacian = (symbol / average).sum(axis=0) * average.prod(axis=0)
        return (laplacian / mass.prod(axis=0) / kh**2 + 1).ravel()

    weights = np.full(2, 1 / 12)
    for _ in range(3):
        jacobian = np.stack([error(weights + 1e-20j * unit).imag / 1e-20 for unit in np.eye(2)], axis=1)
        weights = weights - np.linalg.lstsq(jacobian, error(weights))[0]
    return float(weights[0]), float(weights[1])
