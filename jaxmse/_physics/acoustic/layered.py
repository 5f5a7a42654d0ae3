"""Green functions of a layered 3-D model, from axisymmetric 2-D solves: one for each receiver depth."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ..._types.events import TERMS, term_factors
from ..._types.grid import Grid
from ..._types.model import VelocityModel
from ..._types.pytree import Array
from .mesh import Mesh
from .points import SINC_NODES, axis_weights
from .setup import Setup
from .tabulate import Layout

# Search nodes only have to catch a peak. Positions come from the table, which is finer: by two in depth,
# and by enough in radius that imaging may take the nearest entry.
POINTS_PER_WAVELENGTH = 2.2
RADIAL_REFINEMENT = 4
# Receivers whose depths differ by less than this share of the shortest wavelength share a solve.
DEPTH_TOLERANCE = 0.005
MARGIN = 10


class LayeredGreen:
    """G(radius, depth) as a table (frequency, depth, radius, receiver depth)."""

    table: np.ndarray

    def __init__(self, setup: Setup, search: Grid | None = None) -> None:
        self.setup = setup
        self.search = search or setup.search_lattice(POINTS_PER_WAVELENGTH)
        model, receivers, spacing = setup.model, setup.local_receivers, self.search.spacing
        # Events move off the search nodes, up to the bounds, and need a margin there too.
        above, below = np.ceil(np.abs(setup.bounds[:, -1] - self.search.origin[-1]) / (spacing / 2))
        self.depths = self.search.origin[-1] + spacing / 2 * np.arange(-above - MARGIN, below + MARGIN + 2)
        farthest = np.linalg.norm(
            np.abs(receivers[:, None, :2] - setup.bounds[:, :2]).max(axis=1), axis=1
        ).max()
        step = spacing / RADIAL_REFINEMENT
        self.radii = step * (np.arange(int(farthest / step) + 2 * MARGIN) + 0.5)
        tolerance = DEPTH_TOLERANCE * model.velocity_range[0] / setup.band[1]
        _, self.level = np.unique(np.round(receivers[:, 2] / tolerance), return_inverse=True)

    @property
    def layout(self) -> Layout:
        model = self.setup.model
        shape = len(model.velocity), int(self.radii[-1] / model.spacing) + 2
        section = VelocityModel(
            np.broadcast_to(model.velocity[:, 0, :1], shape), model.spacing, free_surface=model.free_surface
        )
        depths = np.bincount(self.level, self.setup.local_receivers[:, 2]) / np.bincount(self.level)

        def resampling(mesh: Mesh) -> tuple[Array, ...]:
            down = axis_weights(mesh.axis(0), self.depths, mirror=mesh.mirrors[0])
            return down, axis_weights(mesh.axis(1), self.radii, mirror=1)

        sources = np.stack([0 * depths, depths], axis=1)
        return Layout(section, sources, (len(self.depths), len(self.radii)), resampling, axisymmetric=True)

    @property
    def _parts(self) -> list[tuple[int, int]]:
        """Orders of the derivatives in (depth, radius) that the source terms are made of."""
        return [(0, 2), (0, 1), (1, 1), (2, 0)] if self.setup.source == "tensor" else [(0, 0)]

    def _pattern(self, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For offsets from receivers: the radius, and each term as a sum of parts (..., term, part)."""
        # On the axis G_r / r tends to G_rr. A small radius stands in for that limit.
        radius = np.maximum(np.linalg.norm(offsets, axis=-1), self.radii[0] / 4)
        if self.setup.source != "tensor":
            return radius, np.ones((*radius.shape, 1, 1), np.float32)
        unit = dict(zip("xy", np.moveaxis(offsets, -1, 0) / radius))
        pattern = np.zeros((*radius.shape, 6, 4), np.float32)
        for term, (first, second) in enumerate(map(tuple, TERMS[3])):
            if first == "z":
                pattern[..., term, 3] = 1
            elif second == "z":
                pattern[..., term, 2] = unit[first]
            else:
                pattern[..., term, 0] = unit[first] * unit[second]
                pattern[..., term, 1] = ((first == second) - unit[first] * unit[second]) / radius
        return radius, pattern * term_factors(3)[:, None].astype(np.float32)

    @cached_property
    def _derivatives(self) -> np.ndarray:
        """The parts at the search depths, as (frequency, receiver depth, radius, part, depth)."""
        across = {order: sparse.csr_array(_differentiation(self.radii, order)) for order in (0, 1, 2)}
        parts = []
        for in_depth, in_radius in self._parts:
            down = axis_weights(self.depths, self.search.axis(0), order=in_depth).astype(
                self.table.real.dtype
            )
            values = np.tensordot(down, self.table, (1, 1)).transpose(2, 1, 3, 0)
            values = (across[in_radius] @ values.reshape(len(values), -1)).reshape(values.shape)
            parts.append(
                (values.transpose(1, 2, 0, 3) * self.setup.term_scale[:, None, None, None]).astype(
                    self.table.dtype
                )
            )
        return np.stack(parts, axis=3)

    def _nearest(self, surface_nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        offsets = self.search.points(surface_nodes)[:, None, :2] - self.setup.local_receivers[:, :2]
        radius, pattern = self._pattern(offsets)
        return (radius / (2 * self.radii[0])).astype(int), pattern

    @cached_property
    def _stacking(self) -> sparse.csr_array:
        """The sum over receivers as a matrix, from (receiver, radius, part) to (surface node, term)."""
        radius, pattern = self._nearest(np.arange(self.search.size // self.search.shape[0]))
        nodes, receivers, terms, parts = pattern.shape
        node, receiver, term, part = np.nonzero(pattern)
        places = node * terms + term, (receiver * len(self.radii) + radius[node, receiver]) * parts + part
        values = pattern[node, receiver, term, part].astype(self.table.real.dtype)
        return sparse.csr_array((values, places), shape=(nodes * terms, receivers * len(self.radii) * parts))

    def backproject(self, index: int, data: np.ndarray) -> np.ndarray:
        depths, dtype = self.search.shape[0], self.table.dtype
        weighted = self._derivatives[index][self.level]
        weighted *= np.conj(data).astype(dtype)[:, None, None, None]
        stacked = (self._stacking @ weighted.reshape(-1, depths).view(self.table.real.dtype)).view(dtype)
        return np.conj(stacked.T).reshape(self.search.size, -1)

    def columns(self, index: int, nodes: np.ndarray) -> np.ndarray:
        depth, surface = np.divmod(nodes, self.search.size // self.search.shape[0])
        radius, pattern = self._nearest(surface)
        return np.einsum(
            "nrtp,nrp->ntr", pattern, self._derivatives[index][self.level, radius, :, depth[:, None]]
        )

    def responses(self, positions: np.ndarray) -> np.ndarray:
        radius, pattern = self._pattern(positions[:, None, :2] - self.setup.local_receivers[:, :2])
        reach, step = SINC_NODES + 4, 2 * self.radii[0]
        span = np.arange(1 - reach, reach + 1)
        rows = int((positions[0, 2] - self.depths[0]) / (self.depths[1] - self.depths[0])) + span
        cell = np.floor(radius[0] / step - 0.5).astype(int)
        columns = cell[:, None] + span
        mirrored = np.where(columns < 0, -1 - columns, columns)
        patch = self.table[:, rows[0] : rows[-1] + 1][:, :, mirrored, self.level[:, None]]
        parts = []
        for in_depth, in_radius in self._parts:
            down = axis_weights(self.depths[rows], positions[:, 2], order=in_depth).astype(patch.dtype)
            across = axis_weights(step * span, radius - step * (cell + 0.5), order=in_radius)
            parts.append(np.einsum("pfrc,prc->pfr", np.tensordot(down, patch, (1, 1)), across))
        return np.einsum("prtk,kpfr->pfrt", pattern, np.array(parts)) * self.setup.term_scale[:, None, None]


def _differentiation(radii: np.ndarray, order: int) -> Array:
    """The matrix of a derivative along the radius, for a field that is even about the axis."""
    return np.round(axis_weights(radii, radii, order=order, mirror=1), 12)
