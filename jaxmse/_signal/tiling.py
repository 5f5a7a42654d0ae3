"""Tiles: a trace as complex amplitudes in a few overlapping bands, at evenly spaced times."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from .._types.pytree import Array, complex_type, real_type

BANDS = 3
# Bands overlap by half, so each independent sample appears in this many tiles.
REDUNDANCY = 2.0
# The share of the whole band over which each of its ends fades, which keeps pulses short.
EDGE = 0.1


def ramp(fraction: Array) -> np.ndarray:
    """A smooth step from zero at 0 to one at 1."""
    return np.sin(np.pi / 2 * np.clip(fraction, 0, 1)) ** 2


def one_in(step: int) -> slice:
    """The middle one of each `step` frequencies."""
    return slice(step // 2, None, step)


def phasors(angles: np.ndarray) -> np.ndarray:
    """exp(i angles) in the precision of the fits. NumPy vectorises its sine, but not its complex `exp`."""
    angles, values = angles.astype(real_type(), copy=False), np.empty(angles.shape, complex_type())
    values.real, values.imag = np.cos(angles), np.sin(angles)
    return values


def synthesise(spectra: np.ndarray, first: float, step: float, interval: float, count: int) -> np.ndarray:
    """sum_m spectra_m exp(2 pi i (first + m step) t) at t = 0, interval, ..., by a chirp transform."""
    size = spectra.shape[-1]
    index = np.arange(1 - size, max(count, size))
    chirp = np.exp(1j * np.pi * step * interval * index**2)
    length = fft.next_fast_len(len(index))
    product = fft.fft(spectra * chirp[size - 1 : 2 * size - 1], length) * fft.fft(chirp.conj(), length)
    kept = slice(size - 1, size - 1 + count)
    return fft.ifft(product)[..., kept] * chirp[kept] * np.exp(2j * np.pi * first * interval * index[kept])


@dataclass(frozen=True, eq=False)
class Tiling:
    """The tight frame that goes with evenly spaced `frequencies`.

    A gate is one period of tiles, 1 / df long. The frequencies describe it without folding.
    """

    frequencies: Array

    @property
    def width(self) -> float:
        return float(self.frequencies[-1] - self.frequencies[0])

    @property
    def period(self) -> float:
        return (len(self.frequencies) - 1) / self.width

    @cached_property
    def gate(self) -> int:
        """Tiles of one band in one period."""
        least = math.ceil(REDUNDANCY * len(self.frequencies) / BANDS)
        return fft.next_fast_len(least) if least > 20 else least

    @property
    def interval(self) -> float:
        return self.period / self.gate

    def taper(self, frequencies: Array) -> np.ndarray:
        """One inside the band, falling to zero half an interval beyond each end."""
        inside = np.minimum(frequencies - self.frequencies[0], self.frequencies[-1] - frequencies)
        return ramp((inside + 0.5 / self.period) / (EDGE * self.width))

    def windows_at(self, frequencies: Array) -> np.ndarray:
        """Each band's window, as (band, frequency). Their squares sum to one."""
        place = np.clip(BANDS * (frequencies - self.frequencies[0]) / self.width - 0.5, 0, BANDS - 1)
        return np.sin(np.pi / 2 * ramp(1 - np.abs(place - np.arange(BANDS)[:, None])))

    @cached_property
    def windows(self) -> np.ndarray:
        return self.windows_at(self.frequencies)

    @cached_property
    def firsts(self) -> tuple[int, ...]:
        """For each band, the first of the `gate` frequencies that hold it."""
        return tuple(min(int((row > 0).argmax()), len(row) - self.gate) for row in self.windows)

    def delays(self, times: Array | float) -> np.ndarray:
        """exp(-i omega t), as (*times, frequency)."""
        return np.exp(-2j * np.pi * np.multiply.outer(times, self.frequencies))

    def rough_delays(self, times: Array) -> np.ndarray:
        """The same in the precision of the fits, which is many times as fast."""
        return phasors(np.multiply.outer(times, -2 * np.pi * self.frequencies))

    @cached_property
    def filters(self) -> np.ndarray:
        """Each band's window on the frequencies that hold it, with the scale of an inverse FFT."""
        return (
            np.take_along_axis(self.windows, np.add.outer(self.firsts, np.arange(self.gate)), 1)
            * self.gate
            / self.period
        )

    @cached_property
    def carriers(self) -> np.ndarray:
        """Each band's lowest frequency over the tiles of a gate. Its others are harmonics of the period."""
        return np.exp(
            2j * np.pi * np.outer(self.frequencies[list(self.firsts)], self.interval * np.arange(self.gate))
        )

    def to_gate(self, spectra: np.ndarray) -> np.ndarray:
        """Tiles (..., band, tile) of spectra (..., frequency), for a gate that starts at time zero."""
        held = np.stack([spectra[..., first : first + self.gate] for first in self.firsts], axis=-2)
        return fft.ifft(
            held * self.filters.astype(spectra.real.dtype), overwrite_x=True
        ) * self.carriers.astype(spectra.dtype)

    def to_spectra(self, tiles: Array, chosen: slice = slice(None)) -> Array:
        """Spectra of tiles that start at time zero. More than a period of them folds onto one."""
        if not isinstance(tiles, np.ndarray):
            # For JAX, the same as a matrix.
            size = BANDS * tiles.shape[-1]
            matrix = self.to_spectra(np.eye(size, dtype=tiles.dtype).reshape(size, BANDS, -1), chosen)
            return tiles.reshape(*tiles.shape[:-2], size) @ matrix
        if tiles.shape[-1] != self.gate:
            tiles = np.pad(tiles, [(0, 0)] * (tiles.ndim - 1) + [(0, -tiles.shape[-1] % self.gate)])
            tiles = tiles.reshape(*tiles.shape[:-1], -1, self.gate)
            tiles = self.delays(self.period * np.arange(tiles.shape[-2]))[:, 0].astype(tiles.dtype) @ tiles
        bands = fft.fft(tiles * self.carriers.conj().astype(tiles.dtype)) * (
            self.filters * self.interval**2
        ).astype(tiles.real.dtype)
        spectra = np.zeros((*tiles.shape[:-2], len(self.frequencies)), tiles.dtype)
        for band, first in enumerate(self.firsts):
            spectra[..., first : first + self.gate] += bands[..., band, :]
        return spectra[..., chosen]
