"""How a change of velocity scatters each event's own wavefield into the data, at the lower frequencies."""

import copy
import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ..._solvers.threads import on_cores
from ..._types.grid import Grid
from ..._types.progress import Progress
from ..._types.pytree import Array, real_type
from .gridded import GriddedGreen
from .mesh import to_mesh
from .points import receiver_response
from .setup import Setup
from .tabulate import tabulate

# The most nodes of the lattice on which a change of velocity is solved for.
MOST_NODES = 40_000
# The step of derivatives by position, in shortest wavelengths.
PROBE = 5e-3


class Coarse(NamedTuple):
    """Nodes that span a model. Between them a field is linear along each axis."""

    axes: tuple[np.ndarray, ...]

    @classmethod
    def over(cls, grid: Grid, spacing: float = 0.0) -> "Coarse":
        """About so far apart, or a grid's own."""
        if not spacing:
            return cls(tuple(grid.spacing * np.arange(size) for size in grid.shape))
        spacing = max(spacing, grid.spacing, (np.prod(grid.extent) / MOST_NODES) ** (1 / grid.ndim))
        return cls(
            tuple(np.linspace(0, size, math.ceil(size / spacing - 1e-9) + 1) for size in grid.extent[::-1])
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))

    @property
    def spacing(self) -> float:
        return float(np.mean([axis[1] for axis in self.axes]))

    def tents(self, other: "Coarse") -> tuple[np.ndarray, ...]:
        """For each axis, weights from these nodes to others. They average onto coarser ones, and extend
        edges.
        """
        matrices = []
        for own, nodes in zip(self.axes, other.axes):
            tent = np.maximum(
                1 - np.abs(np.clip(nodes, 0, own[-1])[:, None] - own) / max(own[1], nodes[1] - nodes[0]), 0
            )
            matrices.append((tent / tent.sum(axis=1, keepdims=True)).astype(real_type()))
        return tuple(matrices)


class Scattering:
    """Fields of the receivers and of some events in a set-up's model, from one factorisation.

    Data are (frequency, event, receiver), and a change is that of the logarithm of slowness on `coarse`. A
    change dm of squared slowness scatters a wavefield u into the data G omega^2 dm u.
    """

    def __init__(self, setup: Setup, positions: np.ndarray, coarse: Coarse, progress: Progress) -> None:
        self.green = green = GriddedGreen(setup)
        lattice, count, model = green.lattice, len(setup.receivers), setup.model
        # Padding to a few sizes saves compiling the solves again.
        table = tabulate(
            setup,
            green.layout._replace(events=np.pad(positions, ((0, -len(positions) % 4), (0, 0)), "edge")),
            progress,
        )[0]
        green.table = table[..., :count]
        # Events' wavefields are those of monopoles. A radiation pattern only scales what they scatter.
        self._plain = copy.copy(green)
        self._plain.setup = dataclasses.replace(setup, source="monopole")
        inside = tuple(
            slice(*np.searchsorted(lattice.axis(axis), [0, size + lattice.spacing]))
            for axis, size in enumerate(model.grid.extent[::-1])
        )
        nodes = Coarse(tuple(lattice.axis(axis)[part] for axis, part in enumerate(inside)))
        density = (
            2
            * to_mesh(model.velocity**-2.0, Coarse.over(model.grid).tents(nodes))
            * lattice.spacing**model.ndim
        )
        self._tents, self._shape, table = (
            coarse.tents(nodes),
            nodes.shape,
            table[:, *inside].reshape(len(table), density.size, -1),
        )
        omega = 2 * np.pi * setup.frequencies[:, None, None]
        scale = (omega**2 * density.ravel() / receiver_response(omega, setup.component)).astype(table.dtype)
        self._events = np.ascontiguousarray(table[..., count : count + len(positions)].mT) * scale
        self._receivers = np.ascontiguousarray(table[..., :count])

    def responses(
        self, position: np.ndarray, tensor: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """An event's data for a unit spectrum, their derivatives by its position, and those of a monopole."""
        steps = PROBE * self.green.setup.wavelength * np.eye(len(position))
        nearby = (
            self.green.responses(np.concatenate([[position], position + steps, position - steps])) @ tensor
        )
        plain = (
            nearby[0] * tensor[0] if len(tensor) == 1 else self._plain.responses(position[None])[0, ..., 0]
        )
        return nearby[0], (nearby[1 : 1 + len(steps)] - nearby[1 + len(steps) :]) / (2 * steps[0, 0]), plain

    def scatter(self, change: np.ndarray) -> np.ndarray:
        density = to_mesh(change.astype(real_type()), self._tents).ravel()
        return np.stack(
            on_cores(lambda events, fields: (events * density) @ fields, self._events, self._receivers)
        )

    def gather(self, data: np.ndarray) -> Array:
        """The adjoint of `scatter`."""

        def gathered(events: np.ndarray, fields: np.ndarray, rows: np.ndarray) -> np.ndarray:
            back = rows.conj().astype(events.dtype) @ fields.T
            return np.multiply(back, events, out=back).sum(axis=0).real

        return self._back(np.sum(on_cores(gathered, self._events, self._receivers, data), axis=0))

    def hessian(self, weights: np.ndarray) -> Array:
        """The diagonal of H_k, for weights (frequency, event) on the events' power."""
        return self._back(np.tensordot(weights, np.abs(self._events) ** 2, 2))

    def _back(self, values: np.ndarray) -> Array:
        return to_mesh(values.reshape(self._shape), tuple(matrix.T for matrix in self._tents))
