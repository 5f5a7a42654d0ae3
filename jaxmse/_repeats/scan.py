"""The matched filter: a group's template along the record, summed over the arrivals of each trial place."""

from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from .._solvers.threads import on_cores
from .groups import Group
from .overlaps import Taken
from .templates import Template
from .whitening import Stretch

# Peaks are kept from this score on. The score of noise has unit variance at each place and time.
LEAST_SCORE = 3.5
# Of a stretch, so many of a group's highest null peaks are kept, and the real ones that are as high.
KEPT = 32
# So many stations must see an event.
WITNESSES = 3
# A correlation is judged by its own size over so many lengths of a template.
SURROUNDINGS = 3
# The sums are taken in short integers, with up to so many to a unit of score, and so many samples at once.
UNIT, BLOCK = 256, 8192


class Peaks(NamedTuple):
    """Peaks of the score, a row each: their `group`, its trial `place`, and the origin `time` in s.

    parts (peak, phase, station): what each arrival adds to the score.
    score: their `free_score` beside the first catalogue.
    is_null: whether the peak is one of chance, of waves that are `_unlike` the template.
    """

    group: np.ndarray
    place: np.ndarray
    time: np.ndarray
    parts: np.ndarray
    score: np.ndarray
    is_null: np.ndarray

    @classmethod
    def joined(cls, some: list["Peaks"]) -> "Peaks":
        return cls(*map(np.concatenate, zip(*some)))

    def chosen(self, rows: np.ndarray) -> "Peaks":
        return Peaks(*(column[rows] for column in self))


def free_score(parts: np.ndarray, arrivals: np.ndarray, taken: Taken) -> float:
    """The sum of the `parts` at those of some arrivals that are still free.

    No station counts for more than the third best. Two can match a knock that repeats, or any other event.
    """
    by_station = np.sum(parts * taken.is_free(arrivals), axis=0)
    return float(
        np.minimum(by_station, np.sort(np.append(by_station, np.zeros(WITNESSES)))[-WITNESSES]).sum()
    )


def _scales(stretch: Stretch, template: Template) -> np.ndarray:
    """What takes products with a template (phase, station, sample) to standard deviations of noise.

    So a loud moment counts for no more. A coda holds echoes of its event, but is louder just before them,
    and that power is then the measure.
    """
    power, length = np.sum(stretch.samples**2, axis=1, dtype=float), template.sampling.length
    before = uniform_filter1d(power, length // 2, origin=(length // 2 - 1) // 2)
    scales = np.zeros((*template.lengths.shape, power.shape[-1]))
    for phase, station in np.ndindex(template.lengths.shape):
        own = template.lengths[phase, station]
        mean_power = np.maximum(uniform_filter1d(power[station], own, origin=-(own // 2)), before[station])
        scales[phase, station] = np.sqrt(
            template.samples[phase, station] / own / np.maximum(mean_power, 0.25)
        )
    return scales


def _standardised(spectra: np.ndarray, waves: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The correlations of some `waves`, in units of their own scatter nearby, which any ringing raises."""
    size = 2 * (spectra.shape[-1] - 1)
    products = fft.irfft(np.einsum("scf,pscf->psf", spectra, fft.rfft(waves, size).conj()))
    products = products[..., : scales.shape[-1]]
    products *= scales
    return products / np.sqrt(np.maximum(uniform_filter1d(products**2, SURROUNDINGS * waves.shape[-1]), 1))


def _highest(parts: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """At each sample, the highest sum of `parts` (arrival, sample) over the `lags` (place, arrival)."""
    count = parts.shape[1] - lags.max()
    unit = min(UNIT, (np.iinfo(np.int16).max - len(parts)) / (np.abs(parts).max(axis=1).sum() + 1))
    integers, highest = np.rint(unit * parts).astype(np.int16), np.zeros(max(count, 0), np.int16)
    for first in range(0, count, BLOCK):
        size = min(BLOCK, count - first)
        sums = np.zeros((len(lags), size), np.int16)
        for row, own in zip(integers, lags.T):
            sums += np.lib.stride_tricks.sliding_window_view(row[first:], size)[own]
        highest[first : first + size] = sums.max(axis=0)
    return highest / unit


def _unlike(template: Template) -> np.ndarray:
    """Waves that noise matches as it does the template, and that events do not.

    Each runs backwards in time. Stations of like weight also get opposite signs, so that the rest cancels.
    """
    weights = np.sum(template.weights**2, axis=0)
    flips = np.random.default_rng(0).choice([-1, 1], (len(weights) + 1) // 2)
    ranks = np.argsort(np.argsort(-weights, kind="stable"))
    signs = (flips[ranks // 2] * (1 - 2 * (ranks % 2))).astype(np.float32)
    length = template.sampling.length
    backwards = (template.lengths[..., None, None] - 1 - np.arange(length)) % length
    return np.take_along_axis(template.waves, backwards, -1) * signs[:, None, None]


def _peaks(spectra: np.ndarray, stretch: Stretch, number: int, group: Group, taken: Taken) -> Peaks:
    template, sampling = group.template, group.template.sampling
    # Places are compared at one mean arrival, so that an event makes one peak.
    means = np.average(group.moveouts, (1, 2), template.weights**2)
    offsets = group.moveouts.reshape(len(means), -1) - means[:, None]
    lags = np.round(offsets / sampling.step).astype(int)
    earliest, found = lags.min(), []
    lags -= earliest
    scales, weights = _scales(stretch, template), template.weights[..., None].astype(np.float32)
    for is_null, waves in enumerate([template.waves, _unlike(template)]):
        parts = (weights * _standardised(spectra, waves, scales)).reshape(lags.shape[1], -1)
        scores = _highest(parts, lags)
        steps = np.flatnonzero((scores > LEAST_SCORE) & (scores == maximum_filter1d(scores, sampling.length)))
        by_place = parts[np.arange(len(parts)), steps[:, None, None] + lags]
        places = by_place.sum(axis=-1).argmax(axis=1)
        times = stretch.begin + (steps - earliest + sampling.lead) * sampling.step - means[places]
        own = by_place[np.arange(len(steps)), places].reshape(-1, *template.weights.shape)
        free = np.array(
            [free_score(*entry, taken) for entry in zip(own, times[:, None, None] + group.moveouts[places])]
        )
        found.append(
            Peaks(np.full(len(steps), number), places, times, own, free, np.full(len(steps), is_null > 0))
        )
    least = np.sort(np.pad(found[1].score, (0, KEPT), constant_values=LEAST_SCORE))[-KEPT]
    peaks = Peaks.joined(found)
    return peaks.chosen(peaks.score >= least)


def scanned(stretch: Stretch, groups: dict[int, Group], known: np.ndarray) -> Peaks:
    """The peaks of some numbered groups in a stretch of the record, beside the `known` events' arrivals."""
    sampling = next(iter(groups.values())).template.sampling
    length, taken = sampling.length, Taken(sampling, known)
    spectra = fft.rfft(
        stretch.samples, 2 * fft.next_fast_len((stretch.samples.shape[-1] + length) // 2 + 1, True)
    )
    return Peaks.joined(
        on_cores(lambda number: _peaks(spectra, stretch, number, groups[number], taken), groups)
    )
