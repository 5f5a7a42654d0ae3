"""Searching windows with what their events share held fixed, here or on a cluster."""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._inversion.calibrating import tally_of
from .._inversion.measuring import outcome
from .._inversion.problem import Problem, State
from .._inversion.stages import run
from .._likelihood.terms import Calibration
from .._physics.protocol import Medium
from .._solvers.threads import one_blas_thread
from .._types.events import Events
from .._types.findings import Outcome
from .._types.progress import Progress, silent
from .._types.recording import Recording
from .scheduling import each
from .windows import Window


class Job(NamedTuple):
    """What every window is searched with. `settings` are keywords of `Problem`.

    If it `tallies`, each outcome says how the stations' delays should change.
    """

    medium: Medium
    station_terms: Any
    settings: dict[str, Any]
    callback: Callable[[State], None] | None = None
    progress: Progress = silent
    tallies: bool = False

    def after(self, medium: Medium, calibration: Calibration | None) -> "Job":
        """The job with a medium and a calibration that are held as they are."""
        held = self.settings | {"update_velocity": False, "solve_station_terms": False}
        return self._replace(medium=medium, station_terms=calibration or self.station_terms, settings=held)

    def problem(self, recording: Recording, shots: Events | None) -> Problem:
        """That of a part of the record, which is read into memory."""
        recording = dataclasses.replace(recording, traces=np.asarray(recording.traces))
        options: dict[str, Any] = {
            "progress": self.progress,
            "shots": shots,
            "station_terms": self.station_terms,
        }
        return Problem(self.medium, recording, **options, **self.settings)

    def outcome(self, problem: Problem, state: State) -> Outcome:
        return outcome(problem, state)._replace(tally=tally_of(problem, state) if self.tallies else None)


@one_blas_thread()
def _search(job: Job, part: tuple[Recording, Events | None]) -> tuple[Outcome, list[Warning]]:
    """One window, whose warnings are shown as they come."""
    problem = job.problem(*part)
    return job.outcome(problem, run(problem, callback=job.callback)), []


def _search_elsewhere(job: Job, part: tuple[Recording, Events | None]) -> tuple[Outcome, list[Warning]]:
    """One window. Its warnings are handed back, since nobody reads a worker's."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        found, _ = _search(job, part)
    return found, [one.message for one in caught if isinstance(one.message, Warning)]


def search(
    job: Job, recording: Recording, windows: dict[int, Window], shots: Events | None, executor: Any
) -> Iterator[tuple[int, Outcome]]:
    """Each window's number and outcome, as they finish."""
    tasks = (
        (number, (window.cut(recording), window.shots(shots, recording.dt)))
        for number, window in windows.items()
    )
    if executor is not None:
        job = job._replace(callback=None, progress=silent)
    for number, (found, caught) in each(
        executor, _search if executor is None else _search_elsewhere, job, tasks
    ):
        for warning in caught:
            warnings.warn(warning, stacklevel=2)
        yield number, found
