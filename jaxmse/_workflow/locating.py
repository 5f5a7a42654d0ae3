"""`locate`: from a recording to a catalogue."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._inversion.loop import run
from .._inversion.problem import Problem, Record, Settings, State
from .._inversion.report import Report, report
from .._inversion.setup import Progress, silent
from .._inversion.survey import Survey, build_survey
from .._inversion.traces import make_traces
from .._inversion.uncertainty import default_correlation_length
from .._solvers.threads import one_blas_thread
from .._types.errors import InputError, checked_band
from .._types.recording import Recording
from .band import choose_band
from .fingerprint import describe, digest, fingerprint, setup_settings
from .preparing import Velocity, make_setup
from .progress import progress_bars
from .result import Result
from .windows import Window, join_reports, plan_windows

# A channel this many times louder than the typical one is named in the notes.
LOUD = 8.0


class Outcome(NamedTuple):
    """What one window gives. The image is kept only where it is lit, as values at `nodes`."""

    report: Report
    nodes: np.ndarray
    brightness: np.ndarray
    weights: np.ndarray
    history: tuple[Record, ...]
    status: str


def outcome(problem: Problem, state: State) -> Outcome:
    """Summarise a finished window."""
    nodes, weights = np.flatnonzero(state.brightness), problem.traces.weights
    scale = weights.max() or 1.0
    return Outcome(
        report(problem, state),
        nodes,
        state.brightness[nodes] / scale,
        weights / scale,
        state.history,
        state.status,
    )


def _channel_notes(recording: Recording, weights: np.ndarray) -> list[str]:
    names, best = np.array(recording.names), weights.max(axis=0)
    groups = {
        "were dead, and were left out": best == 0,
        f"were over {LOUD:g} times louder than most, and were turned down": (best > 0) & (best < 1 / LOUD),
    }
    return [f"Channels {', '.join(names[chosen])} {what}." for what, chosen in groups.items() if chosen.any()]


def assemble(
    recording: Recording,
    survey: Survey,
    settings: Settings,
    windows: list[Window],
    outcomes: list[Outcome],
    lead: int | None,
    notes: list[str],
) -> Result:
    """Join windows into a result. The history is that of window `lead`, or of the one with most events."""
    events, pulses = join_reports(windows, [part.report for part in outcomes], survey.setup, recording.dt)
    search = survey.green.search
    image = np.zeros(search.size)
    for part in outcomes:
        if len(part.report.events) or not len(events):
            image[part.nodes] = np.maximum(image[part.nodes], part.brightness)
    main = max(outcomes, key=lambda part: len(part.report.events)) if lead is None else outcomes[lead]
    weights = np.array([part.weights for part in outcomes])[:, survey.rows(recording)]
    notes = [*recording.notes, *notes, *_channel_notes(recording, weights)]
    at_edge = (np.abs(survey.model.local(events.positions)[:, None] - survey.setup.bounds) < 1e-6).any(
        axis=(1, 2)
    )
    if at_edge.any():
        notes.append(
            f"Events {', '.join(map(str, np.flatnonzero(at_edge) + 1))} lie on the edge of the region "
            "searched, and may be beyond it."
        )
    length = settings.correlation_length or default_correlation_length(survey)
    return Result(
        events=events,
        pulses=pulses,
        model=survey.model,
        image=(image / (image.max() or 1)).reshape(search.shape),
        image_grid=dataclasses.replace(
            search, origin=tuple(np.add(search.origin, survey.model.origin).tolist())
        ),
        history=main.history,
        status=main.status,
        notes=tuple(notes),
        settings={
            **setup_settings(survey.setup),
            **describe(vars(settings)),
            "correlation_length": length,
            "windows": len(windows),
            "devices": len(survey.setup.devices.devices),
            "solver_residual": survey.residual,
        },
        receivers=recording.receivers,
        dt=recording.dt,
        samples=recording.traces.shape[1],
        start=recording.start,
        frame=recording.frame,
    )


def make_result(problem: Problem, state: State) -> Result:
    """The `Result` of a loop that you ran yourself."""
    whole = Window(0, problem.recording.traces.shape[1], -np.inf, np.inf)
    return assemble(
        problem.recording, state.survey, problem.settings, [whole], [outcome(problem, state)], 0, []
    )


def require_signal(recording: Recording) -> None:
    """Raise unless enough traces vary to locate anything."""
    needed, varying = recording.receivers.shape[1] + 1, 0
    for row in range(len(recording.receivers)):
        varying += bool(np.ptp(recording.traces[row]))
        if varying == needed:
            return
    raise InputError(
        f"the traces are empty: only {varying} are not constant, and a location needs {needed}. Check the "
        "export."
    )


def _strongest(recording: Recording, windows: list[Window], survey: Survey) -> int:
    """The window whose loudest moment stands highest above its noise."""

    def contrast(window: Window) -> float:
        traces = make_traces(survey.align(window.cut(recording)), survey.setup)
        return float(traces.power(traces.values).max() / (traces.noise(traces.values) or 1))

    return int(np.argmax([contrast(window) for window in windows])) if len(windows) > 1 else 0


@one_blas_thread()
def locate(
    recording: Recording,
    model: Velocity | Survey,
    *,
    band: tuple[float, float] | None = None,
    callback: Callable[[State], None] | None = None,
    checkpoint: str | Path | None = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Find the events in a recording: how many, where, when and with what signature.

    `model` is a `VelocityModel`, a `VelocityProfile`, one velocity, or a `Survey` from `prepare`. `band` is
    in Hz, and is chosen from the data if it is left out. `options` are those of `prepare` and the fields of
    `Settings`, such as `update_velocity`, `source_regularizer` and `model_regularizer`. `callback` gets the
    state after each outer iteration.

    A long recording is worked through in windows. The velocity is then updated on the strongest window and
    held for the others. With a `checkpoint` folder, finished windows are saved there, and the same call
    picks up where it was cut off.
    """
    if not isinstance(recording, Recording):
        raise InputError(
            f"locate takes a Recording, not {type(recording).__name__}; make one with read_recording or "
            "Recording(...)."
        )
    chosen = {
        field.name: options.pop(field.name) for field in dataclasses.fields(Settings) if field.name in options
    }
    settings, notes = Settings(**chosen), []
    require_signal(recording)
    if isinstance(model, Survey):
        setup = model.setup
        given = describe({**options, **({} if band is None else {"band": band})})
        conflicts = [name for name, value in given.items() if setup_settings(setup).get(name) != value]
        if conflicts:
            raise InputError(
                f"{', '.join(conflicts)}: not a setting of locate, or not as this survey was prepared; "
                "prepare again to change it."
            )
        model.rows(recording)
    else:
        if band is None:
            band = choose_band(recording)
            notes.append(f"Chose the band {band[0]:g}-{band[1]:g} Hz from the data.")
        if "component" in options:
            recording = dataclasses.replace(recording, component=options.pop("component"))
        if settings.update_velocity:
            options.setdefault("layered", False)
        setup = make_setup(
            model,
            recording.receivers,
            band=checked_band(band, recording.dt),
            component=recording.component,
            **options,
        )
    settings.bounds(setup.model)
    if recording.duration < setup.span / 2:
        raise InputError(
            f"the recording lasts {recording.duration:g} s, and this band needs {setup.span / 2:.2g} s; "
            "check dt, or widen the band."
        )

    windows = plan_windows(recording, setup)
    store = None
    if checkpoint is not None and len(windows) > 1:
        from .._files.checkpoint import Checkpoint

        store = Checkpoint(
            Path(checkpoint), digest(fingerprint(setup), vars(settings), recording.dt, recording.heights)
        )
    with progress_bars(progress) as bars:
        survey = model if isinstance(model, Survey) else build_survey(setup, bars)
        lead = _strongest(recording, windows, survey) if settings.update_velocity else None
        outcomes: dict[int, Outcome] = {}
        for index in sorted(range(len(windows)), key=lambda index: index != lead):
            stage: Progress = bars if index == lead else silent
            problem = Problem(
                survey,
                windows[index].cut(recording),
                progress=stage,
                **{**chosen, "update_velocity": index == lead},
            )
            key = (
                digest(index, survey.model.velocity if lead is not None else None, problem.recording.traces)
                if store
                else ""
            )
            saved = store.load(key) if store else None
            if saved is None:
                bars("Events", len(outcomes), len(windows))
                state = run(problem, callback=callback)
                outcomes[index], survey = outcome(problem, state), state.survey
                if store:
                    store.save(
                        key, outcomes[index], survey.model.velocity if survey is not problem.survey else None
                    )
            else:
                outcomes[index], velocity = saved
                survey = (
                    survey
                    if velocity is None
                    else survey.with_model(survey.model.with_velocity(velocity), bars)
                )
    return assemble(
        recording, survey, settings, windows, [outcomes[index] for index in range(len(windows))], lead, notes
    )
