"""`locate`: from a recording to a catalogue."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._files.fingerprint import describe
from .._inversion.alone import can_run, prepared, require_affordable
from .._inversion.problem import State, require_room
from .._inversion.settings import Settings, completed
from .._physics.acoustic.setup import Setup
from .._physics.protocol import Medium, Physics
from .._solvers.compiling import make_room_for
from .._solvers.threads import one_blas_thread
from .._types.errors import InputError
from .._types.events import Events
from .._types.progress import Progress, silent
from .._types.recording import Recording
from .._types.terms import StationTerms
from .by_operator import locate_by_operator, needs_operator
from .elastic import ElasticSurvey
from .inputs import checked_shots, checked_terms, laid_on, require_signal
from .listing import checked_listing
from .media import Choice, choose_physics
from .picks import with_picks
from .pipeline import work_through
from .preparing import Velocity
from .progress import progress_bars
from .repeats import NEEDS_PHASES, with_repeats
from .result import Result
from .resuming import Progression
from .running import Job
from .scheduling import checked_cluster, cluster
from .survey import Survey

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


def first_medium(choice: Choice, settings: Settings, bars: Progress) -> Medium:
    """The medium that a run starts in, with any Green functions solved."""
    shape = choice.shape
    make_room_for((len(shape.receivers), tuple(shape.band), len(shape.frequencies), shape.bounds.tobytes()))
    if settings.algorithm == "admm" and settings.update_velocity and isinstance(choice.physics, Setup):
        bars("Green functions", 0, 1)
        return prepared(Survey, choice.physics)
    return choice.solved(bars)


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
    picks: Any = None,
    repeats: bool = False,
    min_stations: int | None = None,
    ml_scale: Sequence[float] | None = None,
    ml_corrections: Mapping[str, float] | str | Path | None = None,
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
    picks: onsets from elsewhere, as a table, QuakeML or an ObsPy `Catalog`. Those of one event propose it.
    repeats: then find weak repeats of the events, and place neighbours by their lags, as `find_repeats` does.
    min_stations: list only the events with arrivals at so many stations.
    ml_scale: (a, b, c) of ML = log10(A) + a log10(R) + b R + c, with A in nm and R in km; else IASPEI's.
    ml_corrections: what is added to stations' ML, by name, or a table of `station` and `correction`.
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
    listed = {"min_stations": min_stations, "ml_scale": ml_scale, "ml_corrections": ml_corrections}
    recording, given = laid_on(recording, fibre), options | {"band": band, "datum": datum}
    if needs_operator(recording, model, options):
        if shots is not None or station_terms is not None:
            raise InputError(f"Algorithm 1 alone takes no station terms, and {ONLY_SHOTS}.")
        if recording.skips:
            raise InputError("Algorithm 1 alone takes one stretch of time; give these files with --each.")
        if any(value is not None for value in (picks, *listed.values())):
            raise InputError(f"Algorithm 1 alone has no arrivals; leave out picks, {', '.join(listed)}.")
        if repeats:
            raise InputError("Algorithm 1 alone has no arrivals to cut templates at; leave out repeats.")
        with progress_bars(progress) as bars:
            recording = recording if datum is None else recording.with_datum(datum)
            result = locate_by_operator(recording, model, band, options, callback, bars)
        return dataclasses.replace(result, given=describe(given))
    options.pop("operator", None)
    with progress_bars(progress) as bars:
        choice, chosen = checked_inputs(recording, model, band, options | {"datum": datum}, bars)
    known_shots, terms = checked_shots(shots, choice), checked_terms(station_terms, choice.recording)
    choice, listing = with_picks(choice, picks, shots is not None), checked_listing(choice, **listed)
    if repeats and getattr(choice.shape, "upward", None) is None:
        raise InputError(NEEDS_PHASES)
    if shots is not None and chosen.get("algorithm") == "admm":
        chosen = _without_admm(chosen, options)
    saved = Progression.of(
        checkpoint, choice, chosen, known_shots and vars(known_shots), terms and vars(terms)
    )
    paths = {"shots": shots, "station_terms": station_terms, "ml_corrections": ml_corrections, "picks": picks}
    given |= {name: listed[name] for name in ("min_stations", "ml_scale") if listed[name] is not None}
    given |= {
        name: str(Path(path).absolute()) for name, path in paths.items() if isinstance(path, str | Path)
    }
    with progress_bars(progress) as bars, cluster(executor, workers, scheduler) as pool:
        job = Job(first_medium(saved.choice, Settings(**chosen), bars), terms, chosen, callback)
        result = work_through(job, saved, known_shots, listing, pool, bars)
        result = dataclasses.replace(result, given=describe(given))
        return with_repeats(result, choice.recording, checkpoint, pool, bars) if repeats else result
