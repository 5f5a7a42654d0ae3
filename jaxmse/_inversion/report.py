"""From a state to physical events and signatures."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._admm.state import Iterate
from .._calibration.clocks import clock_errors
from .._likelihood.forward import ForwardModel
from .._likelihood.signatures import at_peak
from .._likelihood.unknowns import PATTERN_ERROR, Fit
from .._signal.tiling import ramp
from .._types.events import Events, term_factors
from .._types.findings import Outcome
from .problem import Problem, State
from .uncertainty import Spread, spread_of


def _mechanism(forward: ForwardModel, fit: Fit, own: np.ndarray, sign: float) -> dict[str, Any]:
    """A source's unit tensor and its covariance as fields of `Events`, if it has more than one term."""
    unknowns, tensor = forward.unknowns, forward.tensor(fit)
    if len(tensor) == 1:
        return {}
    part, identity, factors = unknowns.slices["tensor"], np.eye(len(tensor)), term_factors(unknowns.ndim)
    # The pattern's error is magnified in the terms that the array hardly hears.
    energy = forward.waves(fit)[0].energy.sum(axis=(0, 1, 2), dtype=float)
    magnified = np.linalg.inv(energy / (tensor @ energy @ tensor) + PATTERN_ERROR**2 * identity)
    across = identity - np.outer(tensor, tensor)
    covariance = across @ (own[part, part] + PATTERN_ERROR**2 * magnified) @ across
    return {"tensors": sign * tensor / factors, "tensor_covariances": covariance / np.outer(factors, factors)}


def _source(
    forward: ForwardModel, fit: Fit, own: np.ndarray, dt: float, iterate: Iterate | None
) -> tuple[dict[str, Any], np.ndarray]:
    """An event's time, size and mechanism as fields of `Events`, and its pulse.

    Where Algorithm 1 ran alone, its `iterate` has the signature.
    """
    tiling, half = forward.traces.tiling, math.ceil(forward.length / 2 / dt)
    fields, spectrum, sign = forward.source.measured(forward, fit, own)
    if iterate is not None:
        row = np.linalg.norm(iterate.positions - fit.position, axis=1).argmin()
        spectrum = np.asarray(iterate.signatures)[:, row] * tiling.taper(tiling.frequencies)
        spectrum = spectrum * tiling.delays(-fit.time)
        fields = at_peak(forward, fit.time, spectrum)
    samples = (round(fields["times"] / dt) + np.arange(-half, half + 1)) * dt
    pulse = 2 * (tiling.delays(samples - fit.time).conj() @ spectrum).real / tiling.period
    to_the_end = 1 - 2 * np.abs(samples - fields["times"]) / forward.length
    return fields | _mechanism(forward, fit, own, sign), np.minimum(4 * ramp(2 * to_the_end), 1) * pulse


def _place(forward: ForwardModel, fit: Fit, spread: Spread) -> dict[str, Any]:
    medium, move = forward.medium, forward.unknowns.slices["move"]
    covariance = (
        medium.wavelength**2 * spread.own[move, move] + spread.shared @ spread.shared.T + spread.ambiguous
    )
    return {
        "positions": fit.position + medium.origin,
        "covariances": covariance,
        "coherence": fit.coherence,
        "snr": fit.snr,
        "probability": fit.probability,
        "shots": fit.shot,
        "ambiguity": spread.ambiguous.any() * (1 + medium.in_line),
        "alternatives": spread.alternative + medium.origin,
    }


def typical_errors(forward: ForwardModel) -> np.ndarray:
    """For each phase: the scatter of arrivals in s, their incoherent share, the coda's share, its decay
    in s.
    """
    parts, interval = forward.typical, forward.traces.tiling.interval
    share = 1 / (1 + np.exp(-parts["share"]))
    return np.array(
        [interval * np.exp(parts["scatter"]), share, np.exp(parts["coda"]), interval * np.exp(parts["decay"])]
    )


def outcome(problem: Problem, state: State) -> Outcome:
    """The state's events with their uncertainties and signatures."""
    catalogue, settings, dt = problem.catalogue(state), problem.settings, problem.recording.dt
    forward, rows, pulses, shared = catalogue.forward, [], [], []
    ndim = forward.unknowns.ndim
    # A blank event gives every column its shape, also where there are no others.
    blank = forward.guess(state.survey.bounds.mean(axis=0), 0.0)
    for fit in blank, *state.fits:
        if fit is blank:
            spread = Spread(
                np.eye(forward.unknowns.own), np.zeros((ndim, 0)), np.zeros((ndim, ndim)), fit.position
            )
        else:
            spread = spread_of(catalogue, fit, settings.velocity_uncertainty, settings.correlation_length)
            shared.append(spread.shared)
        fields, pulse = _source(forward, fit, spread.own, dt, None if fit is blank else state.iterate)
        rows.append(fields | _place(forward, fit, spread))
        pulses.append(pulse)
    events = Events(**{name: np.array([row[name] for row in rows], float)[1:] for name in rows[0]})
    if state.iterate is not None:
        # Nothing has weighed these rows against noise or echoes.
        events = replace(events, probability=None)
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
        typical_errors(forward),
        clock_errors(catalogue),
    )
