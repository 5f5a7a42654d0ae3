import dataclasses

import analytic
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from analytic import AMPLITUDES, DT, POSITIONS, RECEIVERS, TIMES, relative

import jaxmse

OPTIONS = {"dt": DT, "duration": 1.8, "peak_frequency": 18.0, "max_frequency": 60.0}


@pytest.mark.parametrize("slip", [False, True])
def test_matches_the_analytic_recording(slip):
    events = jaxmse.Events(
        POSITIONS, TIMES + 0.0013, AMPLITUDES, tensors=[[0.3, -0.5, 0.6]] * 2 if slip else None
    )
    found = jaxmse.simulate(
        analytic.uniform_model(), RECEIVERS, events, component="vertical" if slip else "pressure", **OPTIONS
    )
    kind = {"tensor": [[0.3, 0.6], [0.6, -0.5]], "vertical": True} if slip else {}
    assert relative(found.traces, analytic.recording(times=events.times, **kind).traces) < 0.015


def test_noise_has_the_stated_level():
    events = jaxmse.Events(POSITIONS, TIMES)
    clean, noisy = (
        jaxmse.simulate(analytic.uniform_model(), RECEIVERS, events, snr_db=level, **OPTIONS).traces
        for level in (None, 5)
    )
    assert 20 * np.log10(relative(noisy, clean)) == pytest.approx(-5, abs=0.05)


@pytest.mark.parametrize("ndim", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_gradients_in_velocity_position_time_and_signature(float64, ndim):
    model = jaxmse.VelocityModel(np.full((5,) * ndim, 2000.0), 25.0)

    def loss(values):
        events = jaxmse.Events(values["position"], values["time"])
        recording = jaxmse.simulate(
            model.with_velocity(values["velocity"]),
            np.full((1, ndim), 15.0),
            events,
            dt=0.008,
            duration=0.4,
            signatures=values["signature"],
            max_frequency=25.0,
        )
        return jnp.sum(recording.traces**2 * np.arange(50))

    start = {
        "velocity": jnp.asarray(model.velocity),
        "position": jnp.full((1, ndim), 71.0),
        "time": jnp.array([0.153]),
        "signature": jnp.asarray(analytic.ricker(0.008 * np.arange(-12, 13), 10))[None],
    }
    both = jax.jit(jax.value_and_grad(loss))
    gradient = both(start)[1]
    for name in start:
        direction = {
            key: value * (key == name) * analytic.random_field(value.shape).real
            for key, value in start.items()
        }
        assert jaxmse.check_gradient(
            lambda values: both(values)[0], start, gradient=gradient, direction=direction
        )


@pytest.mark.slow
def test_elastic_derivative_by_a_speed_is_that_of_differences_with_and_without_jit():
    """S has nearly all the energy, so any wave that folds back swamps the derivative by Vp."""
    solid = jaxmse.VelocityProfile([0.0], [3500.0], vs=[2000.0], density=[2400.0], free_surface=False)
    event = jaxmse.Events([[-80.0, 55, 420]], [0.3], [2e14], tensors=jaxmse.double_couple([30], [70], [-20]))
    stations = [[300.0, -200, 0], [-150, 100, 0]]

    def traces(factor):
        profile = dataclasses.replace(solid, velocity=factor * solid.velocity)
        options = {"dt": 0.016, "duration": 1.0, "corner_frequency": 15, "max_frequency": 20}
        return jaxmse.simulate(profile, stations, event, **options).traces

    def slope(factor):
        return jax.jvp(traces, (factor,), (1.0,))[1]

    differences = (traces(1.002) - traces(0.998)) / 0.004
    assert relative(slope(1.0), differences) < 0.02
    assert relative(jax.jit(slope)(1.0), differences) < 0.05
