"""Bad samples and large events change nothing but their own stretch of a record."""

import numpy as np
import pytest
from scipy.signal import butter, sosfilt

import jaxmse
from jaxmse._signal.band import choose_band
from jaxmse._signal.onsets import find_onsets
from jaxmse._signal.spikes import without_spikes
from jaxmse._signal.tiling import Tiling
from jaxmse._signal.traces import make_traces

DT, TILING = 0.01, Tiling(np.linspace(3, 40, 61))
TIMES = DT * np.arange(6000)


def burst(random, time, band, channels=9, decay=0.5):
    waves = sosfilt(
        butter(2, band, "bandpass", fs=1 / DT, output="sos"), random.normal(size=(channels, 6000))
    )
    return waves / waves.std() * np.exp(-np.abs(TIMES - time) / decay) * (time < TIMES)


def test_bad_samples_are_mended_and_sharp_arrivals_and_gaps_are_not():
    clean = np.random.default_rng(0).normal(size=(4, 6000)) + 500
    clean[1] += 1e5 * np.sinc(0.8 * (np.arange(6000) - 900))
    clean[2, 2000:2002] = 0
    spoilt = clean.copy()
    spoilt[0, 700], spoilt[3, 50:53] = 2**23, [-3e4, 9e3, 2e4]
    mended, counts = without_spikes(spoilt)
    assert counts.tolist() == [1, 0, 0, 3] and spoilt[0, 700] == 2**23
    assert np.abs(mended - clean).max() < 4 and (mended[1:3] == clean[1:3]).all()


@pytest.mark.parametrize("seed", range(4))
def test_tiles_far_from_a_large_event_keep_their_noise(seed):
    random = np.random.default_rng(seed)
    noise = random.normal(size=(9, 6000)) + 300
    for samples in noise, noise + 1e5 * burst(random, 45, (1, 10), decay=0.1):
        traces = make_traces(samples, DT, TILING, 1.0)
        before = (traces.times > 0) & (traces.times < 30)
        levels = (np.abs(traces.values) ** 2 / traces.least)[..., before].mean(axis=(0, 1))
        assert levels.mean() == pytest.approx(1, abs=0.15) and levels.max() < 2.5


def test_a_machines_tone_is_notched():
    noise = np.random.default_rng(0).normal(size=(9, 6000))
    noise[4] += 5 * np.sin(2 * np.pi * 17.3 * TIMES)
    traces = make_traces(noise, DT, TILING, 1.0)
    levels = np.median(traces.noise[:, 1], axis=-1) / traces.weights**2
    assert levels[4] < 1.5 * np.median(levels)


def test_onsets_are_timed_under_loud_low_noise_and_before_a_large_event():
    random = np.random.default_rng(0)
    samples = random.normal(size=(9, 6000)) + 30 * burst(random, -1, (1, 4), decay=1e9)
    samples += 6 * burst(random, 20, (15, 35)) + 1e6 * burst(random, 45, (1, 10))
    onsets = find_onsets(samples, DT, (3, 40), np.repeat(np.arange(3), 3), np.tile([0, 0, 1], 3))
    assert np.abs(onsets.times - 20).min(axis=-1).max() < 0.04


def test_one_large_event_does_not_move_the_band():
    random = np.random.default_rng(0)
    small = random.normal(size=(9, 6000)) + sum(30 * burst(random, time, (8, 30)) for time in (3, 16, 29))
    places, bands = np.eye(3), []
    for samples in small, small + 1e5 * burst(random, 45, (1, 2.5)):
        bands.append(choose_band(jaxmse.Recording(samples.reshape(3, 3, -1), DT, places, component="all")))
    assert bands[1] == pytest.approx(bands[0], rel=0.15) and bands[0][1] > 30
