"""Closed-form answers in a uniform half-space, which share no code with the package."""

import numpy as np
from scipy.special import hankel2

import jaxmse

SPEED, DT, BAND = 2000.0, 0.004, (5, 35)
RECEIVERS = np.stack([np.linspace(15, 585, 24), np.full(24, 12.0)], axis=1)
POSITIONS = np.array([[203.0, 187.0], [391.0, 242.0]])
TIMES, AMPLITUDES = np.array([0.35, 0.9]), np.array([1.0, -0.6])


def uniform_model(**options):
    return jaxmse.VelocityModel(np.full((33, 61), SPEED), 10.0, **options)


def green(frequencies, source, receivers, free_surface=True):
    """u for laplace(u) + k^2 u = -delta, as (frequency, receiver)."""
    k = 2 * np.pi * np.reshape(frequencies, (-1, 1)) / SPEED
    mirrored = source * np.r_[np.ones(len(source) - 1), -1]
    total = 0
    for point, sign in [(source, 1), (mirrored, -1)][: 1 + free_surface]:
        r = np.linalg.norm(receivers - point, axis=1)
        total = total + sign * (
            -0.25j * hankel2(0, k * r) if len(source) == 2 else np.exp(-1j * k * r) / (4 * np.pi * r)
        )
    return total


def radiated(frequencies, source, receivers, tensor=None, vertical=False):
    """The field of a monopole or of a tensor, given as a matrix, on hydrophones or geophones."""
    steps = 0.05 * np.eye(len(source))
    if vertical:
        below, above = (radiated(frequencies, source, receivers + s * steps[-1], tensor) for s in (1, -1))
        return (below - above) / 0.1 / (2j * np.pi * np.reshape(frequencies, (-1, 1)))
    if tensor is None:
        return green(frequencies, source, receivers)
    return sum(
        tensor[i][j] * a * b * green(frequencies, source + a * steps[i] + b * steps[j], receivers) / 0.01
        for i, j in np.ndindex(len(source), len(source))
        for a in (1, -1)
        for b in (1, -1)
    )


def ricker(times, peak=18.0):
    square = (np.pi * peak * times) ** 2
    return (1 - 2 * square) * np.exp(-square)


def recording(
    positions=POSITIONS,
    times=TIMES,
    amplitudes=AMPLITUDES,
    *,
    receivers=RECEIVERS,
    duration=1.8,
    noise=0.0,
    seed=0,
    peak=18.0,
    **kind,
):
    """Ricker events, with white noise whose standard deviation is `noise` times the largest sample."""
    samples = round(duration / DT)
    frequencies = np.fft.rfftfreq(2 * samples, DT)[1:]
    spectra = np.zeros((samples + 1, len(receivers)), complex)
    for position, time, amplitude in zip(positions, times, amplitudes):
        wavelet = np.fft.rfft(amplitude * ricker(DT * np.arange(2 * samples) - time, peak))[1:, None]
        spectra[1:] += wavelet * radiated(frequencies, np.asarray(position, float), receivers, **kind)
    traces = np.fft.irfft(spectra, axis=0)[:samples].T
    traces += noise * (np.abs(traces).max() or 1) * np.random.default_rng(seed).standard_normal(traces.shape)
    return jaxmse.Recording(
        traces, DT, receivers, component="vertical" if kind.get("vertical") else "pressure"
    )


def relative(found, true):
    return float(np.linalg.norm(np.asarray(found) - true) / np.linalg.norm(true))


def distances(result, positions=POSITIONS):
    assert len(result.events) == len(positions)
    return np.linalg.norm(result.events.positions - positions, axis=1)


def tiny_operator(free_surface=True):
    velocity = np.random.default_rng(0).uniform(1800, 2600, (4, 5))
    return jaxmse.helmholtz(jaxmse.VelocityModel(velocity, 10.0, free_surface=free_surface), 30.0)


def dense(function, shape):
    size = int(np.prod(shape))
    return np.asarray(function(np.eye(size, dtype=complex).reshape(*shape, size))).reshape(-1, size)


def random_field(shape, seed=0):
    random = np.random.default_rng(seed)
    return random.standard_normal(shape) + 1j * random.standard_normal(shape)
