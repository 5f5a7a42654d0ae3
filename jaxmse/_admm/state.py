"""Lines 1-2: the state that every step takes and returns."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._types.image import SourceImage
from .._types.pytree import Array, complex_type, pytree
from .green import Green
from .system import Fields, System


class Ascent(NamedTuple):
    """What line 11 hands to line 12: the `model` that a step of the paper's length would have reached, and
    the share of the multipliers that is `kept`.
    """

    model: Array
    kept: Array


@pytree
class Iterate:
    """The state of Algorithm 1.

    model: m, the squared slowness on the model's grid.
    wavefields, source: u and b = Phi s, as (frequency, *mesh), with a last axis of windows if there are any.
    wave_multiplier, data_multiplier: v / lambda, like the wavefields, and w / mu, like the data.
    image: the inner loop's sparse source, on the brightest nodes of the lattice. Windows are its first axis.
    positions, tensors: Phi, as a row of each for every event. A monopole has one term. Positions count from
        the model's first node, so add its origin to compare them with the image's points.
    windows: the number of each event's window, or None if all are in the first.
    signatures: s, as (frequency, event). `responses` are G Phi, as (frequency, receiver, event).
    green: G = P A^-1, which serves for as long as the model is the one that it was solved in.
    gram: G G^H. It scales the penalty of line 10, and preconditions its solve.
    misfit: |G Phi s - d|^2 / |d|^2 for the best signatures, in the model that line 10 had.
    step_length: of the last model step, as a multiple of the paper's. `ascent` waits there for line 12.
    converged: whether every solve so far has.
    """

    model: Array
    wavefields: Fields
    source: Fields
    wave_multiplier: Fields
    data_multiplier: Array
    positions: Array
    tensors: Array
    signatures: Array
    image: SourceImage | None = None
    responses: Array = None
    gram: Array = None
    misfit: Array = 1.0
    converged: Array = True
    windows: Array = None
    green: Green | None = None
    step_length: Array = 1.0
    ascent: Ascent | None = None

    @property
    def velocity(self) -> Array:
        return self.model**-0.5


def membership(system: System, state: Iterate) -> Array:
    """One where an event is in a window and else zero, as (event, window)."""
    if not system.is_cut or state.windows is None:
        return np.tile(np.eye(1, system.window_count, dtype=np.float32), (len(state.positions), 1))
    return (state.windows[:, None] == np.arange(system.window_count)).astype(np.float32)


def start(system: System) -> Iterate:
    """Lines 1-2: the starting model, no source and zero multipliers."""
    shapes = [(len(band.stencils.omega), *band.mesh.shape, system.window_count) for band in system.bands]
    fields = system.like_fields([jnp.zeros(shape, complex_type()) for shape in shapes])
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
