"""From a state to physical events and signatures."""

import math
from typing import Any

import numpy as np

from .._catalogue.scene import Fit, Scene
from .._catalogue.uncertainty import PATTERN_ERROR, Spread, spread_of
from .._signal.tiling import ramp
from .._types.events import Events, term_factors
from .._types.findings import Outcome
from .problem import Problem, State


def source_spectrum(scene: Scene, fit: Fit) -> np.ndarray:
    """An event's signature within the band, about its own time and free of the inversion's weights."""
    return scene.spectrum(fit) * scene.medium.term_scale / scene.traces.whitening


def envelope_peak(scene: Scene, spectrum: np.ndarray) -> float:
    """The time near zero at which a spectrum's envelope is highest."""
    near = 0.0
    for width in 0.15 * scene.length / 20.0 ** np.arange(3):
        times = near + np.linspace(-width, width, 41)
        near = float(times[np.abs(scene.traces.tiling.delays(times).conj() @ spectrum).argmax()])
    return near


def _source(scene: Scene, fit: Fit, own: np.ndarray, dt: float) -> tuple[dict[str, Any], np.ndarray]:
    """An event's time, size and mechanism as fields of `Events`, and its pulse."""
    form, tiling, spectrum = scene.form, scene.traces.tiling, source_spectrum(scene, fit)
    tensor, part, flip = scene.tensor(fit), form.slices["tensor"], 1.0
    if form.pulses:
        lag = envelope_peak(scene, spectrum)
        peak = 2 * (tiling.delays(lag).conj() @ spectrum) / tiling.period
        # A tensor and its signature share one sign. The signature is made positive.
        sign = math.copysign(1, peak.real)
        flip = sign if form.terms > 1 else 1.0
        fields = {"times": fit.time + lag, "amplitudes": flip * sign * abs(peak)}
        spectrum = spectrum * flip * (tensor[0] if form.terms == 1 else 1)
        fields["amplitudes"] *= tensor[0] if form.terms == 1 else 1
    else:
        moment, corner = fit.size * scene.medium.term_scale / 2**0.5, form.slices["corner"].start
        frequency = np.exp(fit.unknowns[corner]) / (2 * np.pi * tiling.interval)
        # The stations' mean gain is known only from its prior.
        variance = tensor @ own[part, part] @ tensor + scene.calibration.spreads[-1] ** 2 / len(
            scene.calibration.gains
        )
        fields = {"times": fit.time, "amplitudes": moment, "magnitudes": (np.log10(moment) - 9.1) / 1.5}
        fields |= {"magnitude_sigmas": np.sqrt(variance + PATTERN_ERROR**2) / np.log(10) / 1.5}
        fields |= {"corner_frequencies": frequency, "corner_sigmas": frequency * np.sqrt(own[corner, corner])}
        spectrum = spectrum / 2**0.5
    if form.terms > 1:
        across, factors = np.eye(form.terms) - np.outer(tensor, tensor), term_factors(form.ndim)
        energy = scene.waves(fit)[0].energy.sum(axis=(0, 1, 2), dtype=float)
        blind = np.linalg.inv(energy / (tensor @ energy @ tensor) + PATTERN_ERROR**2 * np.eye(form.terms))
        covariance = across @ (own[part, part] + PATTERN_ERROR**2 * blind) @ across
        fields |= {
            "tensors": flip * tensor / factors,
            "tensor_covariances": covariance / np.outer(factors, factors),
        }
    half = math.ceil(scene.length / 2 / dt)
    samples = (round(fields["times"] / dt) + np.arange(-half, half + 1)) * dt
    fade = np.minimum(4 * ramp(2 - 4 * np.abs(samples - fields["times"]) / scene.length), 1)
    return fields, fade * 2 * (tiling.delays(samples - fit.time).conj() @ spectrum).real / tiling.period


def _place(scene: Scene, fit: Fit, spread: Spread) -> dict[str, Any]:
    medium, move = scene.medium, scene.form.slices["move"]
    covariance = (
        medium.wavelength**2 * spread.own[move, move] + spread.shared @ spread.shared.T + spread.ambiguous
    )
    return {
        "positions": fit.position + medium.origin,
        "covariances": covariance,
        "coherence": fit.coherence,
        "snr": fit.snr,
        "shots": fit.shot,
        "ambiguity": spread.ambiguous.any() * (1 + medium.in_line),
        "alternatives": spread.alternative + medium.origin,
    }


def typical_errors(scene: Scene) -> np.ndarray:
    """For each phase: the scatter of arrivals in s, their incoherent share, the coda's share, its decay
    in s.
    """
    parts, interval = (
        scene.form.split(scene.guess(scene.medium.bounds[0], 0.0).unknowns),
        scene.traces.tiling.interval,
    )
    share = 1 / (1 + np.exp(-parts["share"]))
    return np.array(
        [interval * np.exp(parts["scatter"]), share, np.exp(parts["coda"]), interval * np.exp(parts["decay"])]
    )


def outcome(problem: Problem, state: State) -> Outcome:
    """The state's events with their uncertainties and signatures."""
    catalogue, settings, dt = problem.catalogue(state), problem.settings, problem.recording.dt
    scene, rows, pulses, shared = catalogue.scene, [], [], []
    ndim = scene.form.ndim
    # A blank event gives every column its shape, also where there are no others.
    blank = scene.guess(state.survey.bounds.mean(axis=0), 0.0)
    for fit in blank, *state.fits:
        if fit is blank:
            spread = Spread(np.eye(scene.form.own), np.zeros((ndim, 0)), np.zeros((ndim, ndim)), fit.position)
        else:
            spread = spread_of(catalogue, fit, settings.velocity_uncertainty, settings.correlation_length)
            shared.append(spread.shared)
        fields, pulse = _source(scene, fit, spread.own, dt)
        rows.append(fields | _place(scene, fit, spread))
        pulses.append(pulse)
    events = Events(**{name: np.array([row[name] for row in rows], float)[1:] for name in rows[0]})
    order, nodes, weights = np.argsort(events.times), np.flatnonzero(state.brightness), problem.traces.weights
    scale = weights.max() or 1.0
    return Outcome(
        events[order],
        np.array(pulses)[1:][order],
        nodes,
        state.brightness[nodes] / scale,
        weights / scale,
        state.history,
        state.status,
        np.array(shared, np.float32)[order] if shared else None,
        sum(fit.remainder is not None for fit in state.fits),
        typical_errors(scene),
    )
