"""Algorithm 1 alone: its steps against dense algebra and differences."""

import dataclasses

import analytic
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from analytic import dense, random_field, relative
from scipy.optimize import minimize

import jaxmse
from jaxmse import admm
from jaxmse._physics.acoustic.helmholtz import Helmholtz

EVENT = np.array([[300.0, 200.0]])
# A light prox, and few iterations, so that differences see a smooth function.
SETTINGS = jaxmse.Settings(active_nodes=None, inner_iterations=5)


def small_system():
    model = jaxmse.VelocityModel(np.full((7, 11), analytic.SPEED), 60.0)
    recording = analytic.recording(EVENT, [0.5], [1], receivers=analytic.RECEIVERS[::3], peak=5)
    return admm.pose(model, recording, band=(2, 7), frequency_count=8)


@pytest.fixture(scope="module")
def posed():
    system = small_system()
    state = admm.pick(system, admm.focus(system, admm.start(system), SETTINGS))
    return system, admm.fit_wavefields(system, state)


@pytest.mark.slow
def test_multipliers_ascend_by_the_constraints_violations(posed):
    system, state = posed
    shape, (u, b, v) = system.mesh.shape, random_field((3, *state.wavefields.shape)).astype(np.complex64)
    found = admm.ascend(system, dataclasses.replace(state, wavefields=u, source=b, wave_multiplier=v))
    operator = Helmholtz(
        jax.tree.map(lambda leaf: jnp.asarray(leaf[3]), system.stencils), system.on_mesh(state.model)
    )
    violation = dense(jax.jit(operator), shape) @ u[3].ravel() - b[3].ravel()
    assert relative((found.wave_multiplier - v)[3].ravel(), violation) < 1e-4
    recorded = system.weights[3] * (dense(system.receivers.sample, shape) @ u[3].ravel())
    assert relative(found.data_multiplier[3], recorded - system.data[3]) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("name", ["focus", "fit_wavefields", "fit_model", "ascend"])
def test_step_passes_through_jit_vmap_and_grad(posed, name):
    system, state = posed
    weights = np.linspace(0, 1, state.model.size, dtype=np.float32).reshape(state.model.shape)
    steps = {
        "focus": lambda moved: (
            admm.focus(system, moved, SETTINGS).image.values.max() / state.image.values.max()
        ),
        "fit_wavefields": lambda moved: admm.fit_wavefields(system, moved).misfit,
        "fit_model": lambda moved: jnp.mean(weights * admm.fit_model(system, moved).velocity),
        "ascend": lambda moved: (
            jnp.linalg.norm(admm.ascend(system, moved).wave_multiplier) / jnp.linalg.norm(state.source)
        ),
    }

    def summary(change):
        return steps[name](dataclasses.replace(state, model=state.model * (1 + change * weights)))

    values, slopes = np.array(jax.jit(jax.vmap(jax.value_and_grad(summary)))(jnp.array([0.19, 0.2, 0.21])))
    assert slopes[1] == pytest.approx((values[2] - values[0]) / 0.02, rel=0.05) and slopes[1] != 0


def test_primal_dual_finds_the_minimum_that_a_general_solver_does():
    random = np.random.default_rng(0)
    target, curvature = random.normal(size=6), random.uniform(0.5, 1.5, 6)

    def cost(x):
        return np.sum(curvature * (x - target) ** 2) / 2 + 0.2 * np.sqrt(np.diff(x) ** 2 + 1e-10).sum()

    found = jaxmse.primal_dual(
        curvature, target, jaxmse.TotalVariation(), strength=0.2, bounds=(-0.3, 1), tolerance=1e-5
    )
    expected = minimize(cost, 0 * target, bounds=[(-0.3, 1)] * 6, method="SLSQP", tol=1e-12).x
    assert found.converged and np.asarray(found.value) == pytest.approx(expected, abs=2e-3)


def test_source_regularizer_with_a_transform_is_refused():
    class Differences(jaxmse.L1):
        def transform(self, x):
            return jnp.diff(x)

    with pytest.raises(jaxmse.InputError, match="has a transform"):
        jaxmse.locate(
            analytic.recording(), analytic.uniform_model(), band=(5, 30), source_regularizer=Differences()
        )
