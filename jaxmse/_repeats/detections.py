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
# Under Gaussian noise, the count of peaks falls by e as their squared score rises by the first of these. That
# counts for so many peaks, in a record that has hardly any.
GAUSSIAN_SCALE, GAUSSIAN_PEAKS = 2.0, 5
# The events are counted so many times, each with the probabilities that the last count gave.
PASSES = 4


class Detection(NamedTuple):
    group: int
    position: np.ndarray
    time: float
    score: float
    probability: float


class Null(NamedTuple):
    """The peaks of chance: `passing` of them pass the `level`, and squared scores fall off by `scale`."""

    passing: int
    level: float
    scale: float

    @classmethod
    def fitted(cls, scores: np.ndarray) -> "Null":
        count = max(TAIL, int(TAIL_SHARE * len(scores)))
        *tail, level = np.sort(np.append(scores, LEAST_SCORE))[::-1][: count + 1]
        excess, passing = np.sum(np.square(tail) - level**2), len(tail) + GAUSSIAN_PEAKS
        return cls(passing, level, (excess + GAUSSIAN_PEAKS * GAUSSIAN_SCALE) / passing)

    def log_density(self, score: float) -> float:
        """Of the peaks of chance. The scale is known only so well, which makes the tail heavier."""
        falling = -(self.passing + 1) * np.log1p((score**2 - self.level**2) / (self.passing * self.scale))
        return np.log(2 * score * self.passing / self.scale) + falling

    def probability(self, score: float, events: float) -> float:
        """That a peak is an event, if so many pass the level. With b = 1, their count falls as 1 / score."""
        if score <= self.level:
            return 0.0
        return float(expit(np.log(events * self.level / score**2) - self.log_density(score)))


def _unrest(peaks: Peaks, moments: np.ndarray, times: np.ndarray, seconds: float) -> np.ndarray:
    """The null's score within some seconds of some `times`, for the median template.

    A step or a pulse on all stations raises that of every template. The peaks come at their `moments`.
    """
    by_group = []
    for number in np.unique(peaks.group):
        own = np.flatnonzero(peaks.is_null & (peaks.group == number))
        own = own[np.argsort(moments[own])]
        padded, heights = np.pad(moments[own], 1, constant_values=np.inf), np.pad(peaks.score[own], 1)
        # The peak before each time, and the one after it.
        nearest = np.searchsorted(moments[own], times) + np.arange(2)[:, None]
        by_group.append(np.max(heights[nearest] * (np.abs(padded[nearest] - times) < seconds), axis=0))
    return np.median(by_group, axis=0)


def _distinct(
    peaks: Peaks, owed: np.ndarray, groups: Sequence[Group], taken: Taken, nulls: dict[int, Null]
) -> list[Detection]:
    """The real peaks that pass their null's level, once each higher one has taken its arrivals.

    `owed` is what their squared scores owe to the record's unrest. They have no probability yet.
    """
    found = []
    for row in np.argsort(owed - peaks.score**2):
        number, place, time, parts = (column[row] for column in peaks[:4])
        arrivals = time + groups[number].moveouts[place]
        score = np.sqrt(max(max(free_score(parts, arrivals, taken), 0) ** 2 - owed[row], 0))
        if score > nulls[number].level:
            taken.add(arrivals)
            found.append(Detection(int(number), groups[number].places[place], time, score, np.nan))
    return found


def detections(peaks: Peaks, groups: Sequence[Group], known: np.ndarray) -> list[Detection]:
    """The likely events among the peaks, beside those with the `known` arrivals (event, phase, station)."""
    if not len(peaks.time):
        return []
    sampling, numbers = groups[0].template.sampling, np.unique(peaks.group).tolist()
    nulls = {number: Null.fitted(peaks.score[(peaks.group == number) & peaks.is_null]) for number in numbers}
    levels = np.array([nulls[number].level for number in peaks.group])
    moments = peaks.time + np.array([group.moveouts.mean() for group in groups])[peaks.group]
    is_high = ~peaks.is_null & (peaks.score > levels)
    unrest = _unrest(peaks, moments, moments[is_high], sampling.length * sampling.step)
    owed = np.maximum(unrest**2 - levels[is_high] ** 2, 0)
    found = _distinct(peaks.chosen(is_high), owed, groups, Taken(sampling, known), nulls)
    # Each group is taken to have had one repeat, and those that it finds best.
    homes, chances = np.array([one.group for one in found], int), np.zeros(len(found))
    for _ in range(PASSES):
        events = 1 + np.bincount(homes, chances)
        chances = np.array([nulls[one.group].probability(one.score, events[one.group]) for one in found])
    return [
        one._replace(probability=chance) for one, chance in zip(found, chances.tolist()) if chance >= LISTED
    ]
