"""Stations whose clocks are further off than a delay could be."""

from collections.abc import Sequence

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d

from .._likelihood.catalogue import Catalogue
from .._likelihood.onsets import OnsetModel
from .._likelihood.timing import Located, as_arrivals

# A clock is off if a shift correlates the events with the record this well, and twice as well as none.
CLEAR = 0.5
# A station that has this share of the usual loudness on the predicted arrivals is on time.
ON_TIME = 0.25
# The onsets of so many of the strongest events test the clocks.
WITNESSES = 10
# The chance that such an event's arrival gives an onset, and the prior odds of a faulty station.
HEARD, PRIOR = 0.7, 0.01
# A shift of under so many of an arrival's standard deviations is a delay.
LONGEST_DELAY = 5.0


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


def _gains(lags: np.ndarray, variances: np.ndarray, odds: np.ndarray) -> np.ndarray:
    """The log-likelihood ratio of a station's onsets as arrivals against strays, as O has it.

    `lags` (..., event, phase, onset) are the onsets' times after the arrivals, in s.
    """
    ratios, _ = as_arrivals(odds, lags, variances)
    return np.log(1 - HEARD + HEARD * ratios.sum(axis=-1)).sum(axis=(-2, -1))


def _clock_error(model: OnsetModel, station: int, due: np.ndarray, variances: np.ndarray) -> float:
    """The shift, in s, that one station's onsets call for: zero if it is on time, and NaN if in doubt.

    `due` (event, phase) are its arrivals without its delays, strongest first, and `variances` are theirs.
    """
    onsets = model.onsets
    # An event that the station did not record would be shifted onto one that it did.
    witnesses = np.flatnonzero(onsets.is_listening(station, due[:, 0]))[:WITNESSES]
    due, variances = due[witnesses], variances[witnesses]
    loudest = np.argsort(-onsets.strength[station])[: 2 * due.size]
    loudest = loudest[np.isfinite(onsets.times[0, station, loudest])]
    if not len(loudest):
        return np.nan
    lags, odds = onsets.times[:, station, loudest] - due[..., None], model.odds[:, station, loudest]
    sigma = np.sqrt(variances.mean())
    variances = variances[..., None] + onsets.sigmas[:, station, loudest] ** 2
    # Each shift that is tried puts one onset on one arrival.
    shifts = np.append(0.0, lags)
    gains = _gains(lags - shifts[:, None, None, None], variances, odds)
    is_delay = np.abs(shifts) < LONGEST_DELAY * sigma
    as_fitted = _gains(lags - model.calibration.delays[:, station, None], variances, odds)
    # The logarithm of an error's size is uniform, from sigma to the record's length, for either sign.
    log_range = np.log(1 + model.seconds[station] / sigma)
    priors = PRIOR * sigma / (2 * np.maximum(np.abs(shifts), sigma) * log_range)
    log_odds = np.where(is_delay, -np.inf, gains + np.log(priors))
    # The station may instead be on time, or hear no event at all, so that every onset is a stray.
    on_time = max(gains[is_delay].max(), as_fitted)
    if log_odds.max() > max(on_time, np.log(PRIOR)):
        return float(shifts[log_odds.argmax()])
    return 0.0 if on_time > 0 else np.nan


def clocks_by_onsets(model: OnsetModel, events: Sequence[Located]) -> np.ndarray:
    """How late each station's clock is, in s, by its onsets: zero if it is on time, and NaN if in doubt.

    The `events` come strongest first. Unlike envelopes, onsets show a shift that is shorter than a coda.
    """
    stations = range(len(model.seconds))
    if not events:
        return np.zeros(len(stations))
    traveltimes = np.array([event.traveltimes for event in events])
    # The delays are left out, since those of a station that is off were fitted to the wrong onsets.
    due = np.array([event.time for event in events])[:, None, None] + traveltimes
    variances = model.variances(traveltimes)[0] + model.calibration.spreads[:-1, None] ** 2
    return np.array([_clock_error(model, one, due[..., one], variances[..., one]) for one in stations])
