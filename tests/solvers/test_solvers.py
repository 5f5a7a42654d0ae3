import re

import analytic
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from analytic import dense, random_field, relative
from scipy.optimize import minimize

import jaxmse
from jaxmse._admm.focus import Imaging
from jaxmse._solvers.primal_dual import minimise_regularized
from jaxmse._solvers.subspace import Subspace


@pytest.mark.parametrize(
    "solver", [jaxmse.BlockTridiagonal(), jaxmse.NestedDissection(), jaxmse.BornSeries()]
)
def test_helmholtz_solvers_agree_with_a_dense_solve(float64, solver):
    operator = analytic.tiny_operator()
    source = random_field(operator.mesh.shape)
    solution = jaxmse.solve_helmholtz(operator, source, solver=solver)
    assert solution.converged
    assert (
        relative(
            solution.value.ravel(), np.linalg.solve(dense(jax.jit(operator), source.shape), source.ravel())
        )
        < 1e-9
    )


def test_tall_mesh_is_swept_downward():
    operator = jaxmse.helmholtz(jaxmse.VelocityModel(np.full((40, 3), 2000.0), 10.0), 30.0)
    source = random_field(operator.mesh.shape)
    assert relative(jax.jit(operator)(jaxmse.solve_helmholtz(operator, source).value), source) < 1e-4


def test_starved_solver_says_so():
    operator = analytic.tiny_operator()
    solution = jaxmse.solve_helmholtz(
        operator, random_field(operator.mesh.shape), solver=jaxmse.BornSeries(max_iterations=0)
    )
    assert not solution.converged
    assert solution.residual == pytest.approx(1)


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_cg_reports_its_true_residual_at_any_scale(scale):
    factor = random_field((30, 30))
    matrix, rhs = jnp.asarray(factor @ factor.conj().T + np.eye(30)), scale * random_field(30)
    short = jaxmse.conjugate_gradient(lambda x: matrix @ x, jnp.asarray(rhs), max_iterations=3)
    assert not short.converged
    assert short.residual == pytest.approx(relative(np.asarray(matrix @ short.value, complex), rhs), rel=1e-3)
    assert jaxmse.conjugate_gradient(lambda x: matrix @ x, jnp.asarray(rhs)).converged


def test_gradient_memory_does_not_grow_with_cg_iterations():
    def memory(iterations):
        def loss(diagonal):
            return jaxmse.conjugate_gradient(
                lambda x: diagonal * x, jnp.ones(5000), max_iterations=iterations
            ).value.sum()

        return jax.jit(jax.grad(loss)).lower(jnp.ones(5000)).compile().memory_analysis().temp_size_in_bytes

    assert memory(5000) == memory(5)


@pytest.mark.slow
def test_solve_has_first_and_second_derivatives(float64):
    operator = analytic.tiny_operator()
    source, slowness = random_field(operator.mesh.shape), jnp.asarray(operator.squared_slowness)

    def loss(values):
        return jnp.sum(
            jnp.abs(jaxmse.solve_helmholtz(operator.with_squared_slowness(values), source).value) ** 2
        )

    direction = slowness * random_field(slowness.shape).real
    second = jax.jit(lambda values: jax.jvp(jax.value_and_grad(loss), (values,), (direction,)))
    (_, gradient), (slope, product) = second(slowness)
    assert jaxmse.check_gradient(lambda values: second(values)[0][0], slowness, gradient=gradient)
    assert float(slope) == pytest.approx(float(jnp.vdot(gradient, direction)), rel=1e-9)
    ahead, behind = (second(slowness + step * direction)[0][1] for step in (1e-5, -1e-5))
    assert relative(product, (ahead - behind) / 2e-5) < 1e-6


def test_bounded_tv_step_matches_a_general_minimiser(float64):
    random = np.random.default_rng(1)
    curvature, target = random.uniform(0.5, 2, (4, 5)), random.standard_normal((4, 5))

    def objective(flat):
        x = flat.reshape(4, 5)
        down, across = (
            np.pad(np.diff(x, axis=0), ((0, 1), (0, 0))),
            np.pad(np.diff(x, axis=1), ((0, 0), (0, 1))),
        )
        return np.sum(curvature * (x - target) ** 2) / 2 + 0.2 * np.sqrt(down**2 + across**2 + 1e-10).sum()

    best = minimize(
        objective, np.zeros(20), bounds=[(-0.5, 0.7)] * 20, options={"ftol": 1e-14, "maxfun": 10**5}
    )
    found = minimise_regularized(curvature, target, jaxmse.TotalVariation(), 0.2, (-0.5, 0.7), tolerance=1e-9)
    assert found.converged
    assert np.abs(found.value.ravel() - best.x).max() < 5e-3


def test_tgv_keeps_a_ramp_that_tv_flattens():
    ramp = np.tile(np.linspace(-1, 1, 24, dtype=np.float32), (6, 1))
    kinds = jaxmse.TotalVariation(), jaxmse.TotalGeneralizedVariation()
    tv, tgv = (minimise_regularized(1 + 0 * ramp, ramp, kind, 1.0, (-9, 9)).value for kind in kinds)
    assert relative(tgv, ramp) < 0.7 * relative(tv, ramp)


def test_subspace_solves_a_second_system_with_no_new_products():
    random, products = np.random.default_rng(0), []
    root, diagonal = random.standard_normal((12, 12)), random.uniform(1, 2, 12)
    fixed = root @ root.T + np.eye(12)
    system = Subspace(lambda x: products.append(x) or fixed @ x, lambda x: diagonal * x, 12)
    for weight, steps in (1.0, 20), (7.0, 0):
        target = random.standard_normal(12)
        expected = np.linalg.solve(fixed + weight * np.diag(diagonal), target)
        np.testing.assert_allclose(system.solve(target, weight, steps), expected, atol=1e-6)
    assert len(products) == 12


def test_programs_that_run_in_threads_give_lapack_no_batch():
    def batches(function, *arguments):
        text = jax.jit(function).lower(*arguments).as_text()
        return set(re.findall(r'@lapack_\w+.*?num_batch_dims = "(\d)"', text))

    columns, nodes = np.ones((4, 5, 1, 3), np.complex64), np.arange(5)
    imaging = Imaging(columns, columns[:, 0, 0], nodes, np.zeros((5, 2)))
    assert batches(jnp.linalg.inv, np.ones((4, 3, 3))) == {"1"}
    assert batches(lambda posed: jaxmse.focus_source(posed).values, imaging) == {"0"}
    for solver in jaxmse.NestedDissection(), jaxmse.BlockTridiagonal():
        assert batches(solver.factor, analytic.tiny_operator()) == {"0"}
