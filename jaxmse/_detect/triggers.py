"""What a proposer is told, and what it returns."""

from typing import NamedTuple

import numpy as np

from .._likelihood.forward import ForwardModel

# A peak is tried if it stands this many standard deviations above what is usual. One that passes the second
# figure is most likely an event, and others near it in time may be its aliases.
STANDS_OUT, LIKELY = 3.0, 8.0


class Trigger(NamedTuple):
    """A place and origin time that deserve a closer look.

    `blur` is how well the time is known, in s. A `coherent` trigger has matched the waveforms' phase.
    """

    position: np.ndarray
    time: float
    score: float
    blur: float
    coherent: bool = False

    @property
    def faint(self) -> bool:
        return self.score < LIKELY


class Search(NamedTuple):
    """How far the search of a record has come.

    It follows so many `earlier` ones under the same calibration, which have `tried` some triggers. The last
    of them can have changed the residual only around the `latest` origin times.
    """

    earlier: int
    tried: tuple[Trigger, ...]
    latest: np.ndarray


def wanted_times(forward: ForwardModel, around: np.ndarray | None) -> np.ndarray:
    """For each tile, whether an event then could have been recorded, and is near one of some times."""
    times, medium = forward.traces.times, forward.medium
    recorded = times[forward.traces.live.any(axis=0)]
    wanted = (times > recorded.min(initial=np.inf) - medium.traveltime / 2) & (
        times < recorded.max(initial=-np.inf)
    )
    if around is None:
        return wanted
    return wanted & (np.abs(times[:, None] - around) < 0.75 * medium.period).any(axis=1)
