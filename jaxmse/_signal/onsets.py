"""Onsets: the times at which a station's power rises over what came just before.

Every filter here is causal, so that a strong arrival does not seem to begin early. Lengths are in pulse
widths, which are one over the width of the band.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from .._types.pytree import Array
from .causal import band_passed
from .noise import ROUNDING, without_offset

# The windows whose power is compared.
BEFORE, AFTER = 16, 6
# The parts of the band in which it is. Each is whitened by its own past, so that no microseism or tone leads.
SUB_BANDS = 3
# The least log-likelihood ratio of an onset. Noise passes it every 50 pulse widths or so.
LEAST_STRENGTH = 2.5
# No two onsets at a station are closer than this.
APART = 4
# A run of zeros this long is a gap.
GAP = 2
# A channel is upright if more than this share of its direction is vertical.
UPRIGHT = 0.7
# A pulse must be this many times the noise. In a weaker one the first swing is lost, and the second is read.
LEGIBLE = 10.0


class Onsets(NamedTuple):
    """A record's onsets, as (station, onset) in time order. A station's row is filled up with infinite times.

    times, sigmas: in s, as (motion, station, onset): timed on the upright channels, and on the level ones.
    strength: the log-likelihood ratio of a rise against none.
    tilt: the logarithm of the upright over the level amplitude, or NaN where a station has only one kind.
    first_motion: the first swing on the upright channel, over the noise. Up is positive.
    listening (station, step): whether an onset could have been found, every `step` seconds.
    phases, events: those of a user's pick, as in `Picks`, and else -1.
    upright_only (station): whether its onsets have no tilt.
    """

    times: np.ndarray
    sigmas: np.ndarray
    strength: np.ndarray
    tilt: np.ndarray
    first_motion: np.ndarray
    listening: np.ndarray
    step: float
    phases: np.ndarray
    events: np.ndarray
    upright_only: np.ndarray

    def is_listening(self, stations: np.ndarray | int, times: np.ndarray) -> np.ndarray:
        """Whether onsets could have been found at these times, in s. Beyond the record, its ends answer."""
        steps = np.clip(times / self.step, 0, self.listening.shape[1] - 1).astype(int)
        return self.listening[stations, steps]


def _rise(before: np.ndarray, after: np.ndarray, lengths: tuple[Array | float, Array | float]) -> np.ndarray:
    """The log-likelihood ratio of two powers against one, for so many independent samples of each."""
    pooled = (lengths[0] * before + lengths[1] * after) / (lengths[0] + lengths[1])
    # NumPy's logarithm is several times as fast in single precision.
    fall, rise = (np.log(pooled / power, dtype=np.float32) for power in (before, after))
    return np.where(after > before, lengths[0] * fall + lengths[1] * rise, 0)


def _window_powers(power: np.ndarray, before: int, after: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean of `power` before each sample, and from it on. Both keep above rounding."""
    total = np.concatenate([np.zeros(before + 1), np.cumsum(power), np.full(after, power.sum())])
    count, floor = len(power), ROUNDING * power.max() + 1e-300
    so_far = total[before : before + count]
    past = (so_far - total[:count]) / np.clip(np.arange(count), 1, before)
    future = (total[before + after : before + after + count] - so_far) / after
    return np.maximum(past, floor), np.maximum(future, floor)


def _sub_bands(samples: np.ndarray, band: tuple[float, float], dt: float) -> list[tuple[np.ndarray, float]]:
    """The power of some channels in each sub-band, and its independent samples in a pulse width."""
    return [
        (
            np.mean(band_passed(samples, (low, high), dt) ** 2, axis=0),
            len(samples) * (high - low) / (band[1] - band[0]),
        )
        for low, high in itertools.pairwise(np.geomspace(*band, SUB_BANDS + 1))
    ]


def _strengths(powers: list[tuple[np.ndarray, float]], width: float) -> tuple[np.ndarray, np.ndarray]:
    """The strength of an onset at each sample, and the power that it adds. `width` is in samples."""
    strength, added = np.zeros((2, len(powers[0][0])))
    for power, independent in powers:
        past, future = _window_powers(power, round(BEFORE * width), round(AFTER * width))
        strength += _rise(past, future, (independent * BEFORE, independent * AFTER))
        added += np.maximum(future - past, past / AFTER)
    return strength, added


def _change_points(
    powers: list[tuple[np.ndarray, float]], around: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """The samples near some at which the sub-bands' powers most likely rise, and their errors."""
    offsets = np.arange(-round(BEFORE * width), round(AFTER * width))
    counts, ratio = np.arange(1, len(offsets)), np.zeros((len(around), len(offsets) - 1))
    lengths = counts, len(offsets) - counts
    for power, independent in powers:
        windows = power[np.clip(around[:, None] + offsets, 0, len(power) - 1)]
        sums = np.cumsum(windows + ROUNDING * power.max() + 1e-300, axis=1)
        before, after = sums[:, :-1] / lengths[0], (sums[:, -1:] - sums[:, :-1]) / lengths[1]
        ratio += independent / width * _rise(before, np.maximum(after, 1e-300), lengths)
    ratio[:, (offsets[1:] < -BEFORE / 2 * width) | (offsets[1:] > AFTER / 2 * width)] = -np.inf
    weights = np.exp(ratio - ratio.max(axis=1, keepdims=True))
    weights /= weights.sum(axis=1, keepdims=True)
    best = offsets[1:][ratio.argmax(axis=1)]
    return around + best, np.sqrt(np.sum(weights * (offsets[1:] - best[:, None]) ** 2, axis=1))


def _first_motions(trace: np.ndarray, onsets: np.ndarray, width: float) -> np.ndarray:
    """The first swing after each onset that stands out of the noise before it, over that noise."""
    offsets = np.arange(-round(BEFORE * width), round(2 * width) + 1)
    windows = trace[np.clip(onsets[:, None] + offsets, 0, len(trace) - 1)]
    noise = np.sqrt(np.mean(windows[:, offsets < -width] ** 2, axis=1, keepdims=True))
    after = windows[:, offsets >= -1] / (noise + 1e-3 * np.abs(windows).max(axis=1, keepdims=True) + 1e-300)
    size = np.abs(after)
    turns = (size[:, 1:-1] >= np.maximum(size[:, :-2], size[:, 2:])) & (size[:, 1:-1] > 3)
    turns &= size.max(axis=1, keepdims=True) > LEGIBLE
    return after[np.arange(len(after)), 1 + turns.argmax(axis=1)] * turns.any(axis=1)


def _listening(samples: np.ndarray, width: float) -> np.ndarray:
    """The samples whose windows lie in what a station recorded."""
    recorded = maximum_filter1d((samples != 0).any(axis=0), round(GAP * width) | 1)
    # A filter needs time to settle after a gap, and at the start.
    reach, ahead = round(BEFORE * width), round(AFTER * width)
    whole = minimum_filter1d(recorded, reach + ahead + 1, mode="constant", origin=(reach - ahead) // 2)
    return whole.astype(bool)


def _station(samples: np.ndarray, up: np.ndarray, band: tuple[float, float], dt: float) -> tuple[Array, ...]:
    """One station's columns of `Onsets`. `up` is each channel's upward share of its direction."""
    width, samples = 1 / (band[1] - band[0]) / dt, without_offset(samples)
    upright, working = np.abs(up) > UPRIGHT, np.ptp(samples, axis=1) > 0
    groups = [samples[rows & working] for rows in (upright, ~upright) if (rows & working).any()] or [samples]
    powers = [_sub_bands(group, band, dt) for group in groups]
    strengths, added = np.stack([_strengths(own, width) for own in powers], axis=1)
    listening = _listening(samples, width)
    strength = strengths.sum(axis=0) * listening
    peaks = np.flatnonzero(
        (strength > LEAST_STRENGTH) & (strength == maximum_filter1d(strength, round(2 * APART * width) | 1))
    )
    timed = np.array([_change_points(own, peaks, width) for own in powers])[[0, -1]]
    tilt = np.log(added[0, peaks] / added[-1, peaks]) / 2 if len(groups) > 1 else np.full(len(peaks), np.nan)
    signs = np.sign(up[upright & working])
    motion = 0 * tilt
    if len(signs):
        motion = _first_motions(
            signs[0] * band_passed(groups[0][0], band, dt), timed[0, 0].astype(int), width
        )
    return *(dt * timed.swapaxes(0, 1)), strength[peaks], tilt, np.nan_to_num(motion), listening


def find_onsets(
    samples: Array, dt: float, band: tuple[float, float], station: np.ndarray, up: np.ndarray
) -> Onsets:
    """The onsets of `samples` (channel, sample). Each channel has its `station`, and its `up`ward share."""
    rows = [np.flatnonzero(station == number) for number in range(station.max() + 1)]
    *columns, listening = zip(*(_station(np.asarray(samples[own], float), up[own], band, dt) for own in rows))
    most, skip = max(map(len, columns[-1])) + 1, max(int(1 / (band[1] - band[0]) / dt), 1)

    def padded(parts: tuple[np.ndarray, ...], filling: float) -> np.ndarray:
        table = np.full((*parts[0].shape[:-1], len(parts), most), filling)
        for number, part in enumerate(parts):
            table[..., number, : part.shape[-1]] = part
        return table

    times, sigmas, strength, tilt, motion = map(padded, columns, (np.inf, 0.0, 0.0, np.nan, 0.0))
    unnamed, heard = np.full(strength.shape, -1), np.array(listening)[:, ::skip]
    return Onsets(
        times, sigmas, strength, tilt, motion, heard, skip * dt, unnamed, unnamed, np.isnan(tilt[:, 0])
    )
