"""What a record holds besides its events: noise, the wake of earlier arrivals, and tones."""

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d, median_filter, rank_filter, uniform_filter1d

from .._types.pytree import Array

# Power below this share of the strongest is rounding, not noise. For a wavefield on a grid, it is the second.
ROUNDING, GRID_ROUNDING = 1e-13, 1e-7
# The band's edges ring, before an arrival too: over so many tiles, with this share of its energy.
RINGING, RINGING_SHARE = 3.0, 0.15
# An event's own errors cover its ringing within so many tiles of a pulse. It is followed for so many.
PULSE_TILES, RINGING_TILES = 8, 200
# The quantile of power that stands for the noise, which holds while arrivals fill under 70% of the time.
QUANTILE = 0.3
# Tiles over which steady noise is averaged, and tiles of the recent past.
STEADY, RECENT = 400, 32
# A full wavefield rings on below this share of its peak power, in ways that no model of errors follows.
DYNAMIC_RANGE = 3e-4
# A spectral line this many times above its surroundings is a machine's.
TONE = 5.0


def background(power: np.ndarray, live: np.ndarray, rounding: float) -> np.ndarray:
    """The variance of each tile (channel, band, time) in the absence of any event.

    It is the steady noise or, where that is more, the level that the recent past has kept up: the wake of
    a distant earthquake, a passing vehicle, or more coda than an event accounts for.
    """
    floor = rounding * float(power.max(initial=0)) or 1.0
    unbias, used = -1 / np.log(1 - QUANTILE), np.broadcast_to(live[:, None], power.shape)
    level = np.full(power.shape, floor)
    for channel in np.flatnonzero(live.any(axis=1)):
        level[channel] += unbias * np.quantile(power[channel][:, live[channel]], QUANTILE, axis=1)[:, None]
    for _ in range(3):
        # The mean of an exponential variable below four times its mean is 0.925 of it.
        quiet = used & (power < 4 * level)
        total, count = (
            uniform_filter1d(part, STEADY, mode="constant") for part in (power * quiet, 1.0 * quiet)
        )
        level = np.maximum((np.maximum(total, 0) + 0.01 * level) / (0.925 * count + 0.01), floor)
    delayed = np.pad(power * used, ((0, 0), (0, 0), (RECENT // 2 + 2, 0)))
    recent = rank_filter(delayed.ravel(), int(QUANTILE * RECENT), RECENT).reshape(delayed.shape)
    # Halving keeps the scatter of so short an estimate under the steady level.
    return np.maximum(level, unbias / 2 * recent[..., : power.shape[-1]])


def near_loud(power: np.ndarray, reach: int) -> np.ndarray:
    """The least variance of the tiles within `reach` of loud ones, for each time."""
    return DYNAMIC_RANGE * np.median(maximum_filter1d(power.max(axis=1), 2 * reach + 1), axis=0)


def ringing(lags: Array) -> Array:
    """The share of an arrival's energy that the band's edges put in a tile, some tiles before or after it."""
    fading = 1 / (1 + (lags / RINGING) ** 2)
    return RINGING_SHARE / RINGING * fading * fading * fading


def beyond_pulses(power: np.ndarray) -> np.ndarray:
    """The power that rings on where no pulse is modelled. Beside a large event it passes the noise."""
    lags = np.arange(-RINGING_TILES, RINGING_TILES + 1)
    kernel = ringing(lags) * (np.abs(lags) > PULSE_TILES)
    length = fft.next_fast_len(power.shape[-1] + len(lags), real=True)
    spread = fft.irfft(fft.rfft(power, length) * fft.rfft(kernel, length), length)
    return spread[..., RINGING_TILES : RINGING_TILES + power.shape[-1]]


def _between_events(spectra: np.ndarray, bins_around: int) -> np.ndarray:
    """Spectra with their traces' loud moments turned down. An event's own peaks are no machine's lines."""
    traces = fft.ifft(spectra, fft.next_fast_len(spectra.shape[1]))
    power = uniform_filter1d(np.abs(traces) ** 2, max(spectra.shape[1] // bins_around, 1))
    most = TONE * np.quantile(power[:, ::4], 1 - QUANTILE, axis=1, keepdims=True)
    return fft.fft(traces * np.sqrt(most / np.maximum(power, most + 1e-300)))[:, : spectra.shape[1]]


def tone_filter(spectra: np.ndarray, bins_per_line: int, bins_around: int) -> np.ndarray:
    """A gain for each channel and frequency that turns narrow lines down to their surroundings.

    A line is far narrower than an arrival's spectrum, so arrivals pass nearly unchanged. What is common to
    most channels is left: events that repeat make such lines. So is a line with less energy than the events
    have there, since its notch would spread theirs over the whole record.
    """
    power, whole = (
        uniform_filter1d(np.abs(part) ** 2, bins_per_line, mode="nearest")
        for part in (_between_events(spectra, bins_around), spectra)
    )
    coarse = power[:, ::bins_per_line]
    around = median_filter(coarse, (1, bins_around // bins_per_line | 1), mode="reflect")
    excess = power / np.maximum(np.repeat(around, bins_per_line, axis=1)[:, : power.shape[1]], 1e-300)
    excess /= np.maximum(np.quantile(excess, QUANTILE, axis=0), 1)
    return np.where((excess > TONE) & (whole < 2 * power), 1 / np.maximum(excess, 1), 1)


def clipped(samples: Array) -> np.ndarray:
    """Samples at which a channel stays on its largest or smallest value, where it does so repeatedly."""
    flat = np.zeros(samples.shape, bool)
    for extreme in samples.max(axis=1, keepdims=True), samples.min(axis=1, keepdims=True):
        held = (samples == extreme) & (samples != 0)
        held[:, 1:] &= held[:, :-1]
        flat |= held & (held.sum(axis=1, keepdims=True) >= 3)
    return maximum_filter1d(flat, 3)


def without_offset(samples: np.ndarray) -> np.ndarray:
    """Traces less the mean of what they recorded. Gaps stay zero."""
    recorded = samples != 0
    counts = np.maximum(recorded.sum(axis=1, keepdims=True), 1)
    return samples - recorded * samples.sum(axis=1, keepdims=True) / counts


def without_common_noise(samples: Array) -> Array:
    """Traces less the noise that they all share. A median, unlike a mean, ignores arrivals on a few of
    them.
    """
    recorded = samples != 0
    working = samples[recorded.any(axis=1)]
    return (
        samples - recorded * np.median(working - np.median(working, axis=1, keepdims=True), axis=0)
        if len(working)
        else samples
    )
