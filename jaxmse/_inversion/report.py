"""From a state to physical events and signatures."""

import math
from typing import NamedTuple

import numpy as np

from .._physics.points import term_factors
from .._types.events import Events
from .fit import envelope_peak, reach_taper
from .problem import Problem, State
from .uncertainty import covariances, default_correlation_length


class Report(NamedTuple):
    """Events in time order. Row j of `pulses` is w_j(t), centred on the sample nearest the event's time."""

    events: Events
    pulses: np.ndarray


def pulse_offsets(span: float, dt: float) -> np.ndarray:
    """The samples of a pulse, counted from its centre."""
    half = math.ceil(span / 2 / dt)
    return np.arange(-half, half + 1)


def report(problem: Problem, state: State) -> Report:
    """The state's events with their uncertainties and signatures, free of the inversion's weights."""
    survey, traces, settings, dt = state.survey, problem.traces, problem.settings, problem.recording.dt
    ndim, terms, residual = state.model.ndim, len(survey.setup.terms), problem.catalogue(state).residual
    length = settings.correlation_length or default_correlation_length(survey)
    offsets, count = pulse_offsets(traces.span, dt), len(state.fits)
    times, amplitudes, pulses = np.zeros(count), np.zeros(count), np.zeros((count, len(offsets)))
    tensors, spreads, tensor_spreads = (
        np.zeros((count, terms)),
        np.zeros((count, ndim, ndim)),
        np.zeros((count, terms, terms)),
    )
    for row, fit in enumerate(state.fits):
        spreads[row], tensor_spreads[row], variance = covariances(
            survey, traces, residual, fit, settings.velocity_uncertainty, length
        )
        # Frequencies that hold only noise are faded, or the weakest would dominate once weights are removed.
        power = np.abs(fit.signature) ** 2
        spectrum = (
            fit.signature * power / (power + variance + 1e-300) * survey.setup.term_scale / traces.whitening
        )
        times[row] = envelope_peak(traces, spectrum, fit.time, 0.1)
        peak = 2 * (spectrum @ traces.delays(times[row]).conj()) / traces.period
        # A tensor and its signature share one sign. The signature is made positive.
        sign = math.copysign(1, peak.real)
        flip = sign if terms > 1 else 1
        amplitudes[row], tensors[row] = flip * sign * abs(peak), flip * fit.tensor
        samples = (round(times[row] / dt) + offsets) * dt
        fade = np.minimum(4 * reach_taper((samples - times[row]) / traces.span, 0.5), 1)
        pulses[row] = flip * fade * 2 * (spectrum @ traces.delays(samples).conj()).real / traces.period
    factors = term_factors(ndim)
    found = Events(
        state.positions,
        times,
        amplitudes,
        tensors=tensors / factors if terms > 1 else None,
        covariances=spreads,
        tensor_covariances=tensor_spreads / np.outer(factors, factors) if terms > 1 else None,
        coherence=[fit.coherence for fit in state.fits],
        snr=[fit.snr for fit in state.fits],
    )
    order = np.argsort(times)
    return Report(found[order], pulses[order])
