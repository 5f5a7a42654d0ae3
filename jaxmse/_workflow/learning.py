"""What a record's events share is learnt from its first windows, so that a longer record changes nothing."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._files.results.checkpoint import Saved
from .._inversion.settings import Settings
from .._inversion.stages import run
from .._likelihood.terms import Calibration
from .._physics.protocol import Medium
from .._signal.band import loudness
from .._signal.ends import with_faded_ends
from .._types.events import Events
from .._types.findings import Outcome
from .._types.picks import Picks
from .._types.progress import Progress
from .._types.pytree import Array
from .._types.recording import Recording
from .resuming import Progression
from .running import Job
from .scheduling import each
from .windows import WHOLE_MARGINS, Window, is_short, margin_of

# Of a stretch that is too long to be worked through whole, the loudest pieces of so many margins are.
PIECE_MARGINS = 1.5
# So many events are enough to learn from.
ENOUGH = 8


class Lesson(NamedTuple):
    """A job with what the events share held fixed, and the `outcome` of learning that from some `windows`.

    A stretch that was learnt from whole is `finished`, with that outcome as its own.
    """

    job: Job
    windows: int = 0
    outcome: Outcome | None = None
    finished: tuple[tuple[Window, Outcome], ...] = ()

    def covers(self, window: Window) -> bool:
        return any(done.first <= window.first and window.last <= done.last for done, _ in self.finished)


def needs_lesson(settings: Settings, saved: Progression, medium: Medium) -> bool:
    """Whether anything is learnt. The paper takes a record whole, and one window may need station terms."""
    if settings.update_velocity or settings.solves_stations(medium):
        return True
    is_whole = settings.algorithm == "admm" or (
        settings.may_solve_stations(medium) and len(saved.windows) == 1
    )
    return is_whole and is_short(saved.windows[-1].last, saved.choice.recording, medium)


def _loudness(band: tuple[float, float], part: tuple[Recording, int]) -> np.ndarray:
    return loudness(part[0], band, part[1])


def _loudest_pieces(
    recording: Recording, windows: list[Window], medium: Medium, shots: Events | None, executor: Any
) -> list[Window]:
    """The stretches around the shots, and around the loudest moments of every window."""
    margin, samples = margin_of(medium, recording.dt), windows[-1].last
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


def spliced(
    recording: Recording, pieces: list[Window], shots: Events | None, medium: Medium
) -> tuple[Recording, Events | None]:
    """Pieces end to end, each fading into the next, and the shots on that clock."""
    fade = max(round(medium.span / 4 / recording.dt), 1)
    period = round(min(medium.span, 1 / medium.band[0]) / recording.dt)
    samples = sum(piece.last - piece.first - fade for piece in pieces) + fade
    traces, first, times, places = np.zeros((len(recording.receivers), samples)), 0, [], []
    picks = []
    for piece in pieces:
        if recording.picks is not None:
            picks.append(recording.picks.between(*recording.dt * np.array([piece.first, piece.last, first])))
        part = with_faded_ends(np.array(piece.cut(recording).traces, float), fade, period)
        traces[:, first : first + part.shape[1]] += part
        if (inside := piece.shots(shots, recording.dt)) is not None:
            times.append(inside.times + first * recording.dt)
            places.append(inside.positions)
        first += part.shape[1] - fade
    shots = Events(np.concatenate(places), np.concatenate(times)) if times else None
    return dataclasses.replace(
        recording, traces=traces, skips=(), picks=Picks.joined(picks) if picks else None
    ), shots


def as_learnt(
    start: Any, velocity: Array | None, calibration: Calibration | None, settings: Settings, bars: Progress
) -> Medium:
    """A starting medium with the grid's `velocity`, or the calibration's change of it, that was learnt."""
    if velocity is not None:
        return start.with_model(start.model.with_velocity(velocity), bars)
    if calibration is not None and calibration.change is not None:
        return start.with_change(calibration.change, settings.correlation_length, settings.bounds(start))
    return start


def _lesson(
    job: Job, saved: Progression, count: int, shots: Events | None, executor: Any, bars: Progress
) -> Lesson:
    """That of the first `count` windows: all of a short stretch, or the loudest pieces of a long one."""
    recording, windows, settings = saved.choice.recording, saved.windows[:count], Settings(**job.settings)
    stretch = windows[-1]._replace(first=0, begin=-np.inf)
    medium: Any = job.medium
    is_whole = is_short(stretch.last, recording, medium)
    found = saved.load(None, count, medium.model.velocity if settings.update_velocity else None)
    if found is None:
        if is_whole:
            recording = stretch.cut(recording)
        else:
            pieces = _loudest_pieces(recording, windows, medium, shots, executor)
            recording, shots = spliced(recording, pieces, shots, medium)
        problem = job._replace(progress=bars).problem(recording, shots)
        state = run(problem, callback=job.callback)
        velocity = state.model.velocity if medium.tabulated and state.survey is not medium else None
        medium, calibration = state.survey, state.calibration
        measured = job.outcome(problem, state)
        calibration = calibration and dataclasses.replace(calibration, spectral=measured.spectral)
        found = Saved(measured, velocity, {} if calibration is None else vars(calibration))
        saved.save(None, count, found)
    else:
        calibration = Calibration(**found.calibration) if found.calibration else None
        medium = as_learnt(medium, found.velocity, calibration, settings, bars)
    finished = [stretch] * is_whole if found.window is None else [windows[found.window]]
    return Lesson(
        job.after(medium, calibration), count, found.outcome, tuple((one, found.outcome) for one in finished)
    )


def learn(job: Job, saved: Progression, shots: Events | None, executor: Any, bars: Progress) -> Lesson:
    """The lesson of the fewest first windows that hold all the shots and enough events, or else of all."""
    last_shot = -np.inf if shots is None else shots.times.max(initial=-np.inf)
    for count in saved.learning_counts():
        if saved.windows[count - 1].end > last_shot:
            lesson = _lesson(job, saved, count, shots, executor, bars)
            if lesson.outcome is not None and len(lesson.outcome.events) >= ENOUGH:
                break
    return lesson
