"""`locate` for the waves that Algorithm 1 alone knows: P-SV in 2-D, and those of a user's operator.

It also runs Algorithm 1 on a user's physics. The search's score takes no part, so the catalogue is made from
the last state.
"""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .._admm.errors import errors_of
from .._admm.loop import outer_loop
from .._admm.origins import Origin, origin_of
from .._admm.state import start
from .._files.fingerprint import describe, setup_settings
from .._inversion.alone import brightness_of
from .._inversion.settings import Settings, completed
from .._physics.acoustic.rays import trace_rays
from .._physics.layout import Layout
from .._physics.protocol import Medium, Physics
from .._signal.band import choose_band
from .._types.errors import ConvergenceWarning, InputError
from .._types.events import Events, term_factors
from .._types.findings import Record
from .._types.iterate import P_SLOWNESS, S_SLOWNESS, Iterate
from .._types.model import VelocityModel
from .._types.progress import Progress
from .._types.recording import Recording
from .health import channel_notes, health_of
from .inputs import require_signal
from .media import described
from .notes import printed_notes
from .preparing import on_mean_ground
from .result import Result
from .systems import Posed, posed

ERRORS_NOTE = "The stated errors are those of noise alone. A wrong velocity adds to them."
RELIEF_NOTE = "The stations' elevations differ, and these waves are computed under flat ground."


def needs_operator(recording: Recording, model: Any, options: dict[str, Any]) -> bool:
    """Whether a call of `locate` is one for this file."""
    is_plane = recording.component == "all" and recording.receivers.shape[1] == 2
    if options.get("operator") is not None or (is_plane and options.get("component", "all") == "all"):
        return True
    return options.get("algorithm") == "admm" and isinstance(model, Physics) and not isinstance(model, Medium)


def _channel_weights(recording: Recording) -> np.ndarray:
    """Zero for a dead channel. A loud one is turned down to the typical level."""
    levels = np.std(recording.traces[:], axis=1, dtype=float)
    typical = np.median(levels[levels > 0])
    return (levels > 0) * typical / np.maximum(levels, typical)


def _model_of(case: Posed, state: Iterate) -> VelocityModel:
    speeds = {
        field: np.asarray(state.unknown(name), float) ** -0.5
        for field, name in (("velocity", P_SLOWNESS), ("vs", S_SLOWNESS))
        if name in state.unknowns and not np.array_equal(state.model, case.system.start)
    }
    return dataclasses.replace(case.model, **speeds) if speeds else case.model


def _arrivals(case: Posed, model: VelocityModel, position: np.ndarray) -> np.ndarray:
    """Rough traveltimes (phase, channel)."""
    if isinstance(case.shape, Medium):
        return case.shape.traveltimes(position[None])[0]
    speeds = [model.velocity, model.vs] if case.operator and case.operator.solid else [model.velocity]
    paths = (trace_rays(model.with_velocity(speed), position, case.shape.local_receivers) for speed in speeds)
    return np.array([times.sum(axis=1) for _, times in paths])


def _catalogue(
    case: Posed, state: Iterate, recording: Recording, weights: np.ndarray
) -> tuple[Events, np.ndarray]:
    """The state's events in time order, and their pulses."""
    system, model, errors = case.system, _model_of(case, state), errors_of(case.system, state)
    traces = recording.traces[:] * weights[:, None]
    spans = [(0, recording.duration)] if system.spans is None else system.spans
    unit = case.shape.term_scale if case.operator is None else case.operator.source_unit
    origins: list[Origin] = []
    for row, (position, window) in enumerate(zip(state.positions, state.windows)):
        waves = unit * state.signatures[:, row].astype(complex), state.responses[..., row] / unit
        arrivals = _arrivals(case, model, position)
        span = float(spans[window][0]), float(spans[window][1])
        origins.append(
            origin_of(system.frequencies, *waves, arrivals, np.asarray(traces), recording.dt, span)
        )
    amplitudes = np.array([origin.amplitude for origin in origins])
    width = 2 * math.ceil(system.period / 2 / recording.dt) + 1
    pulses, mechanisms = np.array([origin.pulse for origin in origins] or np.zeros((0, width))), {}
    if system.terms > 1:
        # A tensor carries the sign, as it does for any elastic run.
        signs, factors = np.sign(amplitudes)[:, None], term_factors(system.grid.ndim)
        amplitudes, pulses = np.abs(amplitudes), signs * pulses
        covariances = errors.tensor / np.outer(factors, factors)
        mechanisms = {"tensors": signs * state.tensors / factors, "tensor_covariances": covariances}
    events = Events(
        np.add(state.positions, system.grid.origin),
        np.array([origin.time for origin in origins]),
        amplitudes,
        covariances=errors.position,
        coherence=errors.coherence,
        snr=errors.snr,
        **mechanisms,
    )
    # A cut through an event's arrivals leaves it in two windows. The stronger part stands for it.
    is_near = np.linalg.norm(events.positions[:, None] - events.positions, axis=-1) < system.wavelength
    is_near &= np.abs(events.times[:, None] - events.times) < 1 / system.bandwidth
    is_part = is_near & (state.windows[:, None] != state.windows) & (events.snr[:, None] < events.snr)
    order = [row for row in np.argsort(events.times) if not is_part[row].any()]
    return events[np.array(order, int)], pulses[order]


def _run(
    case: Posed, settings: Settings, callback: Callable[[Any], None] | None, progress: Progress
) -> tuple[Iterate, tuple[Record, ...], str]:
    """The last state, the history and the status."""
    history: list[Record] = []
    progress("Algorithm 1", 0, settings.max_iterations)
    turns, status = outer_loop(case.system, start(case.system, settings), settings), "running"
    while status == "running":
        state, status, _ = next(turns)
        if not np.isfinite(state.misfit):
            raise FloatingPointError("Algorithm 1 gave values that are not finite; test the regularizers.")
        if status == "running":
            # The next G needs the memory of this one.
            state = dataclasses.replace(state, green=None)
        change = np.sqrt(np.mean((_model_of(case, state).velocity / case.model.velocity - 1) ** 2))
        history.append(Record(len(history) + 1, int(state.count), float(state.misfit), float(change)))
        progress(f"Algorithm 1: {state.count} events", len(history), settings.max_iterations)
        if callback is not None:
            callback(dataclasses.replace(state, green=None))
    if not state.converged:
        message = "a solve of Algorithm 1 did not converge; raise wave_penalty_ratio or model_damping."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return state, tuple(history), status


def locate_by_operator(
    recording: Recording,
    model: Any,
    band: Any,
    options: dict[str, Any],
    callback: Callable[[Any], None] | None,
    progress: Progress,
) -> Result:
    """`locate`, where `needs_operator` says so. The `options` are those of `Settings` and of `admm.pose`."""
    names = {field.name for field in dataclasses.fields(Settings)}
    chosen = {"algorithm": "admm"} | {name: value for name, value in options.items() if name in names}
    others = {name: options[name] for name in options.keys() - names}
    settings = Settings(**completed(chosen, True))
    if settings.algorithm != "admm" or "frequencies" in others:
        raise InputError(
            "a catalogue of these waves needs Algorithm 1 and a band; leave out algorithm and frequencies."
        )
    require_signal(recording)
    recording = on_mean_ground(recording.as_component(others.pop("component", recording.component)))
    weights, notes = _channel_weights(recording), list(recording.notes)
    if band is None and not isinstance(model, Physics):
        band = choose_band(recording)
        notes.append(f"Chose the band {band[0]:g}-{band[1]:g} Hz from the data.")
    case = posed(model, recording, weights, band=band, cut=settings.cut, coarsen=True, **others)
    system, is_physics = case.system, isinstance(case.shape, Medium)
    if settings.update_velocity:
        system.require_operator("update_velocity")
        settings.bounds(case.model)
    state, history, status = _run(case, settings, callback, progress)
    events, pulses = _catalogue(case, state, recording, weights)
    health = health_of(np.array(recording.names), weights[None], {})
    notes += [
        *channel_notes(health),
        *printed_notes(settings, system.period),
        ERRORS_NOTE,
    ]
    if not is_physics and np.ptp(recording.heights) > system.wavelength / 10:
        notes.append(RELIEF_NOTE)
    final, firsts = _model_of(case, state), Layout.of_recording(recording).firsts
    image, lattice = brightness_of(state, system.lattice.size), system.lattice
    physics = described(case.shape) if is_physics else setup_settings(case.shape) | {"physics": "operator"}
    return Result(
        events=events,
        pulses=pulses,
        model=final,
        model_change=final.velocity / case.model.velocity - 1 if settings.update_velocity else None,
        image=(image / (image.max() or 1)).reshape(lattice.shape),
        image_grid=dataclasses.replace(lattice, origin=tuple(np.add(lattice.origin, final.origin).tolist())),
        history=history,
        status=status,
        notes=tuple(notes),
        settings=physics | describe(vars(settings)) | {"component": recording.component},
        receivers=np.asarray(recording.receivers),
        station_health=health,
        station_names=tuple(recording.names[row] for row in firsts),
        station_places=recording.receivers[firsts],
        dt=recording.dt,
        samples=recording.traces.shape[1],
        start=recording.start,
        frame=recording.frame,
    )
