"""Stations whose clocks are further off than a delay could be."""

from collections.abc import Sequence

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d
from scipy.special import bdtrc

from .._likelihood.catalogue import Catalogue
from .._likelihood.onsets import OnsetModel
from .._likelihood.timing import Located

# A clock is off if a shift correlates the events with the record this well, and twice as well as none.
CLEAR = 0.5
# A station that has this share of the usual loudness on the predicted arrivals is on time.
ON_TIME = 0.25
# The onsets of so many of the strongest events test the clocks.
WITNESSES = 10
# A shift accounts for a phase if it puts an onset on this share of that phase's arrivals.
MATCHED = 1 / 3
# The chance that stray onsets alone pass that test at any station of a window.
FALSE_ALARM = 0.01


def clocks_by_loudness(catalogue: Catalogue) -> np.ndarray:
    """How late each station's clock is, in s, from the correlation of its envelope with the predicted one.

    It is zero for a station that is on time. One event is enough, if its coda is short.
    """
    forward, traces = catalogue.forward, catalogue.forward.traces
    layout, errors = forward.medium.layout, np.zeros(len(forward.medium.layout.members))
    if not catalogue.events:
        return errors
    recorded = np.where(traces.live[:, None], np.abs(traces.values) ** 2 / traces.noise, 1).mean(axis=1)
    loudness = np.log(np.maximum(layout.by_station(recorded) / layout.members.sum(axis=1)[:, None], 1))
    # The events' own waves will not do, since a station that is off has had its gain turned down.
    expected = np.zeros(loudness.shape)
    for fit in catalogue.events:
        tiles = np.clip(np.round(fit.arrivals[:, layout.firsts]).astype(int), 0, len(traces.times) - 1)
        expected[np.arange(len(errors)), tiles] += np.log1p(fit.snr / len(errors))
    loudness, expected = (gaussian_filter1d(values, 2.0) for values in (loudness, expected))
    # A knock can match a few events better than their own arrivals do, but it does not take those away.
    heard = np.sum((loudness - np.median(loudness, axis=1, keepdims=True)) * expected, axis=1)
    on_time = heard > ON_TIME * np.median(heard)
    loudness -= loudness.mean(axis=1, keepdims=True)
    length = fft.next_fast_len(2 * len(traces.times), real=True)
    matches = fft.irfft(fft.rfft(loudness, length) * fft.rfft(expected, length).conj(), length)
    sizes = np.linalg.norm(loudness, axis=1) * np.linalg.norm(expected, axis=1)
    lags = traces.tiling.interval * fft.fftfreq(length, 1 / length)
    near = np.abs(lags) < forward.medium.span / 2
    for station, match in enumerate(matches / np.where(sizes > 0, sizes, 1)[:, None]):
        if not on_time[station] and match.max() > max(CLEAR, 2 * match[near].max()):
            errors[station] = lags[match.argmax()]
    return errors


def _matches(onsets: np.ndarray, due: np.ndarray, tolerance: float) -> np.ndarray:
    """How many of the `due` times (..., event, phase) have an onset, as (..., phase)."""
    return np.sum(np.abs(due[..., None] - onsets).min(axis=-1) < tolerance, axis=-2)


def _clock_error(
    onsets: np.ndarray, due: np.ndarray, delays: np.ndarray, tolerance: float, seconds: float
) -> tuple[float, float]:
    """The shift, in s, that puts most of a station's `due` times (event, phase) on its `onsets`.

    It is zero if the station's `delays` do about as well. Also returns the chance that stray onsets would
    match as many at some shift, in a record of so many `seconds`.
    """
    shifts = (onsets[:, None] - due.ravel()).ravel()
    matches = _matches(onsets, due + shifts[:, None, None], tolerance)
    best = matches.sum(axis=1).argmax()
    matched, on_time = matches[best].sum(), _matches(onsets, due + delays, tolerance).sum()
    # A late P can fall on the predicted S, so a wrong clock may still match half of the arrivals.
    moves_both_phases = matches[best].min() >= MATCHED * len(due) and matched >= 1.5 * on_time
    if not (moves_both_phases or matched >= 4 * on_time):
        return 0.0, 1.0
    trials = seconds / (2 * tolerance)
    chance = trials * bdtrc(matched - 1, due.size, min(len(onsets) / trials, 1))
    return float(np.median(shifts[np.abs(shifts - shifts[best]) < 2 * tolerance])), chance


def clocks_by_onsets(model: OnsetModel, strongest_first: Sequence[Located]) -> np.ndarray:
    """How late each station's clock is, in s, from its strongest onsets, or zero if it is on time.

    Unlike envelopes, onsets show a shift that is shorter than the events' codas.
    """
    onsets, calibration, events = model.onsets, model.calibration, strongest_first[:WITNESSES]
    errors = np.zeros(len(model.seconds))
    if not events:
        return errors
    traveltimes = np.array([event.traveltimes for event in events])
    # The delays are left out, since those of a station that is off were fitted to the wrong onsets.
    due = np.array([event.time for event in events])[:, None, None] + traveltimes
    variances = model.variances(traveltimes)[0] + calibration.spreads[:-1, None] ** 2
    for station, tolerance in enumerate(3 * np.sqrt(variances.mean(axis=(0, 1)))):
        loudest = np.argsort(-onsets.strength[station])[: 4 * len(events)]
        times = onsets.times[:, station, loudest].min(axis=0)
        if not len(times := times[np.isfinite(times)]):
            continue
        delays, seconds = calibration.delays[:, station], model.seconds[station]
        error, chance = _clock_error(times, due[..., station], delays, tolerance, seconds)
        errors[station] = error if chance < FALSE_ALARM / len(errors) else 0
    return errors
