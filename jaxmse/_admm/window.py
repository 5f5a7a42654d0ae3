"""One window as line 9 sees it: weighted data, G between the nodes, and the shapes of a short signature."""

import jax
import jax.numpy as jnp
import numpy as np

from .._physics.acoustic.points import SINC_NODES, sinc_kernel
from .._solvers.cg import unit_scale
from .._types.grid import Grid
from .._types.pytree import Array, pytree, static
from .system import System
from .weights import spectral_weights

# A short signature is the window's own spectrum times a complex polynomial in frequency, with so many terms.
# It lasts about as many pulse widths, one over the band's width each.
TERMS = 2


@pytree
class Window:
    """What the sources are fitted to.

    table, grid: G, as (frequency, *grid, receiver). `weights` (frequency, receiver) bring it to about one.
    data: d, weighted, with a norm of one.
    shapes: the spectra (frequency, term) of which a signature is a sum.
    units: for each frequency, what turns such a signature into the paper's s.
    bounds: opposite corners of the box that holds the sources.
    wavelength: the shortest in that box.
    """

    table: Array
    weights: Array
    data: Array
    omega: Array
    shapes: Array
    units: Array
    bounds: Array
    wavelength: Array
    grid: Grid = static()

    @property
    def period(self) -> Array:
        """Origin times that differ by this many seconds give the same data."""
        return 2 * np.pi / (self.omega[1] - self.omega[0])

    def response(self, position: Array) -> Array:
        """G at a point and its derivative along each axis, as (1 + axis, frequency, receiver)."""
        grid = self.grid
        sizes = np.minimum(2 * SINC_NODES, grid.shape)
        place = (position - np.array(grid.origin))[::-1] / grid.spacing
        corner = jnp.clip(jnp.floor(place).astype(int) - SINC_NODES + 1, 0, np.array(grid.shape) - sizes)

        def kernel(position: Array) -> Array:
            offsets = (position - np.array(grid.origin))[::-1] / grid.spacing - corner
            weights = jnp.ones(1)
            for offset, size in zip(offsets, sizes):
                weights = jnp.outer(weights, sinc_kernel(offset - np.arange(size), jnp)).ravel()
            return weights

        kernels = jnp.vstack([kernel(position), jax.jacfwd(kernel)(position).T])
        frequencies, receivers = self.weights.shape
        patch = jax.lax.dynamic_slice(self.table, (0, *corner, 0), (frequencies, *sizes.tolist(), receivers))
        patch = patch.reshape(frequencies, -1, receivers)
        return jax.lax.complex(kernels @ patch.real, kernels @ patch.imag).swapaxes(0, 1) * self.weights

    def responses(self, positions: Array, active: Array) -> Array:
        """The same for every slot, along a first axis. Reading the table is slow, so idle slots get zeros."""
        zeros = jnp.zeros((1 + self.grid.ndim, *self.weights.shape), self.table.dtype)
        return jax.lax.map(
            lambda slot: jax.lax.cond(slot[1], self.response, lambda _: zeros, slot[0]), (positions, active)
        )

    def delays(self, times: Array) -> Array:
        """exp(-i omega t), as (time, frequency)."""
        return jnp.exp(-1j * times[:, None] * self.omega)


@jax.jit
def table_gains(system: System, table: Array) -> Array:
    """For each frequency, about the root mean square of G."""
    sparser = table[:, *[slice(None, None, 4)] * system.lattice.ndim]
    size = unit_scale(system.channel_weights)
    weighted = sparser.reshape(len(table), -1, table.shape[-1]) * (system.channel_weights / size)[:, None]
    return size * jnp.sqrt(jnp.mean(jnp.abs(weighted) ** 2, axis=(1, 2)))


def window_of(system: System, table: Array, gains: Array, number: Array) -> Window:
    """One of a system's windows. `gains` are those of `table_gains`."""
    data = system.by_window(system.data)[..., number]
    size = unit_scale(data)
    weights, signal = spectral_weights(system, number)
    weighted = weights[:, None] * data / size
    norm = jnp.linalg.norm(weighted) + 1e-30
    powers = np.linspace(-1, 1, len(data))[:, None] ** np.arange(TERMS)
    lattice = system.lattice
    return Window(
        table,
        system.channel_weights / gains[:, None],
        weighted / norm,
        system.omega,
        jnp.linalg.qr((weights * signal)[:, None] * powers)[0],
        size / gains * norm / weights,
        jnp.array([lattice.origin, lattice.origin + lattice.extent]),
        system.wavelength,
        system.table_grid,
    )
