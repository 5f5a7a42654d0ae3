"""From the outcomes of windows to a result, with notes on what the user should know."""

import dataclasses
from typing import Any

import numpy as np

from .._files.fingerprint import describe
from .._inversion.measuring import outcome
from .._inversion.problem import Problem, State
from .._inversion.settings import Settings
from .._likelihood.terms import Calibration, as_terms
from .._measure.local_magnitude import with_local_magnitudes
from .._physics.acoustic.survey import AcousticMedium
from .._physics.protocol import Medium
from .._solvers.threads import one_blas_thread
from .._types.events import Events, on_stations
from .._types.findings import Outcome
from .._types.ids import new_serials
from .._types.recording import Recording
from .._types.skips import Skips, skipped_before
from .health import channel_notes, clock_errors_of, clock_notes, health_of
from .identities import id_prefix
from .listing import Listing
from .media import described
from .notes import (
    distant_notes,
    event_notes,
    method_notes,
    ratio_notes,
    spike_notes,
    unlisted_notes,
)
from .result import Result
from .windows import Window, join_outcomes


def on_elapsed_time(events: Events, skips: Skips) -> Events:
    """Add to the events' times the gaps that the traces skip.

    The first arrival says which file an event is in, since that file may begin after the origin.
    """
    first = 0 if events.traveltimes is None else events.traveltimes.min(axis=(1, 2))
    return dataclasses.replace(events, times=events.times + skipped_before(skips, events.times + first))


def assemble(
    recording: Recording,
    start: Medium,
    medium: Medium,
    calibration: Calibration | None,
    settings: Settings,
    parts: list[tuple[Window, Outcome]],
    lead: Outcome | None,
    notes: list[str],
    listing: Listing,
) -> Result:
    """Join the windows' outcomes into a result.

    Its history is that of the `lead` window, on which the station terms were learnt, or else that of the
    window with most events.
    """
    windows, outcomes = map(list, zip(*parts))
    events, pulses = join_outcomes(windows, outcomes, medium, recording.dt)
    kept = listing.kept(events)
    on_edge = medium.on_edges(events.positions - medium.origin).any(axis=(1, 2))
    events, pulses = dataclasses.replace(events, on_edge=on_edge)[kept], pulses[kept]
    events = on_elapsed_time(events, recording.skips)
    grid, image = medium.image_grid, np.zeros(medium.image_grid.size)
    for part in outcomes:
        if len(part.events) or not len(events):
            image[part.nodes] = np.maximum(image[part.nodes], part.brightness)
    main = lead or max(outcomes, key=lambda part: len(part.events))
    array = medium.align(dataclasses.replace(recording, traces=np.zeros((len(recording.receivers), 2))))
    present = np.array(array.names) != "absent"
    weights = np.array([part.weights for part in outcomes])[:, present]
    stations, firsts = np.array(array.names)[medium.layout.firsts], medium.layout.firsts
    clock_errors = dict(zip(stations.tolist(), clock_errors_of(main, outcomes, len(stations)).tolist()))
    health = health_of(np.array(array.names)[present], weights, clock_errors)
    notes = [*recording.notes, *notes, *channel_notes(health)]
    notes += spike_notes(np.array(array.names), outcomes)
    if calibration is not None and calibration.centre is not None:
        notes += ratio_notes(start, medium)
    notes += method_notes(recording, medium, settings, events, outcomes)
    notes += [*clock_notes(health), *event_notes(events)]
    notes += [*listing.notes, *unlisted_notes(kept, listing.min_stations)]
    notes += distant_notes(parts, recording.dt, medium.span, recording.skips)
    ranks = {name: rank for rank, name in enumerate(dict.fromkeys(recording.names))}
    rows = sorted(range(len(stations)), key=lambda row: ranks.get(stations[row], len(ranks)))
    events, learnt = on_stations(events, rows), dict[str, Any]()
    if calibration is not None and (settings.solves_stations(medium) or calibration.places is not None):
        learnt["station_terms"] = as_terms(calibration, medium.layout, array).chosen(rows)
        if not settings.solves_stations(medium):
            notes.append("Solved for the stations' delays, since the events were incoherent without them.")
    if settings.update_velocity:
        learnt |= medium.learnt(
            start,
            None if calibration is None else calibration.root,
            float((calibration and calibration.prior) or settings.velocity_uncertainty),
            settings.correlation_length,
        )
    if medium.moment and not recording.calibrated and len(events):
        events = dataclasses.replace(events, magnitudes=events.magnitudes - events.magnitudes.max())
    timed = 0 if events.by_onsets is None else events.by_onsets.sum()
    own: dict[str, Any] = {
        "windows": len(windows),
        "calibrated": recording.calibrated,
        "placed_by": "onsets" if 2 * timed > len(events) else "waveforms",
        "profile_updated": "profile" in learnt,
    } | learnt.pop("settings", {})
    if isinstance(medium, AcousticMedium):
        own["correlation_length"] = settings.correlation_length or start.correlation_length  # type: ignore[attr-defined]
    if main.errors is not None:
        own["model_errors"] = dict(
            zip(("delay_scatter_s", "incoherent_share", "coda_share", "coda_decay_s"), main.errors.tolist())
        )
    # Elastic waves reach a station at its own elevation.
    places = array.receivers - np.outer(
        array.heights * (medium.upward is not None), np.eye(medium.model.ndim)[-1]
    )
    names, places = tuple(stations[rows].tolist()), places[firsts[rows]]
    events = with_local_magnitudes(events, names, places, listing.scale)
    learnt.setdefault("profile", getattr(medium, "profile", None))
    return Result(
        events=dataclasses.replace(events, serials=new_serials(events.times, recording.start)),
        id_prefix=id_prefix(recording),
        pulses=pulses,
        model=medium.model,
        image=(image / (image.max() or 1)).reshape(grid.shape),
        image_grid=dataclasses.replace(grid, origin=tuple(np.add(grid.origin, medium.origin).tolist())),
        history=main.history,
        status=main.status,
        notes=tuple(notes),
        settings=described(medium) | describe(vars(settings)) | own,
        receivers=np.asarray(recording.receivers),
        station_names=names,
        station_places=places,
        station_health=health,
        dt=recording.dt,
        samples=recording.traces.shape[1],
        start=recording.start,
        frame=recording.frame,
        skips=recording.skips,
        streams=recording.streams,
        **learnt,
    )


@one_blas_thread()
def make_result(problem: Problem, state: State) -> Result:
    """The `Result` of a loop that you ran yourself."""
    parts = [(Window(0, problem.recording.traces.shape[1]), outcome(problem, state))]
    return assemble(
        problem.recording,
        problem.survey,
        state.survey,
        state.calibration,
        problem.settings,
        parts,
        None,
        [],
        Listing(),
    )
