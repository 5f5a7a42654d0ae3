"""`locate`: from a recording to a catalogue."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._files.fingerprint import describe
from .._inversion.alone import can_run, prepared, require_affordable
from .._inversion.problem import State, require_room
from .._inversion.settings import Settings, completed
from .._likelihood.terms import Calibration
from .._physics.acoustic.setup import Setup
from .._physics.protocol import Medium, Physics
from .._solvers.threads import one_blas_thread
from .._types.errors import InputError
from .._types.events import Events
from .._types.findings import Outcome
from .._types.progress import Progress, silent
from .._types.recording import Recording
from .._types.terms import StationTerms
from .assembling import assemble
from .by_operator import locate_by_operator, needs_operator
from .elastic import ElasticSurvey
from .inputs import checked_shots, checked_terms, laid_on, require_signal
from .media import Choice, choose_physics
from .preparing import Velocity
from .progress import progress_bars
from .result import Result
from .resuming import Progression, is_older
from .running import Job, is_short, learn, search
from .scheduling import checked_cluster, cluster
from .survey import Survey
from .windows import Window, plan_windows

ONLY_SHOTS = "no shots beside unknown events; leave either option out, or give shots alone to admm.pose"


def checked_inputs(
    recording: Recording, model: Any, band: Any, options: dict[str, Any], progress: Progress = silent
) -> tuple[Choice, dict[str, Any]]:
    """The physics, and the keywords of `Settings`. All that can be checked before the first solve is."""
    names = {field.name for field in dataclasses.fields(Settings)}
    chosen = {name: value for name, value in options.items() if name in names}
    settings = Settings(**chosen)
    require_signal(recording)
    choice = choose_physics(
        recording, model, band, settings, {name: options[name] for name in options.keys() - names}, progress
    )
    shape = choice.shape
    chosen = completed(chosen, can_run(shape))
    settings = Settings(**chosen)
    if settings.algorithm == "admm":
        require_affordable(shape)
    settings.bounds(shape.model)
    require_room(settings.signature_length, shape.period, shape.band)
    if settings.update_velocity and getattr(shape, "layered", False):
        raise InputError(
            "a layered survey has no 3-D wavefields to update the velocity with; prepare it with "
            "layered=False."
        )
    if recording.duration < shape.span / 2:
        raise InputError(
            f"the recording lasts {recording.duration:g} s, and this band needs {shape.span / 2:.2g} s; "
            "check dt, or widen the band."
        )
    return choice, chosen


def _without_admm(chosen: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """The settings of a run with shots, of which Algorithm 1 knows nothing."""
    if "algorithm" in given:
        raise InputError(f"Algorithm 1 alone takes {ONLY_SHOTS}.")
    return chosen | {"algorithm": "search"}


def _first_medium(choice: Choice, settings: Settings, bars: Progress) -> Medium:
    if settings.algorithm == "admm" and settings.update_velocity and isinstance(choice.physics, Setup):
        bars("Green functions", 0, 1)
        return prepared(Survey, choice.physics)
    return choice.solved(bars)


def _learnt(
    job: Job, saved: Progression, shots: Events | None, executor: Any, bars: Progress
) -> tuple[Job, Outcome, int | None]:
    """The job with what events share held fixed, the outcome that taught it, and any one window that was."""
    settings = Settings(**job.settings)
    medium: Any = job.medium
    found = saved.lead(medium.model, settings.update_velocity)
    if found is None:
        state, lead = learn(job, saved.recording, saved.windows, shots, executor, bars)
        saved.save_lead(lead, state.survey, state.calibration, medium)
        return job.after(state.survey, state.calibration), lead, None
    calibration = Calibration(**found.calibration) if found.calibration else None
    if found.velocity is not None:
        medium = medium.with_model(medium.model.with_velocity(found.velocity), bars)
    elif calibration is not None and calibration.change is not None:
        medium = medium.with_change(calibration.change, settings.correlation_length, settings.bounds(medium))
    return job.after(medium, calibration), found.outcome, found.window


def _work_through(
    job: Job, choice: Choice, saved: Progression, shots: Events | None, executor: Any, bars: Progress
) -> Result:
    recording, start, windows, settings = (
        choice.recording,
        job.medium,
        saved.windows,
        Settings(**job.settings),
    )
    # A long record is learnt from only on request, since that takes a pass of its own.
    learning = settings.update_velocity or settings.solves_stations(start)
    learning |= settings.may_solve_stations(start) and len(windows) == 1 and is_short(recording, start)
    # The paper takes a record whole.
    learning |= settings.algorithm == "admm" and is_short(recording, start)
    lead, done = None, dict[int, Outcome]()
    if learning:
        job, lead, number = _learnt(job, saved, shots, executor, bars)
        if number is None and is_short(recording, start):
            windows, number = [Window(0, recording.traces.shape[1])], 0
        done = {} if number is None else {number: lead}
    else:
        job = job.after(start, None)
    velocity = job.medium.model.velocity if settings.update_velocity else None
    for number in set(range(len(windows))) - done.keys():
        if (found := saved.window(number, learning, velocity)) is not None:
            done[number] = found
    waiting = {number: window for number, window in enumerate(windows) if number not in done}

    def overall(stage: str = "", *_: int) -> None:
        events = sum(len(part.events) for part in done.values())
        bars(f"Windows: {events} events. {stage.split(':')[0]}", len(done), len(windows))

    job = job._replace(progress=overall if len(windows) > 1 else bars)
    overall()
    for number, done[number] in search(job, recording, waiting, shots, executor):
        saved.save_window(number, learning, done[number])
        overall()
    parts = [(window, done[number]) for number, window in enumerate(windows)]
    calibration = job.station_terms if isinstance(job.station_terms, Calibration) else None
    result = assemble(recording, start, job.medium, calibration, settings, parts, lead, choice.notes)
    missing = 0 if shots is None else len(shots) - int(np.sum(result.events.shots))
    note = f"{missing} of the shots could not be found in the traces; check their places and times."
    return dataclasses.replace(result, notes=(*result.notes, note)) if missing > 0 else result


@one_blas_thread()
def locate(
    recording: Recording,
    model: Velocity | Survey | ElasticSurvey | Physics,
    *,
    band: tuple[float, float] | None = None,
    datum: float | None = None,
    shots: Events | str | Path | None = None,
    station_terms: StationTerms | str | Path | None = None,
    fibre: str | Path | np.ndarray | None = None,
    callback: Callable[[State], None] | None = None,
    checkpoint: str | Path | None = None,
    progress: bool = False,
    executor: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
    **options: Any,
) -> Result:
    """Find the events in a recording: how many, where, when and with what signature.

    model: a `VelocityModel`, a `VelocityProfile`, one velocity, a `Survey` from `prepare`, or a `Physics`.
        Three components or a fibre get elastic waves, and need a profile or a 3-D grid with Vs. Two
        components in 2-D get P-SV waves and Algorithm 1, and need a profile or a 2-D grid with Vs.
    band: in Hz. It is chosen from the data if it is left out.
    datum: the elevation of z = 0 for the model, `depth` and the result, in m. By default it is the stations'
        mean surface.
    shots: sources at known places, with rough times, as `Events` or a table.
    station_terms: those of an earlier result, or its station_terms.csv, to start from.
    fibre: a fibre's path. `recording` is then its file, or a DASCore patch.
    callback: gets the state after each outer iteration that runs in this process.
    checkpoint: a folder for finished windows. The same call picks up where it was cut off.
    executor, workers, scheduler: what a long record's windows run on: a Dask client or `concurrent.futures`
        executor, a local Dask cluster of so many workers, or the address of a Dask scheduler.
    options: those of `prepare`, such as `depth` and `region`, and the fields of `Settings`.
        With an `operator`, an `admm.Operator`, Algorithm 1 runs on that.

    For an operator, P-SV waves, or Algorithm 1 on a `Physics`, the record is worked on at once in this
    process, with no checkpoint, and `callback` gets an `admm.Iterate`.
    """
    checked_cluster(executor, workers, scheduler)
    recording, given = laid_on(recording, fibre), options | {"band": band, "datum": datum}
    if needs_operator(recording, model, options):
        if shots is not None or station_terms is not None:
            raise InputError(f"Algorithm 1 alone takes no station terms, and {ONLY_SHOTS}.")
        with progress_bars(progress) as bars:
            recording = recording if datum is None else recording.with_datum(datum)
            result = locate_by_operator(recording, model, band, options, callback, bars)
        return dataclasses.replace(result, given=describe(given))
    options.pop("operator", None)
    with progress_bars(progress) as bars:
        choice, chosen = checked_inputs(recording, model, band, options | {"datum": datum}, bars)
    choice = choice if is_older(checkpoint) else choice.in_order_of_place()
    known_shots, terms = checked_shots(shots, choice), checked_terms(station_terms, choice.recording)
    if shots is not None and chosen.get("algorithm") == "admm":
        chosen = _without_admm(chosen, options)
    windows = plan_windows(choice.recording, choice.shape)
    saved = Progression(
        checkpoint if len(windows) > 1 else None,
        choice,
        windows,
        chosen,
        known_shots and vars(known_shots),
        terms and vars(terms),
    )
    with progress_bars(progress) as bars, cluster(executor, workers, scheduler) as pool:
        job = Job(_first_medium(choice, Settings(**chosen), bars), terms, chosen, callback)
        result = _work_through(job, choice, saved, known_shots, pool, bars)
    paths = {"shots": shots, "station_terms": station_terms}
    given |= {
        name: str(Path(path).absolute()) for name, path in paths.items() if isinstance(path, str | Path)
    }
    return dataclasses.replace(result, given=describe(given))
