"""What makes false rows, and what a row's probability says."""

import dataclasses

import gradient
import numpy as np
import pytest
import records
from scipy.stats import multivariate_t

import jaxmse
from jaxmse._measure.probability import _chance_within

EARTH, DT = gradient.Earth(4200.0, (0, 0, 0.15)), 0.02
PLACES = np.pad(gradient.spiral(12, 12e3, np.random.default_rng(0)), ((0, 0), (0, 1)))
PROFILE, OPTIONS = EARTH.profile(0, 20e3), {"band": (2, 16), "depth": (0, 12e3)}
TRUTH = jaxmse.Events(
    [[1500.0, -2000, 6000], [-3000, 1000, 5000], [2500, 3000, 8000]],
    [3.0, 22.0, 42.0],
    [2e10, 3e10, 4e10],
    tensors=jaxmse.double_couple([20, 100, 200], [80, 50, 70], [10, 90, -160]),
)


def simulated(events=TRUTH, earth=EARTH, scattered=30, samples=3000, seed=1):
    random, options = np.random.default_rng(seed), {"dt": DT, "samples": samples, "corner": 9.0}
    traces = gradient.traces(earth, PLACES, events, scattered=scattered, random=random, **options)[0]
    return traces + 2e-8 * gradient.noise(random, traces.shape, DT, microseism=100)


def located(traces, model=PROFILE, **options):
    recording = jaxmse.Recording(traces, DT, PLACES, component="all", calibrated=True)
    return jaxmse.locate(recording, model, **OPTIONS | options)


def assert_lists(result, truth, metres=1200):
    assert result.events.times == pytest.approx(truth.times, abs=0.2)
    assert np.linalg.norm(result.events.positions - truth.positions, axis=1).max() < metres
    assert result.events.probability.min() > 0.9


def note_on(result, words):
    (note,) = [note for note in result.notes if words in note]
    return note


def test_a_glitch_and_a_calibration_pulse_are_noted_and_not_listed():
    traces = simulated()
    traces[..., 750] = 1.0
    ages = np.maximum(DT * np.arange(3000) - 36 - np.linspace(0, 0.1, 12)[:, None, None], 0)
    result = located(traces + 1e-4 * np.sin(2 * np.pi * ages) * np.exp(-4 * ages))
    assert_lists(result, TRUTH)
    assert "at 36." in note_on(result, "Pulses") and note_on(result, "bad samples")


def test_an_earthquake_beyond_the_region_is_noted_once_and_not_listed():
    places, sizes = TRUTH.positions.copy(), TRUTH.amplitudes * [1, 50, 1]
    places[1, :2] = 35e3, 35e3
    result = located(simulated(dataclasses.replace(TRUTH, positions=places, amplitudes=sizes)))
    assert_lists(result, TRUTH[np.array([0, 2])])
    note = note_on(result, "beyond the region")
    assert note.count("azimuth") == 1 and "azimuth 4" in note


@pytest.mark.parametrize("ratio", [1.5, 2.3])
def test_a_ratio_of_speeds_that_is_far_off_is_corrected(ratio):
    result = located(simulated(earth=EARTH._replace(ratio=ratio)))
    assert_lists(result, TRUTH)
    assert result.profile.velocity / result.profile.vs == pytest.approx(ratio, rel=0.03)
    assert "where the model has 1.75" in note_on(result, "Vp / Vs")


@pytest.mark.slow
def test_the_ratio_is_kept_where_p_and_s_share_one_onset():
    record = records.make("topography", 2, 3)
    result = jaxmse.locate(record.recording, record.model, **record.options)
    assert not [note for note in result.notes if "Vp / Vs" in note]
    assert result.events.times == pytest.approx(record.truth.times, abs=0.05)


@pytest.mark.slow
def test_that_ratio_is_corrected_in_a_grid_and_held_for_later_windows(tmp_path):
    truth = dataclasses.replace(TRUTH[np.arange(12) % 3], times=3.0 + 75 * np.arange(12))
    traces = simulated(truth, EARTH._replace(ratio=2.3), samples=45000)
    grid = EARTH.grid((-14e3, -14e3, 0), (29, 29, 15), 1000.0)
    first, resumed = (located(traces, grid, checkpoint=tmp_path) for _ in range(2))
    assert_lists(first, truth)
    assert first.settings["windows"] > 2 and note_on(first, "Vp / Vs") == note_on(resumed, "Vp / Vs")
    assert first.model.velocity / first.model.vs == pytest.approx(2.3, rel=0.03)
    assert resumed.model.vs == pytest.approx(first.model.vs)


@pytest.mark.slow
@pytest.mark.parametrize("scattered", [0.05, 30])
def test_a_giant_costs_none_of_its_neighbours_and_makes_none(scattered):
    truth = dataclasses.replace(TRUTH, amplitudes=TRUTH.amplitudes * [1, 1, 3e3])
    events = located(simulated(truth, scattered=scattered)).events
    # The filter of the simulation rings ahead of the giant's P.
    assert (np.abs(events.times - truth.times) < [0.1, 0.1, 0.3]).all()
    assert np.linalg.norm(events.positions - truth.positions, axis=1).max() < 1200


def test_a_row_that_the_regions_bottom_holds_back_is_marked_and_doubted():
    events = located(simulated(), depth=(0, 7000)).events
    assert events.on_edge.tolist() == [0, 0, 1]
    assert events.probability[2] <= 0.5 and events.probability[:2].min() > 0.9


def picks_of(event, stations, early, path):
    times = event.times + EARTH.traveltimes(event.positions, PLACES) - early
    rows = [f"{row + 1},{name},{times[phase, row]},a" for phase, name in enumerate("PS") for row in stations]
    path.write_text("\n".join(["station,phase,time_s,event", *rows]))
    return path


def test_picks_that_are_all_early_do_not_list_their_event_twice(tmp_path):
    events = located(simulated(), picks=picks_of(TRUTH[2], range(12), 0.33, tmp_path / "p.csv")).events
    assert events.times == pytest.approx(TRUTH.times - [0, 0, 0.33], abs=0.15)


def test_a_row_from_two_stations_is_not_sure_and_its_errors_are_large(tmp_path):
    traces = simulated(TRUTH[:2])
    events = located(traces, picks=picks_of(TRUTH[2], [3, 8], 0, tmp_path / "p.csv")).events
    assert len(events) == 3 and events.probability[2] < 0.5
    assert (
        np.sqrt(np.trace(events.covariances[2]))
        > np.linalg.norm(events.positions[2] - TRUTH.positions[2]) / 2
    )


def test_the_chance_of_a_small_error_is_that_of_random_draws():
    covariance = np.array([[4.0, 1, 0], [1, 1, 0.5], [0, 0.5, 25]])
    # With four degrees of freedom, the covariance is twice the shape.
    lengths = np.linalg.norm(multivariate_t(shape=covariance / 2, df=4, seed=0).rvs(100_000), axis=1)
    for radius in 3, 8, 20:
        assert _chance_within(radius, covariance) == pytest.approx(np.mean(lengths < radius), abs=0.015)
