"""A recording as the objective sees it: filtered, weighted, and cut into tiles."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import fft

from .._types.pytree import Array, complex_type, real_type
from .ends import with_faded_ends
from .noise import (
    GRID_ROUNDING,
    QUANTILE,
    ROUNDING,
    background,
    beyond_pulses,
    clipped,
    near_loud,
    tone_filter,
    without_common_noise,
)
from .tiling import BANDS, Tiling, ramp, synthesise

# The room for a signature, in units of one over the width of the band.
PULSE_WIDTHS = 20
# Whitening by a signal further above the noise would colour the noise of the tiles, which J takes for white.
CLEAREST = 10.0
# The whitening is smoothed with so many further knots beyond each end of the band.
BEYOND = 4


def _windows(values: Any, count: int) -> np.ndarray:
    """`sliding_window_view` of the last axis, without its checks, which take longer than a cut does."""
    shape = *values.shape[:-1], values.shape[-1] - count + 1, count
    return as_strided(values, shape, (*values.strides, values.strides[-1]))


@dataclass(frozen=True, eq=False)
class Traces:
    """Tiles (channel, band, time) of a recording, with room for gates at both ends.

    `values` is the recording times `weights` for each channel and `whitening` for each frequency. `noise`
    is their variance without events, and `least` the lowest that J gives them. `live` (channel, time) marks
    what was recorded. Times count from the recording's first sample, and the first tile is at `start`.
    """

    tiling: Tiling
    values: np.ndarray
    noise: np.ndarray
    least: np.ndarray
    live: np.ndarray
    weights: np.ndarray
    whitening: np.ndarray
    start: float
    # The filter as applied, (channel, bin) on the bins of an FFT of `length` samples from bin `lowest`.
    passed: np.ndarray
    lowest: int
    length: int
    # A further filter (channel, frequency) on channels that were recorded at a lower rate, or one.
    passband: Array | float = 1.0

    @cached_property
    def times(self) -> np.ndarray:
        return self.start + self.tiling.interval * np.arange(self.values.shape[-1])

    @cached_property
    def energy(self) -> float:
        return float(np.sum(np.abs(self.values) ** 2, dtype=float))

    def index(self, times: Array | float) -> np.ndarray:
        """The tile nearest each time."""
        return np.round((np.asarray(times) - self.start) / self.tiling.interval).astype(int)

    @staticmethod
    def cut(values: Array, first: np.ndarray, count: int) -> np.ndarray:
        """A copy of `count` tiles of `values` (channel, band, time), from each channel's tile in `first`.

        Tiles beyond either end are those of that end, where nothing was recorded.
        """
        xp = np if isinstance(values, np.ndarray) else jnp
        if xp is jnp or first.min() < 0 or first.max() + count > values.shape[-1]:
            steps = np.clip(first[:, None, None] + np.arange(count), 0, values.shape[-1] - 1)
            return xp.take_along_axis(values, steps, axis=-1)
        return _windows(values, count)[np.arange(len(first)), :, first]

    def paste(self, values: np.ndarray, first: np.ndarray, tiles: Array) -> None:
        """Write what `cut` gave back into `values`."""
        count = tiles.shape[-1]
        if first.min() < 0 or first.max() + count > values.shape[-1]:
            steps = np.clip(first[:, None, None] + np.arange(count), 0, values.shape[-1] - 1)
            ends = values[..., [0, -1]]
            np.put_along_axis(values, steps, tiles, axis=-1)
            values[..., [0, -1]] = ends
        else:
            _windows(values, count)[np.arange(len(first)), :, first] = tiles

    def tiles_of(self, samples: Array, dt: float, chosen: slice = slice(None)) -> Array:
        """Some tiles of other samples under the same filter, as a linear JAX function."""
        bins = self.lowest + np.arange(self.passed.shape[1])
        spectra = jnp.fft.rfft(samples, self.length)[:, bins] * self.passed / self.length
        frequencies = bins / (self.length * dt)
        fourier = np.exp(2j * np.pi * np.outer(frequencies, self.times[chosen])).astype(complex_type())
        return (spectra[:, None] * self.tiling.windows_at(frequencies).astype(real_type())) @ fourier

    def fold(self, values: np.ndarray, first: int = 0) -> Array:
        """The paper's d(omega), as (frequency, channel), of tiles from number `first` on."""
        return (self.tiling.to_spectra(values) * self.tiling.delays(self.times[first])).T


def _whitening(
    spectra: np.ndarray, bins: np.ndarray, live: np.ndarray, tiling: Tiling, clearest: float
) -> list[np.ndarray]:
    """Smooth weights, at the tiling's frequencies and at `bins`, that even out the noise and shorten pulses.

    It is one over the noise plus a share of the signal that grows with frequency, as the effect of a delay
    does. Low frequencies thus lead the source image, where a poor model would skip cycles. The signal counts
    for at most `clearest` times the noise.
    """
    centres = np.linspace(tiling.frequencies[0], tiling.frequencies[-1], PULSE_WIDTHS + 1)
    spacing, duration = centres[1] - centres[0], 1 / (bins[1] - bins[0])
    count = max(math.ceil(4 * spacing * duration), 4)
    recorded = live[
        :, np.minimum(np.arange(count) * duration / count // tiling.interval, live.shape[1] - 1).astype(int)
    ]
    recorded = recorded & (np.arange(count) * duration / count < live.shape[1] * tiling.interval)
    cover = recorded.sum(axis=0)
    noise, loud = [], []
    for centre in centres:
        near = np.abs(bins - centre) < 2 * spacing
        narrow = fft.ifft(spectra[:, near] * ramp(1 - np.abs(bins[near] - centre) / (2 * spacing)), count)
        power = ((np.abs(narrow) ** 2 * recorded).sum(axis=0) / np.maximum(cover, 1))[
            cover >= cover.max() / 2
        ]
        noise.append(np.quantile(power, QUANTILE))
        loud.append(np.quantile(power, 0.95))
    signal = np.subtract(loud, noise)
    floor = noise + 1e-9 * np.max(loud) + 1e-300
    level = floor + np.minimum(signal + 0.05 * signal.mean(), clearest * floor) * (centres / centres[-1]) ** 2
    # Any kink in the weights would give a large event echoes, before it too.
    knots = centres[0] + spacing * np.arange(-BEYOND, len(centres) + BEYOND)
    near = np.exp(-(((np.append(tiling.frequencies, bins)[:, None] - knots) / spacing) ** 2) / 2)
    smooth = near @ np.pad(np.log(level), BEYOND, "edge") / near.sum(axis=1)
    parts = np.split(smooth, [len(tiling.frequencies)])
    return [np.exp((parts[0].min() - part) / 2) for part in parts]


def _below_nyquist(nyquists: tuple[float, ...], frequencies: Array) -> Array | float:
    """A filter (channel, frequency) that closes before the slower channels' anti-alias filters do."""
    if not nyquists:
        return 1.0
    shares = frequencies / np.array(nyquists)[:, None]
    return np.where(np.array(nyquists)[:, None] < max(nyquists), ramp((0.85 - shares) / 0.25), 1)


def make_traces(
    samples: Array,
    dt: float,
    tiling: Tiling,
    margin: float,
    statics: Array | float = 0.0,
    *,
    common: bool = False,
    rings: bool = False,
    nyquists: tuple[float, ...] = (),
    clock: float = 0.0,
) -> Traces:
    """Tiles of `samples` (channel, sample), with `margin` seconds of room and `statics` taken off.

    With `common`, part of the noise is the same on every channel, as along a fibre. It is taken off.
    `rings` is for a physics that predicts the full wavefield, which is not trusted far below its peak.
    `clock` is the absolute time of the first sample, in s. Tiles stand on that, wherever a record begins.
    """
    samples = np.asarray(samples, dtype=float)
    if common:
        samples = without_common_noise(samples)
    channels, size = samples.shape
    interval, span = tiling.interval, PULSE_WIDTHS / tiling.width
    first = -clock % interval
    count, room = int((size * dt - first) / interval) + 1, math.ceil(margin / interval)

    ends = (
        np.round((first + interval * (np.arange(count) + np.array([[-1], [1]]))) / dt)
        .clip(0, size - 1)
        .astype(int)
    )

    def nearby(flags: Array) -> np.ndarray:
        return np.diff(np.cumsum(flags, axis=1, dtype=np.int32)[:, ends], axis=1)[:, 0] > 0

    live = nearby(samples != 0) & ~nearby(clipped(samples))
    length = fft.next_fast_len(size + math.ceil(2 * span / dt), real=True)
    bins = fft.rfftfreq(length, dt)
    used = np.flatnonzero(
        np.abs(bins - tiling.frequencies.mean()) < tiling.width / 2 + 2 * tiling.width / PULSE_WIDTHS
    )
    longest_period = min(span, 1 / float(tiling.frequencies[0]))
    faded = with_faded_ends(samples, max(round(span / 10 / dt), 1), round(longest_period / dt))
    spectra, bins = fft.rfft(faded, length)[:, used], bins[used]
    taper = tiling.taper(bins)
    passed = np.exp(2j * np.pi * np.multiply.outer(np.broadcast_to(statics, channels), bins))
    passed *= _below_nyquist(nyquists, bins)
    if size * dt > 10 * span:
        passed *= tone_filter(spectra, max(len(bins) // 500, 4), len(bins) // 10)

    # Loud channels are turned down to the typical level. Quiet ones are not turned up: they may be nodal.
    levels = np.linalg.norm(spectra * passed * taper, axis=1) / np.sqrt(
        length * size * np.maximum(live.mean(axis=1), 1e-9)
    )
    working = (levels > 1e-9 * np.abs(samples).max(axis=1)) & live.any(axis=1)
    weights = working / np.maximum(levels, np.median(levels[working]) if working.any() else 1.0)
    live &= working[:, None]
    passed *= weights[:, None]
    # A full wavefield's errors grow with the signal, and so do those of taking off the common noise.
    clearest = np.inf if rings or common else CLEAREST
    whitening, on_bins = _whitening(spectra * passed, bins, live, tiling, clearest)
    passed *= taper * on_bins
    spectra *= passed / length * np.exp(2j * np.pi * first * bins)

    values = np.zeros((channels, BANDS, count), complex_type())
    for band, window in enumerate(tiling.windows_at(bins)):
        held = np.flatnonzero(window * taper)
        values[:, band] = synthesise(
            (spectra * window)[:, held], bins[held[0]], 1 / (length * dt), interval, count
        )
    values *= live[:, None]
    power, padding = np.abs(values).astype(float) ** 2, ((0, 0), (0, 0), (room, room))
    least = noise = np.pad(
        background(power, live, GRID_ROUNDING if rings else ROUNDING), padding, "edge"
    ).astype(values.real.dtype)
    if nyquists:
        # A band that a channel did not record is not thereby free of noise.
        least = noise = np.maximum(
            noise, noise.max(axis=1, keepdims=True) / 10 * (np.array(nyquists) < bins[-1])[:, None, None]
        )
    if working.any():
        loud = near_loud(power[working], 2 * tiling.gate)[None, None] if rings else beyond_pulses(power)
        least = np.maximum(noise, np.pad(loud, padding, "edge"), dtype=noise.dtype)
    return Traces(
        tiling,
        np.pad(values, padding),
        noise,
        least,
        np.pad(live, padding[1:]),
        weights,
        whitening,
        first - room * interval,
        passed.astype(values.dtype),
        int(used[0]),
        length,
        _below_nyquist(nyquists, tiling.frequencies),
    )
