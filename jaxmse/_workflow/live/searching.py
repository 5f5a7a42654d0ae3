"""Stretches of live data through the stages of `locate`. Nothing here knows of files or of waiting."""

import threading
from dataclasses import replace
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from ..._calibrate.carrying import carried, carried_curvature
from ..._calibrate.recursive import relearnt
from ..._files.fingerprint import digest
from ..._inversion.settings import Settings
from ..._likelihood.terms import Calibration
from ..._physics.protocol import Medium
from ..._types.errors import InputError
from ..._types.findings import Outcome
from ..._types.mechanism import moment_magnitude
from ..._types.progress import Progress
from ..._types.recording import Recording
from ..assembling import assemble
from ..elastic import ElasticSurvey
from ..inputs import checked_shots, checked_terms
from ..learning import ENOUGH, PIECE_MARGINS, Lesson, as_learnt, learn, needs_lesson, spliced
from ..listing import Listing, checked_listing
from ..locating import checked_inputs, first_medium
from ..media import Choice, described
from ..notes import OF_WINDOWS, distant_notes
from ..picks import with_picks
from ..repeats import NEEDS_PHASES
from ..result import Result
from ..resuming import Progression
from ..running import Job, search
from ..survey import Survey
from ..verticals import verticals_by_rays
from ..windows import Window, core_of, margin_of
from .knowledge import Knowledge

# What the first data choose is held from then on. An acoustic `source` keeps verticals from taking rays.
HELD = "band", "depth", "region", "source"


class Request(NamedTuple):
    """The keywords of `locate`: those of the physics and of `Settings`, of the `listing`, and the others."""

    model: Any
    options: dict[str, Any]
    listing: dict[str, Any]
    shots: Any = None
    station_terms: Any = None
    picks: Any = None
    repeats: bool = False


class Searched(NamedTuple):
    """A stretch's `result`, which lists the events up to `end` s into it, and the knowledge after it."""

    result: Result | None
    end: float
    knowledge: Knowledge


class _Posed(NamedTuple):
    """A stretch with its physics, and a `job` in the starting medium."""

    choice: Choice
    job: Job
    listing: Listing


def _rows(names: list[str], among: list[str]) -> np.ndarray:
    rows = {name: row for row, name in enumerate(among)}
    return np.array([rows.get(name, -1) for name in names])


def _on_array(knowledge: Knowledge, posed: _Posed) -> Knowledge:
    """The knowledge for a stretch's channels. They are known by where they are and which way they point."""
    medium, recording = posed.job.medium, posed.choice.recording
    array = medium.align(replace(recording, traces=np.zeros((len(recording.names), 2))))
    aims = np.zeros((len(array.names), 0)) if array.directions is None else array.directions
    channels = [str((row + 0.0).tolist()) for row in np.hstack([array.receivers, aims]).round(6)]
    stations = [str((array.receivers[row].round(6) + 0.0).tolist()) for row in medium.layout.firsts]
    if channels == knowledge.channels:
        return knowledge
    old, curvature, rows = knowledge.calibration, knowledge.curvature, _rows(stations, knowledge.stations)
    return replace(
        knowledge,
        channels=channels,
        stations=stations,
        calibration=old and carried(old, medium, rows, _rows(channels, knowledge.channels)),
        curvature=None if old is None or curvature is None else carried_curvature(curvature, old, rows),
        pieces=None,
    )


def _with_pieces(knowledge: Knowledge, recording: Recording, result: Result) -> Knowledge:
    """The knowledge with the traces of a result's events among its pieces."""
    size, pieces, reached = round(PIECE_MARGINS * knowledge.margin), [], 0
    for time in result.events.times:
        first = round(time / recording.dt) - knowledge.margin // 2
        if reached <= first <= recording.traces.shape[1] - size:
            pieces.append(np.asarray(recording.traces[:, first : (reached := first + size)]))
    pieces = [*(() if knowledge.pieces is None else knowledge.pieces), *pieces]
    return replace(knowledge, pieces=np.array(pieces)) if pieces else knowledge


class Searcher:
    """Any thread may call it. `zero` dates the watch's clock, and `progress` may raise to end a search."""

    def __init__(self, request: Request, zero: datetime, executor: Any, progress: Progress) -> None:
        self.request, self.zero, self.executor, self.progress = request, zero, executor, progress
        self._lock = threading.Lock()
        self._posed_last: tuple[str, _Posed] | None = None
        self._learnt_last: tuple[Medium, str, Medium] | None = None

    def _pose(self, recording: Recording, knowledge: Knowledge) -> _Posed:
        request, options = self.request, self.request.options | knowledge.held
        model, band = request.model, options.pop("band", None)
        if knowledge.by_rays and not isinstance(model, ElasticSurvey):
            recording, model, _ = verticals_by_rays(recording, model)
        choice, chosen = checked_inputs(recording, model, band, options, self.progress)
        choice = choice.in_order_of_place()
        if request.repeats and getattr(choice.shape, "upward", None) is None:
            raise InputError(NEEDS_PHASES)
        terms = checked_terms(request.station_terms, choice.recording)
        listing = checked_listing(choice, **request.listing)
        medium = first_medium(choice, Settings(**chosen), self.progress)
        return _Posed(choice, Job(medium, terms, chosen, progress=self.progress), listing)

    def _posed(self, recording: Recording, knowledge: Knowledge) -> tuple[_Posed, Knowledge]:
        """A stretch's physics, which is built anew only for other stations, and the knowledge on it."""
        array = (
            recording.names,
            recording.receivers,
            recording.heights,
            recording.directions,
            recording.calibrated,
        )
        with self._lock:
            name_now = digest(*array, knowledge.held)
            if not (knowledge.held and self._posed_last and self._posed_last[0] == name_now):
                posed = self._pose(recording, knowledge)
                settings, converted = described(posed.job.medium), posed.choice.recording
                is_prepared = isinstance(self.request.model, Survey | ElasticSurvey)
                to_hold = ("band",) if is_prepared else HELD
                knowledge = replace(
                    knowledge,
                    held=knowledge.held or {name: settings[name] for name in to_hold if name in settings},
                    by_rays=recording.directions is None and converted.directions is not None,
                    margin=margin_of(posed.choice.shape, recording.dt),
                    core=core_of(converted, posed.choice.shape),
                )
                self._posed_last = digest(*array, knowledge.held), posed
            posed = self._posed_last[1]
        own = {name: getattr(recording, name) for name in ("traces", "start", "notes", "nyquists", "streams")}
        choice = posed.choice._replace(recording=replace(posed.choice.recording, **own))
        picked = with_picks(choice, self.request.picks, self.request.shots is not None, self.zero)
        posed = posed._replace(choice=picked._replace(notes=choice.notes))
        return posed, _on_array(knowledge, posed)

    def _held_job(self, posed: _Posed, knowledge: Knowledge) -> Job:
        """The job with all that has been learnt held fixed."""
        start, calibration = posed.job.medium, knowledge.calibration
        change = digest(knowledge.velocity, calibration and calibration.change)
        with self._lock:
            if not (self._learnt_last and self._learnt_last[0] is start and self._learnt_last[1] == change):
                settings = Settings(**posed.job.settings)
                medium = as_learnt(start, knowledge.velocity, calibration, settings, self.progress)
                self._learnt_last = start, change, medium
            return posed.job.after(self._learnt_last[2], calibration)

    def _result(
        self, posed: _Posed, job: Job, parts: list[tuple[Window, Outcome]], *, is_learnt: bool
    ) -> Result:
        """Some windows' events. Their relative magnitudes do not yet count from any one of them."""
        calibration = job.station_terms if isinstance(job.station_terms, Calibration) else None
        settings, choice = Settings(**(posed.job if is_learnt else job).settings), posed.choice
        recording = choice.recording
        result = assemble(
            recording, posed.job.medium, job.medium, calibration, settings, parts, None, [], posed.listing
        )
        # Notes that count the events hold for these windows alone, and times count from the watch's zero.
        notes = [note for note in result.notes if not note.startswith(OF_WINDOWS)]
        notes += distant_notes(parts, recording.dt, job.medium.span, ((-np.inf, self._lead(recording)),))
        result = replace(result, notes=(*choice.notes, *notes))
        if result.events.magnitudes is None or choice.recording.calibrated:
            return result
        return replace(
            result, events=replace(result.events, magnitudes=moment_magnitude(result.events.amplitudes))
        )

    def _lead(self, recording: Recording) -> float:
        """The seconds from the watch's zero to a stretch's start."""
        assert recording.start is not None
        return (recording.start - self.zero).total_seconds()

    def surveyed(self, recording: Recording) -> Knowledge:
        """What the first data choose, before anything is learnt."""
        return self._posed(recording, Knowledge())[1]

    def _taught(self, recording: Recording, shots: Any) -> tuple[_Posed, Lesson, Knowledge]:
        posed, knowledge = self._posed(recording, Knowledge())
        job, settings = posed.job, Settings(**posed.job.settings)
        saved, known = Progression(None, posed.choice, job.settings), checked_shots(shots, posed.choice)
        if not needs_lesson(settings, saved, job.medium):
            lesson = Lesson(job.after(job.medium, None))
            return posed, lesson, replace(knowledge, events=ENOUGH, shots=known)
        lesson = learn(job._replace(tallies=True), saved, known, self.executor, self.progress)
        assert lesson.outcome is not None and lesson.outcome.tally is not None
        medium, terms = lesson.job.medium, lesson.job.station_terms
        calibration = terms if isinstance(terms, Calibration) else None
        solved = calibration is not None and (
            settings.solves_stations(medium) or calibration.places is not None
        )
        goes_on_learning = solved and settings.solve_station_terms is not False
        knowledge = replace(
            knowledge,
            events=len(lesson.outcome.events),
            calibration=calibration,
            velocity=medium.model.velocity if medium.tabulated and medium is not job.medium else None,
            curvature=lesson.outcome.tally.curvature if goes_on_learning else None,
            shots=known,
        )
        return posed, lesson, knowledge

    def lesson(self, recording: Recording) -> Searched:
        """Learn what the events share as `locate` does. A stretch learnt from whole is listed too."""
        posed, lesson, knowledge = self._taught(recording, self.request.shots)
        if knowledge.shots is not None:
            knowledge = replace(
                knowledge, shots=replace(knowledge.shots, times=knowledge.shots.times + self._lead(recording))
            )
        if not lesson.finished:
            return Searched(None, 0.0, knowledge)
        result = self._result(posed, lesson.job, list(lesson.finished), is_learnt=True)
        if len(result.events) < ENOUGH:
            knowledge = _with_pieces(knowledge, recording, result)
        return Searched(result, lesson.finished[-1][0].end, knowledge)

    def _from_pieces(self, recording: Recording, knowledge: Knowledge, medium: Medium) -> Knowledge:
        """The knowledge of a new lesson, from the events that a quiet start has gathered."""
        assert knowledge.pieces is not None
        count, _, size = knowledge.pieces.shape
        end_to_end = replace(recording, traces=np.hstack(list(knowledge.pieces)))
        pieces = [Window(size * number, size * (number + 1)) for number in range(count)]
        return self._taught(spliced(end_to_end, pieces, None, medium)[0], None)[2]

    def windows(
        self, recording: Recording, windows: list[Window], knowledge: Knowledge, *, learns: bool
    ) -> Searched:
        """Search some windows of a stretch. If it `learns`, the stations' delays then follow their events."""
        posed, knowledge = self._posed(recording, knowledge)
        job = self._held_job(posed, knowledge)._replace(tallies=learns and knowledge.curvature is not None)
        shots = knowledge.shots and replace(
            knowledge.shots, times=knowledge.shots.times - self._lead(recording)
        )
        executor = self.executor if learns else None
        outcomes = dict(
            search(job, posed.choice.recording, dict(enumerate(windows)), shots or None, executor)
        )
        parts = [(window, outcomes[number]) for number, window in enumerate(windows)]
        for _, outcome in parts:
            if outcome.tally is not None and knowledge.calibration and knowledge.curvature is not None:
                calibration, curvature = relearnt(knowledge.calibration, knowledge.curvature, outcome.tally)
                knowledge = replace(knowledge, calibration=calibration, curvature=curvature)
        job = job.after(job.medium, knowledge.calibration)
        result = self._result(posed, job, parts, is_learnt=knowledge.events is not None)
        if learns and (knowledge.events or 0) < ENOUGH:
            knowledge = _with_pieces(knowledge, recording, result)
        if learns and knowledge.pieces is not None and len(knowledge.pieces) >= ENOUGH:
            knowledge = self._from_pieces(recording, knowledge, job.medium)
        return Searched(result, windows[-1].end, knowledge)
