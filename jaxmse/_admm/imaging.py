"""Lines 3 and 5-8 as one step of the state: G for its model, and the inner loop on the brightest nodes."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._regularizers.adapter import with_regularizer
from .._solvers.cg import unit_scale
from .._solvers.compiling import jit
from .._types.image import SourceImage
from .._types.iterate import Iterate
from .._types.pytree import Array, is_traced
from .choices import Choices
from .focus import TOLERANCE, Imaging, InnerLoop, focused
from .green import green_in, lattice_rows
from .shrinkage import is_on_grid, magnitudes
from .state import node_count
from .system import System


class Screening(NamedTuple):
    """The active `nodes` (window, node) of the lattice, each frequency's `gains`, and each node's `scaling`.

    G times the scaling, over the gains, is about one.
    """

    nodes: Array
    gains: Array
    scaling: Array


@partial(jit, static_argnames=("coupling", "count", "compensate"))
def _screened(system: System, table: Array, coupling: str, count: int, compensate: bool) -> Screening:
    rows, data = lattice_rows(system), system.by_window(system.data)
    data = data / jax.vmap(unit_scale, 2)(data)

    def one(frequency: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """The gain, each node's power over the mean, and the back-projection (node, term, window)."""
        columns, weights, data = frequency
        size = jax.lax.stop_gradient(unit_scale(weights))
        columns, weights = columns.reshape(-1, len(weights)), weights / size
        power = (columns.real**2 + columns.imag**2) @ (weights.real**2 + weights.imag**2)
        power = power.reshape(-1, system.terms)[rows].mean(axis=1)
        back_projection = jnp.conj(columns @ (weights[:, None] * jnp.conj(data))) / power.mean()
        back_projection = back_projection.reshape(-1, system.terms, system.window_count)[rows]
        return size * jnp.sqrt(power.mean() / len(weights)), power / power.mean(), back_projection

    gains, power, back_projection = jax.lax.map(one, (table, system.channel_weights, data))
    # Without compensation for their illumination, the brightest nodes are those beside the receivers.
    scaling = jax.lax.rsqrt(data.shape[1] * power.mean(axis=0) + 1e-30) if compensate else jnp.ones(len(rows))
    if count == len(rows):
        return Screening(jnp.tile(jnp.arange(count, dtype=np.int32), (data.shape[2], 1)), gains, scaling)

    def brightest(values: Array) -> Array:
        return jnp.sort(jax.lax.top_k(scaling * magnitudes(values / unit_scale(values), coupling), count)[1])

    return Screening(jax.lax.map(brightest, jnp.moveaxis(back_projection, -1, 0)), gains, scaling)


@jit
def multiplier_on_lattice(system: System, wave_multiplier: Array) -> Array:
    """v / lambda at the nodes of the lattice, as the spectra (frequency, node, window) of monopoles.

    A field with several components is no sum of the lattice's sources, and gives zeros.
    """
    lattice, shape = system.lattice, (len(system.data), system.lattice.size, system.window_count)
    if not system.bands or system.bands[0].stencils.shape != system.bands[0].mesh.shape:
        return jnp.zeros(shape, system.data.dtype)
    values = [
        jax.lax.map(partial(band.stencils.interpolated, grid=lattice), part)
        for band, part in zip(system.bands, system.by_band(wave_multiplier))
    ]
    return -(lattice.spacing**lattice.ndim) * jnp.concatenate(values).reshape(shape)


@jit
def _images(
    system: System, table: Array, screening: Screening, multiplier: Array, regularizer: Any, loop: InnerLoop
) -> SourceImage:
    """Every window's image, without its points."""
    gains, table = screening.gains[:, None], table.reshape(len(table), system.table_grid.size, -1)

    def one(window: Array | int) -> SourceImage:
        nodes = screening.nodes[window]
        scaling = screening.scaling[nodes, None]
        columns = table[:, jnp.asarray(lattice_rows(system))[nodes]] * scaling
        columns = columns.reshape(len(table), len(nodes), system.terms, -1)
        columns = columns * (system.channel_weights / gains)[:, None, None]
        data = system.by_window(system.data)[..., window] / gains
        imaging = Imaging(columns, data, nodes, None, multiplier[:, nodes, window][..., None] / scaling)
        return SourceImage(nodes, None, *focused(imaging, regularizer, loop))

    return jax.lax.map(one, jnp.arange(system.window_count)) if system.is_cut else one(0)


def focus(system: System, state: Iterate, choices: Choices = Choices()) -> Iterate:  # noqa: B008
    """Lines 3 and 5-8: the sparse source `image` of each window, from the source-free wavefield.

    Shots need none, and their state is left as it is.
    """
    if system.shots is not None:
        return state
    # Only evenly spaced frequencies can be turned into origin times.
    coupling = "group" if system.duration and choices.coupling == "time" else choices.coupling
    green, count = green_in(system, state.green, state.model), node_count(system, choices)
    screening = _screened(system, green.table, coupling, count, choices.compensate)
    inputs = system, green.table, screening, multiplier_on_lattice(system, state.wave_multiplier)
    shape = system.lattice.shape if is_on_grid(choices.source_regularizer) else None
    numbers = choices.threshold, choices.penalty_ratio, TOLERANCE
    loop = InnerLoop(*numbers, coupling, int(choices.inner_iterations), choices.momentum, shape)
    image = with_regularizer(choices.source_regularizer, lambda held: _images(*inputs, held, loop))
    # Positions stay out of single precision, which cannot hold UTM coordinates.
    points = system.lattice.points(np.arange(system.lattice.size)) + system.grid.origin
    points = jnp.asarray(points)[image.nodes] if is_traced(image.nodes) else points[image.nodes]
    image, converged = replace(image, points=points), state.converged & green.converged
    return state.after(8, image=image, green=green, gram=green.gram, converged=converged)
