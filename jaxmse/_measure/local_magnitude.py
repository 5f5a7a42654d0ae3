"""Wood-Anderson amplitudes, and the local magnitude that they give."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from .._signal.noise import without_offset
from .._types.events import Events
from .._types.mechanism import moment_magnitude
from .._types.pytree import Array
from .shaking import Shaking

# IASPEI's standard: the seismograph's pole in rad/s, and the terms of
# ML = log10(amplitude in nm) + a log10(R) + b R + c, for a hypocentral distance R in km.
POLE, IASPEI = -5.49779 + 5.60886j, (1.11, 0.00189, -2.09)
# High-pass corners, over the seismograph's own. The first that leaves the peak clear of the noise is used.
HIGH_PASSES = np.array([0.1, 0.5, 1, 2, 4])
# A peak is clear at the first of these times the noise's peak, and is still read at the second.
CLEAR, READABLE = 4.0, 1.5
# Amplitudes are read until so many S-P times, and pulse widths, after S.
AFTER_S, WIDTHS = 1.0, 16
# The scatter of stations' magnitudes, which counts as that of two more stations.
SCATTER = 0.25
# The rise of Mw for ten times the moment.
PER_DECADE = moment_magnitude(10.0) - moment_magnitude(1.0)


class LocalScale(NamedTuple):
    """The terms a, b and c of the scale, and what is added to stations' magnitudes, by name."""

    terms: tuple[float, ...] = IASPEI
    corrections: dict[str, float] | None = None


def amplitudes_of(shaking: Shaking) -> tuple[np.ndarray, np.ndarray]:
    """Each station's mean peak on its horizontals in nm, or NaN, and the time of the higher.

    A network without horizontals is read on its verticals. A clipped channel is not read.
    """
    motion, (p_times, s_times) = shaking.motion, shaking.arrivals
    layout, dt = motion.medium.layout, motion.dt
    channels = np.flatnonzero(motion.is_level | ~motion.is_level.any())
    station, room = layout.station[channels], WIDTHS / np.ptp(motion.medium.band)
    seconds = (1 + AFTER_S) * (s_times - p_times) + room
    # The noise is read over as long before P, and the filters settle for as long again at both ends.
    firsts = np.round((p_times - 2 * seconds.max())[station] / dt).astype(int)
    samples, cut_off = motion.excerpt(channels, firsts, round(4 * seconds.max() / dt))
    times, recorded = dt * (firsts[:, None] + np.arange(samples.shape[1])), samples != 0
    samples = without_offset(samples)
    samples *= np.sin(np.pi / 2 * np.minimum(4 - np.abs(np.linspace(-4, 4, samples.shape[1])), 1)) ** 2

    def between(begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
        return (times >= begins[station, None]) & (times < ends[station, None]) & recorded

    during = between(p_times, np.minimum(p_times + seconds, shaking.ends))
    before = between(p_times - seconds, p_times - room / 2)
    size = fft.next_fast_len(samples.shape[1], real=True)
    laplace = 2j * np.pi * fft.rfftfreq(size, dt)
    spectra = 1e9 * fft.rfft(samples, size) * laplace / ((laplace - POLE) * (laplace - np.conj(POLE)))
    rises = (np.abs(laplace / POLE) / HIGH_PASSES[:, None, None]) ** 4
    traces = np.abs(fft.irfft(spectra * rises / np.sqrt(1 + rises**2), size))[..., : samples.shape[1]]
    peaks, noise = ((traces * part).max(axis=-1) for part in (during, before))
    ratios = peaks / np.maximum(noise, 1e-6 * peaks + 1e-300)
    chosen = np.minimum(ratios, CLEAR).argmax(axis=0), np.arange(len(channels))
    holds_s = between(s_times + room / 4, np.minimum(s_times + room / 2, shaking.ends)).any(axis=1)
    is_read = (ratios[chosen] > READABLE) & holds_s & before.any(axis=1) & ~(cut_off & during).any(axis=1)
    members, sizes = (
        layout.members[:, channels] * is_read,
        np.sqrt(np.maximum(peaks**2 - noise**2, 0))[chosen],
    )
    counts = np.where(members.any(axis=1), members.sum(axis=1), np.nan)
    peak_times = times[chosen[1], (traces[chosen] * during).argmax(axis=1)]
    return members @ sizes / counts, peak_times[(members * peaks[chosen]).argmax(axis=1)] + 0 * counts


def with_unread_from_moments(events: Events) -> Events:
    """Events with an ML also for the small ones that no station read. Their amplitudes grow as their moment.

    The offset is that of the events that most stations read, since of a weak one only the loud stations are.
    It does not hold for a clipped event, nor for one over a unit of Mw above those.
    """
    if events.local_magnitudes is None:
        return events
    counts = np.isfinite(events.station_magnitudes).sum(axis=1)
    is_read = counts > counts.max(initial=0) / 2
    if not is_read.any():
        return events
    offsets = (events.local_magnitudes - events.magnitudes / PER_DECADE)[is_read]
    offset = np.median(offsets)
    is_small = (events.magnitudes < np.median(events.magnitudes[is_read]) + 1) & (events.lower_bounds == 0)
    is_unread = np.isnan(events.local_magnitudes) & is_small
    sigmas = np.hypot(events.magnitude_sigmas, np.median(np.abs(offsets - offset))) / PER_DECADE
    return replace(
        events,
        local_magnitudes=np.where(
            is_unread, offset + events.magnitudes / PER_DECADE, events.local_magnitudes
        ),
        local_magnitude_sigmas=np.where(is_unread, sigmas, events.local_magnitude_sigmas),
    )


def with_local_magnitudes(events: Events, names: tuple[str, ...], places: Array, scale: LocalScale) -> Events:
    """Events with a magnitude at each station that has an amplitude, and the median of those."""
    if events.wood_anderson is None:
        return events
    kilometres = np.linalg.norm(events.positions[:, None] - places, axis=-1).clip(1e-9) / 1e3
    spreading, loss, constant = scale.terms
    by_station = (
        np.log10(events.wood_anderson) + spreading * np.log10(kilometres) + loss * kilometres + constant
    )
    by_station += [(scale.corrections or {}).get(name, 0.0) for name in names]
    medians, sigmas = np.full((2, len(events)), np.nan)
    for row, values in enumerate(by_station):
        if len(values := values[np.isfinite(values)]):
            medians[row] = np.median(values)
            variance = (np.sum((values - values.mean()) ** 2) + 2 * SCATTER**2) / (len(values) + 1)
            # A median's variance is pi / 2 times a mean's.
            sigmas[row] = np.sqrt(np.pi / 2 * variance / len(values))
    events = replace(
        events, local_magnitudes=medians, local_magnitude_sigmas=sigmas, station_magnitudes=by_station
    )
    return with_unread_from_moments(events)
