"""Green functions of any 2-D or 3-D model, tabulated on a lattice just fine enough to interpolate."""

import itertools
import math

import numpy as np

from ..._solvers.storage import release
from ..._types.grid import Grid
from ..._types.pytree import Array
from .mesh import Mesh
from .points import DIFFERENCES, SINC_NODES, axis_weights
from .setup import Setup
from .tabulate import Layout

POINTS_PER_WAVELENGTH = 3.3
# Three-point derivatives of order 0, 1 and 2. They are good enough to image with; `response` is exact.
COARSE = np.array([[0, 1, 0], [-0.5, 0, 0.5], [1, -2, 1]])


class GriddedGreen:
    """G as a table (frequency, *lattice, receiver). The lattice covers the model and a margin."""

    table: np.ndarray

    def __init__(self, setup: Setup, search: Grid | None = None) -> None:
        self.setup = setup
        self.search = search or setup.search_lattice(POINTS_PER_WAVELENGTH)
        self.reach = SINC_NODES + (len(DIFFERENCES[2]) // 2 if setup.source == "tensor" else 0)
        spacing, first = self.search.spacing, np.array(self.search.origin)
        margin = min(self.reach, 7) - 1
        before = np.ceil(first / spacing).astype(int) + margin
        after = np.ceil((setup.model.grid.extent - first) / spacing).astype(int) + margin
        self.lattice = Grid(
            tuple((before + after + 1)[::-1].tolist()), spacing, tuple(first - before * spacing)
        )
        self.corner = before[::-1]

    @property
    def layout(self) -> Layout:
        def resampling(mesh: Mesh) -> tuple[Array, ...]:
            return tuple(
                axis_weights(mesh.axis(axis), self.lattice.axis(axis), mirror=mesh.mirrors[axis])
                for axis in range(mesh.ndim)
            )

        return Layout(self.setup.model, self.setup.local_receivers, self.lattice.shape, resampling)

    def _neighbours(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The offsets that the source terms reach, each with its weight in every term."""
        neighbours = []
        for offset in itertools.product(range(3), repeat=self.lattice.ndim):
            weights = [
                factor * math.prod(COARSE[orders, offset]) / self.lattice.spacing ** sum(orders)
                for orders, factor in self.setup.terms
            ]
            if any(weights):
                neighbours.append((self.corner + offset - 1, np.array(weights, self.table.real.dtype)))
        return neighbours

    def backproject(self, index: int, data: np.ndarray) -> np.ndarray:
        field = np.conj(self.table[index].reshape(-1, len(data)) @ np.conj(data).astype(self.table.dtype))
        release(self.table)
        field = field.reshape(self.lattice.shape) * float(self.setup.term_scale[index])
        image = sum(
            field[tuple(map(slice, first, first + self.search.shape))][..., None] * weights
            for first, weights in self._neighbours()
        )
        return np.reshape(image, (self.search.size, -1))

    def columns(self, index: int, nodes: np.ndarray) -> np.ndarray:
        places = np.array(np.unravel_index(nodes, self.search.shape))
        firsts, weights = zip(*self._neighbours())
        values = np.stack([self.table[index][tuple(places + first[:, None])] for first in firsts], axis=1)
        release(self.table)
        return (np.array(weights).T * float(self.setup.term_scale[index])) @ values

    def responses(self, positions: np.ndarray) -> np.ndarray:
        lattice, window, weights = self.lattice, [], []
        for axis, coordinates in enumerate(positions.T[::-1]):
            cell = math.floor((coordinates[0] - lattice.axis(axis)[0]) / lattice.spacing)
            window.append(slice(max(cell - self.reach + 1, 0), cell + self.reach + 1))
            nodes = lattice.axis(axis)[window[-1]]
            orders = {term[axis] for term, _ in self.setup.terms}
            weights.append({order: axis_weights(nodes, coordinates, order=order) for order in orders})
        kernels = []
        for term, factor in self.setup.terms:
            kernel = np.full((len(positions), 1), factor)
            for axis, order in enumerate(term):
                kernel = (kernel[:, :, None] * weights[axis][order][:, None]).reshape(len(positions), -1)
            kernels.append(kernel)
        real = self.table.real.dtype
        patch = np.ascontiguousarray(self.table[:, *window]).view(real)
        release(self.table)
        stacked = np.concatenate(kernels).astype(real)
        values = (stacked @ patch.reshape(len(patch), stacked.shape[1], -1)).view(self.table.dtype)
        values = values.reshape(len(patch), len(kernels), len(positions), -1).transpose(2, 0, 3, 1)
        return values * self.setup.term_scale[:, None, None]

    def gram(self, index: int) -> np.ndarray:
        """The integral of G G^H over the model, for monopoles: the preconditioner of the wavefield solve."""
        values = self.table[index][self._inside].reshape(-1, self.table.shape[-1])
        release(self.table)
        return values.T @ values.conj() * self.lattice.spacing**self.lattice.ndim

    def radiate(self, index: int, density: np.ndarray) -> np.ndarray:
        """The data of a source that is spread through the model, given on the lattice."""
        masked = np.zeros(self.lattice.shape, self.table.dtype)
        masked[self._inside] = density[self._inside] * self.lattice.spacing**self.lattice.ndim
        data = masked.ravel() @ self.table[index].reshape(masked.size, -1)
        release(self.table)
        return data

    @property
    def _inside(self) -> tuple[slice, ...]:
        extent = self.setup.model.grid.extent[::-1]
        return tuple(
            slice(*np.searchsorted(self.lattice.axis(axis), [0, size])) for axis, size in enumerate(extent)
        )
