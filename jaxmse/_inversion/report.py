"""From a state to physical events and signatures."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .._calibration.clocks import clock_errors
from .._likelihood.arrivals import Located, OnsetModel
from .._likelihood.catalogue import Catalogue
from .._likelihood.first_motions import mechanism
from .._likelihood.forward import ForwardModel
from .._likelihood.signatures import at_peak
from .._likelihood.unknowns import PATTERN_ERROR, Fit
from .._search.distant import PlaneWave
from .._signal.tiling import ramp
from .._types.events import COHERENT, TERMS, Events, term_factors
from .._types.findings import Outcome
from .._types.iterate import Iterate
from .problem import Problem, State
from .timing import onsets_of
from .uncertainty import Spread, spread_by_onsets, spread_of

# First motions settle a mechanism if its tensor's mean squared error is under this: about 30 degrees.
SETTLED = 0.25


def _tensor_fields(tensor: np.ndarray, covariance: np.ndarray) -> dict[str, Any]:
    factors = term_factors(2 if len(tensor) == len(TERMS[2]) else 3)
    return {"tensors": tensor / factors, "tensor_covariances": covariance / np.outer(factors, factors)}


def _mechanism(forward: ForwardModel, fit: Fit, own: np.ndarray, sign: float) -> dict[str, Any]:
    """A source's unit tensor and its covariance as fields of `Events`, if it has more than one term."""
    unknowns, tensor = forward.unknowns, forward.tensor(fit)
    if len(tensor) == 1:
        return {}
    part, identity = unknowns.slices["tensor"], np.eye(len(tensor))
    # The pattern's error is magnified in the terms that the array hardly hears.
    energy = forward.waves(fit)[0].energy.sum(axis=(0, 1, 2), dtype=float)
    magnified = np.linalg.inv(energy / (tensor @ energy @ tensor) + PATTERN_ERROR**2 * identity)
    across = identity - np.outer(tensor, tensor)
    return _tensor_fields(sign * tensor, across @ (own[part, part] + PATTERN_ERROR**2 * magnified) @ across)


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
        spectrum = (
            np.asarray(iterate.signatures)[:, row]
            * tiling.taper(tiling.frequencies)
            / forward.traces.whitening
        )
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


def _arrivals(model: OnsetModel, fit: Fit, found: Located, tensor: np.ndarray) -> dict[str, Any]:
    """An event's measured onsets as fields of `Events`, and all else that they and not J must tell."""
    picked = np.where(found.picks >= 0, 1, np.nan)
    fields = {
        "times": found.time,
        "onset_residuals": picked * found.residuals,
        "onset_sigmas": picked * found.sigmas,
    }
    best, moment = mechanism(model, found)
    # A ringing pulse also matches the opposite mechanism, half a period away. First motions do not.
    reversed_ = fit.coherence < 0.5 and best @ tensor < -0.5 and np.trace(moment) < SETTLED
    if fit.located is None and fit.coherence > COHERENT and not reversed_:
        return fields
    return fields | _tensor_fields(best, moment)


def _row(
    problem: Problem, catalogue: Catalogue, fit: Fit, spread: Spread, iterate: Iterate | None
) -> tuple[dict[str, Any], np.ndarray]:
    """An event's fields of `Events`, as J has them, and its pulse."""
    forward, medium = catalogue.forward, catalogue.forward.medium
    fields, pulse = _source(forward, fit, spread.own, problem.recording.dt, iterate)
    traveltimes = (
        medium.traveltimes(fit.position[None])[0] + medium.statics(problem.recording) + forward.delays
    )
    return fields | _place(forward, fit, spread) | {
        "traveltimes": traveltimes[:, medium.layout.firsts]
    }, pulse


def _blank_row(problem: Problem, catalogue: Catalogue) -> tuple[dict[str, Any], np.ndarray]:
    """A row that gives every column its shape, also where there are no others."""
    forward, ndim = catalogue.forward, catalogue.forward.unknowns.ndim
    fit = forward.guess(forward.medium.bounds.mean(axis=0), 0.0)
    spread = Spread(np.eye(forward.unknowns.own), np.zeros((ndim, 0)), np.zeros((ndim, ndim)), fit.position)
    fields, pulse = _row(problem, catalogue, fit, spread, None)
    if forward.medium.upward is not None:
        fields |= dict.fromkeys(("onset_residuals", "onset_sigmas"), fields["traveltimes"])
    return fields, pulse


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
    catalogue = problem.catalogue(state)
    errors = problem.settings.velocity_uncertainty, problem.settings.correlation_length
    forward, described, shared = catalogue.forward, [_blank_row(problem, catalogue)], []
    timed = bool(state.fits) and state.survey.upward is not None
    model, onsets = (problem.onset_model(state), onsets_of(problem, state)) if timed else (None, [])
    for row, fit in enumerate(state.fits):
        if model is None or fit.located is None:
            spread = spread_of(catalogue, fit, *errors)
        else:
            spread = spread_by_onsets(catalogue, model, fit, *errors)
        fields, pulse = _row(problem, catalogue, fit, spread, state.iterate)
        described.append(
            (
                fields if model is None else fields | _arrivals(model, fit, onsets[row], forward.tensor(fit)),
                pulse,
            )
        )
        shared.append(spread.shared)
    rows, pulses = zip(*described)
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
        np.reshape(state.distant, (-1, len(PlaneWave._fields))),
        state.by_onsets,
    )
