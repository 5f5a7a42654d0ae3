"""From the outcomes of windows to a result, with notes on what the user should know."""

import dataclasses
from typing import Any

import numpy as np

from .._files.fingerprint import describe
from .._inversion.problem import Problem, State
from .._inversion.report import outcome
from .._inversion.settings import Settings
from .._likelihood.terms import Calibration, as_terms
from .._physics.acoustic.survey import AcousticMedium
from .._physics.protocol import Medium
from .._solvers.threads import one_blas_thread
from .._types.events import Events
from .._types.findings import Outcome
from .._types.recording import Recording
from .media import described
from .result import Result
from .windows import Window, join_outcomes

# A channel this many times louder than the typical one is named in the notes.
LOUD = 8.0
MOST_LISTED = 30


def _listed(items: Any) -> str:
    items = list(dict.fromkeys(map(str, items)))
    return ", ".join(items[:MOST_LISTED]) + f" and {len(items) - MOST_LISTED} more" * (
        len(items) > MOST_LISTED
    )


def _channel_notes(names: tuple[str, ...], weights: np.ndarray) -> list[str]:
    best = weights.max(axis=0)
    groups = {
        "were dead, and were left out": best == 0,
        f"were over {LOUD:g} times louder than most, and were turned down": (best > 0) & (best < 1 / LOUD),
    }
    return [
        f"Channels {_listed(np.array(names)[chosen])} {what}."
        for what, chosen in groups.items()
        if chosen.any()
    ]


def _clock_notes(names: np.ndarray, errors: np.ndarray | None) -> list[str]:
    if errors is None or not errors.any():
        return []
    stations = _listed(f"{name} ({error:+.2f} s)" for name, error in zip(names, errors) if error)
    return [
        f"The clocks of {stations} seem to be off, so their station terms mean nothing; correct their times."
    ]


def _event_notes(events: Events, medium: Medium) -> list[str]:
    ambiguity = np.zeros(len(events)) if events.ambiguity is None else events.ambiguity
    groups = {
        "lie on the edge of the region searched, and may be beyond it": (
            np.abs(events.positions[:, None] - medium.origin - medium.bounds) < 1e-6
        ).any(axis=(1, 2)),
        "have a mirror image on the other side of the sensors' plane that fits as well. Both sides "
        "are in the catalogue (other_x_m, other_y_m, other_z_m), and the ellipses span them; --region "
        "settles it": ambiguity == 1,
        "could lie anywhere on a ring about the line of sensors: only their range and depth are known, and "
        "their ellipses span the ring. Known azimuths, --shots or --region settle it": ambiguity == 2,
    }
    return [
        f"Events {_listed(np.flatnonzero(rows) + 1)} {what}." for what, rows in groups.items() if rows.any()
    ]


def _method_notes(
    recording: Recording, medium: Medium, settings: Settings, events: Events, complete: int
) -> list[str]:
    notes = []
    if not settings.verify or settings.algorithm == "admm":
        notes.append(
            "Every peak of the image is an event where it stands, as in the paper. Nothing checks it against "
            "the traces, so events may be false or misplaced."
        )
    if settings.coupling == "mean":
        notes.append(
            f"The mean source focuses only events whose time is a multiple of {medium.period:.4g} s; "
            "coupling='time' focuses any."
        )
    if medium.name == "elastic" and len(events):
        complete = min(complete, len(events))
        notes.append(
            f"Fitted {complete} events with the complete elastic response, and {len(events) - complete} with "
            "direct P and S waves."
        )
    if medium.moment and len(events) and not recording.calibrated:
        notes.append("The traces' units are unknown, so magnitudes are relative; give sensitivities for Mw.")
    return notes


def assemble(
    recording: Recording,
    start: Medium,
    medium: Medium,
    calibration: Calibration | None,
    settings: Settings,
    parts: list[tuple[Window, Outcome]],
    lead: Outcome | None,
    notes: list[str],
) -> Result:
    """Join windows into a result. The history is that of the `lead`, or of the window with most events."""
    windows, outcomes = map(list, zip(*parts))
    events, pulses = join_outcomes(windows, outcomes, medium, recording.dt)
    grid, image = medium.image_grid, np.zeros(medium.image_grid.size)
    for part in outcomes:
        if len(part.events) or not len(events):
            image[part.nodes] = np.maximum(image[part.nodes], part.brightness)
    main = lead or max(outcomes, key=lambda part: len(part.events))
    array = medium.align(dataclasses.replace(recording, traces=np.zeros((len(recording.receivers), 2))))
    present = np.array(array.names) != "absent"
    weights = np.array([part.weights for part in outcomes])[:, present]
    notes = [*recording.notes, *notes, *_channel_notes(tuple(np.array(array.names)[present]), weights)]
    notes += _method_notes(recording, medium, settings, events, sum(part.complete for part in outcomes))
    notes += _clock_notes(np.array(array.names)[medium.layout.firsts], main.clocks)
    notes += _event_notes(events, medium)
    learnt: dict[str, Any] = {}
    if calibration is not None and (settings.solves_stations(medium) or calibration.places is not None):
        terms, listed = as_terms(calibration, medium.layout, array), dict.fromkeys(recording.names)
        ranks = {name: rank for rank, name in enumerate(listed)}
        rows = sorted(range(len(terms.names)), key=lambda row: ranks.get(terms.names[row], len(ranks)))
        learnt["station_terms"] = terms.chosen(rows)
        learnt["station_places"] = array.receivers[medium.layout.firsts[rows]]
        if not settings.solves_stations(medium):
            notes.append("Solved for the stations' delays, since the events were incoherent without them.")
    if settings.update_velocity:
        learnt |= medium.learnt(
            start,
            calibration and calibration.root,
            float((calibration and calibration.prior) or settings.velocity_uncertainty),
            settings.correlation_length,
        )
    if medium.moment and not recording.calibrated and len(events):
        events = dataclasses.replace(events, magnitudes=events.magnitudes - events.magnitudes.max())
    own: dict[str, Any] = {
        "windows": len(windows),
        "calibrated": recording.calibrated,
        "profile_updated": "profile" in learnt,
    } | learnt.pop("settings", {})
    if isinstance(medium, AcousticMedium):
        own["correlation_length"] = settings.correlation_length or start.correlation_length  # type: ignore[attr-defined]
    if main.errors is not None:
        own["model_errors"] = dict(
            zip(("delay_scatter_s", "incoherent_share", "coda_share", "coda_decay_s"), main.errors.tolist())
        )
    return Result(
        events=events,
        pulses=pulses,
        model=medium.model,
        image=(image / (image.max() or 1)).reshape(grid.shape),
        image_grid=dataclasses.replace(grid, origin=tuple(np.add(grid.origin, medium.origin).tolist())),
        history=main.history,
        status=main.status,
        notes=tuple(notes),
        settings=described(medium) | describe(vars(settings)) | own,
        receivers=recording.receivers,
        dt=recording.dt,
        samples=recording.traces.shape[1],
        start=recording.start,
        frame=recording.frame,
        **{"profile": getattr(medium, "profile", None)} | learnt,
    )


@one_blas_thread()
def make_result(problem: Problem, state: State) -> Result:
    """The `Result` of a loop that you ran yourself."""
    parts = [(Window(0, problem.recording.traces.shape[1]), outcome(problem, state))]
    return assemble(
        problem.recording, problem.survey, state.survey, state.calibration, problem.settings, parts, None, []
    )
