"""Stations whose clocks are further off than a delay could be."""

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d

from .._likelihood.catalogue import Catalogue

# A clock is off if a shift correlates the events with the record this well, and twice as well as none.
CLEAR = 0.5
# A station that has this share of the usual loudness on the predicted arrivals is on time.
ON_TIME = 0.25


def clock_errors(catalogue: Catalogue) -> np.ndarray:
    """For each station, how much later than predicted it recorded the events, in s, or zero if they fit."""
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
