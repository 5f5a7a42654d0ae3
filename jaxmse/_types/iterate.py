"""The state of Algorithm 1."""

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .errors import InputError
from .grid import Grid
from .image import SourceImage
from .pytree import Array, MaybeNone, assign, cached, complex_type, is_traced, pytree, real_type, static

# The names of the unknowns that a velocity model supplies.
P_SLOWNESS, S_SLOWNESS = "squared_slowness", "squared_s_slowness"
# A window has room for so many events.
SLOTS = 16

# Values on the mesh, as (frequency, *mesh[, component][, window]). With several meshes, a tuple of those.
Fields = Any


class Slots(NamedTuple):
    """A state's events in arrays of a fixed size. The spare slots come last, and hold zeros."""

    positions: Array
    tensors: Array
    windows: Array
    signatures: Array
    responses: Array


# The axis along which each of those runs over the events.
EVENT_AXES = dict(zip(Slots._fields, (0, 0, 0, 1, 2)))


def slots_for(count: int, least: int = SLOTS) -> int:
    """Room for some events. It doubles, so that few programs are compiled."""
    return least if count <= least else 2 ** (count - 1).bit_length()


def resized(values: Array, size: int, axis: int) -> Array:
    """Values cut off, or filled up with zeros, along an axis. Known ones stay in NumPy, uncompiled."""
    xp, widths = jnp if is_traced(values) else np, [(0, 0)] * values.ndim
    widths[axis] = 0, max(size - values.shape[axis], 0)
    return xp.pad(xp.asarray(values), widths)[(slice(None),) * axis + (slice(size),)]


def _is_one_known(count: Any) -> bool:
    """Whether a count is a plain number: not traced, not one of a batch, and no cotangent."""
    is_array = isinstance(count, np.ndarray | np.generic | jax.Array) and not is_traced(count)
    return is_array and count.ndim == 0 and count.dtype.kind == "i"


@pytree
class Iterate:
    """The state of Algorithm 1. Every step keeps its shapes, and what none has yet filled is zero.

    model: m on the model's `grid`: the squared slowness, or an operator's `unknowns`, along a first axis if
        there are several.
    wavefields, source: u and b = Phi s, as (frequency, *mesh), then any axes of components and of windows.
    wave_multiplier, data_multiplier: v / lambda, like the wavefields, and w / mu, like the data.
    image: the inner loop's sparse source, on the brightest nodes of the lattice. Windows are its first axis.
    positions, tensors: Phi, as a row of each for every event. A monopole has one term. Positions count from
        the model's first node, so add its origin to compare them with the image's points.
    windows: the number of each event's window.
    signatures: s, as (frequency, event), at the `frequencies` in Hz.
    responses: G Phi, as (frequency, receiver, event), with G = P A^-1.
    count: of the events. JAX sees `slot_count` rows for them, of which the first `count` are in use, and so
        do you under `jit` or `vmap`. Elsewhere you see those alone, and may replace them with any number.
    gram: G G^H. It scales the penalty of line 10, and preconditions its solve.
    misfit: |G Phi s - d|^2 / |d|^2 for the best signatures, in the model that line 10 had.
    hessian, linear_term: the diagonal of H and the g that line 11 last used, like the model. They are for m
        over `system.unit`, and scaled to a typical H of one. `gradient` is H m - g.
    step_length: of that step, as a multiple of the paper's.
    overshoot, kept: for line 12, how far that step passed the paper's, and the multipliers' share that stays.
    line: the last of the paper's lines that ran.
    converged: whether every solve so far has, every event found a slot, and no step came out of turn.
    green: G, for as long as the model is the one that it was solved in. JAX does not carry it along.
    """

    model: Array
    wavefields: Fields
    source: Fields
    wave_multiplier: Fields
    data_multiplier: Array
    positions: Array
    tensors: Array
    signatures: Array | MaybeNone
    image: SourceImage | None = None
    responses: Array | MaybeNone = None
    gram: Array | MaybeNone = None
    misfit: Array | float = 1.0
    converged: Array | bool = True
    windows: Array | MaybeNone = None
    count: Array | float = 0
    frequencies: Array | MaybeNone = None
    hessian: Array | float = 0.0
    linear_term: Array | float = 0.0
    gradient: Array | float = 0.0
    step_length: Array | float = 1.0
    overshoot: Array | float = 0.0
    kept: Array | float = 1.0
    line: Array | float = 2
    slot_count: int = static(default=SLOTS)
    grid: Grid = static(default=None)
    unknowns: tuple[str, ...] = static(default=(P_SLOWNESS,))
    green: Any = cached()

    def __post_init__(self) -> None:
        given = vars(self)
        if np.ndim(self.count):
            return
        rows = len(given["positions"])
        count = self.count if is_traced(self.count) and rows == self.slot_count else np.int32(rows)
        size, (frequencies, receivers) = slots_for(rows, self.slot_count), self.data_multiplier.shape[:2]
        # What was not given for as many events as there are positions begins anew.
        blanks = Slots(
            np.zeros((rows, 0), real_type()),
            np.tile(np.eye(1, np.shape(given["tensors"])[1], dtype=real_type()), (rows, 1)),
            np.zeros(rows, np.int32),
            np.zeros((frequencies, rows), complex_type()),
            np.zeros((frequencies, receivers, rows), complex_type()),
        )
        for (name, axis), blank in zip(EVENT_AXES.items(), blanks):
            values = given[name] if is_traced(given[name]) else np.asarray(given[name])
            fits = values.ndim > axis and values.shape[axis] == rows
            assign(self, **{name: resized(values.astype(blank.dtype) if fits else blank, size, axis)})
        assign(self, count=count, slot_count=size)

    def __getattribute__(self, name: str) -> Any:
        """Leave the spare slots out, where the count is known."""
        value = object.__getattribute__(self, name)
        if name not in EVENT_AXES or not _is_one_known(self.count):
            return value
        listed = resized(value, int(self.count), EVENT_AXES[name])
        return listed.astype(float) if name == "positions" and not is_traced(listed) else listed

    @property
    def slots(self) -> Slots:
        """The events with the spare slots."""
        return Slots(*(vars(self)[name] for name in Slots._fields))

    def after(self, line: int, **changes: Any) -> "Iterate":
        """A copy in which a line has made some changes. Events come with their spare slots."""
        changed = copy.copy(self)
        assign(changed, line=np.int32(line), **changes)
        return changed

    def unknown(self, name: str) -> Array:
        """One of the `unknowns`, on the model's grid."""
        if name not in self.unknowns:
            raise InputError(f"{name} is not updated; the unknowns are {', '.join(self.unknowns)}.")
        return self.model if len(self.unknowns) == 1 else self.model[..., self.unknowns.index(name), :, :]

    @property
    def velocity(self) -> Array:
        """Of P waves, in m/s."""
        return self.unknown(P_SLOWNESS) ** -0.5

    @property
    def vs(self) -> Array:
        """Of S waves, in m/s."""
        return self.unknown(S_SLOWNESS) ** -0.5
