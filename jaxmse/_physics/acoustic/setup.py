"""What Green functions depend on: a model, an array, a band, and how they are discretised."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..._solvers.devices import Devices
from ..._types.grid import Grid
from ..._types.model import VelocityModel, stored
from ..._types.pytree import Array
from ..sampled import Sampled
from .helmholtz import HelmholtzSolver
from .points import term_orders
from .rays import longest_traveltime


@dataclass(frozen=True, eq=False)
class Setup(Sampled):
    """Everything that is fixed before a recording is seen. `receivers` are in the model's coordinates."""

    model: VelocityModel
    receivers: np.ndarray
    frequencies: np.ndarray
    depth: tuple[float, float]
    component: str
    source: str
    points_per_wavelength: float
    layered: bool
    solver: HelmholtzSolver | None = None
    memory_gb: float | None = None
    devices: Devices = field(default_factory=Devices)
    region: tuple[float, ...] | None = None
    quality: float | None = None

    @property
    def terms(self) -> list[tuple[tuple[int, ...], float]]:
        return term_orders(self.model.ndim, self.source == "tensor")

    @cached_property
    def local_receivers(self) -> Array:
        return self.model.local(self.receivers)

    @cached_property
    def traveltime(self) -> float:
        """The longest first arrival in the model, in s."""
        return longest_traveltime(self.model, self.local_receivers)

    @cached_property
    def bounds(self) -> np.ndarray:
        """Opposite corners of the box in which events are sought, from the model's first node."""
        box = np.stack([np.zeros(self.model.ndim), self.model.grid.extent])
        box[:, -1] = np.array(self.depth) - self.model.origin[-1]
        if self.region is not None:
            box[:, :-1] = np.clip(np.reshape(self.region, (-1, 2)).T - self.model.origin[:-1], *box[:, :-1])
        return box

    @cached_property
    def wavelength(self) -> float:
        """The shortest wavelength at the depths searched."""
        top, bottom = self.bounds[:, -1] / self.model.spacing
        return float(stored(self.model.velocity[int(top) : int(np.ceil(bottom)) + 1]).min()) / self.band[1]

    @cached_property
    def term_scale(self) -> np.ndarray:
        """For each frequency, what makes a second derivative about as large as a monopole: 1 / k^2."""
        wavenumbers = 2 * np.pi * self.frequencies / self.model.velocity_range[1]
        return wavenumbers ** (-2.0 if self.source == "tensor" else 0.0)

    def search_lattice(self, points_per_wavelength: float) -> Grid:
        """Nodes that fill the search box, none of them on a free surface."""
        spacing = self.wavelength / points_per_wavelength
        low, high = self.bounds.copy()
        if self.model.free_surface:
            low[-1] = min(max(low[-1], spacing), high[-1])
        counts = ((high - low) / spacing).astype(int) + 1
        origin = (low + high - (counts - 1) * spacing) / 2
        return Grid(tuple(counts[::-1].tolist()), spacing, tuple(origin.tolist()))
