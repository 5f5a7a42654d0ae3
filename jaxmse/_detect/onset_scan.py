"""O over a lattice of places, for the sources that have one given onset as an arrival."""

from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._likelihood.onsets import OnsetModel
from .._likelihood.timing import Located, fitted, weighed
from .._physics.protocol import Medium
from .._solvers.threads import on_cores
from .cells import Stack, cell_counts, lattice

# The most cells of the coarse search, and the most of cells times arrivals.
MOST_CELLS, MOST_SUMS = 12_000, 500_000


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


class Scan:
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

    def afresh(self) -> "Scan":
        """The scan without what it remembers, which holds only while no onset is freed again."""
        self._best = {}
        return self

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
