"""Onsets that an analyst or another program has picked."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Picks:
    """Arrays with a row for each pick.

    stations: their names. phases: 0 for P and 1 for S. times: in s on the traces' clock.
    events: a number that the picks of one event share, or -1. probabilities: that each is an arrival.
    """

    stations: np.ndarray
    phases: np.ndarray
    times: np.ndarray
    events: np.ndarray
    probabilities: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Picks":
        return Picks(**{name: values[rows] for name, values in vars(self).items()})

    def between(self, begin: float, end: float, clock: float = 0.0) -> "Picks":
        """Those of a stretch of the record, on a clock that reads `clock` at its start."""
        inside = self[(self.times >= begin) & (self.times < end)]
        return replace(inside, times=inside.times - begin + clock)

    @classmethod
    def joined(cls, parts: list["Picks"]) -> "Picks":
        return cls(**{name: np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])})
