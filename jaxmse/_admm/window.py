"""One window as line 9 sees it: weighted data, G between the nodes, and the shapes of a short signature."""

import jax
import jax.numpy as jnp
import numpy as np

from .._physics.acoustic.points import SINC_NODES, sinc_kernel
from .._solvers.cg import unit_scale
from .._solvers.compiling import jit
from .._types.grid import Grid
from .._types.iterate import Slots
from .._types.pytree import Array, pytree, static
from .system import System
from .weights import spectral_weights

# A short signature is the window's own spectrum times a complex line in frequency, so it has so many shapes.
# It lasts about as many pulse widths, one over the band's width each.
SHAPES = 2


@pytree
class Window:
    """What the sources are fitted to.

    table, grid: G, as `Green` has it. `weights` (frequency, receiver) bring it to about one.
    data: d, weighted, with a norm of one.
    shapes: the spectra (frequency, shape) of which a signature is a sum.
    units: for each frequency, what turns such a signature into the paper's s.
    bounds: opposite corners of the box that holds the sources.
    wavelength: the shortest in that box.
    period: the seconds over which origin times differ. The band's width resolves `pulse_count` pulses in it.
    """

    table: Array
    weights: Array
    data: Array
    omega: Array
    shapes: Array
    units: Array
    bounds: Array
    wavelength: Array | float
    grid: Grid = static()
    period: float = static()
    pulse_count: int = static()

    @property
    def terms(self) -> int:
        """Of a source's tensor."""
        return self.table.shape[-1] // self.weights.shape[1]

    def response(self, position: Array) -> Array:
        """G at a point and its derivative along each axis, as (1 + axis, term, frequency, receiver)."""
        grid = self.grid
        sizes = np.minimum(2 * SINC_NODES, grid.shape)
        place = (position - np.array(grid.origin))[::-1] / grid.spacing
        corner = jnp.clip(jnp.floor(place).astype(int) - SINC_NODES + 1, 0, np.array(grid.shape) - sizes)

        def kernel(position: Array) -> Array:
            offsets = (position - np.array(grid.origin))[::-1] / grid.spacing - corner
            weights = jnp.ones(1)
            for offset, size in zip(offsets, sizes):
                weights = jnp.outer(weights, jnp.asarray(sinc_kernel(offset - np.arange(size), jnp))).ravel()
            return weights

        kernels = jnp.vstack([kernel(position), jax.jacfwd(kernel)(position).T])
        frequencies, columns = len(self.table), self.table.shape[-1]
        patch = jax.lax.dynamic_slice(self.table, (0, *corner, 0), (frequencies, *sizes.tolist(), columns))
        patch = patch.reshape(frequencies, -1, columns)
        heard = jax.lax.complex(kernels @ patch.real, kernels @ patch.imag)
        return heard.reshape(frequencies, len(kernels), self.terms, -1).transpose(1, 2, 0, 3) * self.weights

    def responses(self, positions: Array, active: Array) -> Array:
        """The same for every slot, along a first axis. Reading the table is slow, so idle slots get zeros."""
        zeros = jnp.zeros((1 + self.grid.ndim, self.terms, *self.weights.shape), self.table.dtype)
        return jax.lax.map(
            lambda slot: jax.lax.cond(slot[1], self.response, lambda _: zeros, slot[0]), (positions, active)
        )

    def delays(self, times: Array) -> Array:
        """exp(-i omega t), as (time, frequency)."""
        return jnp.exp(-1j * times[:, None] * self.omega)


@jit
def table_gains(system: System, table: Array) -> Array:
    """For each frequency, about the root mean square of G."""
    sparser = table[:, *[slice(None, None, 4)] * system.lattice.ndim]
    size = unit_scale(system.channel_weights)
    weighted = (
        sparser.reshape(len(table), -1, system.weights.shape[1]) * (system.channel_weights / size)[:, None]
    )
    return size * jnp.sqrt(jnp.mean(jnp.abs(weighted) ** 2, axis=(1, 2)))


def _shapes(spectrum: Array, omega: Array) -> Array:
    """The spectrum, and it times a line in frequency, made orthonormal. One frequency has no second."""
    first = spectrum / jnp.linalg.norm(spectrum)
    if len(omega) == 1:
        return first[:, None]
    second = first * (omega - first**2 @ omega)
    return jnp.column_stack([first, second / jnp.linalg.norm(second)])


def window_of(system: System, table: Array, gains: Array, number: Array | int) -> Window:
    """One of a system's windows. `gains` are those of `table_gains`."""
    data = system.by_window(system.data)[..., number]
    size = unit_scale(data)
    weights, signal = spectral_weights(system, number)
    weighted = weights[:, None] * data / size
    norm = jnp.linalg.norm(weighted) + 1e-30
    lattice = system.lattice
    return Window(
        table,
        system.channel_weights / gains[:, None],
        weighted / norm,
        system.omega,
        _shapes(weights * signal, system.omega),
        size / gains * norm / weights,
        jnp.array([lattice.origin, lattice.origin + lattice.extent]),
        system.wavelength,
        system.table_grid,
        system.period,
        round(system.period * system.bandwidth) + 1,
    )


@jit
def responses_in(system: System, table: Array, slots: Slots) -> Array:
    """G Phi from a table, as (frequency, receiver, slot)."""
    window = window_of(system, table, jnp.ones(len(table)), 0)
    by_term = window.responses(slots.positions, jnp.any(slots.tensors, axis=1))[:, 0]
    return jnp.einsum("it,itfr->fri", slots.tensors, by_term)
