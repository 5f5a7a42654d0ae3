"""Cutting a record at its quiet moments, and the spectra of the pieces."""

from itertools import pairwise

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from .._types.pytree import Array
from .noise import QUANTILE
from .tiling import ramp

# A piece is cut again if it is longer than the first of these many events, and a moment is quiet. Beyond the
# second, it is cut at its quietest moment whatever that costs, since more events would only be confused.
USUAL_LENGTH, GREATEST_LENGTH = 2, 5
# A moment is quiet if its power is under twice the noise, plus this share of the peaks on either side.
QUIET_SHARE = 0.02


def array_power(traces: np.ndarray, dt: float, band: tuple[float, float], smoothing: float) -> np.ndarray:
    """The power in a band over all channels, for each sample, averaged over `smoothing` seconds."""
    length = fft.next_fast_len(traces.shape[1] + round(2 * smoothing / dt), real=True)
    frequencies = fft.rfftfreq(length, dt)
    inside = np.minimum(frequencies - band[0], band[1] - frequencies) / (band[1] - band[0])
    spectra = fft.rfft(traces - traces.mean(axis=1, keepdims=True), length) * ramp(4 * inside)
    power = np.sum(fft.irfft(spectra, length)[:, : traces.shape[1]] ** 2, axis=0)
    return uniform_filter1d(power, max(round(smoothing / dt), 1))


def quiet_cuts(power: np.ndarray, event_samples: int) -> list[int]:
    """The samples at which to cut a record, its ends included. One event takes `event_samples`."""
    noise, least = np.quantile(power, QUANTILE), max(event_samples // 2, 1)

    def cuts_within(first: int, last: int) -> list[int]:
        if last - first <= USUAL_LENGTH * event_samples:
            return []
        piece = power[first:last]
        smaller_peak = np.minimum(np.maximum.accumulate(piece), np.maximum.accumulate(piece[::-1])[::-1])
        # The least power wins, but a cut far from any event, or in the middle, may have a little more.
        nearby = uniform_filter1d(piece, least)
        off_centre = np.abs(np.linspace(-1, 1, len(piece)))
        cost = np.maximum(piece + QUIET_SHARE * nearby, noise) * (1 + off_centre / 2) + 1e-300 * off_centre
        cut = least + int(cost[least:-least].argmin())
        is_quiet = piece[cut] <= 2 * noise + QUIET_SHARE * smaller_peak[cut]
        if not is_quiet and last - first <= GREATEST_LENGTH * event_samples:
            return []
        return [*cuts_within(first, first + cut), first + cut, *cuts_within(first + cut, last)]

    return [0, *cuts_within(0, len(power)), len(power)]


def spectra(traces: Array, dt: float, frequencies: Array, cuts: list[int], fade: int = 1) -> Array:
    """Of the pieces of traces (receiver, sample) between `cuts`, as (frequency, receiver, piece).

    Phases count from the first sample of the whole. Neighbours fade into each other over `fade` samples.
    """
    parts = []
    for first, last in pairwise(cuts):
        samples = np.arange(max(first - fade, 0), min(last + fade, cuts[-1]))
        rising = ramp((samples - first) / fade + 0.5) if first > 0 else 1
        falling = ramp((last - samples) / fade + 0.5) if last < cuts[-1] else 1
        fourier = dt * np.exp(-2j * np.pi * dt * np.outer(frequencies, samples)) * rising * falling
        piece = traces[:, samples[0] : samples[-1] + 1]
        parts.append(fourier @ (piece - piece.mean(axis=1, keepdims=True)).T)
    return parts[0].__array_namespace__().stack(parts, axis=-1)


def noise_density(traces: Array, dt: float, frequencies: Array, stretch: float) -> Array:
    """What a second of noise adds to each frequency's squared spectrum, summed over the channels.

    It is measured in the quieter parts of the record, each `stretch` seconds long.
    """
    xp = traces.__array_namespace__()
    size = min(max(round(stretch / dt), 4), traces.shape[1])
    frames = traces[:, : traces.shape[1] // size * size].reshape(len(traces), -1, size)
    frames = frames - frames.mean(axis=2, keepdims=True)
    taper = np.hanning(size + 2)[1:-1]
    fourier = taper[:, None] * np.exp(-2j * np.pi * dt * np.outer(np.arange(size), frequencies))
    power = xp.sum(xp.abs(frames @ fourier) ** 2, axis=0)
    return xp.quantile(power, QUANTILE, axis=0) * dt / np.sum(taper**2)
