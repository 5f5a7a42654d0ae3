"""Every matrix product asks for full precision. A CPU gives that unasked, so these read the programs."""

import dataclasses
import re

import analytic
import fullspace
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import solid
from analytic import random_field

import jaxmse
from jaxmse import admm
from jaxmse._admm.focus import Imaging

MODEL = jaxmse.VelocityModel(np.full((7, 11), analytic.SPEED), 60.0)
EVENT = jaxmse.Events([[300.0, 200.0]], [0.3], [1.0])
SAMPLING = {"dt": 0.02, "duration": 0.8}


def precisions(function):
    """Those of the products in a function of one number and in its derivative."""
    program = jax.jit(jax.grad(lambda factor: jnp.abs(function(factor)).sum())).lower(1.0).as_text()
    products = re.findall(r"stablehlo\.dot_general.*", program)
    return {"highest" if "[HIGHEST, HIGHEST]" in product else "default" for product in products}


def acoustic_traces(factor):
    model = MODEL.with_velocity(factor * MODEL.velocity)
    return jaxmse.simulate(model, analytic.RECEIVERS[::8], EVENT, peak_frequency=4, **SAMPLING).traces


def p_sv_traces(factor):
    model = solid.rough_model((6, 9), 50.0, seed=0)
    event = dataclasses.replace(EVENT, tensors=solid.double_couples([20]))
    options = SAMPLING | {"peak_frequency": 4, "component": "all"}
    return jaxmse.simulate(
        model.with_velocity(factor * model.velocity), [[100.0, 0]], event, **options
    ).traces


def layered_traces(factor):
    event = jaxmse.Events(
        factor * fullspace.POSITIONS[:1], [0.1], tensors=jaxmse.double_couple([0], [90], [0])
    )
    return jaxmse.simulate(
        fullspace.PROFILE, fullspace.STATIONS[:1], event, corner_frequency=8, **SAMPLING
    ).traces


def assimilated_field(factor):
    operator = analytic.tiny_operator()
    operator = operator.with_squared_slowness(factor * operator.squared_slowness)
    receivers = operator.points([[10.0, 6.0], [30.0, 6.0]])
    return jaxmse.assimilate(operator, receivers, random_field(2), penalty=300.0).wavefield


def source_image(factor):
    problem = Imaging(
        factor * random_field((4, 9, 1, 3)), random_field((4, 3)), np.arange(9), np.zeros((9, 2))
    )
    return jaxmse.focus_source(problem, jaxmse.Berhu()).values


def conjugate_gradients(factor):
    return jaxmse.conjugate_gradient(lambda x: factor * jnp.arange(1.0, 5) * x, jnp.ones(4)).value


def test_a_plain_product_is_seen():
    assert precisions(lambda factor: jnp.eye(2) @ (factor * jnp.ones(2))) == {"default"}


@pytest.mark.parametrize("function", [assimilated_field, source_image, conjugate_gradients])
def test_solvers_ask_for_full_precision(function):
    assert precisions(function) == {"highest"}


@pytest.mark.slow
@pytest.mark.parametrize("function", [acoustic_traces, p_sv_traces, layered_traces])
def test_seismograms_ask_for_full_precision(function):
    assert precisions(function) == {"highest"}


@pytest.mark.slow
def test_algorithm_1_asks_for_full_precision():
    recording = analytic.recording(EVENT.positions, [0.5], [1], receivers=analytic.RECEIVERS[::3], peak=5)
    system = admm.pose(MODEL, recording, band=(2, 7), frequency_count=8)

    def multipliers(factor):
        state = dataclasses.replace(admm.start(system), model=factor * system.start)
        for step in admm.focus, admm.pick, admm.fit_wavefields, admm.fit_model, admm.ascend:
            state = step(system, state)
        return state.wave_multiplier

    assert precisions(multipliers) == {"highest"}
