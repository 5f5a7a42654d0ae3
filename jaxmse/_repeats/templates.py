"""A group's waveform at every station and phase: the stack of its events, less what is still noise."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from .excerpts import Excerpt
from .whitening import Sampling

# Without noise, a neighbour's waveform shares about this much of its energy with the group's.
SHARED = 0.85
# A stack's spectrum is compared with its noise over so many bins.
SMOOTHING = 7
# No arrival weighs more than this many times the mean, so that no one station makes a detection.
HEAVIEST = 2.0
# Waves that differ from a template do so as if by so many independent values, in each component.
MISMATCH_SAMPLES = 6.0


def unit(waves: np.ndarray) -> np.ndarray:
    """Waves (..., component, sample) scaled to a sum of squares of one. Silent ones stay silent."""
    return waves / (np.sqrt(np.sum(waves**2, axis=(-2, -1), keepdims=True)) + 1e-30)


class Sums(NamedTuple):
    """What some events add to a stack, all by (phase, station).

    waves: each at unit size, times its weight. weights: their sum. noise: the energy of the noise in `waves`.
    levels: each event's amplitudes over their mean, times the weights.
    signal: the sum of the signals' sizes in `waves`. signal_energy: the sum of their squares.
    """

    waves: np.ndarray
    weights: np.ndarray
    noise: np.ndarray
    levels: np.ndarray
    signal: np.ndarray
    signal_energy: np.ndarray

    @classmethod
    def of(cls, excerpt: Excerpt, arrivals: np.ndarray, lengths: np.ndarray) -> "Sums":
        """Those of one event, whose waves are aligned on some `arrivals`."""
        waves = excerpt.aligned(arrivals, lengths)
        energies = np.sum(waves**2, axis=(-2, -1), dtype=float)
        signal = np.maximum(energies - excerpt.noise * lengths, 0)
        shares = signal / (energies + 1e-30)
        # The weight of least squares, for waves that correlate with the truth by the root of this share.
        weights = np.sqrt(SHARED * shares) / (1 - SHARED * shares)
        levels = np.sqrt(signal) / (np.sqrt(signal).mean() + 1e-30)
        scaled = unit(waves) * weights[..., None, None].astype(np.float32)
        sizes = weights * np.sqrt(shares)
        return cls(scaled, weights, weights**2 - sizes**2, weights * levels, sizes, sizes**2)

    def plus(self, other: "Sums", sign: int = 1) -> "Sums":
        return Sums(*(own + sign * part for own, part in zip(self, other)))


@dataclass(frozen=True, eq=False)
class Template:
    """Its arrays are by (phase, station). `lengths` end P where S begins."""

    sums: Sums
    lengths: np.ndarray
    sampling: Sampling

    @cached_property
    def _filtered(self) -> tuple[np.ndarray, np.ndarray]:
        """The stack through Wiener's filter, and the share of that which is signal."""
        size = fft.next_fast_len(self.sampling.length * 3 // 2, real=True)
        spectra = fft.rfft(self.sums.waves, size)
        power = uniform_filter1d(np.sum(np.abs(spectra) ** 2, axis=-2), SMOOTHING) + 1e-30
        colour = self.sampling.colour(fft.rfftfreq(size, self.sampling.step))
        gains = (1 - self.sums.noise[..., None] * colour**2 / self.sampling.filled / power).clip(0, 1)
        waves = fft.irfft(spectra * gains[..., None, :].astype(np.float32), size)
        shares = np.sum(gains**3 * power, axis=-1) / (np.sum(gains**2 * power, axis=-1) + 1e-30)
        return unit(self.sampling.windowed(waves, self.lengths)), shares

    @property
    def waves(self) -> np.ndarray:
        """As (phase, station, component, sample), each arrival's at unit size."""
        return self._filtered[0]

    @cached_property
    def _agreement(self) -> np.ndarray:
        """How well the events' signals correlate, over the typical arrival's. Bursts of noise do not."""
        sums = self.sums
        seen = np.sum(sums.waves**2, axis=(-2, -1)) - sums.noise - sums.signal_energy
        possible = np.maximum(sums.signal**2 - sums.signal_energy, 0)
        expected = possible * max(seen.sum(), 0) / (possible.sum() + 1e-9)
        # With few events, the typical value stands for the arrival's own.
        doubt = (sums.noise + sums.signal_energy) / 4 + 1e-9
        return ((seen + doubt) / (expected + doubt)).clip(0, 1)

    @cached_property
    def fidelity(self) -> np.ndarray:
        """How well `waves` correlate with the group's true ones."""
        return np.sqrt(self._filtered[1] * self._agreement) * (self.sums.weights > 1e-6)

    @cached_property
    def levels(self) -> np.ndarray:
        """The amplitude over the noise that an event of the group has, up to a factor."""
        return self.sums.levels / np.maximum(self.sums.weights, 1e-6)

    @cached_property
    def weights(self) -> np.ndarray:
        """Of the arrivals in a matched filter. Their squares add up to one."""
        matched = self.fidelity * self.levels
        weights = np.minimum(matched, HEAVIEST * matched.sum() / max(np.sum(matched > 0), 1))
        return weights / (np.linalg.norm(weights) + 1e-30)

    @cached_property
    def frequencies(self) -> np.ndarray:
        """The root-mean-square angular frequencies of `waves`, which say how sharply they fix a lag."""
        power = np.sum(np.abs(fft.rfft(self.waves)) ** 2, axis=-2) + 1e-30
        angular = 2 * np.pi * fft.rfftfreq(self.sampling.length, self.sampling.step)
        return np.sqrt(power @ angular**2 / power.sum(axis=-1))

    @cached_property
    def _components(self) -> np.ndarray:
        return np.maximum(self.waves.any(axis=-1).sum(axis=-1), 1)

    @cached_property
    def samples(self) -> np.ndarray:
        """The independent values of noise in each window. It correlates by one over their root."""
        return self._components * self.lengths * self.sampling.independent

    def chance(self, noise: np.ndarray) -> np.ndarray:
        """The variance of the correlation with unrelated waves, of which some share is `noise`.

        Other waves are as short and as narrow in band as the template's, and match it far more often.
        """
        of_waves = np.minimum(MISMATCH_SAMPLES * self._components, self.samples)
        return noise / self.samples + (1 - noise) / of_waves
