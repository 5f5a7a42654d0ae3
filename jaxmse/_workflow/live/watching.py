"""`watch`: from data that go on arriving to a catalogue that grows."""

import contextlib
import dataclasses
import os
import shutil
import threading
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from ..._files.fingerprint import describe, digest
from ..._files.live.addresses import open_feed
from ..._files.live.station_list import StationList
from ..._files.results.ledger import Ledger, packed
from ..._files.results.locking import locked
from ..._files.results.ownership import LEDGER
from ..._files.results.result import require_writable
from ..._files.results.watched import WATCHED_FILES
from ..._files.stations.lists import read_stations
from ..._files.waveforms.recording import WHAT_THERE_IS
from ..._files.waveforms.sources import moment_of
from ..._inversion.settings import Settings
from ..._physics.protocol import Physics
from ..._solvers.threads import one_blas_thread
from ..._types.errors import InputError, one_of
from ..._types.model import VelocityModel, stored
from ..._types.recording import COMPONENTS
from ..._types.terms import StationTerms
from ..elastic import ElasticSurvey
from ..preparing import Velocity, is_acoustic
from ..resuming import changed_settings
from ..scheduling import checked_cluster, cluster
from ..survey import Survey
from .announcing import Announcer, OnEvent, checked_program
from .book import Book
from .loop import Plan, Watch
from .searching import Request

# So many windows of a backlog are searched at once, on an executor of unknown size.
AT_ONCE = 8


def _time(value: Any, name: str) -> int | None:
    """A date in nanoseconds since 1970."""
    if value is None:
        return None
    is_date, time = moment_of(value, name)
    if not is_date:
        raise InputError(
            f"{name} is {value!r}; live data are dated, so give a time such as 2024-05-31T12:00:00."
        )
    return int(time)


def _reading(model: Any, given: dict[str, Any]) -> dict[str, Any]:
    """The keywords that the data are read with: those `given`, and else what the model calls for."""
    chosen = dict[str, Any]()
    if isinstance(model, Survey):
        chosen["component"] = model.setup.component
    elif isinstance(model, ElasticSurvey):
        chosen["crs"] = model.frame and model.frame.crs
    earth = model.model if isinstance(model, Survey | ElasticSurvey) else model
    if isinstance(earth, VelocityModel):
        chosen |= {"dimensions": earth.ndim, "crs": earth.crs or chosen.get("crs")}
    if getattr(earth, "vs", None) is not None:
        chosen.setdefault("component", WHAT_THERE_IS)
    return chosen | {name: value for name, value in given.items() if value is not None}


def _identity(model: Any, options: dict[str, Any], reading: dict[str, Any]) -> dict[str, Any]:
    """All that a catalogue's rows must have in common, by the names that a user knows it by."""
    earth = model.model if isinstance(model, Survey | ElasticSurvey) else model
    names = ("velocity", "vs", "depth", "density", "qp", "qs", "spacing", "origin", "free_surface")
    values: list[Any] = (
        [getattr(earth, name, None) for name in names] if dataclasses.is_dataclass(earth) else [earth]
    )
    earth_name = digest(*(stored(one) if getattr(one, "ndim", 0) > 1 else one for one in values))
    known = {field.name for field in dataclasses.fields(Settings)}
    physics = {name: value for name, value in options.items() if name not in (*known, "memory_gb")}
    settings = changed_settings({name: value for name, value in options.items() if name in known})
    return describe(physics | settings | reading) | {"velocity": earth_name}


def _opened(folder: Path, identity: dict[str, Any], overwrite: bool) -> Ledger:
    """The ledger of an earlier run with the same settings, or a new one."""
    path = folder / LEDGER
    if path.exists():
        ledger = Ledger(path)
        before = state[0] if (state := ledger.state("identity")) else {}
        changed = sorted(name for name in before | identity if before.get(name) != identity.get(name))
        has_searched = ledger.state("position") is not None
        if not changed:
            return ledger
        ledger.close()
        if has_searched and not overwrite:
            raise InputError(
                f"{folder} was watched with another {', '.join(changed)}; give the same, choose another "
                "folder, or begin it anew with --overwrite (overwrite=True)."
            )
        for name in *WATCHED_FILES, f"{LEDGER}-wal", f"{LEDGER}-shm", LEDGER:
            if (folder / name).is_dir():
                shutil.rmtree(folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
    for name in "run.json", *WATCHED_FILES:
        if (folder / name).exists():
            raise InputError(
                f"{folder / name} is not a watch's, and would be lost; move it, or choose another folder."
            )
    ledger = Ledger(path)
    with ledger.changing():
        ledger.set_states({"identity": packed(identity)})
    return ledger


@one_blas_thread()
def watch(
    source: str | os.PathLike[str],
    model: Velocity | Survey | ElasticSurvey,
    /,
    *,
    out: str | os.PathLike[str],
    stations: Any = None,
    start: str | datetime | None = None,
    until: str | datetime | None = None,
    on_event: OnEvent | None = None,
    stop: threading.Event | None = None,
    overwrite: bool = False,
    component: str | None = None,
    dimensions: int | None = None,
    crs: str | None = None,
    profile: Sequence[float] | None = None,
    datum: float | None = None,
    shots: Any = None,
    station_terms: StationTerms | str | Path | None = None,
    picks: Any = None,
    repeats: bool = False,
    min_stations: int | None = None,
    ml_scale: Sequence[float] | None = None,
    ml_corrections: Mapping[str, float] | str | Path | None = None,
    executor: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
    **options: Any,
) -> None:
    """Follow live data, and keep a catalogue of their events in the folder `out`, which `load_result` opens.

    source: a folder or SDS archive, "seedlink://HOST:PORT", or an FDSN service's http(s) address.
    start: of a new catalogue, in UTC. By default it is a folder's first data, or a server's newest.
    until: it returns once everything before this time is in the catalogue.
    on_event: a function that gets each new event's row, or a program that gets it as JSON on standard input.
    stop: it returns soon after this is set.
    overwrite: begin anew if `out` was watched with another model or other settings.

    The same call goes on from where any earlier one ended. The other keywords are those of `read_recording`
    and of `locate`. It logs to "jaxmse.watch".
    """
    if (isinstance(model, Physics) and not isinstance(model, Survey)) or "operator" in options:
        raise InputError(
            "a watch builds its physics for the stations that record; give a velocity model or a survey."
        )
    checked_cluster(executor, workers, scheduler)
    folder, program = Path(out), checked_program(on_event)
    ends = _time(start, "start"), _time(until, "until")
    if ends[0] is not None and ends[1] is not None and ends[0] >= ends[1]:
        raise InputError(f"until is {until}, which is not after the start; give a later time.")
    if stations is not None:
        read_stations(stations)
    options = {name: value for name, value in options.items() if value is not None}
    stated: dict[str, Any] = {
        "component": component and one_of(component, COMPONENTS, "component"),
        "dimensions": dimensions,
    }
    stated |= {"crs": crs, "profile": profile, "datum": datum}
    listing = {"min_stations": min_stations, "ml_scale": ml_scale, "ml_corrections": ml_corrections}
    request = Request(model, options, listing, shots, station_terms, picks, repeats)
    reading = _reading(model, stated)
    if reading.get("component") == WHAT_THERE_IS and is_acoustic(options):
        del reading["component"]
    identity = _identity(model, options, reading)
    given = describe(options | stated | {"min_stations": min_stations, "repeats": repeats or None})
    if isinstance(stations, str | os.PathLike):
        given["stations"] = str(Path(stations).absolute())
    given |= {"recordings": [str(Path(source).absolute())]} if Path(source).is_dir() else {}
    require_writable(folder)
    with contextlib.ExitStack() as stack:
        feed = stack.enter_context(contextlib.closing(open_feed(source, stations, folder)))
        stack.enter_context(locked(folder))
        ledger = stack.enter_context(contextlib.closing(_opened(folder, identity, overwrite)))
        pool = stack.enter_context(cluster(executor, workers, scheduler))
        at_once = 1 if pool is None else workers or AT_ONCE
        plan = Plan(request, StationList(stations), reading, *ends, pool, at_once)
        announcer = None if program is None else Announcer(program, ledger.path)
        stop = stop or threading.Event()
        has_finished = False
        try:
            given = {name: value for name, value in given.items() if value is not None}
            Watch(plan, feed, Book(folder, ledger, announcer, given), stop).run()
            has_finished = not stop.is_set()
        finally:
            if announcer is not None:
                announcer.close(at_once=not has_finished)
