"""Smooth relative changes of a grid's speeds, as a few independent unknowns."""

from typing import NamedTuple

import numpy as np

# The modes that are kept beside the constant one, and the samples of each along an axis.
MODES, SAMPLES = 60, 48


class Modes(NamedTuple):
    """Products of one function of each axis. `shapes` (axis, sample, mode) are on the samples `axes`."""

    axes: np.ndarray
    shapes: np.ndarray

    def along(self, axis: int, coordinates: np.ndarray) -> np.ndarray:
        """Each mode's function of one axis, along a new last axis."""
        index = np.interp(coordinates, self.axes[axis], np.arange(SAMPLES))
        below = np.minimum(index.astype(int), SAMPLES - 2)
        share = (index - below)[..., None].astype(np.float32)
        return (1 - share) * self.shapes[axis, below] + share * self.shapes[axis, below + 1]

    def at(self, places: np.ndarray) -> np.ndarray:
        """Each mode's value at places whose last axis is (x, y, z)."""
        x, y, z = (self.along(axis, places[..., axis]) for axis in range(3))
        return x * y * z


def smooth_modes(box: np.ndarray, length: float) -> Modes:
    """One change common to a whole box, and the leading modes of a Gaussian correlation over a `length`."""
    axes = np.linspace(box[0], box[1], SAMPLES).T
    variances, vectors = np.linalg.eigh(np.exp(-(((axes[:, :, None] - axes[:, None]) / length) ** 2) / 2))
    functions = vectors * np.sqrt(np.maximum(variances, 0))[:, None]
    products = np.einsum("i,j,k->ijk", *variances)
    leading = np.unravel_index(np.argsort(-products, axis=None)[:MODES], products.shape)
    shapes = np.array([own[:, numbers] for own, numbers in zip(functions, leading)], np.float32)
    return Modes(axes, np.pad(shapes, ((0, 0), (0, 0), (1, 0)), constant_values=1))
