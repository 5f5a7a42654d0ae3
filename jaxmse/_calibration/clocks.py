"""Stations whose clocks are further off than a delay could be."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import correlate

from .._likelihood.catalogue import Catalogue

# A clock is off if a shift correlates the events with the record this well, and twice as well as none.
CLEAR = 0.5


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
    lags = traces.tiling.interval * np.arange(1 - len(traces.times), len(traces.times))
    near = np.abs(lags) < forward.medium.span / 2
    for station, (heard, due) in enumerate(zip(loudness - loudness.mean(axis=1, keepdims=True), expected)):
        match = correlate(heard, due) / (np.linalg.norm(heard) * np.linalg.norm(due) or 1)
        if match.max() > max(CLEAR, 2 * match[near].max()):
            errors[station] = lags[match.argmax()]
    return errors
