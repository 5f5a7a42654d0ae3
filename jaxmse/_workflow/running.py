"""A recording's way through the loop: first what its events share is learnt, and then each window is
searched.
"""

import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._inversion.measuring import outcome
from .._inversion.problem import Problem, State
from .._inversion.stages import run
from .._likelihood.terms import Calibration
from .._physics.protocol import Medium
from .._signal.band import loudness
from .._solvers.threads import one_blas_thread
from .._types.events import Events
from .._types.findings import Outcome
from .._types.progress import Progress, silent
from .._types.recording import Recording
from .scheduling import each
from .windows import Window, margin_of

# A record of up to this many margins is worked through whole. Of a longer one, the loudest pieces of
# so many margins each make up half of that.
WHOLE_MARGINS, PIECE_MARGINS = 30, 1.5


class Job(NamedTuple):
    """What every window is searched with. `settings` are keywords of `Problem`."""

    medium: Medium
    station_terms: Any
    settings: dict[str, Any]
    callback: Callable[[State], None] | None = None
    progress: Progress = silent

    def after(self, medium: Medium, calibration: Calibration | None) -> "Job":
        """The job with a medium and a calibration that are held as they are."""
        held = self.settings | {"update_velocity": False, "solve_station_terms": False}
        return self._replace(medium=medium, station_terms=calibration or self.station_terms, settings=held)


def in_memory(recording: Recording) -> Recording:
    return dataclasses.replace(recording, traces=np.asarray(recording.traces))


def is_short(recording: Recording, shape: Any) -> bool:
    return recording.traces.shape[1] <= WHOLE_MARGINS * margin_of(shape, recording.dt)


def _loudness(band: tuple[float, float], part: tuple[Recording, int]) -> np.ndarray:
    return loudness(part[0], band, part[1])


def _loudest_pieces(
    recording: Recording, windows: list[Window], medium: Medium, shots: Events | None, executor: Any
) -> list[Window]:
    """The stretches around the shots, and around the loudest moments of every window."""
    margin, samples = margin_of(medium, recording.dt), recording.traces.shape[1]
    hop, size = max(margin // 8, 1), round(PIECE_MARGINS * margin)
    moments = [] if shots is None else [(np.inf, round(time / recording.dt)) for time in shots.times]
    tasks = ((number, (window.cut(recording), hop)) for number, window in enumerate(windows))
    for number, levels in each(executor, _loudness, medium.band, tasks):
        moments += [
            (levels[index], windows[number].first + hop * index) for index in np.argsort(-levels)[:50]
        ]
    firsts: list[int] = []
    for level, moment in sorted(moments, reverse=True):
        first = int(np.clip(moment - size // 2, 0, samples - size))
        wanted = np.isinf(level) or len(firsts) < WHOLE_MARGINS / 2 / PIECE_MARGINS
        if wanted and all(abs(first - other) >= (size / 4 if np.isinf(level) else size) for other in firsts):
            firsts.append(first)
    pieces: list[Window] = []
    for first in sorted(firsts):
        joins = bool(pieces) and first <= pieces[-1].last
        pieces.append(Window(pieces.pop().first if joins else first, first + size))
    return pieces


def _spliced(
    recording: Recording, pieces: list[Window], shots: Events | None, fade: int
) -> tuple[Recording, Events | None]:
    """Pieces end to end, each fading into the next, and the shots on that clock."""
    traces = np.zeros(
        (len(recording.receivers), sum(piece.last - piece.first - fade for piece in pieces) + fade)
    )
    first, times, places = 0, [], []
    for piece in pieces:
        part = np.array(piece.cut(recording).traces, float)
        part -= part.mean(axis=1, keepdims=True) * (part != 0)
        ends = np.minimum(np.arange(part.shape[1]), np.arange(part.shape[1])[::-1])
        traces[:, first : first + part.shape[1]] += part * np.sin(
            np.pi / 2 * np.minimum((ends + 0.5) / fade, 1)
        )
        if (inside := piece.shots(shots, recording.dt)) is not None:
            times.append(inside.times + first * recording.dt)
            places.append(inside.positions)
        first += part.shape[1] - fade
    return dataclasses.replace(recording, traces=traces), Events(
        np.concatenate(places), np.concatenate(times)
    ) if times else None


def learn(
    job: Job,
    recording: Recording,
    windows: list[Window],
    shots: Events | None,
    executor: Any,
    progress: Progress,
) -> tuple[State, Outcome]:
    """The loop on a short record, or on the loudest pieces of a long one."""
    if not is_short(recording, job.medium):
        pieces = _loudest_pieces(recording, windows, job.medium, shots, executor)
        recording, shots = _spliced(
            recording, pieces, shots, max(round(job.medium.span / 4 / recording.dt), 1)
        )
    problem = Problem(
        job.medium,
        in_memory(recording),
        progress=progress,
        shots=shots,
        station_terms=job.station_terms,
        **job.settings,
    )
    state = run(problem, callback=job.callback)
    return state, outcome(problem, state)


@one_blas_thread()
def _search(job: Job, part: tuple[Recording, Events | None]) -> tuple[Outcome, list[Warning]]:
    """One window. Its warnings are handed back, since nobody reads a worker's."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        problem = Problem(
            job.medium,
            in_memory(part[0]),
            progress=job.progress,
            shots=part[1],
            station_terms=job.station_terms,
            **job.settings,
        )
        found = outcome(problem, run(problem, callback=job.callback))
    return found, [one.message for one in caught if isinstance(one.message, Warning)]


def search(
    job: Job, recording: Recording, windows: dict[int, Window], shots: Events | None, executor: Any
) -> Iterator[tuple[int, Outcome]]:
    """Each window's number and outcome, as they finish."""
    tasks = (
        (number, (window.cut(recording), window.shots(shots, recording.dt)))
        for number, window in windows.items()
    )
    for number, (found, caught) in each(
        executor, _search, job if executor is None else job._replace(callback=None, progress=silent), tasks
    ):
        for warning in caught:
            warnings.warn(warning, stacklevel=2)
        yield number, found
