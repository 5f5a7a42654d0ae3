"""Events whose waves overlap. A template that held another event's would find that event's repeats too."""

import bisect
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from .excerpts import Excerpt
from .whitening import Sampling

# An event's waves spoil another's if it has at least this share of their energy.
RIVAL = 0.1


class Taken:
    """The arrivals (phase, station) of some events. No other event is credited with their waves."""

    def __init__(self, sampling: Sampling, arrivals: Iterable[np.ndarray] = ()) -> None:
        # A window is covered by an arrival that comes in it, or shortly before.
        self.ahead = (sampling.length - sampling.lead) * sampling.step
        self.behind = (sampling.length / 2 + sampling.lead) * sampling.step
        self.arrivals, self.firsts, self.longest = list[np.ndarray](), list[float](), 0.0
        for own in arrivals:
            self.add(own)

    def add(self, arrivals: np.ndarray) -> None:
        row = bisect.bisect(self.firsts, arrivals.min())
        self.firsts.insert(row, arrivals.min())
        self.arrivals.insert(row, arrivals)
        self.longest = max(self.longest, np.ptp(arrivals))

    def is_free(self, arrivals: np.ndarray) -> np.ndarray:
        """Whether the window of each of an event's arrivals is covered by no other event's."""
        first = bisect.bisect(self.firsts, arrivals.min() - self.longest - self.behind)
        near = self.arrivals[first : bisect.bisect(self.firsts, arrivals.max() + self.ahead)]
        near = [other for other in near if other is not arrivals]
        lags = np.reshape(near, (-1, 1, arrivals.shape[1])) - arrivals
        return ~np.any((lags < self.ahead) & (lags > -self.behind), axis=0)


def without_overlaps(
    excerpts: dict[int, Excerpt], arrivals: list[np.ndarray], energies: np.ndarray, sampling: Sampling
) -> dict[int, Excerpt]:
    """Some of the events' excerpts, strongest first, with silence where a rival covers them."""
    taken, waiting, cleared = Taken(sampling), np.argsort(energies).tolist(), {}
    for event in sorted(excerpts, key=lambda event: -energies[event]):
        while waiting and energies[waiting[-1]] > RIVAL * energies[event]:
            taken.add(arrivals[waiting.pop()])
        is_free = taken.is_free(arrivals[event])
        cleared[event] = replace(excerpts[event], samples=excerpts[event].samples * is_free[..., None, None])
    return cleared
