"""From the matched filter's peaks to events, each with its probability against the record's own null."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .._likelihood.catalogue import LISTED
from .groups import Group
from .overlaps import Taken
from .scan import LEAST_SCORE, Peaks, free_score

# The tail of the null is fitted to so many of its highest peaks, or to this share of them if that is more.
TAIL, TAIL_SHARE = 30, 0.125
EM_STEPS = 20
# The null is fitted so many times, each without the waves of the events found so far.
PASSES = 3
# Those must be this sure, or peaks of noise would hide the null's own.
SURE = 0.99


class Detection(NamedTuple):
    group: int
    position: np.ndarray
    time: float
    score: float
    probability: float


class Null(NamedTuple):
    """The peaks of chance: `passing` of them pass the `level`, and squared scores fall off by `scale`.

    They were counted in a share of the record, the `exposure`, which events left free.
    """

    passing: int
    level: float
    scale: float
    exposure: float

    @classmethod
    def fitted(cls, scores: np.ndarray, exposure: float) -> "Null":
        """Gaussian noise has a scale of two. That counts as a few peaks, for a record that has hardly any."""
        *tail, level = np.sort(np.append(scores[scores > LEAST_SCORE], LEAST_SCORE))[::-1][
            : max(TAIL, int(TAIL_SHARE * len(scores))) + 1
        ]
        excess = np.sum(np.square(tail) - level**2)
        return cls(len(tail) + 1, level, (excess + 2 * TAIL / 6) / (len(tail) + TAIL / 6), exposure)

    def log_density(self, scores: np.ndarray) -> np.ndarray:
        """Of the peaks of chance. The scale is known only so well, which makes the tail Student's."""
        known, excess = self.passing + TAIL / 6, np.maximum(scores**2 - self.level**2, 0)
        falling = -(known + 1) * np.log1p(excess / (known * self.scale))
        return np.log(2 * scores * self.passing / (self.exposure * self.scale)) + falling

    def log_odds(self, scores: np.ndarray, events: float) -> np.ndarray:
        """That peaks are events, if so many pass the level. With b = 1, their count falls as 1 / score."""
        odds = np.log(events * self.level / scores**2) - self.log_density(scores)
        return np.where(scores > self.level, odds, -np.inf)

    def events_among(self, scores: np.ndarray) -> float:
        """How many of some peaks are events that pass the level, begun from one."""
        events = 1.0
        for _ in range(EM_STEPS):
            events = 0.5 + expit(self.log_odds(scores, events)).sum()
        return events


def _unrest(peaks: Peaks, moments: np.ndarray, seconds: float) -> np.ndarray:
    """The null's score within some seconds of each peak, for the median template.

    A step or a pulse on all stations raises that of every template, whatever its signs.
    """
    by_group = []
    for number in np.unique(peaks.group):
        own = np.flatnonzero(peaks.is_null & (peaks.group == number))
        own = own[np.argsort(moments[own])]
        # The peak before each moment, and the one after it.
        times, heights = np.pad(moments[own], 1, constant_values=np.inf), np.pad(peaks.score[own], 1)
        nearest = np.searchsorted(moments[own], moments) + np.arange(2)[:, None]
        by_group.append(np.max(heights[nearest] * (np.abs(times[nearest] - moments) < seconds), axis=0))
    return np.median(by_group, axis=0)


class _Candidates(NamedTuple):
    """The `groups`' peaks, and the `unrest` of the record at each."""

    groups: Sequence[Group]
    peaks: Peaks
    unrest: np.ndarray

    def arrivals(self, row: int) -> np.ndarray:
        return self.peaks.time[row] + self.groups[self.peaks.group[row]].moveouts[self.peaks.place[row]]

    def scores(self, rows: np.ndarray, taken: Taken) -> np.ndarray:
        return np.array([free_score(self.peaks.parts[row], self.arrivals(row), taken) for row in rows])

    def calmed(self, rows: np.ndarray, scores: np.ndarray, null: Null) -> np.ndarray:
        """Scores, less what they owe to a moment at which the null is higher than usual."""
        owed = np.maximum(self.unrest[rows] ** 2 - null.level**2, 0)
        return np.sqrt(np.maximum(scores**2 - owed, 1e-6))

    def accepted(self, nulls: dict[int, Null], taken: Taken) -> dict[int, tuple[float, float]]:
        """The likely peaks' scores and probabilities, by row. Each takes its arrivals, the highest first."""
        peaks, events, found = self.peaks, {}, {}
        likely = list[tuple[float, int]]()
        for number, null in nulls.items():
            rows = np.flatnonzero((peaks.group == number) & ~peaks.is_null)
            scores = self.calmed(rows, peaks.score[rows], null)
            events[number] = null.events_among(scores)
            is_likely = expit(null.log_odds(scores, events[number])) >= LISTED
            likely += zip(scores[is_likely], rows[is_likely].tolist())
        for _, row in sorted(likely, reverse=True):
            null, rows = nulls[peaks.group[row]], np.array([row])
            score = self.calmed(rows, self.scores(rows, taken), null)
            if (probability := expit(null.log_odds(score, events[peaks.group[row]])).item()) >= LISTED:
                taken.add(self.arrivals(row))
                found[row] = score.item(), probability
        return found


def detections(peaks: Peaks, groups: Sequence[Group], known: np.ndarray) -> list[Detection]:
    """The likely events among the peaks, beside those with the `known` arrivals (event, phase, station)."""
    if not len(peaks.time):
        return []
    sampling, null_rows = groups[0].template.sampling, np.flatnonzero(peaks.is_null)
    moments = peaks.time + np.array([group.moveouts.mean() for group in groups])[peaks.group]
    candidates = _Candidates(groups, peaks, _unrest(peaks, moments, sampling.length * sampling.step))
    found = dict[int, tuple[float, float]]()
    for _ in range(PASSES):
        sure = [candidates.arrivals(row) for row, (_, probability) in found.items() if probability > SURE]
        left = candidates.scores(null_rows, Taken(sampling, [*known, *sure]))
        # Most of the null's peaks are of noise, and as many of them are untouched as of the record.
        exposure = (1 + np.sum(left >= 0.99 * peaks.score[null_rows])) / (1 + len(left))
        nulls = {
            number: Null.fitted(left[peaks.group[null_rows] == number], exposure)
            for number in np.unique(peaks.group).tolist()
        }
        found = candidates.accepted(nulls, Taken(sampling, known))
    return [
        Detection(
            int(peaks.group[row]),
            groups[peaks.group[row]].places[peaks.place[row]],
            peaks.time[row],
            *verdict,
        )
        for row, verdict in found.items()
    ]
