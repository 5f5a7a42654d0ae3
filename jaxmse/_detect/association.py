"""Sources proposed from onsets: each strong one that no source has taken is tried as an arrival."""

from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._likelihood.onsets import OnsetModel
from .._likelihood.rivals import Rival, from_elsewhere
from .._likelihood.timing import BATCH, SURE, Located, claim, fitted, has_taken, weighed
from .._physics.protocol import Medium
from .._solvers.threads import on_cores
from .._types.progress import Progress, silent
from .cells import Stack, cell_counts, lattice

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


class _Scan:
    """O over all cells, for sources that have one given onset as an arrival. S times can be `stretch`ed."""

    def __init__(self, model: OnsetModel, stretch: float = 1.0) -> None:
        cells, self.factors = _cells(model.medium), np.array([[1], [stretch]], np.float32)
        self.model, self.cells = model, cells._replace(traveltimes=cells.traveltimes * self.factors)
        self.times = self.cells.traveltimes + model.calibration.delays
        variances = sum(model.variances(np.median(self.cells.traveltimes, axis=0)))
        self.widths = np.sqrt(variances + self.cells.blur[:, None] ** 2)
        self.step = float(self.widths.min()) / 1.5
        self.lags = np.round(self.times.reshape(len(self.times), -1) / self.step).astype(np.int32)
        self.reach = int(np.ptp(self.lags, axis=1).max()) + 1
        self.blur = float(self.cells.blur.max())
        self._known: tuple[np.ndarray, np.ndarray] | None = None
        # Each arrival's best cell when it was last scanned, and its gain there.
        self._best: dict[Arrival, tuple[int, float]] = {}

    def _gains(self, free: np.ndarray) -> np.ndarray:
        """Each arrival's gain at each step, at even odds of hearing it, with `reach` more at both ends."""
        if self._known is not None and np.array_equal(self._known[0], free):
            return self._known[1]
        model, widths = self.model, self.widths[..., None] / self.step
        odds = model.odds * free / (np.sqrt(2 * np.pi) * self.widths[..., None])
        due = np.where(odds > 0, model.onsets.times / self.step, 0).astype(np.float32)
        # An onset matters only within a few widths of itself.
        spread = int(3 * widths.max())
        steps = np.round(due)[..., None] + np.arange(-spread, spread + 1, dtype=np.float32)
        bells = odds[..., None] * np.exp(
            -(((steps - due[..., None]) / widths[..., None].astype(np.float32)) ** 2) / 2
        )
        length = int(model.onsets.step * model.onsets.listening.shape[1] / self.step) + 2 * self.reach + 2
        places = np.clip(steps.astype(int) + self.reach, 0, length - 1)
        places += length * np.arange(widths.size).reshape(2, -1, 1, 1)
        ratios = np.bincount(places.ravel(), bells.ravel(), widths.size * length).astype(np.float32)
        gains = np.log((1 + ratios).reshape(2, -1, length) / self._outcomes(length))
        self._known = free.copy(), gains.reshape(-1, length)
        return self._known[1]

    def _outcomes(self, length: int) -> np.ndarray:
        """At (station, step): 2, for heard or missed, or 1 where a station is absent while others listen."""
        onsets = self.model.onsets
        is_absent = ~onsets.listening & onsets.listening.any(axis=0)
        moments = (np.arange(length) - self.reach) * self.step / onsets.step
        return np.float32(2) - is_absent[:, np.clip(moments, 0, is_absent.shape[1] - 1).astype(int)]

    def _step(self, arrival: Arrival) -> int:
        return max(round(self.model.onsets.times[arrival] / self.step), 0)

    def _lags(self, arrival: Arrival, cells: int | slice = slice(None)) -> np.ndarray:
        """The steps of all arrivals from some cells, counted from `reach` before a given one."""
        column = arrival.phase * self.times.shape[-1] + arrival.station
        return self.lags[cells] - (self.lags[cells, column, None] - self.reach)

    def _gain(self, gains: np.ndarray, arrival: Arrival, cell: int) -> float:
        steps = np.minimum(self._step(arrival) + self._lags(arrival, cell), gains.shape[1] - 1)
        return float(gains[np.arange(len(gains)), steps].sum())

    def best_cells(self, arrivals: list[Arrival], free: np.ndarray) -> dict[Arrival, int]:
        """The best cell of those arrivals that gain anything there.

        Cells only lose as onsets are taken, so one that has lost nothing is still the best.
        """
        gains, alike = self._gains(free), defaultdict(list)
        for arrival in arrivals:
            cell, gain = self._best.get(arrival, (0, np.inf))
            if self._gain(gains, arrival, cell) < gain:
                alike[arrival.phase, arrival.station].append(arrival)

        def scanned(group: list[Arrival]) -> np.ndarray:
            return Stack(self._lags(group[0])).highest(gains, np.array([*map(self._step, group)]))[1]

        for group, cells in zip(alike.values(), on_cores(scanned, alike.values())):
            self._best |= {one: (cell, self._gain(gains, one, cell)) for one, cell in zip(group, cells)}
        return {arrival: self._best[arrival][0] for arrival in arrivals if self._best[arrival][1] > 0}

    def rough_sources(self, arrivals: list[Arrival], free: np.ndarray) -> dict[Arrival, Located]:
        """A source in each arrival's best cell."""
        model, cells = self.model, self.best_cells(arrivals, free)
        if not cells:
            return {}
        times = [
            model.onsets.times[arrival] - self.times[cell, *arrival[:2]] for arrival, cell in cells.items()
        ]
        points = self.cells.points[list(cells.values())]
        traveltimes, slowness = model.medium.moveouts(points)
        moveouts = traveltimes * self.factors, slowness * self.factors
        return dict(zip(cells, weighed(model, points, np.array(times), free, self.blur, moveouts)))

    def sources(self, arrivals: list[Arrival], free: np.ndarray) -> dict[Arrival, Located]:
        """The source that each arrival's best cell leads to, if that cell already pays half of its price."""
        model = self.model
        paying = {
            arrival: found
            for arrival, found in self.rough_sources(arrivals, free).items()
            if found.gain + found.log_odds(model.medium) > 0
        }
        return dict(zip(paying, fitted(model, list(paying.values()), free, self.blur)))


def _likeliest(model: OnsetModel, found: Located) -> Arrival:
    """The source's onset that is least like a stray."""
    phases, stations = np.nonzero(found.picks >= 0)
    best = model.odds[phases, stations, found.picks[phases, stations]].argmax()
    return Arrival(phases[best], stations[best], found.picks[phases[best], stations[best]])


def _strong_arrivals(model: OnsetModel) -> list[Arrival]:
    """The onsets that are tried, the strongest first, each as the phases that its tilt allows."""
    recorded = np.isfinite(model.onsets.times[0])
    strongest = model.rates <= STRONGEST * np.max(model.rates * recorded, axis=1, keepdims=True)
    leading = np.isin(np.arange(len(recorded)), np.linspace(0, len(recorded) - 1, MOST_STATIONS).round())
    arrivals = np.argwhere(
        (model.odds > model.odds.max(axis=0) / 3) & recorded & strongest & leading[:, None]
    )
    order = np.argsort(-model.onsets.strength[*arrivals.T[1:]], kind="stable")
    return [Arrival(*arrival) for arrival in arrivals[order].tolist()]


def _next_batch(model: OnsetModel, waiting: list[Arrival]) -> list[Arrival]:
    """The first waiting onsets that are too far apart in time to be one source's, as all their phases."""
    times = model.onsets.times[0][*np.transpose(waiting)[1:]]
    left, onsets = np.ones(len(waiting), bool), list[tuple[int, ...]]()
    while left.any() and len(onsets) < BATCH:
        onsets.append(waiting[left.argmax()][1:])
        left &= np.abs(times - times[left.argmax()]) > model.medium.traveltime
    return [arrival for arrival in waiting if arrival[1:] in onsets]


def _best_sources(scan: _Scan, arrivals: list[Arrival], free: np.ndarray) -> dict[tuple[int, ...], Located]:
    """For those onsets that lead to a source, the best one."""
    model, best = scan.model, dict[tuple[int, ...], Located]()
    for arrival, found in scan.sources(arrivals, free).items():
        is_likely = (found.picks >= 0).any() and found.log_odds(model.medium) >= LEAST_ODDS
        if is_likely and found.gain >= best.get(arrival[1:], found).gain:
            best[arrival[1:]] = found
    # The onset may have been a stray, which led to a part of another source.
    likeliest = {onset: _likeliest(model, found) for onset, found in best.items()}
    others = scan.sources([arrival for arrival in likeliest.values() if arrival not in arrivals], free)
    return {
        onset: max(found, others.get(likeliest[onset], found), key=lambda one: one.gain)
        for onset, found in best.items()
    }


def _named(scan: _Scan, free: np.ndarray) -> list[Located]:
    """The events that a user's picks name, begun in the cells that best fit those. They take their onsets."""
    model, onsets, sources = scan.model, scan.model.onsets, []
    for event in np.unique(onsets.events[onsets.events >= 0]):
        own = onsets.events == event
        origins = onsets.times[0][own] - scan.times[:, onsets.phases[own], np.nonzero(own)[0]]
        times = np.median(origins, axis=1, keepdims=True)
        cells = np.argsort(np.abs(origins - times).sum(axis=1))[:BATCH]
        starts = weighed(model, scan.cells.points[cells], times[cells, 0], own)
        trials = fitted(model, fitted(model, starts, own, scan.blur), free & (own | (onsets.events < 0)))
        found = max(trials, key=lambda trial: trial.gain)
        if found.log_odds(model.medium) >= LEAST_ODDS:
            sources.append(found)
            claim(free, found)
    return sources


def rough_evidence(model: OnsetModel, stretches: np.ndarray) -> np.ndarray:
    """For each of some factors on the S times, the summed gain of the loudest few sources, left unfitted."""
    free, waiting = np.isfinite(model.onsets.times[0]), _strong_arrivals(model)
    batch, totals = _next_batch(model, waiting) if waiting else [], []
    for stretch in stretches:
        gains = defaultdict[tuple[int, ...], float](float)
        for arrival, found in _Scan(model, stretch).rough_sources(batch, free).items():
            gains[arrival[1:]] = max(gains[arrival[1:]], found.gain)
        totals.append(sum(gains.values()))
    return np.array(totals)


def _better_rival(model: OnsetModel, found: Located, free: np.ndarray) -> Rival | None:
    """A distant wave or a pulse that surely has some of a source's onsets, even if the source keeps the rest."""
    rival = from_elsewhere(model, found, free)
    if rival is None or rival.log_odds < SURE:
        return None
    left = free.copy()
    for phase in rival.phases:
        claim(left, phase)
    (rest,) = fitted(model, [found], left)
    together = rival.log_odds + max(rest.log_odds(model.medium), 0)
    return rival if has_taken(left, found).any() and together > found.log_odds(model.medium) + SURE / 2 else None


def associate(model: OnsetModel, progress: Progress = silent) -> tuple[list[Located], list[Rival]]:
    """The sources that lower O, and the waves from elsewhere. Each takes its onsets from those after it."""
    scan, free = _Scan(model), np.isfinite(model.onsets.times[0])
    sources, rivals = _named(scan, free), []
    # What is left of an event's picks makes no second one.
    free &= model.onsets.events < 0
    # An arrival only loses as onsets are taken, so one scan of all of them rules most out.
    waiting = list(scan.best_cells([one for one in _strong_arrivals(model) if free[one[1:]]], free))
    total = len(waiting)
    while waiting:
        progress(f"Onsets: {len(sources)} sources", total - len(waiting), total)
        batch = _next_batch(model, waiting)
        for onset, found in _best_sources(scan, batch, free).items():
            if not has_taken(free, found).any() and (rival := _better_rival(model, found, free)):
                rivals.append(rival)
                for phase in rival.phases:
                    claim(free, phase)
            if has_taken(free, found).any():
                # A rival or an earlier source of the batch has some of its onsets, so it is tried again.
                batch = [arrival for arrival in batch if arrival[1:] != onset]
            else:
                sources.append(found)
                claim(free, found)
        waiting = [arrival for arrival in waiting if free[arrival[1:]] and arrival not in batch]
    return sources, rivals
