"""Cutting a record into windows, and measuring its noise."""

import analytic
import numpy as np
import pytest

from jaxmse._signal.bursts import array_power, noise_density, quiet_cuts, spectra

DT, FREQUENCIES = analytic.DT, np.linspace(5, 35, 16)


def test_cuts_part_the_events_and_split_none():
    times = np.array([0.5, 2.4, 4.1, 7.9, 9.6])
    recording = analytic.recording([[300, 200]] * 5, times, np.ones(5), duration=12, noise=0.02)
    cuts = DT * np.array(quiet_cuts(array_power(recording.traces, DT, analytic.BAND, 0.1), round(0.7 / DT)))
    assert len(set(np.searchsorted(cuts, times))) == 5
    assert np.array_equal(np.searchsorted(cuts, times), np.searchsorted(cuts, times + 0.3))


def test_pieces_add_up_to_the_whole_record():
    traces = analytic.recording().traces
    whole = DT * np.exp(-2j * np.pi * DT * np.outer(FREQUENCIES, np.arange(traces.shape[1]))) @ traces.T
    pieces = spectra(traces, DT, FREQUENCIES, [0, 125, 260, traces.shape[1]], fade=20)
    assert analytic.relative(pieces.sum(axis=-1), whole) < 0.02


def test_noise_density_is_that_of_white_noise_beside_events():
    traces = analytic.recording(duration=8).traces
    sigma = 0.05 * np.abs(traces).max()
    traces = traces + sigma * np.random.default_rng(0).standard_normal(traces.shape)
    expected = len(traces) * sigma**2 * DT
    assert noise_density(traces, DT, FREQUENCIES, 0.25).mean() == pytest.approx(expected, rel=0.15)
