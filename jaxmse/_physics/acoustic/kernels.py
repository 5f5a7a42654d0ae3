"""How the delay and the gain of each arrival depend on the velocity, at finite frequency."""

import copy
import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from ..._types.grid import Grid
from ..._types.progress import Progress
from .mesh import Mesh, to_mesh
from .points import axis_weights
from .tabulate import Layout, tabulate

# The most nodes of the lattice on which a change of velocity is solved for.
MOST_NODES = 3000
# The most bytes of events' wavefields that are held at once.
MOST_BYTES = 4e8


class Coarse(NamedTuple):
    """Nodes that span a model. Between them a field is linear along each axis."""

    axes: tuple[np.ndarray, ...]

    @classmethod
    def over(cls, grid: Grid, wavelength: float) -> "Coarse":
        spacing = max(wavelength / 2, grid.spacing)
        while math.prod(counts := np.ceil(grid.extent[::-1] / spacing).astype(int) + 1) > MOST_NODES:
            spacing *= 1.03
        return cls(tuple(np.linspace(0, size, count) for size, count in zip(grid.extent[::-1], counts)))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @property
    def spacing(self) -> float:
        return float(np.mean([axis[1] for axis in self.axes]))

    def tents(self, axes: list[np.ndarray]) -> tuple[np.ndarray, ...]:
        """For each axis, weights from the nodes to other coordinates. Edge values continue outward."""
        return tuple(
            np.maximum(1 - np.abs(np.clip(other, 0, own[-1])[:, None] - own) / own[1], 0).astype(np.float32) for own, other in zip(self.axes, axes)
        )


def delay_kernels(survey: Any, positions: np.ndarray, weights: np.ndarray, coarse: Coarse, progress: Progress) -> tuple[np.ndarray, np.ndarray]:
    """Each arrival's complex logarithm by that of slowness, as (event, receiver, coarse node), and H_k there.

    A change of squared slowness scatters each event's own wavefield u into the data G omega^2 dm u. The
    kernel is the part of that which looks like a gain and a shift of phase, with `weights` (event, frequency) for the power
    that the fit gives to each frequency.
    """
    setup, green = survey.setup, copy.copy(survey.green)
    lattice, model, omega = green.lattice, setup.model, 2 * np.pi * setup.frequencies
    # Wavefields are those of monopoles. A radiation pattern changes a kernel little.
    green.setup = dataclasses.replace(setup, source="monopole")
    # The product of two waves may be sampled at two points a wavelength, since only its smooth part is used.
    used = np.flatnonzero((weights / weights.max(axis=1, keepdims=True)).mean(axis=0) > 0.1)
    used = used[: max(round(0.75 * len(used)), min(len(used), 3))]
    step = max(int(survey.wavelength * setup.band[1] / setup.frequencies[used[-1]] / 2 / lattice.spacing), 1)
    kept = tuple(slice(np.searchsorted(lattice.axis(0), 0) if axis == 0 and model.free_surface else 0, None, step) for axis in range(lattice.ndim))
    axes = [lattice.axis(axis)[part] for axis, part in enumerate(kept)]
    shape = tuple(map(len, axes))

    def resampling(mesh: Mesh) -> tuple[np.ndarray, ...]:
        return tuple(axis_weights(mesh.axis(axis), axes[axis], mirror=mesh.mirrors[axis]) for axis in range(mesh.ndim))

    fine = Coarse(tuple(model.spacing * np.arange(size) for size in model.velocity.shape))
    density = 2 * to_mesh(model.velocity**-2.0, fine.tents(axes)) * (step * lattice.spacing) ** model.ndim
    table = np.stack([green.table[index][kept].reshape(-1, len(setup.receivers)) for index in used], axis=1)
    back, kernels = tuple(matrix.T for matrix in coarse.tents(axes)), []
    hessian = np.zeros(density.size)
    some = dataclasses.replace(setup, frequencies=setup.frequencies[used], component="pressure")
    for chosen in np.array_split(np.arange(len(positions)), math.ceil(8 * density.size * len(used) * len(positions) / MOST_BYTES)):
        # Padding to a few sizes saves compiling the solves again.
        sources = np.pad(positions[chosen], ((0, -len(chosen) % 8), (0, 0)), "edge")
        fields = tabulate(some, Layout(model, sources, shape, resampling), progress)[0].reshape(len(used), density.size, -1)
        for column, event in enumerate(chosen):
            heard = green.responses(positions[event][None])[0, used, :, 0]
            power = weights[event, used, None] / survey.gains[used, None] ** 2
            squares = (power * np.abs(heard) ** 2).sum(axis=0)
            factors = power * omega[used, None] ** 2 * heard.conj() / (squares + 1e-3 * np.median(squares))
            scattered = (fields[..., column].T * density.reshape(-1, 1)).astype(table.dtype)
            hessian += np.abs(scattered) ** 2 @ (power[:, 0] * omega[used] ** 4 / squares.sum())
            kernel = (scattered[:, None] @ (table * factors.astype(table.dtype)))[:, 0]
            kernels.append(to_mesh(kernel.reshape(*shape, -1), back).reshape(-1, kernel.shape[-1]).T)
    return np.array(kernels), to_mesh(hessian.reshape(shape), back).ravel()
