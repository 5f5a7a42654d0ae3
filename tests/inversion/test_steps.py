"""Each step of Algorithm 1 against dense linear algebra or autodiff."""

import dataclasses

import analytic
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from analytic import dense, random_field, relative

import jaxmse
from jaxmse._admm.focus import Imaging

RECEIVERS = np.stack([np.linspace(1, 39, 7), np.full(7, 6.0)], axis=1)


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.slow
def test_source_free_wavefield_solves_the_stacked_system(double):
    with jax.enable_x64(double):
        operator, data = analytic.tiny_operator(), random_field(7)
        points, shape = operator.points(RECEIVERS), operator.mesh.shape
        found = jaxmse.assimilate(operator, points, data, penalty=300.0)
        system = np.vstack([300**0.5 * dense(jax.jit(operator), shape), dense(points.sample, shape)]).astype(
            complex
        )
    expected = np.linalg.lstsq(system, np.r_[np.zeros(len(system) - 7), data])[0]
    assert found.converged and found.iterations <= 3
    assert relative(found.wavefield.ravel(), expected) < (1e-8 if double else 1e-3)


def no_preconditioner(gram, penalty):
    return lambda residual: residual


@pytest.mark.slow
def test_joint_update_with_multipliers_solves_the_stacked_system(float64):
    operator = analytic.tiny_operator()
    points, shape = operator.points(RECEIVERS), operator.mesh.shape
    events = operator.points([[12.0, 22.0], [31.0, 17.0]]).deltas()
    data, v, w, lam, mu = random_field(7), random_field(shape, 1), random_field(7, 2), 500.0, 2.0
    found = jaxmse.assimilate(
        operator,
        points,
        data - w / mu,
        source=-v / lam,
        events=events,
        penalty=lam / mu,
        preconditioner=no_preconditioner,
    )
    system = np.block(
        [
            [lam**0.5 * dense(jax.jit(operator), shape), -(lam**0.5) * events.reshape(-1, 2)],
            [mu**0.5 * dense(points.sample, shape), np.zeros((7, 2))],
        ]
    )
    expected = np.linalg.lstsq(system, np.r_[-v.ravel() / lam**0.5, mu**0.5 * data - w / mu**0.5])[0]
    assert found.converged
    assert relative(found.wavefield.ravel(), expected[:-2]) < 1e-8
    assert relative(found.signatures, expected[-2:]) < 1e-8


@pytest.mark.slow
def test_assimilation_is_differentiable_and_batches(float64):
    operator, data = analytic.tiny_operator(), random_field((2, 7))

    def loss(values):
        changed = operator.with_squared_slowness(operator.squared_slowness * values["model"])
        source = changed.points(values["position"]).deltas()[..., 0] * values["signature"]
        wavefields = jax.vmap(
            lambda row: (
                jaxmse.assimilate(
                    changed,
                    changed.points(RECEIVERS),
                    row,
                    source=source,
                    penalty=300.0,
                    gram=300 * jnp.eye(7),
                ).wavefield
            )
        )(data)
        return jnp.sum(jnp.abs(wavefields) ** 2)

    both = jax.jit(jax.value_and_grad(loss))
    start = {
        "model": jnp.ones(operator.mesh.shape),
        "position": jnp.array([[20.0, 20.0]]),
        "signature": jnp.array(2 + 1j),
    }
    assert jaxmse.check_gradient(lambda values: both(values)[0], start, gradient=both(start)[1])


@pytest.mark.parametrize("coupling", ["time", "group", "frequency", "mean"])
def test_inner_loop_is_the_alternation_of_wavefield_and_prox(float64, coupling):
    operators, sampling, data = (
        random_field((4, 9, 9)) + 6 * np.eye(9),
        random_field((3, 9), 1),
        random_field((4, 3), 2),
    )
    green = sampling @ np.linalg.inv(operators)
    problem = Imaging(green.mT[:, :, None], data, np.arange(9), np.zeros((9, 2)))
    found = jaxmse.focus_source(
        problem, jaxmse.L1(), coupling=coupling, penalty_ratio=0.1, iterations=3, momentum=False
    )

    analysis = {"time": np.fft.ifft(np.eye(4), 8, axis=0, norm="ortho"), "mean": np.full((1, 4), 0.5)}.get(
        coupling, np.eye(4)
    )
    source, threshold = np.zeros((4, 9), complex), None
    for _ in range(3):
        for index, (a, g) in enumerate(zip(operators, green)):
            root = 0.1**0.5 * np.linalg.norm(g, 2)
            source[index] = (
                a
                @ np.linalg.lstsq(np.vstack([root * a, sampling]), np.r_[root * source[index], data[index]])[
                    0
                ]
            )
        values = analysis @ source
        sizes = np.linalg.norm(values, axis=0) if coupling == "group" else np.abs(values)
        threshold = threshold or 0.3 * sizes.max()
        source = analysis.conj().T @ (values * np.maximum(1 - threshold / sizes, 0))
    assert relative(found.source[..., 0], source) < 1e-9


@pytest.mark.slow
def test_inner_loop_is_differentiable_in_a_regularizer_parameter(float64):
    problem = Imaging(random_field((4, 9, 1, 3)), random_field((4, 3), 2), np.arange(9), np.zeros((9, 2)))
    loss = jax.jit(
        lambda weight: jnp.sum(jaxmse.focus_source(problem, jaxmse.Berhu(weight, 0.2)).values ** 2)
    )
    assert jaxmse.check_gradient(loss, jnp.array(1.0), step=1e-4)


def test_model_terms_agree_with_autodiff_and_wrong_ones_do_not(float64):
    operator = analytic.tiny_operator()
    wavefield, source = random_field(operator.mesh.shape), random_field(operator.mesh.shape, 1) / 100
    assert jaxmse.check_model_terms(operator, wavefield, source).error < 1e-10

    def without_conjugate(operator, wavefield, source):
        return ((operator.omega**2 * wavefield) ** 2).real, jaxmse.model_terms(operator, wavefield, source)[1]

    def wrong_sign(operator, wavefield, source):
        return jaxmse.model_terms(operator, wavefield, -source)

    assert not jaxmse.check_model_terms(operator, wavefield, source, terms=without_conjugate)
    assert not jaxmse.check_model_terms(operator, wavefield, source, terms=wrong_sign)


def test_taylor_test_tells_a_wrong_gradient(float64):
    def loss(z):
        return jnp.sum(jnp.abs(z) ** 4)

    z = jnp.asarray(random_field(5))
    right, conjugated = (jaxmse.check_gradient(loss, z, gradient=g) for g in (None, jax.grad(loss)(z).conj()))
    assert right and right.slope == pytest.approx(2, abs=0.02)
    assert not conjugated and conjugated.slope == pytest.approx(1, abs=0.05)
    assert not jaxmse.check_gradient(loss, z, gradient=1.01 * jax.grad(loss)(z))
    assert right.plot().get_xscale() == "log"


def test_own_loop_gives_what_locate_gives(survey):
    recording = analytic.recording(noise=0.02)
    problem = jaxmse.Problem(survey, recording)
    start = jaxmse.init(problem)
    state = jaxmse.step(problem, start)
    assert state.done and not start.fits
    with pytest.raises(dataclasses.FrozenInstanceError):
        state.status = "running"
    rebuilt = jax.tree.map(lambda leaf: leaf, state)
    assert np.array_equal(
        jaxmse.make_result(problem, rebuilt).events.positions,
        jaxmse.locate(recording, survey).events.positions,
    )


@pytest.mark.slow
def test_optax_pulls_displaced_events_back(survey):
    problem = jaxmse.Problem(survey, analytic.recording())
    state = jaxmse.step(problem, jaxmse.init(problem))
    displaced = dataclasses.replace(
        state, fits=tuple(fit._replace(position=fit.position + np.array([6, -9])) for fit in state.fits)
    )
    refined, losses = jaxmse.refine(problem, displaced, steps=8)
    assert losses.min() < 0.1 * losses[0]
    assert jaxmse.make_result(problem, refined).events.positions == pytest.approx(analytic.POSITIONS, abs=0.3)


@pytest.mark.slow
def test_optax_refines_the_velocity_too():
    z, x = np.mgrid[0:330:10, 0:610:10]
    start = jaxmse.VelocityModel(2000 + 150 * np.exp(-((x - 280) ** 2 + (z - 90) ** 2) / 60**2), 10.0)
    survey = jaxmse.prepare(start, analytic.RECEIVERS, band=analytic.BAND)
    problem = jaxmse.Problem(survey, analytic.recording(noise=0.01), correlation_length=60.0)
    state = jaxmse.step(problem, jaxmse.init(problem))
    refined, losses = jaxmse.refine(problem, state, steps=12, update_velocity=True)
    assert losses.min() < 0.6 * losses[0]
    assert np.linalg.norm(refined.model.velocity - 2000) < 0.85 * np.linalg.norm(start.velocity - 2000)
