"""Lines 3 and 5-8 as one step of the state: G for its model, and the inner loop on the brightest nodes."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._solvers.cg import unit_scale
from .._types.image import SourceImage
from .._types.pytree import Array, is_traced
from .choices import Choices
from .focus import Imaging, focus_with
from .green import green_in, lattice_rows
from .shrinkage import magnitudes
from .state import Iterate
from .system import System, interpolated


class Screening(NamedTuple):
    """The active `nodes` (window, node) of the lattice, each frequency's `gains`, and each node's `scaling`.

    G times the scaling, over the gains, is about one.
    """

    nodes: Array
    gains: Array
    scaling: Array


@partial(jax.jit, static_argnames=("coupling", "active_nodes", "compensate"))
def _screened(
    system: System, table: Array, coupling: str, active_nodes: int | None, compensate: bool
) -> Screening:
    rows, data = lattice_rows(system), system.by_window(system.data)
    data = data / jax.vmap(unit_scale, 2)(data)

    def one(frequency: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """The gain, each node's power over the mean, and the back-projection."""
        columns, weights, data = frequency
        size = jax.lax.stop_gradient(unit_scale(weights))
        columns, weights = columns.reshape(-1, len(weights)), weights / size
        power = ((columns.real**2 + columns.imag**2) @ (weights.real**2 + weights.imag**2))[rows]
        back_projection = jnp.conj(columns @ (weights[:, None] * jnp.conj(data)))[rows] / power.mean()
        return size * jnp.sqrt(power.mean() / len(weights)), power / power.mean(), back_projection

    gains, power, back_projection = jax.lax.map(one, (table, system.channel_weights, data))
    # Without compensation for their illumination, the brightest nodes are those beside the receivers.
    scaling = jax.lax.rsqrt(data.shape[1] * power.mean(axis=0) + 1e-30) if compensate else jnp.ones(len(rows))
    if not active_nodes or active_nodes >= len(rows):
        return Screening(jnp.tile(jnp.arange(len(rows)), (data.shape[2], 1)), gains, scaling)

    def brightest(values: Array) -> Array:
        brightness = scaling * magnitudes(values[..., None] / unit_scale(values), coupling)
        return jnp.sort(jax.lax.top_k(brightness, int(active_nodes))[1])

    return Screening(jax.lax.map(brightest, jnp.moveaxis(back_projection, 2, 0)), gains, scaling)


@jax.jit
def multiplier_on_lattice(system: System, wave_multiplier: Array) -> Array:
    """v / lambda at the nodes of the lattice, as the spectra (frequency, node, window) of monopoles."""
    lattice = system.lattice
    values = [
        jax.lax.map(partial(interpolated, mesh=band.mesh, grid=lattice), part)
        for band, part in zip(system.bands, system.by_band(wave_multiplier))
    ]
    return -(lattice.spacing**lattice.ndim) * jnp.concatenate(values).reshape(
        -1, lattice.size, system.window_count
    )


@jax.jit
def _posed(system: System, table: Array, screening: Screening, multiplier: Array, window: Array) -> Imaging:
    """One window's inner loop, without its points."""
    nodes, gains = screening.nodes[window], screening.gains[:, None]
    scaling = screening.scaling[nodes, None]
    columns = table.reshape(len(table), -1, table.shape[-1])[:, jnp.asarray(lattice_rows(system))[nodes]]
    columns = columns * scaling * (system.channel_weights / gains)[:, None]
    data = system.by_window(system.data)[..., window] / gains
    return Imaging(columns[:, :, None], data, nodes, None, multiplier[:, nodes, window][..., None] / scaling)


def focus(system: System, state: Iterate, choices: Choices = Choices()) -> Iterate:  # noqa: B008
    """Lines 3 and 5-8: the sparse source `image` of each window, from the source-free wavefield."""
    green = green_in(system, state.green, state.model)
    screening = _screened(system, green.table, choices.coupling, choices.active_nodes, choices.compensate)
    multiplier = multiplier_on_lattice(system, state.wave_multiplier)
    images = [
        focus_with(_posed(system, green.table, screening, multiplier, window), choices)
        for window in range(system.window_count)
    ]
    image: SourceImage = jax.tree.map(lambda *rows: jnp.stack(rows), *images) if system.is_cut else images[0]
    # Positions stay out of single precision, which cannot hold UTM coordinates.
    points = system.lattice.points(np.arange(system.lattice.size)) + system.grid.origin
    image = replace(
        image, points=jnp.asarray(points)[image.nodes] if is_traced(image.nodes) else points[image.nodes]
    )
    converged = state.converged & green.converged
    return replace(state, image=image, green=green, gram=green.gram, converged=converged)
