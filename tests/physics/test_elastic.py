"""The complete elastic response against a closed form, reciprocity and another code."""

import dataclasses
from pathlib import Path

import fullspace
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from analytic import relative

import jaxmse

LAYERED = jaxmse.VelocityProfile([0, 200, 200], [2200, 2200, 3400], vs=[1200, 1200, 1900])


def low_passed(traces, dt, top):
    count = 2 * traces.shape[-1]
    return np.fft.irfft(np.fft.rfft(traces, count) * np.exp(-((np.fft.rfftfreq(count, dt) / top) ** 4)))[
        ..., : count // 2
    ]


@pytest.mark.parametrize("gauge", [None, 10.0])
def test_full_space_is_the_closed_form(gauge):
    places, directions = (
        np.array([[150.0, 90, 400], [-300, 200, 800]]),
        np.array([[0.6, 0, 0.8], [0, 1.0, 0]]),
    )
    event = jaxmse.Events(
        fullspace.POSITIONS[:1], [0.6], [10**8.35], tensors=jaxmse.double_couple(*fullspace.FAULTS[:1].T)
    )
    options = {} if gauge is None else {"directions": directions, "gauge_length": gauge}
    found = jaxmse.simulate(
        fullspace.PROFILE,
        places,
        event,
        dt=fullspace.DT,
        duration=1.3,
        corner_frequency=fullspace.CORNER,
        max_frequency=40,
        **options,
    )
    one = {"times": [0.6], "duration": 1.3}
    true = (
        fullspace.recording(places, 0, **one).traces
        if gauge is None
        else fullspace.strain_rate(places, directions, gauge, **one)
    )
    assert (
        relative(*(low_passed(np.asarray(traces), fullspace.DT, 20) for traces in (found.traces, true)))
        < 0.01
    )


@pytest.mark.slow
def test_layers_with_attenuation_are_those_of_pygrt():
    stored = np.load(Path(__file__).with_name("pygrt.npz"))
    (thickness, vp, vs, density, qp, qs), dt = stored["layers"].T, float(stored["dt"])
    vp, vs, density, qp, qs = (np.repeat(row, 2)[:-1] for row in (1e3 * vp, 1e3 * vs, 1e3 * density, qp, qs))
    depth = 1e3 * np.repeat(np.cumsum(thickness) - thickness, 2)[1:]
    profile = jaxmse.VelocityProfile(
        depth, vp, vs=vs, density=density, qp=qp, qs=qs, reference_frequency=0.5 / dt
    )
    distance, azimuth, burial = (stored["sensors"] * [1e3, np.pi / 180, 1e3]).T
    places = np.column_stack([distance * np.sin(azimuth), distance * np.cos(azimuth), burial])
    event = jaxmse.Events(
        [[0, 0, 1e3 * stored["depth"]]],
        [0.5],
        [stored["moment"]],
        tensors=jaxmse.double_couple(*stored["fault"][:, None]),
    )
    found = jaxmse.simulate(
        profile, places, event, dt=dt, duration=2.0, corner_frequency=1e6, max_frequency=20
    ).traces
    # Displacement for an impulse of moment is velocity for a step.
    true = np.pad(stored["traces"].reshape(12, -1), ((0, 0), (25, 0)))[:, :100]
    for mine, theirs in zip(
        *(low_passed(np.asarray(traces), dt, 9).reshape(4, 3, -1)[..., :75] for traces in (found, true))
    ):
        assert relative(mine, theirs) < 0.02


@pytest.mark.slow
def test_source_and_strain_meter_can_change_places():
    places, directions = (
        np.array([[0.0, 0, 120], [260, -90, 430]]),
        np.array([[0.6, 0, 0.8], [0.48, 0.8, -0.36]]),
    )
    traces = []
    for source, meter in (0, 1), (1, 0):
        dipole = np.outer(directions[source], directions[source])[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
        options = {
            "directions": directions[[meter]],
            "gauge_length": 4.0,
            "corner_frequency": 6,
            "max_frequency": 14,
        }
        traces.append(
            jaxmse.simulate(
                LAYERED,
                places[[meter]],
                jaxmse.Events(places[[source]], [0.6], [1e9], tensors=[dipole]),
                dt=0.02,
                duration=1.3,
                **options,
            ).traces
        )
    assert relative(*traces) < 0.02


@pytest.mark.slow
def test_response_is_differentiable_in_position_and_layers(float64):
    def energy(change):
        profile = dataclasses.replace(
            LAYERED,
            vs=LAYERED.vs * (1 + change[0] * np.array([1, 1, 0])),
            qs=50 * (1 + change[1]) * jnp.ones(3),
        )
        event = jaxmse.Events(
            jnp.array([[10.0, 20, 430]]) + 100 * change[2:],
            [0.6],
            [1e14],
            tensors=jaxmse.double_couple([30], [70], [10]),
        )
        traces = jaxmse.simulate(
            profile, [[300.0, 100, 0]], event, dt=0.02, duration=1.4, corner_frequency=6, max_frequency=12
        ).traces
        return jnp.sum(traces**2)

    differences = [(energy(step) - energy(-step)) / 2e-3 for step in 1e-3 * np.eye(5)]
    assert relative(jax.grad(energy)(jnp.zeros(5)), np.array(differences)) < 0.01
