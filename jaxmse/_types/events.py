"""A catalogue of events."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .errors import InputError
from .pytree import Array, MaybeNone, assign, is_traced, pytree

# Tensor terms in the order in which they are stored, by number of dimensions.
TERMS = {2: ("xx", "zz", "xz"), 3: ("xx", "yy", "zz", "xy", "xz", "yz")}
# The 90% point of chi-squared with two degrees of freedom: an ellipse's squared size in standard deviations.
ELLIPSE_90 = 4.605
# Below this coherence, an event's waveforms say nothing of its place or its mechanism.
COHERENT = 0.1


def term_factors(ndim: int) -> np.ndarray:
    """The factor from a tensor's terms to coefficients whose length is its Frobenius norm."""
    return np.array([1.0 if first == second else 2**0.5 for first, second in map(tuple, TERMS[ndim])])


@pytree
class Events:
    """Events as arrays, a row each. `len`, indexing and iteration work as for an array.

    positions: (x, z) or (x, y, z) in m.
    times: peak of the signature's envelope, in s from the recording's first sample.
    amplitudes: the envelope's peak, with the sign of the signature there. Ones by default.
    tensors: None for monopoles; else the terms (xx, zz, xz) or (xx, yy, zz, xy, xz, yz) of M in the
        source w(t) M_ij d_i d_j delta(x - position). Located tensors have unit Frobenius norm.
    covariances: of the position, in square metres.
    tensor_covariances: of the tensor's terms.
    coherence: the share of the signal around its arrivals that the event explains, from 0 to 1.
    snr: the energy that it explains, over the noise energy in one independent sample.
    probability: that the row is an event of its own, and not noise, a disturbance or an echo, and that it is
        in about the right place.
    relative_covariances: of the position, less that of its nearest neighbours.
    shots: one for a source whose place was given.
    ambiguity: 1 where a mirror image fits as well, at `alternatives`, 2 where a ring does, and else 0.
    traveltimes: predicted, with the stations' delays, as (phase, station) for a result's `station_names`.
    onset_residuals, onset_sigmas: how much later than that each onset was measured, and its error, in s.
        They are NaN where none was seen.
    station_delays: those in the traveltimes.
    polarities: by station, 1 where P first moved the ground up, -1 where down, and else 0.
    slowness: the derivatives of those traveltimes by the position, as (phase, station, axis).
    clusters: after a search for repeats, the number of the cluster that lags tie an event to, or zero.
    serials: the numbers that a result's `ids` are made from.
    by_onsets: one for an event that those onsets place, and zero where its waveforms do.
    on_edge: one for an event that the edge of the region holds, and that may lie beyond it.

    With elastic waves, `times` are origin times, `tensors` are moment tensors, `amplitudes` are scalar
    moments, and there are also `magnitudes`, `corner_frequencies` in Hz, and their standard deviations.
    `lower_bounds` is one where clipping or the lack of low frequencies may have made a magnitude too low.
    Sensors of known sensitivity also give `local_magnitudes`, which are medians of the `station_magnitudes`.
    Those are from the `wood_anderson` amplitudes in nm, read `wood_anderson_lags` seconds after the origin.

    >>> events = Events([[300.0, 200.0], [500.0, 250.0]], [0.2, 0.5])
    >>> len(events), events[1].positions.tolist()
    (2, [500.0, 250.0])
    """

    positions: Array
    times: Array
    amplitudes: Array | MaybeNone = None
    _: KW_ONLY
    tensors: Array | MaybeNone = None
    covariances: Array | MaybeNone = None
    tensor_covariances: Array | MaybeNone = None
    coherence: Array | MaybeNone = None
    snr: Array | MaybeNone = None
    relative_covariances: Array | MaybeNone = None
    shots: Array | MaybeNone = None
    ambiguity: Array | MaybeNone = None
    alternatives: Array | MaybeNone = None
    magnitudes: Array | MaybeNone = None
    magnitude_sigmas: Array | MaybeNone = None
    corner_frequencies: Array | MaybeNone = None
    corner_sigmas: Array | MaybeNone = None
    probability: Array | MaybeNone = None
    traveltimes: Array | MaybeNone = None
    onset_residuals: Array | MaybeNone = None
    onset_sigmas: Array | MaybeNone = None
    by_onsets: Array | MaybeNone = None
    on_edge: Array | MaybeNone = None
    lower_bounds: Array | MaybeNone = None
    local_magnitudes: Array | MaybeNone = None
    local_magnitude_sigmas: Array | MaybeNone = None
    station_magnitudes: Array | MaybeNone = None
    wood_anderson: Array | MaybeNone = None
    wood_anderson_lags: Array | MaybeNone = None
    slowness: Array | MaybeNone = None
    clusters: Array | MaybeNone = None
    serials: Array | MaybeNone = None
    station_delays: Array | MaybeNone = None
    polarities: Array | MaybeNone = None

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            if value is not None:
                assign(self, **{name: jnp.asarray(value) if is_traced(value) else np.asarray(value, float)})
        if self.positions.ndim != 2 or self.positions.shape[1] not in TERMS:
            raise InputError(
                f"positions have shape {self.positions.shape}; give rows of (x, z) or (x, y, z)."
            )
        count, ndim = self.positions.shape
        if self.amplitudes is None:
            assign(self, amplitudes=np.ones(count))
        for name, shape in (
            ("times", (count,)),
            ("amplitudes", (count,)),
            ("tensors", (count, len(TERMS[ndim]))),
        ):
            value = getattr(self, name)
            if value is not None and (
                value.shape != shape or not (is_traced(value) or np.isfinite(value).all())
            ):
                raise InputError(f"{name} (shape {value.shape}) must be finite, with shape {shape}.")

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, index: Any) -> "Events":
        return jax.tree.map(lambda column: column[index], self)

    def __iter__(self) -> Any:
        return (self[row] for row in range(len(self)))


# The fields that have a column for each station, and the axis of those columns.
STATION_AXES = {"slowness": -2} | dict.fromkeys(
    (
        "traveltimes",
        "station_delays",
        "polarities",
        "onset_residuals",
        "onset_sigmas",
        "station_magnitudes",
        "wood_anderson",
        "wood_anderson_lags",
    ),
    -1,
)


def on_stations(events: Events, columns: Sequence[int]) -> Events:
    """Events with some of their stations' `columns`, in that order. Column -1 is all NaN."""
    chosen: dict[str, Any] = {}
    for name, axis in STATION_AXES.items():
        if (values := getattr(events, name)) is not None:
            padding = [(0, 0)] * values.ndim
            padding[axis] = 0, 1
            chosen[name] = np.pad(values, padding, constant_values=np.nan).take(columns, axis)
    return replace(events, **chosen)


def joined(parts: Sequence[Events]) -> Events:
    """The rows of some tables as one. A field that any of them lacks is left out."""
    names = [name for name in vars(parts[0]) if all(getattr(part, name) is not None for part in parts)]
    return Events(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in names})
