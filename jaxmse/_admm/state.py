"""Lines 1-2: the system that is solved, and the state that every step takes and returns.

Positions count from the model's first node. Frequency is the first axis of every field.
"""

import jax.numpy as jnp
import numpy as np

from .._physics.acoustic.helmholtz import HelmholtzSolver, Stencil, design_stencils
from .._physics.acoustic.mesh import Mesh, averaging_matrices, design_mesh, to_mesh
from .._physics.acoustic.points import Points, point_weights, receiver_response
from .._physics.acoustic.setup import Setup
from .._types.grid import Grid
from .._types.image import SourceImage
from .._types.pytree import Array, complex_type, pytree, real_type, static

# Sources are sought on so many nodes to the shortest wavelength.
NODES_PER_WAVELENGTH = 3.3


@pytree
class System:
    """The constraints A(m) u = b and P u = d.

    stencils: what A needs beside the model. All frequencies share their `mesh`.
    receivers, weights: P samples a field at the first, and multiplies it by the second (frequency, receiver).
    data: d, as (frequency, receiver).
    start: the starting squared slowness, on the model's `grid`. `velocity_range` is its least and greatest.
    lattice: the nodes on which the source is sought. `wavelength` is the shortest among them.
    """

    stencils: Stencil
    receivers: Points
    weights: Array
    data: Array
    start: Array
    grid: Grid = static()
    velocity_range: tuple[float, float] = static()
    lattice: Grid = static()
    wavelength: float = static()
    solver: HelmholtzSolver | None = static(default=None)

    @property
    def mesh(self) -> Mesh:
        return self.stencils.mesh

    def on_mesh(self, values: Array) -> Array:
        """Values on the model's grid, averaged onto the mesh."""
        return to_mesh(jnp.asarray(values), averaging_matrices(self.grid, self.mesh))

    def on_grid(self, values: Array) -> Array:
        """The transpose of `on_mesh`, without the absorbing layers."""
        matrices = tuple(matrix.T for matrix in averaging_matrices(self.grid, self.mesh))
        return to_mesh(values * self.mesh.interior(), matrices)


@pytree
class Iterate:
    """The state of Algorithm 1.

    model: m, the squared slowness on the model's grid.
    wavefields, source: u and b = Phi s, as (frequency, *mesh).
    wave_multiplier, data_multiplier: v / lambda, like the wavefields, and w / mu, like the data.
    image: the inner loop's sparse source, on the brightest nodes of the lattice.
    positions, tensors: Phi, as a row of each for every event. A monopole has one term.
    signatures: s, as (frequency, event). `responses` are G Phi, as (frequency, receiver, event).
    gram: G G^H, with G = P A^-1. It scales the penalty of line 10, and preconditions its solve.
    misfit: |G Phi s - d|^2 / |d|^2 for the best signatures, in the model that line 10 had.
    converged: whether every solve so far has.
    """

    model: Array
    wavefields: Array
    source: Array
    wave_multiplier: Array
    data_multiplier: Array
    positions: Array
    tensors: Array
    signatures: Array
    image: SourceImage | None = None
    responses: Array = None
    gram: Array = None
    misfit: Array = 1.0
    converged: Array = True

    @property
    def velocity(self) -> Array:
        return self.model**-0.5


def system_of(setup: Setup, data: Array, weights: Array = 1.0) -> System:
    """The system of a set-up. `data` are its receivers' spectra times their `weights`."""
    model, frequencies = setup.model, setup.frequencies
    mesh = design_mesh(model, model.velocity_range[0] / frequencies[-1] / setup.points_per_wavelength)
    response = receiver_response(2 * np.pi * frequencies, setup.component)[:, None]
    return System(
        design_stencils(mesh, frequencies, model.velocity_range, setup.quality),
        point_weights(mesh, setup.local_receivers, vertical=setup.component == "vertical"),
        np.broadcast_to(response * weights, np.shape(data)).astype(complex_type()),
        data.astype(complex_type()),
        (model.velocity**-2.0).astype(real_type()),
        model.grid,
        model.velocity_range,
        setup.search_lattice(NODES_PER_WAVELENGTH),
        setup.wavelength,
        setup.solver,
    )


def spectra(traces: Array, dt: float, frequencies: np.ndarray) -> Array:
    """d, as (frequency, receiver), of traces (receiver, sample)."""
    fourier = dt * np.exp(-2j * np.pi * dt * np.outer(frequencies, np.arange(traces.shape[1])))
    return fourier @ (traces - traces.mean(axis=1, keepdims=True)).T


def start(system: System) -> Iterate:
    """Lines 1-2: the starting model, no source and zero multipliers."""
    fields = jnp.zeros((len(system.data), *system.mesh.shape), complex_type())
    return Iterate(
        model=jnp.asarray(system.start),
        wavefields=fields,
        source=fields,
        wave_multiplier=fields,
        data_multiplier=jnp.zeros_like(system.data),
        positions=jnp.zeros((0, system.mesh.ndim)),
        tensors=jnp.zeros((0, 1)),
        signatures=jnp.zeros((len(system.data), 0), complex_type()),
    )
