"""The whitened samples about an event's arrivals. After one pass over the record, only these are needed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from .whitening import Sampling, Stretch


@dataclass(frozen=True, eq=False)
class Excerpt:
    """`samples` (phase, station, component, sample): a template's length, and a margin on either side.

    arrivals (phase, station): the times, in s, of the arrivals that a template would match with no lag.
    noise (station): the power of one sample of all components, as it was just before the event.
    """

    samples: np.ndarray
    arrivals: np.ndarray
    noise: np.ndarray
    sampling: Sampling

    @classmethod
    def cut(cls, stretch: Stretch, arrivals: np.ndarray, sampling: Sampling) -> "Excerpt":
        """About the samples that are nearest to some `arrivals`."""
        nearest = np.round((arrivals - stretch.begin) / sampling.step).astype(int)
        offsets = np.arange(-sampling.margin, sampling.margin + sampling.length) - sampling.lead
        columns = nearest[..., None] + offsets
        inside = (columns >= 0) & (columns < stretch.samples.shape[-1])
        stations = np.arange(len(stretch.samples))[:, None]
        samples = (stretch.samples[stations, :, columns * inside] * inside[..., None]).swapaxes(-1, -2)
        components = samples.any(axis=(0, -1)).sum(axis=-1)
        before = np.sum(samples[0, ..., : sampling.margin // 2] ** 2, axis=-2).mean(axis=-1)
        noise = np.maximum(before, np.maximum(components, 1))
        return cls(np.ascontiguousarray(samples), stretch.begin + sampling.step * nearest, noise, sampling)

    @cached_property
    def _lowered(self) -> "Excerpt":
        sampling, count = self.sampling._replace(lowered=True), self.samples.shape[-1]
        size = fft.next_fast_len(count + sampling.lead, real=True)
        colour = sampling.colour(fft.rfftfreq(size, sampling.step)).astype(np.float32)
        samples = fft.irfft(fft.rfft(self.samples, size) * colour, size)[..., :count] * (self.samples != 0)
        return replace(self, samples=samples, sampling=sampling)

    def in_band(self, sampling: Sampling) -> "Excerpt":
        """As it is, or in the lowered band."""
        return self._lowered if sampling.lowered else self

    def aligned(self, arrivals: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """The windows of a template of some `lengths` about other `arrivals`, to a fraction of a sample."""
        size, sampling = fft.next_fast_len(self.samples.shape[-1], real=True), self.sampling
        lags = (arrivals - self.arrivals) / sampling.step
        turns = np.exp(2j * np.pi * fft.rfftfreq(size) * (lags + sampling.margin)[..., None])
        is_inside = np.abs(lags[..., None]) <= sampling.margin
        spectra = fft.rfft(self.samples, size) * (turns * is_inside).astype(np.complex64)[..., None, :]
        return sampling.windowed(fft.irfft(spectra, size), lengths)

    def correlations(self, template: np.ndarray, lengths: np.ndarray, finer: int = 1) -> np.ndarray:
        """The correlation coefficients (phase, station, lag) with a template of unit size.

        The lags run from one margin early to one late, in steps `finer` times as short as the samples'.
        `lengths` (phase, station) are those of the template.
        """
        count, size = self.samples.shape[-1], fft.next_fast_len(self.samples.shape[-1], real=True)
        spectra = np.sum(fft.rfft(self.samples, size) * fft.rfft(template, size).conj(), axis=-2)
        lags = np.arange(finer * (count - template.shape[-1]) + 1)
        products = finer * fft.irfft(spectra, finer * size)[..., : len(lags)]
        running = np.cumsum(np.sum(self.samples**2, axis=-2), axis=-1, dtype=float)
        running, firsts = np.pad(running, ((0, 0), (0, 0), (1, 0))), (lags + finer // 2) // finer
        energies = np.take_along_axis(running, firsts + lengths[..., None], -1) - running[..., firsts]
        # What a gap leaves of a window is no match.
        energies = np.maximum(energies, lengths[..., None] / 4)
        return (products / np.sqrt(energies)).clip(-1, 1).astype(np.float32)
