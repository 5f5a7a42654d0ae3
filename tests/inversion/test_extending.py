"""The promises of docs/extending.md that its own examples do not run."""

import dataclasses

import analytic
import fullspace
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from analytic import POSITIONS, RECEIVERS, relative

import jaxmse


def slope_and_difference(function, start, step):
    slope = np.vdot(jax.grad(function)(start), step)
    return float(slope), float(function(start + step) - function(start - step)) / 2


def shaken(position, stations=fullspace.STATIONS[:3]):
    event = jaxmse.Events(position[None], [0.3], [2e8], tensors=jaxmse.double_couple([30], [70], [-20]))
    options = {"dt": 0.016, "duration": 1.2, "corner_frequency": 12, "max_frequency": 18}
    return 1e8 * jaxmse.simulate(fullspace.PROFILE, stations, event, **options).traces


@pytest.mark.slow
def test_elastic_simulate_passes_through_jit_and_vmap_and_has_the_stations_gradient():
    batched = jax.jit(jax.vmap(shaken))(fullspace.POSITIONS)
    assert relative(batched[1], shaken(fullspace.POSITIONS[1])) < 0.01
    # One station stands just under z = 0, which is no surface here.
    stations, target = fullspace.STATIONS[:3] * [[1, 1, 0.001], [1, 1, 1], [1, 1, 1]], batched[1]
    slope, difference = slope_and_difference(
        lambda places: jnp.sum(shaken(fullspace.POSITIONS[1] + 20, places) * target),
        stations,
        np.full((3, 3), 0.5),
    )
    assert slope == pytest.approx(difference, rel=0.02)


@pytest.mark.slow
def test_acoustic_simulate_has_the_receivers_gradient():
    model = jaxmse.VelocityModel(np.full((8, 9), 2000.0), 30.0)

    def energy(places):
        event = jaxmse.Events([[150.0, 120.0]], [0.5])
        return jnp.sum(
            jaxmse.simulate(model, places, event, dt=0.02, duration=1.0, peak_frequency=3).traces ** 2
        )

    slope, difference = slope_and_difference(energy, np.array([[60.0, 40.0]]), np.ones((1, 2)))
    assert slope == pytest.approx(difference, rel=0.02)


@pytest.mark.slow
def test_image_follows_the_traces_under_grad(survey):
    recording, moved = (analytic.recording([POSITIONS[0] + [0, down]], [0.35], [1]) for down in (0, 1))

    def depth(traces):
        problem = jaxmse.Problem(survey, dataclasses.replace(recording, traces=traces))
        image = jaxmse.focus_source(
            jaxmse.imaging(problem, jaxmse.init(problem)), jaxmse.Berhu(), iterations=5
        )
        return image.values**2 @ image.points[:, 1] / jnp.sum(image.values**2)

    slope, difference = slope_and_difference(depth, recording.traces, moved.traces - recording.traces)
    assert slope == pytest.approx(difference, rel=0.25) and slope > 0.3


@pytest.mark.slow
def test_model_regularizer_may_hold_a_mask_on_the_models_grid():
    model = jaxmse.VelocityModel(np.full((7, 11), 2100.0), 60.0)

    class Frozen:
        def __init__(self, free):
            self.free = free

        def prox(self, x, step):
            return x * self.free

    recording = analytic.recording([[300.0, 200.0]], [0.5], [1], receivers=RECEIVERS[::3], peak=5)
    system = jaxmse.admm.pose(model, recording, band=(2, 7), frequency_count=8)
    free = np.broadcast_to(np.arange(11) > 4, (7, 11)) * 1.0
    settings = jaxmse.Settings(model_regularizer=Frozen(free), update_velocity=True, max_iterations=2)
    change = np.abs(list(jaxmse.admm.iterate(system, settings))[-1].velocity - 2100)
    assert change[:, :5].max() < 0.05 * change[:, 5:].max()
