"""Choosing a band from the data."""

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from .._types.errors import InputError
from .._types.recording import ACOUSTIC, Recording
from .noise import clipped
from .spikes import without_spikes

FRAME = 256
MOST_FRAMES = 10_000
# The band is where transient power is at least this share of its peak.
EDGE = 0.04
# The loudest moments of noise alone stand about this far above its mean.
CHANCE = 2.0
# A weaker signal is still used while it is this far above the noise, down to this share of its peak.
CLEAR, FAINTEST = 50.0, 1e-5
# An event's waves are taken to last for so many frames.
EVENT_FRAMES = 17
# An event dwarfs the rest if it has this many times the power of the middle one of the loudest few.
DWARFING, LOUDEST_EVENTS = 30.0, 7
# The power of the frequency with which noise falls in a cliff.
CLIFF = 14.0
# The greatest ratio of the ends of an elastic band.
WIDEST = 15
STRETCHES, MOST_SAMPLES, MOST_CHANNELS = 20, 2e7, 200


def _stretches(recording: Recording, frame: int) -> np.ndarray:
    """The whole of a short record, and of a long one stretches from all over it."""
    count, samples = recording.traces.shape
    size = max(int(MOST_SAMPLES / count / STRETCHES), 8 * frame) // frame * frame
    if samples <= STRETCHES * size:
        return np.asarray(recording.traces)
    return np.hstack(
        [
            recording.traces[:, first : first + size]
            for first in np.linspace(0, samples - size, STRETCHES).astype(int)
        ]
    )


def _loudest_moments(ratios: np.ndarray) -> np.ndarray:
    """The mean power over the noise of the loudest hundredth of some frames (frame, frequency).

    An event that dwarfs the next few is left out, or the band would be its own and not the record's.
    """
    levels = uniform_filter1d(ratios, 9, axis=1).max(axis=1)
    around = maximum_filter1d(levels, EVENT_FRAMES)
    peaks = np.sort(levels[(levels == around) & (levels > CLEAR)])[-LOUDEST_EVENTS:]
    if len(peaks):
        levels = levels * (around <= DWARFING * np.quantile(peaks, 0.5, method="lower"))
    return ratios[np.argsort(levels)[-max(round(len(levels) / 100), 2) :]].mean(axis=0)


def _elastic_band(recording: Recording, frame: int) -> tuple[float, float]:
    """P and S reach each channel at its own times, so each is judged by its own loudest moments."""
    frequencies, ratios, floors = fft.rfftfreq(frame, recording.dt), [], []
    traces = _stretches(recording, frame)
    for trace in without_spikes(traces[:: -(-len(traces) // MOST_CHANNELS)])[0]:
        blocks = np.lib.stride_tricks.sliding_window_view(trace.astype(float), frame)[:: frame // 2]
        # Clipping makes harmonics that the ground never had.
        cut_off = np.lib.stride_tricks.sliding_window_view(clipped(trace[None])[0], frame)[:: frame // 2]
        blocks = blocks[((blocks != 0).mean(axis=1) > 0.5) & ~cut_off.any(axis=1)]
        power = (
            np.abs(fft.rfft((blocks - blocks.mean(axis=1, keepdims=True)) * np.hanning(frame) ** 1.5)) ** 2
        )
        if len(power) > 3 and power.any():
            noise = np.quantile(power, 0.3, axis=0) / -np.log(0.7) + 1e-9 * power.mean()
            ratios.append(_loudest_moments(power / noise))
            floors.append(noise / noise.mean())
    if not ratios:
        raise InputError("the traces are empty or too short to choose a band from; give --band.")
    ratio, noise = (uniform_filter1d(np.median(part, axis=0), 3) for part in (ratios, floors))
    # Spikes and knocks raise every frequency alike.
    excess = (
        np.maximum(ratio - np.clip(1.3 * np.quantile(ratio, 0.25), CHANCE, 3 * CHANCE), 0)
        * (frequencies < 0.4 / recording.dt)
        * (noise > 1e-6 * noise.max())
    )
    excess[:2] = 0
    # With nothing above the noise, the band is that which the instruments pass.
    excess = (
        excess
        if excess.max() > 1
        else 1.0 * (frequencies > frequencies[1]) * (frequencies < 0.4 / recording.dt)
    )
    signal = excess * noise
    peak = int(np.argmax(signal * np.sqrt(excess)))
    faint = (signal < EDGE / 2 * signal[peak]) & ((excess < CLEAR) | (signal < FAINTEST * signal[peak]))
    # An anti-alias filter, which no physics here has, shows as a cliff in the noise.
    cliff = (np.gradient(np.log(noise)) * np.arange(len(noise)) < -CLIFF) & (noise < 0.1 * noise[peak])
    weak = np.flatnonzero(faint | cliff | (excess < min(EDGE * excess[peak], CHANCE)))
    high = min(frequencies[weak[weak > peak].min(initial=len(signal) - 1)], 0.4 / recording.dt)
    low = max(
        frequencies[weak[weak < peak].max(initial=0)]
        if peak > 2 and weak[weak < peak].max(initial=0) > 1
        else 0,
        high / WIDEST,
    )
    return float(f"{min(low, high / 2):.2g}"), float(f"{high:.2g}")


def choose_band(recording: Recording) -> tuple[float, float]:
    """The frequencies, in Hz, at which the loudest moments stand well above the quiet ones."""
    samples = recording.traces.shape[1]
    frame = min(FRAME, samples)
    if recording.component not in ACOUSTIC and frame >= 32:
        return _elastic_band(recording, min(FRAME // 2, samples // 4))
    firsts = np.arange(0, samples - frame + 1, max(frame // 2, 1))
    firsts = firsts[:: -(-len(firsts) // MOST_FRAMES)]
    rows = []
    for first in firsts:
        block = without_spikes(np.asarray(recording.traces[:, first : first + frame], dtype=float))[0]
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
    passed = fft.irfft(
        fft.rfft(traces) * ((frequencies >= band[0]) & (frequencies <= band[1])), traces.shape[1]
    )
    passed = (passed / np.maximum(np.abs(passed).max(axis=1, keepdims=True), 1e-37))[
        :, : traces.shape[1] // hop * hop
    ]
    power = (passed**2).reshape(len(traces), -1, hop).mean(axis=-1)
    usual = np.quantile(power, 0.3, axis=1, keepdims=True) + 1e-7
    levels = uniform_filter1d(np.log(np.maximum(power / usual, 1)).mean(axis=0), 5, mode="constant")
    return levels * (levels == maximum_filter1d(levels, 5))
