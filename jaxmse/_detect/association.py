"""Sources proposed from onsets: each strong one that no source has taken is tried as an arrival."""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._likelihood.onsets import OnsetModel
from .._likelihood.timing import BATCH, Located, claim, fitted, has_taken, weighed
from .._physics.protocol import Medium
from .._solvers.compiling import small_jit
from .._solvers.threads import on_cores
from .._types.progress import Progress, silent
from .._types.pytree import Array
from .cells import cell_counts, lattice

# The most cells of the coarse search, and the most of cells times arrivals.
MOST_CELLS, MOST_SUMS = 12_000, 500_000
# An onset is tried if it is among this strongest share of its station's, at no more than so many stations.
STRONGEST, MOST_STATIONS = 0.15, 24
# A source keeps its onsets from these log-odds up. Company may yet make it an event.
LEAST_ODDS = -4.0


class Cells(NamedTuple):
    """Points that fill the box, their traveltimes (point, phase, station), and each phase's error there."""

    points: np.ndarray
    traveltimes: np.ndarray
    blur: np.ndarray


class Arrival(NamedTuple):
    """One of a station's onsets, taken for a phase."""

    phase: int
    station: int
    onset: int


@lru_cache(maxsize=2)
def _cells(medium: Medium) -> Cells:
    counts, size = cell_counts(medium, medium.wavelength, MOST_CELLS, MOST_SUMS)
    points = medium.confined(lattice(medium.bounds[0], medium.bounds[1], counts))
    slowness = np.linalg.norm(medium.moveout(medium.bounds.mean(axis=0))[1], axis=0).mean(axis=1)
    traveltimes = medium.traveltimes(points)[..., medium.layout.firsts]
    return Cells(points, traveltimes.astype(np.float32), size / 4 * slowness)


@small_jit
def _stacked(gains: Array, lags: Array, column: Array, middle: Array) -> Array:
    """For each cell, the sum of its arrivals' `gains` (arrival, step), if one arrival is at the `middle` step."""
    origins = middle - lags[column]

    def add(arrival: Array, total: Array) -> Array:
        return total + gains[arrival].at[origins + lags[arrival]].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )

    return jax.lax.fori_loop(0, len(lags), add, jnp.zeros(lags.shape[1], gains.dtype), unroll=4)


class _Scan:
    """O over all cells, for sources that have one given onset as an arrival."""

    def __init__(self, model: OnsetModel) -> None:
        self.model, self.cells = model, _cells(model.medium)
        self.times = self.cells.traveltimes + model.calibration.delays
        variances = sum(model.variances(np.median(self.cells.traveltimes, axis=0)))
        self.widths = np.sqrt(variances + self.cells.blur[:, None] ** 2)
        self.step = float(self.widths.min()) / 1.5
        self.reach = int(np.ptp(self.times, axis=(1, 2)).max() / self.step) + 2
        self.lags = jax.device_put(
            np.round(self.times.reshape(len(self.times), -1).T / self.step).astype(np.int32)
        )
        # Few distinct lengths, so that few programs are compiled.
        self.length = 2 ** (2 * self.reach).bit_length()

    def _gains(self, time: float, free: np.ndarray) -> np.ndarray:
        """The gain of each arrival at each step from `reach` before a time, at even odds of hearing it."""
        model, widths = self.model, self.widths[..., None] / self.step
        first, last = model.next_after(time + self.step * self.reach * np.array([[-1], [1]]))
        near = first[:, None] + np.arange((last - first).max())
        rows = np.arange(len(free))[:, None], np.minimum(near, free.shape[1] - 1)
        odds = model.odds[:, *rows] * free[rows] / (np.sqrt(2 * np.pi) * self.widths[..., None])
        due = np.where(odds > 0, (model.onsets.times[:, *rows] - time) / self.step, 0)
        # An onset matters only within a few widths of itself.
        spread = int(3 * widths.max())
        steps = np.round(due).astype(int)[..., None] + np.arange(-spread, spread + 1)
        bells = odds[..., None] * np.exp(-(((steps - due[..., None]) / widths[..., None]) ** 2) / 2)
        places = np.clip(steps + self.reach, 0, self.length - 1)
        places += self.length * np.arange(widths.size).reshape(2, -1, 1, 1)
        ratios = np.bincount(places.ravel(), bells.ravel(), widths.size * self.length)
        return np.log((1 + ratios.astype(np.float32)) / 2).reshape(-1, self.length)

    def _start(self, arrival: Arrival, free: np.ndarray) -> tuple[int, float, float]:
        """The best cell for an arrival, the origin time there, and its gain."""
        time, column = self.model.onsets.times[arrival], arrival.phase * len(free) + arrival.station
        gains = np.asarray(_stacked(self._gains(time, free), self.lags, int(column), self.reach))
        cell = int(gains.argmax())
        return cell, time - self.times[cell, arrival.phase, arrival.station], gains[cell]

    def sources(self, arrivals: list[Arrival], free: np.ndarray) -> dict[Arrival, Located]:
        """The source that each arrival's best cell leads to, if that cell already pays half of its price."""
        model, blur = self.model, float(self.cells.blur.max())
        starts = dict(zip(arrivals, on_cores(lambda arrival: self._start(arrival, free), arrivals)))
        starts = {arrival: start for arrival, start in starts.items() if start[2] > 0}
        cells, times = ([start[column] for start in starts.values()] for column in range(2))
        rough = zip(starts, weighed(model, self.cells.points[cells], np.array(times), free, blur))
        paying = {arrival: found for arrival, found in rough if found.gain + found.log_odds(model.medium) > 0}
        return dict(zip(paying, fitted(model, list(paying.values()), free, blur)))


def _likeliest(model: OnsetModel, found: Located) -> Arrival:
    """The source's onset that is least like a stray."""
    phases, stations = np.nonzero(found.picks >= 0)
    best = model.odds[phases, stations, found.picks[phases, stations]].argmax()
    return Arrival(phases[best], stations[best], found.picks[phases[best], stations[best]])


def _strong_onsets(model: OnsetModel) -> list[tuple[int, int]]:
    """The station and the number of each onset that is tried, the strongest first."""
    recorded = np.isfinite(model.onsets.times[0])
    strongest = model.rates <= STRONGEST * np.max(model.rates * recorded, axis=1, keepdims=True)
    leading = np.isin(np.arange(len(recorded)), np.linspace(0, len(recorded) - 1, MOST_STATIONS).round())
    stations, numbers = np.nonzero(recorded & strongest & leading[:, None])
    order = np.argsort(-model.onsets.strength[stations, numbers], kind="stable")
    return list(zip(stations[order].tolist(), numbers[order].tolist()))


def _next_batch(model: OnsetModel, waiting: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """The first onsets in the queue that are too far apart in time to be one source's."""
    times, left, batch = (
        model.onsets.times[0][*np.transpose(waiting)],
        np.ones(len(waiting), bool),
        list[tuple[int, int]](),
    )
    while left.any() and len(batch) < 2 * BATCH:
        batch.append(waiting[left.argmax()])
        left &= np.abs(times - times[left.argmax()]) > model.medium.traveltime
    return batch


def _best_sources(
    scan: _Scan, onsets: list[tuple[int, int]], free: np.ndarray
) -> dict[tuple[int, int], Located]:
    """For those onsets that lead to a source, the best one."""
    model, best = scan.model, dict[tuple[int, int], Located]()
    arrivals = [
        Arrival(int(phase), *onset)
        for onset in onsets
        for phase in np.flatnonzero(model.odds[:, *onset] > model.odds[:, *onset].max() / 3)
    ]
    for arrival, found in scan.sources(arrivals, free).items():
        is_likely = (found.picks >= 0).any() and found.log_odds(model.medium) >= LEAST_ODDS
        if is_likely and found.gain >= best.get(arrival[1:], found).gain:
            best[arrival[1:]] = found
    # The onset may have been a stray, which led to a part of another source.
    others = scan.sources(
        [one for found in best.values() if (one := _likeliest(model, found)) not in arrivals], free
    )
    for onset, found in best.items():
        best[onset] = max(found, others.get(_likeliest(model, found), found), key=lambda one: one.gain)
    return best


def associate(model: OnsetModel, progress: Progress = silent) -> list[Located]:
    """The sources that lower O. Each takes its onsets from those that come after it."""
    scan, free, sources = _Scan(model), np.isfinite(model.onsets.times[0]), list[Located]()
    waiting = _strong_onsets(model)
    total = len(waiting)
    while waiting:
        progress(f"Onsets: {len(sources)} sources", total - len(waiting), total)
        batch = _next_batch(model, waiting)
        for onset, found in _best_sources(scan, batch, free).items():
            if has_taken(free, found).any():
                # An earlier source of the batch has some of its onsets, so it is tried again.
                batch.remove(onset)
            else:
                sources.append(found)
                claim(free, found)
        waiting = [onset for onset in waiting if free[onset] and onset not in batch]
    return sources
