"""From the matched filter's peaks to events, each with its probability against the record's own null."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .._likelihood.catalogue import LISTED
from .groups import Group
from .overlaps import Taken
from .scan import LEAST_SCORE, Peaks

# The tail of the null is fitted to so many of a group's highest peaks.
TAIL = 30
EM_STEPS = 20


class Detection(NamedTuple):
    group: int
    position: np.ndarray
    time: float
    score: float
    probability: float


def _score(parts: np.ndarray, arrivals: np.ndarray, taken: Taken) -> float:
    """The sum of the `parts` at those of some arrivals that are still free.

    The best station counts for no more than the next, so that a knock which repeats makes no event.
    """
    *others, _ = np.sort(np.sum(parts * taken.is_free(arrivals), axis=0))
    return max(float(sum(others) + max(others, default=0)), 1e-3)


class Null(NamedTuple):
    """The peaks of chance: `passing` of them pass the `level`, and squared scores fall off by `scale`."""

    passing: int
    level: float
    scale: float

    @classmethod
    def fitted(cls, scores: np.ndarray) -> "Null":
        """Gaussian noise has a scale of two. That counts as a few peaks, for a record that has hardly any."""
        *tail, level = np.sort(np.append(scores[scores > LEAST_SCORE], LEAST_SCORE))[::-1][: TAIL + 1]
        excess = np.sum(np.square(tail) - level**2)
        return cls(len(tail) + 1, level, (excess + 2 * TAIL / 6) / (len(tail) + TAIL / 6))

    def log_density(self, scores: np.ndarray) -> np.ndarray:
        """Of the peaks of chance. The scale is known only so well, which makes the tail Student's."""
        known, excess = self.passing + TAIL / 6, np.maximum(scores**2 - self.level**2, 0)
        falling = -(known + 1) * np.log1p(excess / (known * self.scale))
        return np.log(2 * scores * self.passing / self.scale) + falling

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


def detections(peaks: Peaks, groups: Sequence[Group], known: np.ndarray) -> list[Detection]:
    """The likely events among the peaks, beside those with the `known` arrivals (event, phase, station)."""
    taken = Taken(groups[0].template.sampling, known)
    arrivals = [time + groups[number].moveouts[place] for number, place, time in zip(*peaks[:3])]
    scores = np.array([_score(*entry, taken) for entry in zip(peaks.parts, arrivals)])
    odds, nulls = np.full(len(scores), -np.inf), {}
    for number in np.unique(peaks.group):
        own = peaks.group == number
        null, real = Null.fitted(scores[own & peaks.is_null]), own & ~peaks.is_null
        nulls[number] = null, null.events_among(scores[real])
        odds[real] = null.log_odds(scores[real], nulls[number][1])
    found = []
    for row in sorted(np.flatnonzero(expit(odds) >= LISTED), key=lambda row: -scores[row]):
        number, score = peaks.group[row], _score(peaks.parts[row], arrivals[row], taken)
        null, events = nulls[number]
        if (probability := float(expit(null.log_odds(np.array(score), events)))) >= LISTED:
            taken.add(arrivals[row])
            position = groups[number].places[peaks.place[row]]
            found.append(Detection(int(number), position, peaks.time[row], score, probability))
    return found
