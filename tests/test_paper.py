"""The paper's cases, simulated by another code in Marmousi II. They skip without the reference folder."""

from functools import cache

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import jaxmse

# They share their surveys and their compiled programs, so one process runs them all.
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("paper")]

BAND = 5, 45
ALONE = {"algorithm": "admm"}


@cache
def survey_in(folder, model, source):
    receivers = jaxmse.read_recording(folder / "four.npz").receivers
    velocity = jaxmse.read_model(folder / f"{model}.velocity.npz")
    return jaxmse.prepare(velocity, receivers, band=BAND, source=source)


@pytest.fixture
def run(reference):
    """From a case and a model to the result, the true events in order of time, and the paired distances."""
    folder = reference / "cases"

    def run(case, model, source="monopole", **settings):
        recording = jaxmse.read_recording(folder / f"{case}.npz")
        if settings.get("algorithm") == "admm":
            velocity = jaxmse.read_model(folder / f"{model}.velocity.npz")
            result = jaxmse.locate(recording, velocity, band=BAND, **settings)
        else:
            result = jaxmse.locate(recording, survey_in(folder, model, source), **settings)
        if case == "noise_only":
            return result, None, None
        truth = np.sort(
            np.genfromtxt(folder / f"{case}.truth.csv", delimiter=",", names=True), order="time_s"
        )
        places = np.column_stack([truth["x_m"], truth["z_m"]])
        distances = np.linalg.norm(result.events.positions[:, None] - places, axis=-1)
        distances[np.abs(result.events.times[:, None] - truth["time_s"]) > 0.15] = 1e4
        return result, truth, distances[linear_sum_assignment(np.minimum(distances, 200))]

    return run


def test_algorithm_1_finds_four_events_and_their_signatures(run):
    result, truth, metres = run("four", "smooth15", **ALONE)
    assert len(result.events) == 4 and metres.max() < 8
    fourier = np.exp(-2j * np.pi * np.outer(result.times, np.arange(*BAND, 0.25)))
    for signature, event in zip(result.signatures, truth):
        found, true = (
            signature @ fourier,
            jaxmse.ricker(result.times - event["time_s"], event["peak_hz"]) @ fourier,
        )
        assert np.vdot(found, true).real > 0.95 * np.linalg.norm(found) * np.linalg.norm(true)


def test_algorithm_1_finds_nothing_in_noise(run):
    assert len(run("noise_only", "smooth15", **ALONE)[0].events) == 0


@pytest.mark.parametrize(("case", "source"), [("shear", "tensor"), ("many", "monopole")])
def test_search_lists_no_false_event_in_a_good_model(run, case, source):
    result, truth, metres = run(case, "smooth15", source)
    assert len(result.events) == len(truth) and metres.max() < 15


@pytest.mark.parametrize(("case", "within"), [("four", 10), ("four_5db", 15)])
def test_search_parts_the_close_pair_in_a_poor_model(run, case, within):
    result, _, metres = run(case, "smooth60", update_velocity=True)
    assert len(result.events) == 4 and metres.max() < within


def test_algorithm_1_takes_the_misfit_of_a_poor_model_down_to_a_third(run):
    result, _, metres = run("four", "smooth60", update_velocity=True, **ALONE)
    assert len(result.events) == 4 and metres.max() < 50
    assert result.history[-1].misfit < result.history[0].misfit / 3


@pytest.mark.parametrize(("case", "within"), [("four", 15), ("four_5db", 20)])
def test_algorithm_1_keeps_four_events_through_its_update(run, case, within):
    result, _, metres = run(case, "smooth30", update_velocity=True, **ALONE)
    assert len(result.events) == 4 and metres.max() < within


def test_many_events_correct_the_model(run, reference):
    result, _, metres = run("many", "smooth150", update_velocity=True, **ALONE)
    found = metres[metres < 150]  # as in the benchmarks
    assert len(found) >= 32 and len(result.events) - len(found) <= 2 and np.median(found) < 12
    start, true = (
        np.load(reference / "cases" / f"{name}.velocity.npz")["velocity"] for name in ("smooth150", "true")
    )
    # From 500 to 2000 m along the line, and from 50 to 700 m deep.
    before, after = (
        np.linalg.norm((1 / one - 1 / true)[10:141, 100:401]) for one in (start, result.model.velocity)
    )
    assert after < 0.75 * before
