"""Choosing a band from the data."""

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from .._types.errors import InputError
from .._types.recording import Recording

FRAME = 256
MOST_FRAMES = 10_000
# The band is where transient power is at least this share of its peak.
EDGE = 0.04


def choose_band(recording: Recording) -> tuple[float, float]:
    """The frequencies, in Hz, at which the loudest moments stand well above the quiet ones."""
    samples = recording.traces.shape[1]
    frame = min(FRAME, samples)
    firsts = np.arange(0, samples - frame + 1, max(frame // 2, 1))
    firsts = firsts[:: -(-len(firsts) // MOST_FRAMES)]
    rows = []
    for first in firsts:
        block = np.asarray(recording.traces[:, first : first + frame], dtype=float)
        spectra = np.abs(np.fft.rfft((block - block.mean(axis=1, keepdims=True)) * np.hanning(frame))) ** 2
        # The median over receivers ignores a loud channel. Dead ones are left out of it.
        if spectra.any():
            rows.append(np.median(spectra[spectra.any(axis=1)], axis=0))
    if not rows or frame < 32:
        raise InputError("the traces are empty or too short to choose a band from; give --band.")
    power = np.array(rows)
    frequencies, noise = np.fft.rfftfreq(frame, recording.dt), np.quantile(power, 0.3, axis=0)
    signal = np.convolve(np.maximum(power.max(axis=0) - 3 * noise, 0), [0.25, 0.5, 0.25], "same")
    signal = signal if signal[2:].any() else power.mean(axis=0)
    signal[:2] = 0
    peak, weak = int(signal.argmax()), np.flatnonzero(signal < EDGE * signal.max())
    low, high = weak[weak < peak].max(initial=1), weak[weak > peak].min(initial=len(signal) - 1)
    high = min(frequencies[high], 0.4 / recording.dt)
    return float(f"{min(frequencies[low], high / 2):.2g}"), float(f"{high:.2g}")


def loudness(recording: Recording, band: tuple[float, float], hop: int) -> np.ndarray:
    """For each `hop` samples, how far most channels stand above their usual power in a band, around then."""
    traces = np.asarray(recording.traces, np.float32)
    frequencies = fft.rfftfreq(traces.shape[1], recording.dt)
    passed = fft.irfft(fft.rfft(traces) * ((frequencies >= band[0]) & (frequencies <= band[1])), traces.shape[1])
    passed = (passed / np.maximum(np.abs(passed).max(axis=1, keepdims=True), 1e-37))[:, : traces.shape[1] // hop * hop]
    power = (passed**2).reshape(len(traces), -1, hop).mean(axis=-1)
    usual = np.quantile(power, 0.3, axis=1, keepdims=True) + 1e-7
    levels = uniform_filter1d(np.log(np.maximum(power / usual, 1)).mean(axis=0), 5, mode="constant")
    return levels * (levels == maximum_filter1d(levels, 5))
