"""The one calibration loop: the stations' terms and the velocity's few unknowns, in turn with the sources."""

from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from .._likelihood.evidence import Evidence
from .._likelihood.forward import ForwardModel
from .._likelihood.terms import Calibration
from .._physics.protocol import Medium
from .._types.progress import Progress
from .shared import UNRESOLVED, shared_step, station_step

MOST_CYCLES = 16


class Wanted(NamedTuple):
    """What a calibration solves for: the `stations`' terms, and the velocity unless `bounds` is None.

    The velocity's prior is centred on the `start`, with a relative `spread`, a correlation `length` and, on a
    grid, a `regularizer`. Cycles stop once one gains less than `tolerance` of the score.
    """

    stations: bool
    bounds: Any
    start: Any
    spread: float
    length: float | None
    regularizer: Any
    tolerance: float
    progress: Progress


class Term(Protocol):
    """The sources that calibrate, as one term of the score has them: the onsets', or the waveforms'."""

    @property
    def forward(self) -> ForwardModel: ...

    @property
    def score(self) -> float: ...

    def realigned(self, wanted: Wanted) -> Self:
        """The sources once any changes that small steps cannot reach have been made."""

    def evidence(self, wanted: Wanted) -> list[Evidence]:
        """What each source says of the stations' terms and the velocity."""

    def following(
        self, medium: Medium, calibration: Calibration, steps: list[np.ndarray], wanted: Wanted
    ) -> Self:
        """The sources fitted again after some `steps` of their own unknowns, with their errors learnt."""


Calibrating = TypeVar("Calibrating", bound=Term)


def _cycle(term: Calibrating, wanted: Wanted) -> Calibrating:
    """One Gauss-Newton step of what is shared, which the sources follow."""
    term = term.realigned(wanted)
    forward, medium, evidence = term.forward, term.forward.medium, term.evidence(wanted)
    if not evidence:
        return term
    if wanted.bounds is None:
        calibration, changes = station_step(forward, evidence, wanted.spread)
    else:
        calibration, changes = shared_step(
            forward, evidence, wanted.spread, wanted.stations, True, UNRESOLVED
        )
        medium = medium.with_change(calibration.change, wanted.length, wanted.bounds)
    steps = [own.step + own.following @ change for own, change in zip(evidence, changes)]
    return term.following(medium, calibration, steps, wanted)


def calibrated(term: Calibrating, wanted: Wanted) -> Calibrating:
    """The best of some cycles."""
    trials, scores = [_cycle(term, wanted)], [term.score]
    for count in range(1, MOST_CYCLES):
        scores.append(trials[-1].score)
        # The way along a valley has flat stretches, so it takes two idle cycles to end it.
        if count > 1 and min(scores[:-2]) - min(scores) <= wanted.tolerance / 4 * abs(min(scores)):
            break
        wanted.progress("Calibration", count, MOST_CYCLES)
        trials.append(_cycle(trials[-1], wanted))
    return min(trials, key=lambda trial: trial.score)
