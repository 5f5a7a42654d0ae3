"""Putting segments on one clock: at once, or a stretch at a time where they are too many for memory."""

import copy
import math
from collections import Counter
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ..._physics.acoustic.points import axis_weights
from ..._signal.noise import clipped
from ..._types.errors import InputError
from ..._types.recording import DiskTraces, Unread
from ..access import MOST_RECORDING_BYTES
from ..fingerprint import digest
from ..stations.response import response_shape, to_velocity
from .segments import MOST_MEMORY_BYTES, MOST_SPARSE, Log, Segment

# Gaps up to this many samples are bridged by a line. Longer ones are left silent, with faded edges.
SHORT_GAP = 50
# Samples read beyond each end of a stretch, so that filters have settled within it.
RUN_IN = 1000
SILENT = "Left a gap silent in"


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


def _flatten(values: np.ndarray, clipped_at: np.ndarray) -> None:
    """Put clipped samples back on the extremes, if filters have moved them off, so that they stay known."""
    if len(clipped_at) and not clipped(values[None]).any():
        rows = clipped_at[clipped_at < len(values)]
        values[rows] = np.where(values[rows] > np.median(values), values.max(), values.min())


def _runs(flags: np.ndarray) -> np.ndarray:
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _samples(segment: Segment, log: Log) -> np.ndarray:
    """A segment's samples, with NaN for missing ones, also where a recorder has put zeros."""
    loaded: Any = np.ma.asarray(segment.load(segment.skip, segment.skip + segment.samples), dtype=float)
    values = np.array(np.ma.filled(np.ma.masked_invalid(loaded), np.nan))
    if np.isnan(values).any():
        log.add("Treated missing or NaN samples as gaps in", segment.name)
    runs = _runs(values == 0)
    for begin, end in runs[runs[:, 1] - runs[:, 0] > 2]:
        beside = np.append(values[max(begin - SHORT_GAP, 0) : begin], values[end : end + SHORT_GAP])
        beside = beside[np.abs(beside) > 0]
        # True zeros lie among counts of both signs, or at the foot of a pulse.
        if len(beside) and np.ptp(beside) < 2 * np.abs(beside).min() and len(beside) >= SHORT_GAP:
            values[begin:end] = np.nan
            log.add("Took runs of zeros among counts with an offset for gaps, in", segment.name)
    return values


def _continuous(segments: list[Segment], log: Log) -> Iterator[tuple[Segment, np.ndarray]]:
    """Segments in time order, with their samples. One that carries on from the last is joined to it, so that
    filters meet no end there.
    """
    head, parts, length = None, list[np.ndarray](), 0
    for segment in sorted(segments, key=lambda segment: (segment.start, -segment.samples)):
        values = _samples(segment, log)
        if head is not None and (head.dt, head.scale, head.order, head.response) == (
            segment.dt,
            segment.scale,
            segment.order,
            segment.response,
        ):
            place = (segment.start - head.start) * 1e-9 / head.dt
            repeated = length - round(place)
            # Without a filter, each keeps the fraction of a sample by which its clock differs.
            tear = 0.5 if head.response is not None or head.order else 0.01
            tail = parts[-1][len(parts[-1]) - repeated :][: len(values)]
            fits = 0 <= repeated <= len(parts[-1]) and abs(place - round(place)) < tear
            if fits and np.array_equal(tail, values[:repeated]):
                if repeated:
                    log.add("Dropped duplicate samples of", segment.name)
                parts += [values[repeated:]] * (repeated < len(values))
                length += len(values[repeated:])
                continue
        if head is not None:
            yield head, np.concatenate(parts)
        head, parts, length = segment, [values], len(values)
    if head is not None:
        yield head, np.concatenate(parts)


def _merge(segments: list[Segment], zero: int, dt: float, length: int, log: Log) -> np.ndarray:
    """One station's trace, with NaN where nothing was recorded."""
    trace, name = np.full(length, np.nan), segments[0].name
    for segment, values in _continuous(segments, log):
        for begin, end in _runs(np.isfinite(values)):
            piece, position = values[begin:end], ((segment.start - zero) * 1e-9 + begin * segment.dt) / dt
            constant = np.ptp(piece) == 0
            clipped_at = np.flatnonzero(clipped(piece[None])[0]) * segment.dt / dt
            piece = segment.scale * to_velocity(piece, segment.dt, segment.response, segment.order)
            if abs(segment.dt / dt - 1) * len(piece) > 0.01:
                log.add(f"Resampled to {1 / dt:g} Hz", name)
                piece = _resample(piece, segment.dt, dt)
            first = round(position)
            if abs(first - position) > 0.01:
                piece = _shift(piece, first - position)
            _flatten(piece, np.union1d(np.floor(clipped_at), np.ceil(clipped_at)).astype(int))
            target = trace[first : first + len(piece)]
            piece, taken = (
                (np.full(len(piece), segment.scale * values[begin]) if constant else piece)[: len(target)],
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
                "Bridged a gap in" if short else SILENT,
                name,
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


def _filled(groups: list[list[Segment]], zero: int, dt: float, length: int, log: Log) -> Any:
    size = 4 * len(groups) * length
    if size > MOST_RECORDING_BYTES:
        raise InputError(
            f"the recording would be {size / 1e9:.3g} GB, and the limit is "
            f"{MOST_RECORDING_BYTES / 1e9:g} GB; split it."
        )
    traces: Any = (
        np.zeros((len(groups), length), np.float32)
        if size <= MOST_MEMORY_BYTES
        else DiskTraces((len(groups), length))
    )
    for row, group in enumerate(groups):
        if group:
            traces[row] = _mend(_merge(group, zero, dt, length, log), group[0].name, dt, log)
    return traces


class FileTraces(Unread):
    """Traces that stay in their files. A `part` knows only its own segments, and any process can read it."""

    def __init__(self, groups: list[list[Segment]], zero: int, dt: float, length: int) -> None:
        self.groups, self.zero, self.dt, self.shape = groups, zero, dt, (len(groups), length)

    def _time(self, sample: int) -> int:
        return self.zero + round(1e9 * self.dt * sample)

    @property
    def identity(self) -> Any:
        return [
            self.zero,
            [
                [
                    (
                        one.file,
                        one.name,
                        one.channel,
                        one.start,
                        one.samples,
                        one.scale,
                        one.order,
                        bool(one.response),
                    )
                    for one in group
                ]
                for group in self.groups
            ],
        ]

    @property
    def instruments(self) -> Any:
        """The distinct `details` of each channel, which more files of the same kind leave as they are."""
        channels = [(one.name, one.channel) for group in self.groups for one in group]
        return sorted({digest(channel, details) for channel, details in zip(channels, self.details)})

    @property
    def details(self) -> Any:
        """What else changes the samples: each segment's response, by its values, and its sampling."""
        segments = [one for group in self.groups for one in group]
        responses = {id(one.response): one for one in segments if one.response is not None}
        shapes = {
            key: response_shape(one.response, 0, np.linspace(0, 0.5 / one.dt, 8))
            for key, one in responses.items()
        }
        return [(one.dt, shapes.get(id(one.response))) for one in segments]

    def part(self, first: int, last: int) -> "FileTraces":
        part, begin, end = copy.copy(self), self._time(first - RUN_IN), self._time(last + RUN_IN)
        part.groups = [
            [one.between(begin, end) for one in group if one.start < end and one.end > begin]
            for group in self.groups
        ]
        part.groups = [[one for one in group if one.samples] for group in part.groups]
        part.zero, part.shape = self._time(first), (len(self), last - first)
        return part

    def whole(self) -> Any:
        """All of it, in a scratch file."""
        return _filled(self.groups, self.zero, self.dt, self.shape[1], Log())

    def __getitem__(self, index: Any) -> np.ndarray:
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        first, last, step = columns.indices(self.shape[1])
        chosen, part = np.arange(len(self))[rows], self.part(first, last)
        traces = _filled(
            [part.groups[row] for row in np.ravel(chosen)],
            part._time(-RUN_IN - 1),
            self.dt,
            last - first + 2 * RUN_IN + 2,
            Log(),
        )
        return traces[:, RUN_IN + 1 : -RUN_IN - 1 : step].reshape(*np.shape(chosen), -1)


def _note_gaps(groups: list[list[Segment]], dt: float, log: Log) -> None:
    for group in groups:
        ordered = sorted(group, key=lambda segment: segment.start)
        for reached, segment in zip(np.maximum.accumulate([one.end for one in ordered]), ordered[1:]):
            if (gap := (segment.start - reached) * 1e-9) > dt / 2:
                log.add(
                    "Bridged a gap in" if gap <= SHORT_GAP * dt else SILENT,
                    segment.name,
                )
        if any(abs(segment.dt / dt - 1) * segment.samples > 0.01 for segment in group):
            log.add(f"Resampled to {1 / dt:g} Hz", group[0].name)


class Clock(NamedTuple):
    """So many `samples`, `dt` seconds apart, of which the first is at `zero`, in nanoseconds since 1970."""

    zero: int
    dt: float
    samples: int

    def time(self, sample: int) -> int:
        return self.zero + round(1e9 * self.dt * sample)

    def sample(self, time: float) -> int:
        """The nearest to a time."""
        return round((time - self.zero) * 1e-9 / self.dt)

    def filled(self, groups: list[list[Segment]], log: Log) -> tuple[Any, float, int]:
        """What `onto_one_clock` gives, for segments that lie within this clock's samples."""
        return _filled(groups, *self, log), self.dt, self.zero


def common_interval(groups: list[list[Segment]]) -> float:
    """The sampling interval of most channels."""
    rates = Counter(float(f"{group[0].dt:.7g}") for group in groups)
    dt = max(sorted(rates), key=lambda rate: rates[rate])
    # An interval such as 1 / 3000 has no short decimal, and seven digits of it would drift.
    return 1 / round(1 / dt) if abs(round(1 / dt) * dt - 1) < 3e-7 else dt


def onto_one_clock(groups: list[list[Segment]], log: Log) -> tuple[Any, float, int]:
    """A trace for each group of segments, the sampling interval, and the start in nanoseconds."""
    segments = [segment for group in groups for segment in group]
    if len({segment.dated for segment in segments}) > 1:
        raise InputError(
            "some traces are dated and some are not, so they share no clock; give them separately."
        )
    dt = common_interval(groups)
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
    length = math.ceil(span / dt - 0.01)
    if 4 * len(groups) * length > MOST_MEMORY_BYTES and all(segment.file for segment in segments):
        _note_gaps(groups, dt, log)
        return FileTraces(groups, first.start, dt, length), dt, first.start
    return _filled(groups, first.start, dt, length, log), dt, first.start
