"""From the windows' images to the peaks at which line 9 tries sources."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from .._solvers.compiling import jit
from .._types.image import SourceImage
from .._types.iterate import SLOTS, resized, slots_for
from .._types.pytree import Array, is_traced, real_type
from .counting import Peaks
from .peaks import PeakFinder, find_peaks, lattice_peaks
from .system import System


def image_of(system: System, image: SourceImage, number: int) -> SourceImage:
    """One window's image, with its points in double precision."""
    image = jax.tree.map(lambda rows: np.asarray(rows[number] if system.is_cut else rows), image)
    return replace(image, points=system.lattice.points(image.nodes) + system.grid.origin)


def _points(system: System, nodes: Array) -> Array:
    return jnp.asarray(system.lattice.points(np.arange(system.lattice.size)), real_type())[nodes]


@jit
def _brightest(system: System, values: Array, nodes: Array) -> Peaks:
    def one(image: tuple[Array, Array]) -> Peaks:
        rows, filled = lattice_peaks(*image, system.lattice, system.wavelength)
        return Peaks(_points(system, image[1][rows]), filled)

    return jax.lax.map(one, (values, nodes))


def _found_by(finder: PeakFinder, system: System, image: SourceImage) -> Peaks:
    """The peaks of a user's function. Under a transformation it is called back, and has `SLOTS` places."""
    windows, ndim, is_fixed = system.window_count, system.grid.ndim, is_traced(image)

    def find(image: SourceImage) -> Peaks:
        found = [finder(image_of(system, image, number), system.wavelength) for number in range(windows)]
        found = [np.reshape(places, (-1, ndim)) - system.grid.origin for places in found]
        size = SLOTS if is_fixed else slots_for(max(map(len, found)))
        positions = np.array([resized(places, size, 0) for places in found], real_type())
        return Peaks(positions, np.array([np.arange(size) < len(places) for places in found]))

    if not is_fixed:
        return find(image)
    like = Peaks(np.zeros((windows, SLOTS, ndim), real_type()), np.zeros((windows, SLOTS), bool))
    return jax.pure_callback(find, like, jax.lax.stop_gradient(image), vmap_method="sequential")


@jit
def _centred(system: System, values: Array, nodes: Array, peaks: Peaks) -> Peaks:
    """A source between nodes lights those around it, and their centroid finds it."""

    def one(window: tuple[Array, Array, Array]) -> Array:
        values, points, positions = window[0], _points(system, window[1]), window[2]
        offsets = points - positions[:, None]
        weights = values / (values.max() + 1e-36) * (jnp.abs(offsets).max(axis=2) < system.wavelength / 2)
        total = weights.sum(axis=1, keepdims=True)
        return positions + jnp.einsum("pn,pna->pa", weights, offsets) / jnp.where(total > 0, total, 1)

    return peaks._replace(positions=jax.lax.map(one, (values, nodes, peaks.positions)))


def peaks_of(system: System, image: SourceImage, finder: PeakFinder) -> Peaks:
    """Each window's peaks, along a first axis."""
    values, nodes = (jnp.reshape(rows, (system.window_count, -1)) for rows in (image.values, image.nodes))
    if finder is find_peaks:
        peaks = _brightest(system, jax.lax.stop_gradient(values), nodes)
    else:
        peaks = _found_by(finder, system, image)
    return _centred(system, values, nodes, peaks)
