"""What the field adds to simulated traces: delays, coda, uneven noise and knocks."""

import numpy as np
from scipy.signal import fftconvolve


def _in_band(traces, dt, band):
    frequencies = np.fft.rfftfreq(traces.shape[-1], dt)
    passed = (frequencies > band[0] / 2) & (frequencies < 1.3 * band[1])
    return np.fft.irfft(np.fft.rfft(traces) * passed, traces.shape[-1])


def delayed(traces, dt, delays):
    frequencies = np.fft.rfftfreq(traces.shape[-1], dt)
    return np.fft.irfft(np.fft.rfft(traces) * np.exp(-2j * np.pi * frequencies * delays), traces.shape[-1])


def with_coda(traces, energy, band, dt, random):
    """Each trace with a scattered tail of its own, which holds a share of its energy."""
    lags = dt * np.arange(round(30 / band[1] / dt))
    tails = random.normal(size=(*traces.shape[:-1], len(lags))) * np.exp(-lags * band[1] / 8)
    tails *= lags > 1 / band[1]
    tails *= np.sqrt(energy / (tails**2).sum(axis=-1, keepdims=True))
    return traces + fftconvolve(traces, tails, axes=-1)[..., : traces.shape[-1]]


def in_the_field(traces, family, level, band, dt, random):
    """Traces (station, channel, sample) with delays, uneven noise of about `level`, and knocks."""
    stations, samples = len(traces), traces.shape[-1]
    traces = delayed(traces, dt, random.normal(0, random.uniform(*family.delay), (stations, 1, 1)))
    noise = _in_band(random.normal(size=traces.shape), dt, band)
    noise *= np.exp(random.normal(0, 0.3, (stations, 1, 1))) / noise.std()
    for _ in range(family.knocks):
        lags = dt * (np.arange(samples) - random.uniform(0, samples))
        ringing = np.sin(2 * np.pi * random.uniform(*band) * lags) * np.exp(-np.abs(lags) * band[1] / 3)
        strengths = 10 ** random.uniform(0.7, 2) * random.normal(size=(traces.shape[1], 1))
        noise[random.integers(stations)] += strengths * ringing * (lags > 0)
    return (traces + level * noise).reshape(-1, samples)
