import analytic
import jax
import numpy as np
import pytest
from analytic import relative

import jaxmse

SOURCE = np.array([203.0, 154.0])
# Just under the surface, between nodes, and down a well.
RECEIVERS = np.array([[33.0, 1.5], [260.0, 6.0], [571.0, 13.0], [455.5, 120.0], [455.5, 301.0]])


@pytest.mark.parametrize("free_surface", [True, False])
def test_matches_the_hankel_solution(free_surface):
    for frequency in 8.0, 36.0:
        operator = jaxmse.helmholtz(analytic.uniform_model(free_surface=free_surface), frequency)
        solution = jaxmse.solve_helmholtz(operator, -operator.points([SOURCE]).deltas())
        found = operator.points(RECEIVERS).sample(solution.value)[:, 0]
        assert solution.converged
        assert np.abs(found / analytic.green(frequency, SOURCE, RECEIVERS, free_surface)[0] - 1).max() < 0.02


def test_matches_the_point_source_in_three_dimensions():
    operator = jaxmse.helmholtz(jaxmse.VelocityModel(np.full((16, 18, 20), 2000.0), 10.0), 30.0)
    source, receivers = np.array([83.0, 91.0, 104.0]), np.array([[20.0, 30.0, 7.0], [170.0, 140.0, 33.0]])
    solution = jaxmse.solve_helmholtz(operator, -operator.points([source]).deltas())
    assert solution.converged
    assert (
        relative(operator.points(receivers).sample(solution.value).T, analytic.green(30, source, receivers))
        < 0.01
    )


@pytest.mark.parametrize("free_surface", [True, False])
def test_operator_has_its_adjoint(float64, free_surface):
    operator = analytic.tiny_operator(free_surface)
    like = np.zeros(operator.mesh.shape, complex)
    assert jaxmse.check_adjoint(jax.jit(operator), jax.jit(operator.adjoint), like).error < 1e-10
    assert not jaxmse.check_adjoint(jax.jit(operator), jax.jit(operator), like)


def test_sampling_has_its_adjoint(float64):
    operator = analytic.tiny_operator()
    points = operator.points([[3.0, 2.0], [27.0, 21.0]], component="vertical")
    assert (
        jaxmse.check_adjoint(points.sample, points.spread, np.zeros(operator.mesh.shape, complex)).error
        < 1e-10
    )


def test_stencil_has_nine_points(float64):
    operator = analytic.tiny_operator()
    assert np.count_nonzero(analytic.dense(jax.jit(operator.compact), operator.mesh.shape), axis=1).max() == 9


def test_grid_too_coarse_for_the_frequency_is_refused():
    with pytest.raises(jaxmse.InputError, match="too high for a 10 m grid"):
        jaxmse.helmholtz(analytic.uniform_model(), 80.0)
