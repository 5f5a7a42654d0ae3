"""One event, fitted to the traces in a gate that follows its arrivals.

A gate is exactly one period long, so the few frequencies of the survey describe it without folding. That
fixes absolute time, keeps out the noise of the rest of the record, and separates events that repeat at one
place. These are small dense problems of changing number, so they run in NumPy and compile nothing.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from .._physics.rays import trace_rays
from .._types.pytree import Array
from .survey import Survey, inverse_root
from .traces import Traces, ramp

# Where the expected arrival stands in its gate, in spans from its start.
LEAD = 0.45
# How far from the origin time a signature may reach, in spans. A short reach keeps close events apart
# while their positions settle, and the long one then lets each have its whole signature.
SHORT, LONG = 0.13, 0.42
# Shares of the shortest wavelength: the step of numerical derivatives, the longest move in one iteration,
# and the move at which a position has settled.
PROBE, STRIDE, SETTLED = 2e-3, 0.5, 2e-3


class Fit(NamedTuple):
    """An event as the inversion holds it."""

    position: np.ndarray  # from the model's first node
    time: float
    tensor: np.ndarray  # unit coefficients of the source terms; [1] for a monopole
    signature: Array = None  # (frequency,), before the survey's term scale
    response: Array = None  # (frequency, receiver)
    first: Array = None  # (receiver,): the gate's first sample
    snr: float = 0.0
    coherence: float = 0.0

    @property
    def spectra(self) -> np.ndarray:
        """The weighted spectra that the event gives, as (frequency, receiver)."""
        return self.response * self.signature[:, None]

    def energy(self, traces: Traces) -> float:
        """The sum of squares of `predict`."""
        return traces.gate_energy(self.spectra)

    def predict(self, traces: Traces) -> np.ndarray:
        """The event's traces in its gate."""
        return traces.to_gate(self.spectra, self.first) * traces.live[traces.places(self.first)]


class Linearisation(NamedTuple):
    """A gate's least-squares problem about a fit, with the signature projected out."""

    response: np.ndarray
    signature: np.ndarray
    misfit: np.ndarray  # (frequency, receiver)
    variance: np.ndarray  # (frequency,): of the misfit
    gain: np.ndarray  # (parameter, frequency, receiver): Re(sum(gain * misfit)) is the Gauss-Newton step


class Scan(NamedTuple):
    """For each origin time: the matched power, that power over its level in noise, and the best tensor."""

    times: np.ndarray
    power: np.ndarray
    snr: np.ndarray
    tensors: np.ndarray


def traveltimes(survey: Survey, position: np.ndarray) -> np.ndarray:
    """Rough first arrivals at each receiver."""
    return trace_rays(survey.model, position, survey.setup.local_receivers)[1].sum(axis=1)


def open_gate(traces: Traces, arrivals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """First samples of the gate around arrival times, and weights that drop receivers not recording then."""
    first = np.round((arrivals - LEAD * traces.span - traces.start) / traces.interval).astype(int)
    first = np.clip(first, 0, traces.values.shape[1] - traces.gate)
    return first, traces.weights * (traces.live[traces.places(first)].mean(axis=1) > 0.5)


def scan(survey: Survey, traces: Traces, residual: np.ndarray, position: np.ndarray) -> Scan:
    """Match the residual against a pulse from one position, at every origin time."""
    response = survey.green.responses(position[None])[0] * traces.weights[:, None]
    response /= np.maximum(np.linalg.norm(response, axis=(1, 2), keepdims=True), 1e-300)
    basis = inverse_root(np.einsum("fra,frb->ab", response.conj(), response).real)
    first, _ = open_gate(traces, traveltimes(survey, position))
    pulses = np.zeros((len(basis), *residual.shape), dtype=np.complex64)
    pulses[:, *traces.places(first)] = traces.to_gate(np.moveaxis(response @ basis, -1, 0), first)
    length = fft.next_fast_len(residual.shape[1])
    spectra = fft.fft(residual.astype(np.complex64), length)
    matched = fft.ifft((spectra * fft.fft(pulses, length).conj()).sum(axis=1))
    lags = np.arange(length) + int(traces.start / traces.interval)
    matched = matched[:, lags % length]

    # Noise is measured on the output itself, which allows for its colour and its correlation in space.
    centre = np.clip(
        first[:, None] + round(LEAD * traces.span / traces.interval) + lags, 0, residual.shape[1] - 1
    )
    recording = np.take_along_axis(traces.live, centre, axis=1).mean(axis=0)
    usable = recording >= 0.5 * recording.max()
    white = np.sum(np.abs(pulses) ** 2) / len(basis) * traces.floor
    noise = np.maximum(np.median(np.abs(matched[:, usable]) ** 2, axis=1) / np.log(2), white)
    values, vectors = np.linalg.eigh(np.einsum("at,bt->tab", matched, matched.conj()).real)
    power = values[:, -1] * (recording >= 0.25 * recording.max())
    return Scan(lags * traces.interval, power, power / noise.mean(), vectors[..., -1] @ basis)


def linearise(
    survey: Survey,
    data: np.ndarray,
    weights: np.ndarray,
    position: np.ndarray,
    tensor: np.ndarray,
    window: np.ndarray,
) -> Linearisation:
    """The best signature for gated spectra, and the sensitivity of position and tensor to what is left.

    `window` is the `confinement` of the signature.
    """
    probe = PROBE * survey.setup.wavelength
    nearby = (
        survey.green.responses(position + probe * np.eye(len(position) + 1, len(position), -1))
        * weights[:, None]
    )
    response = nearby[0] @ tensor
    energy = np.maximum((np.abs(response) ** 2).sum(axis=1), 1e-300)
    # The window acts on the signature as the receivers hear it, so that weak frequencies cannot leak noise.
    strength = uniform_filter1d(np.sqrt(energy), 3, mode="nearest") + 1e-150
    signature = window @ ((response.conj() * data).sum(axis=1) / energy * strength) / strength
    misfit = data - response * signature[:, None]
    variance = uniform_filter1d((np.abs(misfit) ** 2).mean(axis=1), 3, mode="nearest")
    variance = np.maximum(variance, 1e-6 * np.mean(np.abs(data) ** 2) + 1e-300)

    # The tensor turns only at right angles to itself: its length belongs to the signature.
    turns = np.linalg.svd(tensor[None])[2][1:]
    slopes = np.concatenate(
        [(nearby[1:] - nearby[0]) @ tensor / PROBE, np.moveaxis(nearby[0] @ turns.T, -1, 0)]
    )
    slopes -= response * ((response.conj() * slopes).sum(axis=-1) / energy)[..., None]
    slopes *= signature[:, None]
    weighted = slopes.conj() / variance[:, None]
    normal = np.tensordot(weighted, slopes, ((1, 2), (1, 2))).real
    inverse = np.linalg.inv(normal + (1e-9 * np.trace(normal) + 1e-300) * np.eye(len(normal)))
    to_parameters = np.zeros((len(position) + len(tensor), len(normal)))
    to_parameters[: len(position), : len(position)] = survey.setup.wavelength * np.eye(len(position))
    to_parameters[len(position) :, len(position) :] = turns.T
    return Linearisation(
        response, signature, misfit, variance, np.tensordot(to_parameters @ inverse, weighted, 1)
    )


def envelope_peak(traces: Traces, spectrum: np.ndarray, near: float, reach: float) -> float:
    """The time within `reach` spans of `near` at which a spectrum's envelope is highest."""
    for width in reach, reach / 20:
        times = near + traces.span * np.linspace(-width, width, 41)
        near = float(times[np.abs(spectrum @ traces.delays(times).conj()).argmax()])
    return near


def reach_taper(offsets: np.ndarray, reach: float) -> np.ndarray:
    """One up to half of `reach`, falling to zero at `reach`."""
    return ramp(2 * (1 - np.abs(offsets) / reach))


def confinement(traces: Traces, time: float, reach: float) -> np.ndarray:
    """The matrix that tapers a spectrum away from a time, where it would soak up noise and other events."""
    offsets = np.linspace(-0.5, 0.5, 2 * traces.gate, endpoint=False)
    fourier = traces.delays(time + offsets * traces.period)
    return (
        fourier * reach_taper(offsets, reach * traces.span / traces.period) @ fourier.conj().T / len(offsets)
    )


def fit_event(
    survey: Survey, traces: Traces, residual: np.ndarray, guess: Fit, moves: int, reach: float
) -> Fit:
    """Fit an event to a residual that still holds it, with at most `moves` Gauss-Newton steps."""
    setup, position, time = survey.setup, guess.position, guess.time
    window = confinement(traces, time, reach)
    first, weights = open_gate(traces, time + traveltimes(survey, position))
    data = traces.to_spectra(residual[traces.places(first)], first) * (weights > 0)
    tensor = guess.tensor / np.linalg.norm(guess.tensor)
    linear = linearise(survey, data, weights, position, tensor, window)
    for _ in range(moves):
        step = np.tensordot(linear.gain, linear.misfit, 2).real
        move, turn = step[: len(position)], step[len(position) :]
        length = 1 / max(1, np.linalg.norm(move) / (STRIDE * setup.wavelength), 2 * np.linalg.norm(turn))
        for _ in range(3):
            moved, turned = np.clip(position + length * move, *setup.bounds), tensor + length * turn
            turned /= np.linalg.norm(turned)
            trial = linearise(survey, data, weights, moved, turned, window)
            if (
                np.sum((np.abs(trial.misfit) ** 2 - np.abs(linear.misfit) ** 2) / linear.variance[:, None])
                < 0
            ):
                break
            length /= 3
        else:
            break
        distance = np.linalg.norm(moved - position) / setup.wavelength
        position, tensor, linear = moved, turned, trial
        if distance < SETTLED:
            break
    strength = np.linalg.norm(linear.response, axis=1)
    time = envelope_peak(traces, linear.signature * strength, time, 0.06)
    return Fit(position, time, tensor, linear.signature, linear.response, first)
