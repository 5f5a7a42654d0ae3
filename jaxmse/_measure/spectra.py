"""An event's displacement spectra, with the noise before them, and what the path does to them.

A station's is that of S on all its channels or, if it has no horizontal, that of P on its vertical.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft

from .shaking import Shaking

# Half octaves that are measured, down from the top of the run's band.
BANDS = 16
# The nearest so many stations are used.
MOST_STATIONS = 24
# A window lasts for the S-P time, and at least for so many pulse widths. Each end is tapered over a share.
SHORTEST, TAPER = 8, 0.1
# A window holds at least so many cycles of a frequency that it measures.
CYCLES = 1.5
# Anti-alias filters leave this share of the Nyquist frequency as it was.
PASSED = 0.8
# The root-mean-square radiation of P and of S from a double couple.
RADIATION = np.sqrt([4 / 15, 2 / 5])


class Spectra(NamedTuple):
    """Arrays of (station, band), for some `stations`, at the bands' middle `frequencies`.

    observed, noise: logarithms of the displacement's amplitude spectrum over that of a unit moment, as the
        spreading, the rock at both ends and the free surface make it.
    counts: the independent values that each is a mean of, or zero where it could not be measured.
    t_star, clipped (station): the path's traveltime over Q, in s, and whether the window was clipped.
    """

    stations: np.ndarray
    frequencies: np.ndarray
    observed: np.ndarray
    noise: np.ndarray
    counts: np.ndarray
    t_star: np.ndarray
    clipped: np.ndarray


def _band_powers(samples: np.ndarray, lengths: np.ndarray, dt: float, edges: np.ndarray) -> np.ndarray:
    """The squared displacement spectrum (channel, band) of the first `lengths` samples of velocity."""
    along = (np.arange(samples.shape[1] - 1) + 0.5) / np.maximum(lengths[:, None] - 1, 1)
    taper = np.sin(np.pi / 2 * np.clip(np.minimum(along, 1 - along) / TAPER, 0, 1)) ** 2
    # Differences are nearly white, so the microseism does not leak into the event's frequencies.
    size = fft.next_fast_len(4 * samples.shape[1], real=True)
    frequencies = fft.rfftfreq(size, dt)[1:]
    velocity = (
        np.abs(fft.rfft(np.diff(samples) * taper, size))[:, 1:] * dt / (2 * np.sin(np.pi * frequencies * dt))
    )
    members = (frequencies >= edges[:-1, None]) & (frequencies < edges[1:, None])
    means = velocity**2 @ members.T / np.maximum(members.sum(axis=1), 1)
    return means / (4 * np.pi**2 * edges[:-1] * edges[1:])


def _path(
    shaking: Shaking, stations: np.ndarray, phases: np.ndarray, seconds: np.ndarray, frequencies: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A unit moment's spectrum (station, band) with no loss, and each path's t*."""
    chords = shaking.chords
    speeds, losses = chords.speeds[phases, :, stations], chords.losses[phases, :, stations]
    densities, lengths = chords.densities[:, stations], chords.lengths[stations]
    impedances = np.sqrt(densities[0] * densities[-1] * speeds[:, 0] * speeds[:, -1])
    direct = RADIATION[phases] / (4 * np.pi * impedances * speeds[:, 0] ** 2 * lengths)
    # The surface's echo doubles the amplitude if it comes at once, and the energy if later in the window.
    lags = (2 * chords.burials[stations] / speeds[:, -1])[:, None]
    echo = (1 + 2 * np.exp(-((2 * np.pi * frequencies * lags) ** 2) / 2)) * (lags < seconds[:, None])
    return direct[:, None] * np.sqrt(1 + echo), lengths * (losses / speeds).mean(axis=1)


def spectra_of(shaking: Shaking, stretch: float = 1.0) -> Spectra:
    """In windows of S that are `stretch` times their usual length."""
    motion, medium = shaking.motion, shaking.motion.medium
    layout, dt, shortest = medium.layout, motion.dt, SHORTEST / np.ptp(medium.band)
    phases = np.array(layout.by_station(motion.is_level) > 0, int)
    p_times, s_times = shaking.arrivals
    seconds = np.where(phases, stretch * np.maximum(s_times - p_times, shortest), s_times - p_times)
    # The window opens early enough for its taper and for an error of the arrival's time.
    begins = np.where(phases, s_times, p_times) - 2 * TAPER * seconds
    seconds = np.minimum(seconds, np.minimum(shaking.ends, motion.samples.shape[1] * dt) - begins)
    quiet_ends = p_times - TAPER * np.maximum(s_times - p_times, shortest)
    quiet_seconds = np.minimum(seconds, quiet_ends)
    holds_arrival = begins + seconds > np.where(phases, s_times, p_times) + shortest / 2
    has_room = holds_arrival & (begins > 0) & (quiet_seconds > shortest / 2)
    nearest = np.argsort(shaking.chords.lengths)
    # Some of these will turn out not to have recorded.
    stations = nearest[has_room[nearest]][: 2 * MOST_STATIONS]
    channels = np.flatnonzero(np.isin(layout.station, stations))
    edges = medium.band[1] * 2 ** (np.arange(-BANDS, 1) / 2)
    frequencies = np.sqrt(edges[:-1] * edges[1:])

    def measured(firsts: np.ndarray, durations: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each channel's powers, whether it recorded most of its window, and whether it was clipped."""
        firsts, lengths = (
            np.round(one[layout.station[channels]] / dt).astype(int) for one in (firsts, durations)
        )
        samples, cut_off = motion.excerpt(channels, firsts, lengths.max(initial=2))
        inside = np.arange(samples.shape[1]) < lengths[:, None]
        recorded = (inside & (samples != 0)).sum(axis=1) > lengths / 2
        return _band_powers(samples, lengths, dt, edges), recorded, (cut_off & inside).any(axis=1)

    signal, working, cut_off = measured(begins, seconds)
    noise, was_working, _ = measured(quiet_ends - quiet_seconds, quiet_seconds)
    members = layout.members[stations][:, channels] * working * was_working
    level = members @ motion.is_level[channels]
    heard = np.flatnonzero(np.where(phases[stations], level, members.sum(axis=1)))[:MOST_STATIONS]
    stations, members, level = stations[heard], members[heard], level[heard]
    if not len(stations):
        nothing = np.zeros((0, BANDS))
        return Spectra(stations, frequencies, nothing, nothing, nothing, np.zeros(0), np.zeros(0, bool))
    # A lone horizontal stands for both.
    weights = members * np.where(motion.is_level[channels], 2 / np.maximum(level, 1)[:, None], 1)
    seconds, nyquists = seconds[stations], motion.nyquists[layout.firsts[stations]]
    signal, noise = weights @ signal, weights @ noise * (seconds / quiet_seconds[stations])[:, None]
    unit, t_star = _path(shaking, stations, phases[stations], seconds, frequencies)
    usable = (
        (frequencies * seconds[:, None] > CYCLES) & (frequencies < PASSED * nyquists[:, None]) & (signal > 0)
    )
    counts = usable * np.outer(members.sum(axis=1) * seconds, np.diff(edges))
    observed, noise = (np.log(np.sqrt(power + 1e-300) / unit) for power in (signal, noise))
    return Spectra(stations, frequencies, observed, noise, counts, t_star, members @ cut_off > 0)
