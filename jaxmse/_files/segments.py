"""Pieces of traces from any format, put on one clock."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from .._physics.points import axis_weights
from .._types.errors import InputError
from .._types.recording import DiskTraces
from .access import MOST_RECORDING_BYTES

# Recordings larger than this are kept in a scratch file.
MOST_MEMORY_BYTES = 128e6
# Gaps up to this many samples are bridged by a line. Longer ones are left silent, with faded edges.
SHORT_GAP = 50
# A clock is taken to be wrong if the record would be this many times longer than any trace's data.
MOST_SPARSE = 50


class Segment(NamedTuple):
    """A run of samples. `start` is in nanoseconds: since 1970 if `dated`, and else from the file's zero.

    `kind` is "vertical", "horizontal", "pressure" or "" where the file does not say. `place` is what the
    file says of the position: (x, y, depth, elevation or NaN, whether x and y are degrees).
    """

    name: str
    channel: str
    kind: str
    start: int
    dated: bool
    dt: float
    samples: int
    load: Callable[[], np.ndarray]
    place: tuple[float, ...] | None = None


class Log:
    """What was dropped or repaired, gathered by cause so that each makes one note."""

    def __init__(self) -> None:
        self.causes: dict[str, dict[str, None]] = defaultdict(dict)

    def add(self, cause: str, name: str) -> None:
        self.causes[cause][name] = None

    def notes(self) -> list[str]:
        return [f"{cause}: {', '.join(names)}." for cause, names in self.causes.items()]


def allocate_traces(shape: tuple[int, int]) -> Any:
    """Zeroed traces, in memory or on disk."""
    size = 4 * shape[0] * shape[1]
    if size > MOST_RECORDING_BYTES:
        raise InputError(
            f"the recording would be {size / 1e9:.3g} GB, and the limit is {MOST_RECORDING_BYTES / 1e9:g} "
            "GB; split it."
        )
    return np.zeros(shape, np.float32) if size <= MOST_MEMORY_BYTES else DiskTraces(shape)


def choose_channel(segments: list[Segment], component: str, log: Log) -> list[Segment]:
    """Of one station's segments, those of the one channel that is used."""
    usable = [segment for segment in segments if segment.kind != "horizontal"]
    if not usable:
        log.add("Dropped, having only horizontal channels", segments[0].name)
        return []
    if len(usable) < len(segments):
        log.add("Left out the horizontal channels of", segments[0].name)
    lengths: Counter[tuple[bool, bool, str]] = Counter()
    for segment in usable:
        lengths[segment.kind == component, bool(segment.kind), segment.channel] += segment.samples
    *_, channel = max(sorted(lengths), key=lambda key: (key[:2], lengths[key]))
    if len(lengths) > 1:
        log.add("Of several channels, used", f"{segments[0].name} {channel}")
    return [segment for segment in usable if segment.channel == channel]


def _resample(values: np.ndarray, old: float, new: float) -> np.ndarray:
    from scipy.signal import resample_poly  # Slow to import, and seldom needed.

    ratio = Fraction(old / new).limit_denominator(1000)
    mean = values.mean()
    values = resample_poly(values - mean, ratio.numerator, ratio.denominator, window=("kaiser", 8.0)) + mean
    drift = new / old * float(ratio)
    if abs(drift - 1) * len(values) < 0.01:
        return values
    from scipy.ndimage import map_coordinates

    return map_coordinates(values, [np.arange(0, len(values) - 1, drift)], order=5, mode="nearest")


def _shift(values: np.ndarray, fraction: float) -> np.ndarray:
    """The values a fraction of a sample later."""
    weights = axis_weights(np.arange(-6.0, 7.0), np.array(fraction))
    return np.correlate(np.pad(values, 6, mode="edge"), weights / weights.sum(), "valid")


def _runs(flags: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _merge(segments: list[Segment], zero: int, dt: float, length: int, log: Log) -> np.ndarray:
    """One station's trace, with NaN where nothing was recorded."""
    trace, name = np.full(length, np.nan), segments[0].name
    for segment in sorted(segments, key=lambda segment: (segment.start, -segment.samples)):
        values: Any = np.ma.filled(np.ma.masked_invalid(np.ma.asarray(segment.load(), dtype=float)), np.nan)
        if np.isnan(values).any():
            log.add("Treated missing or NaN samples as gaps in", name)
        for begin, end in _runs(np.isfinite(values)):
            piece, position = values[begin:end], ((segment.start - zero) * 1e-9 + begin * segment.dt) / dt
            constant = np.ptp(piece) == 0
            if abs(segment.dt / dt - 1) * len(piece) > 0.01:
                log.add(f"Resampled to {1 / dt:g} Hz", name)
                piece = _resample(piece, segment.dt, dt)
            first = round(position)
            if abs(first - position) > 0.01:
                piece = _shift(piece, first - position)
            target = trace[first : first + len(piece)]
            piece, taken = (
                (np.full(len(piece), values[begin]) if constant else piece)[: len(target)],
                np.isfinite(target),
            )
            if taken.any():
                same = np.allclose(target[taken], piece[taken], rtol=1e-5, atol=0)
                if not same and not segment.dated:
                    raise InputError(
                        f"receiver {name} has several different traces and no dates to order them by. Give "
                        "one record at a time, use --each for separate recordings, or mark the components "
                        "in the trace headers."
                    )
                log.add(
                    "Dropped duplicate samples of"
                    if same
                    else "Kept the earlier of overlapping samples that differ, in",
                    name,
                )
            target[~taken] = piece[~taken]
    return trace


def _mend(trace: np.ndarray, name: str, dt: float, log: Log) -> np.ndarray:
    """Remove the offset, and leave no step at a gap."""
    known = np.isfinite(trace)
    if not known.any() or np.ptp(trace[known]) == 0:
        return np.zeros(len(trace))
    for begin, end in _runs(~known):
        if begin > 0 and end < len(trace):
            short = end - begin <= SHORT_GAP
            log.add(
                "Bridged a gap in" if short else "Left a gap silent in",
                f"{name} ({(end - begin) * dt:.3g} s)",
            )
            if short:
                trace[begin:end] = np.linspace(trace[begin - 1], trace[end], end - begin + 2)[1:-1]
    runs = _runs(np.isfinite(trace))
    for number, (begin, end) in enumerate(runs):
        trace[begin:end] -= trace[begin:end].mean()
        fade = np.sin(np.linspace(0, np.pi / 2, min(SHORT_GAP, (end - begin) // 2))) ** 2
        if number > 0:
            trace[begin : begin + len(fade)] *= fade
        if number < len(runs) - 1:
            trace[end - len(fade) : end] *= fade[::-1]
    return np.nan_to_num(trace)


def onto_one_clock(groups: list[list[Segment]], gains: np.ndarray, log: Log) -> tuple[Any, float, int]:
    """A trace for each group of segments, the sampling interval, and the start in nanoseconds."""
    segments = [segment for group in groups for segment in group]
    if len({segment.dated for segment in segments}) > 1:
        raise InputError(
            "some traces are dated and some are not, so they share no clock; give them separately."
        )
    rates = Counter(float(f"{group[0].dt:.7g}") for group in groups)
    dt = max(sorted(rates), key=lambda rate: rates[rate])
    first, last = (
        min(segments, key=lambda s: s.start),
        max(segments, key=lambda s: s.start + 1e9 * s.samples * s.dt),
    )
    span = (last.start - first.start) * 1e-9 + last.samples * last.dt
    if span > MOST_SPARSE * max(sum(segment.samples * segment.dt for segment in group) for group in groups):
        raise InputError(
            f"the traces span {span:.3g} s, from {first.name} to {last.name}, and are mostly gap. Correct a "
            "wrong clock, or use --each for separate recordings."
        )
    traces = allocate_traces((len(groups), math.ceil(span / dt - 0.01)))
    for row, (group, gain) in enumerate(zip(groups, gains)):
        traces[row] = (
            _mend(_merge(group, first.start, dt, traces.shape[1], log), group[0].name, dt, log) / gain
        )
    return traces, dt, first.start
