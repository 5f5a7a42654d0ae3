"""Algorithm 1's loop on closed-form data: its count, its windows and its model step."""

import dataclasses

import analytic
import numpy as np
import pytest
from analytic import POSITIONS, relative

import jaxmse
from jaxmse import admm
from jaxmse._admm import green
from jaxmse._admm.quadratic import quadratic
from jaxmse._inversion import alone

pytestmark = pytest.mark.slow

SPECTRUM = {"band": (5, 32), "frequency_count": 13}
UPDATE = {"update_velocity": True, "low_iterations": 0, "tolerance": 0}


def located(recording, **settings):
    system = admm.pose(analytic.uniform_model(), recording, **SPECTRUM)
    return next(admm.iterate(system, jaxmse.Settings(**settings)))


def lumpy_model():
    """A start with a fast lump that the uniform earth lacks."""
    z, x = np.mgrid[0:330:10, 0:610:10]
    return jaxmse.VelocityModel(2000 + 250 * np.exp(-((x - 280) ** 2 + (z - 90) ** 2) / 45**2), 10.0)


def scattered_events(count):
    random = np.random.default_rng(0)
    return random.uniform([80, 180], [520, 300], (count, 2)), random.uniform(0.2, 0.7, count)


def test_one_event_is_one_source_at_any_depth_and_origin_time():
    random = np.random.default_rng(0)
    for depth in np.linspace(50, 310, 12):
        position, time = np.array([[random.uniform(150, 450), depth]]), random.uniform(0.15, 1.2)
        found = located(analytic.recording(position, [time], [1])).positions
        assert found.shape == (1, 2) and np.linalg.norm(found - position) < 2


def test_without_sliding_every_peak_is_a_source():
    recording, peaks = analytic.recording([[310.0, 300.0]], [0.3], [1]), [[310, 300], [310, 230], [200, 250]]
    options = {"peak_finder": lambda image, wavelength: peaks, "least_signature": 0}
    assert len(located(recording, **options).positions) == 1
    assert len(located(recording, slide=False, **options).positions) == 3


def test_noise_has_no_source_and_does_not_hide_two():
    for seed in range(5):
        assert len(located(analytic.recording([], [], [], noise=1, seed=seed)).positions) == 0
        found = located(analytic.recording(noise=0.1, seed=seed)).positions
        # A quarter of the shortest wavelength.
        assert found.shape == (2, 2) and np.linalg.norm(found - POSITIONS, axis=1).max() < 2000 / 32 / 4


def test_signatures_are_free_at_the_end():
    """A second pulse, a third as strong and a period later, is part of the signature."""
    place, times, amplitudes = POSITIONS[0], np.array([0.4, 0.46]), np.array([1, 0.3])
    state = located(analytic.recording([place, place], times, amplitudes))
    samples, frequencies = analytic.DT * np.arange(450), np.linspace(5, 32, 13)
    wavelet = amplitudes @ analytic.ricker(samples - times[:, None])
    spectrum = analytic.DT * np.exp(-2j * np.pi * np.outer(frequencies, samples)) @ wavelet
    assert state.signatures.shape == (13, 1) and relative(state.signatures[:, 0], spectrum) < 0.1


def test_windows_add_their_model_terms():
    """H and g of two windows are one and the same mixture of those of each alone."""
    records = [analytic.recording([place], [0.4], [1]) for place in POSITIONS]

    def terms(recordings):
        system = admm.pose(lumpy_model(), recordings, **SPECTRUM)
        return np.array(quadratic(system, next(admm.iterate(system)))).reshape(2, -1)

    both, first, second = terms(records), terms(records[:1] * 2), terms(records[1:] * 2)
    shares = np.linalg.lstsq(np.column_stack([first[0], second[0]]), both[0])[0]
    assert shares.min() > 0.2 and relative(shares[0] * first + shares[1] * second, both) < 1e-2


def test_searched_step_beats_the_papers_and_solves_once_in_each_model(monkeypatch):
    places, times = scattered_events(2)
    records = [analytic.recording([place], [time], [1]) for place, time in zip(places, times)]
    system, models, solve = admm.pose(lumpy_model(), records, **SPECTRUM), [], green.green_functions
    monkeypatch.setattr(green, "green_functions", lambda *given: models.append(given[1]) or solve(*given))
    settings = jaxmse.Settings(**UPDATE, max_iterations=3)
    searched = list(admm.iterate(system, settings))
    assert len(models) == len({np.asarray(model).tobytes() for model in models}) == 3
    printed = list(admm.iterate(system, dataclasses.replace(settings, step_length=1, multiplier_damping=0)))
    assert searched[1].step_length > 3 and printed[1].step_length == 1
    assert searched[-1].misfit < printed[-1].misfit / 2 < printed[0].misfit / 2


def test_full_damping_leaves_no_multipliers():
    system = admm.pose(lumpy_model(), [analytic.recording(POSITIONS[:1], [0.4], [1])] * 2, **SPECTRUM)
    state = next(admm.iterate(system))
    none, half, full = (
        admm.ascend(system, admm.fit_model(system, state, jaxmse.Settings(multiplier_damping=damping)))
        for damping in (0, 0.5, 1)
    )
    assert relative(2 * half.wave_multiplier, none.wave_multiplier) < 1e-5
    assert not np.any(full.wave_multiplier) and not np.any(full.data_multiplier)


def test_update_stops_at_the_noise():
    """In the true model there is nothing to correct."""
    system = admm.pose(analytic.uniform_model(), analytic.recording(noise=0.1), **SPECTRUM)
    assert len(list(admm.iterate(system, jaxmse.Settings(update_velocity=True)))) == 1


def test_long_record_is_cut_and_its_events_correct_the_model():
    places, times = scattered_events(8)
    times = times + 1.3 * np.arange(8)
    recording = analytic.recording(places, times, np.resize([1, -0.7], 8), duration=11, noise=0.005)
    start = lumpy_model()
    options = {"algorithm": "admm", "update_velocity": True, "max_iterations": 8, "tolerance": 0}
    result = jaxmse.locate(recording, start, band=(5, 30), **options)
    assert analytic.distances(result, places).max() < 8
    assert result.events.times == pytest.approx(times, abs=0.005)
    assert np.linalg.norm(result.model.velocity - 2000) < 0.75 * np.linalg.norm(start.velocity - 2000)


def test_long_record_that_is_folded_whole_gets_a_warning():
    with pytest.warns(UserWarning, match="cut=True"):
        admm.pose(analytic.uniform_model(), analytic.recording(duration=20), **SPECTRUM)


def test_more_windows_than_memory_holds_are_refused(monkeypatch):
    monkeypatch.setattr(alone, "available_bytes", lambda: 1e8)
    assert admm.pose(analytic.uniform_model(), [analytic.recording()] * 2, **SPECTRUM).window_count == 2
    with pytest.raises(jaxmse.InputError, match=r"100 windows need .* a shorter record"):
        admm.pose(analytic.uniform_model(), [analytic.recording()] * 100, **SPECTRUM)


def test_records_of_other_arrays_are_refused():
    recordings = [analytic.recording(), analytic.recording(receivers=analytic.RECEIVERS + 1)]
    with pytest.raises(jaxmse.InputError, match="recording 2 has other receivers"):
        admm.pose(analytic.uniform_model(), recordings, **SPECTRUM)
