"""A recording's way to a catalogue: windows, a calibration, the stages of each window, and one result."""

import dataclasses
from typing import Any

import numpy as np

from .._files.results.checkpoint import Saved
from .._inversion.settings import Settings
from .._likelihood.terms import Calibration
from .._types.events import Events
from .._types.findings import Outcome
from .._types.progress import Progress
from .assembling import assemble
from .learning import Lesson, learn, needs_lesson
from .listing import Listing
from .result import Result
from .resuming import Progression
from .running import Job, search


def work_through(
    job: Job, saved: Progression, shots: Events | None, listing: Listing, executor: Any, bars: Progress
) -> Result:
    """Learn what the events share, search each window with that held, and join the windows' events.

    `_inversion/stages.py` has the stages of a window: detect, locate, calibrate and measure.
    """
    recording, start, settings = saved.choice.recording, job.medium, Settings(**job.settings)
    if needs_lesson(settings, saved, start):
        lesson = learn(job, saved, shots, executor, bars)
    else:
        lesson = Lesson(job.after(start, None))
    outcomes = _searched(lesson, saved, shots, executor, bars, settings.update_velocity)
    parts = [*lesson.finished, *((saved.windows[number], outcomes[number]) for number in outcomes)]
    parts.sort(key=lambda part: part[0].first)

    job = lesson.job
    calibration = job.station_terms if isinstance(job.station_terms, Calibration) else None
    result = assemble(
        recording,
        start,
        job.medium,
        calibration,
        settings,
        parts,
        lesson.outcome,
        saved.choice.notes,
        listing,
    )
    missing = 0 if shots is None else len(shots) - int(np.sum(result.events.shots))
    note = f"{missing} of the shots could not be found in the traces; check their places and times."
    return dataclasses.replace(result, notes=(*result.notes, note)) if missing > 0 else result


def _searched(
    lesson: Lesson, saved: Progression, shots: Events | None, executor: Any, bars: Progress, updated: bool
) -> dict[int, Outcome]:
    """The outcome of each window that the lesson has not finished: as it was saved, or searched now."""
    velocity = lesson.job.medium.model.velocity if updated else None
    windows = {number: window for number, window in enumerate(saved.windows) if not lesson.covers(window)}
    found = {number: saved.load(number, lesson.windows, velocity) for number in windows}
    done = {number: one.outcome for number, one in found.items() if one is not None}

    def overall(stage: str = "", *_: int) -> None:
        events = sum(len(part.events) for part in done.values())
        bars(f"Windows: {events} events. {stage.split(':')[0]}", len(done), max(len(windows), 1))

    job = lesson.job._replace(progress=overall if len(saved.windows) > 1 else bars)
    waiting = {number: window for number, window in windows.items() if number not in done}
    overall()
    for number, done[number] in search(job, saved.choice.recording, waiting, shots, executor):
        saved.save(number, lesson.windows, Saved(done[number], None, {}))
        overall()
    return done
