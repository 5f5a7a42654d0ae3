"""Sources proposed from onsets: each strong one that no source has taken is tried as an arrival."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._likelihood.arrivals import Located, OnsetModel
from .._physics.protocol import Medium
from .._types.progress import Progress, silent
from .envelopes import cell_counts, lattice
from .probability import QUIET

# The most cells of the coarse search, and the most of cells times arrivals.
MOST_CELLS, MOST_SUMS = 12_000, 500_000
# An onset is tried if it is among this strongest share of its station's, at no more than so many stations.
STRONGEST, MOST_STATIONS = 0.15, 24
# A source keeps its onsets from these log-odds up. Company may yet make it an event.
LEAST_ODDS = -4.0
# From these log-odds a source is sure. This share of events is expected beside such ones.
SURE, CLUSTERED = 8.0, 0.8


class Cells(NamedTuple):
    """Points that fill the box, their traveltimes (point, phase, station), and each phase's error there."""

    points: np.ndarray
    traveltimes: np.ndarray
    blur: np.ndarray


@lru_cache(maxsize=2)
def _cells(medium: Medium) -> Cells:
    counts, size = cell_counts(medium, medium.wavelength, MOST_CELLS, MOST_SUMS)
    points = medium.confined(lattice(medium.bounds[0], medium.bounds[1], counts))
    slowness = np.linalg.norm(medium.moveout(medium.bounds.mean(axis=0))[1], axis=0).mean(axis=1)
    traveltimes = medium.traveltimes(points)[..., medium.layout.firsts]
    return Cells(points, traveltimes.astype(np.float32), size / 4 * slowness)


def quiet_density(medium: Medium) -> float:
    """Events in each cubic metre and second, before any is seen."""
    return float(1 / QUIET / np.prod(np.maximum(np.ptp(medium.bounds, axis=0), 1)))


class _Scan:
    """O over all cells, for sources that have one given onset as an arrival."""

    def __init__(self, model: OnsetModel) -> None:
        self.model, self.cells = model, _cells(model.medium)
        times = self.cells.traveltimes + model.calibration.delays
        variances = sum(model.variances(np.median(self.cells.traveltimes, axis=0)))
        self.widths = np.sqrt(variances + self.cells.blur[:, None] ** 2)
        self.step = float(self.widths.min()) / 1.5
        self.times, self.reach = times, int(np.ptp(times, axis=(1, 2)).max() / self.step) + 2
        # As (arrival, cell): each traveltime in steps, and its place among the `_gains`, at origin time zero.
        self.lags = np.ascontiguousarray(np.round(times.reshape(len(times), -1).T / self.step), np.intp)
        self.places = self.lags + self.reach + (2 * self.reach + 1) * np.arange(len(self.lags))[:, None]

    def _gains(self, time: float, free: np.ndarray) -> np.ndarray:
        """The gain of an arrival (phase, station) at each step around a time, at even odds of hearing it."""
        model, times = self.model, time + self.step * np.arange(-self.reach, self.reach + 1)
        first, last = model.next_after(times[[0, -1], None])
        near = first[:, None] + np.arange((last - first).max())
        rows = np.arange(len(free))[:, None], np.minimum(near, free.shape[1] - 1)
        odds = (model.odds[:, *rows] * free[rows] / (np.sqrt(2 * np.pi) * self.widths[..., None])).astype(
            np.float32
        )
        due = np.where(odds > 0, (model.onsets.times[:, *rows] - time) / self.step, 0)
        # An onset matters only within a few widths of itself.
        around = np.arange(-(spread := int(3 * self.widths.max() / self.step)), spread + 1)
        steps = np.round(due).astype(int)[..., None] + around
        bells = odds[..., None] * np.exp(
            -(((steps - due[..., None]) * self.step / self.widths[..., None, None]) ** 2) / 2
        )
        places = np.clip(steps + self.reach, 0, len(times) - 1) + len(times) * np.arange(
            self.widths.size
        ).reshape(2, -1, 1, 1)
        ratios = np.bincount(places.ravel(), bells.ravel(), self.widths.size * len(times))
        return np.log((1 + ratios) / 2).astype(np.float32)

    def best(self, phase: int, station: int, onset: int, free: np.ndarray) -> Located | None:
        """The source that the best cell leads to, if that cell already pays half of a source's price."""
        time, column = self.model.onsets.times[phase, station, onset], phase * len(free) + station
        gains = self._gains(time, free).take(self.places - self.lags[column]).sum(axis=0)
        cell = gains.argmax()
        if gains[cell] <= 0:
            return None
        model, blur = self.model, float(self.cells.blur.max())
        start = model.weigh(self.cells.points[cell], time - self.times[cell, phase, station], free, blur)
        price = start.gain - model.log_odds(start, quiet_density(model.medium))
        return model.fitted(start.position, start.time, free, blur) if start.gain > price / 2 else None


def claim(free: np.ndarray, found: Located, taken: bool = True) -> None:
    """Mark a source's onsets as taken, or as free again."""
    free[np.nonzero(found.picks >= 0)[1], found.picks[found.picks >= 0]] = not taken


def _likeliest(model: OnsetModel, found: Located) -> tuple[int, int, int]:
    """The phase, station and number of the source's onset that is least like a stray."""
    phases, stations = np.nonzero(found.picks >= 0)
    best = model.odds[phases, stations, found.picks[phases, stations]].argmax()
    return phases[best], stations[best], found.picks[phases[best], stations[best]]


def associate(model: OnsetModel, progress: Progress = silent) -> list[Located]:
    """The sources that lower O. Each takes its onsets from those that come after it."""
    scan, density, sources = _Scan(model), quiet_density(model.medium), list[Located]()
    free = np.isfinite(model.onsets.times[0])
    strongest = model.rates <= STRONGEST * np.max(model.rates * free, axis=1, keepdims=True)
    leading = np.isin(np.arange(len(free)), np.linspace(0, len(free) - 1, MOST_STATIONS).round())
    stations, numbers = np.nonzero(free & strongest & leading[:, None])
    for done, row in enumerate(np.argsort(-model.onsets.strength[stations, numbers], kind="stable")):
        progress(f"Onsets: {len(sources)} sources", done, len(stations))
        station, onset = stations[row], numbers[row]
        if not free[station, onset]:
            continue
        odds = model.odds[:, station, onset]
        trials = [
            scan.best(int(phase), station, onset, free) for phase in np.flatnonzero(odds > odds.max() / 3)
        ]
        found = max(filter(None, trials), key=lambda one: one.gain, default=None)
        if found is None or model.log_odds(found, density) < LEAST_ODDS or not (found.picks >= 0).any():
            continue
        # The onset may have been a stray, which led to a part of another source.
        other = scan.best(*_likeliest(model, found), free)
        sources.append(other if other and other.gain > found.gain else found)
        claim(free, sources[-1])
    return sources


def refitted(model: OnsetModel, sources: list[Located]) -> list[Located]:
    """The sources fitted again, each among the onsets that the others leave."""
    free, fitted = strays_beside(model, sources), []
    for found in sources:
        claim(free, found, taken=False)
        fitted.append(model.fitted(found.position, found.time, free))
        claim(free, fitted[-1])
    return fitted


def strays_beside(model: OnsetModel, sources: list[Located]) -> np.ndarray:
    """The onsets that none of some sources has taken."""
    free = np.isfinite(model.onsets.times[0])
    for found in sources:
        claim(free, found)
    return free


def odds_in_company(model: OnsetModel, sources: list[Located]) -> np.ndarray:
    """Each source's log-odds, now that the surest show how often events come, and where."""
    medium, quiet = model.medium, quiet_density(model.medium)
    alone = np.array([model.log_odds(found, quiet) for found in sources])
    positions = np.reshape([found.position for found in sources], (-1, medium.bounds.shape[1]))
    odds = []
    for row, found in enumerate(sources):
        sure = positions[(alone > SURE) & (np.arange(len(sources)) != row)]
        spread = np.linalg.inv(found.information(medium))[:-1, :-1]
        spread = 2 * spread + medium.reach(found.position) ** 2 * np.eye(len(spread))
        distances = np.sum((sure - found.position) @ np.linalg.inv(spread) * (sure - found.position), axis=1)
        near = np.exp(-distances / 2).sum() / np.sqrt(np.linalg.det(2 * np.pi * spread))
        rate = (CLUSTERED * near + (1 - CLUSTERED) * len(sure) * quiet * QUIET) / model.seconds.max()
        odds.append(model.log_odds(found, quiet + rate))
    return np.array(odds)
