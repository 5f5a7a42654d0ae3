"""Operators that are given as A(m) u, against closed forms, dense algebra and finite differences."""

import analytic
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import solid
from analytic import dense, random_field, relative

import jaxmse
from jaxmse import admm
from jaxmse._physics.acoustic.wave import solve_factored
from jaxmse._physics.operators import probing

UNIFORM = jaxmse.VelocityModel(np.full((21, 31), analytic.SPEED), 10.0)
TINY = jaxmse.VelocityModel(np.random.default_rng(0).uniform(1800, 2600, (3, 4)), 10.0)


def with_density(m, u, space):
    flux = space.gradient(u) / space.on_points(m["density"])
    return m["density"] * space.divergence(flux) + space.omega**2 * m["squared_slowness"] * u


def lopsided(m, u, space):
    """Two coupled fields, with a stencil that reaches two nodes and has no symmetry."""
    padded = jnp.pad(u, ((0, 0), (2, 2), (2, 2)))
    around = padded[:, :-4, 1:-3] + 0.5j * padded[::-1, 3:-1, 4:] + 0.3 * padded[:, 2:-2, :-4]
    return (around - 4 * u) / space.spacing**2 / space.stretch(1) + space.omega**2 * m["squared_slowness"] * u


def test_p_sv_waves_are_those_of_a_full_space():
    model = jaxmse.VelocityModel(
        np.full((21, 31), 3000.0), 10.0, vs=np.full((21, 31), 1600.0), free_surface=False
    )
    places, source = np.array([[x, z] for x in range(10, 300, 70) for z in (5.0, 190.0)]), [[143.0, 97.0]]
    tensors = np.diag([1, 1, 0.5**0.5])
    # The first has five nodes to a wavelength.
    for frequency, within in (25, 0.05), (12, 0.002), (4, 0.002):
        operator = admm.elastic_operator(model, density=2400).at(model, frequency, spacing=12.8)
        fields = jaxmse.solve_helmholtz(
            operator, operator.stencil.sources(np.repeat(source, 3, 0), np.eye(3))
        )
        channels = operator.points(places.repeat(2, axis=0), directions=np.tile(np.eye(2), (len(places), 1)))
        for found, tensor in zip(channels.sample(fields.value).T / 1e9, tensors):
            exact = solid.full_space(places - source, tensor, frequency, 3000, 1600, 2400)
            assert fields.converged and relative(found, exact.ravel()) < within


@pytest.mark.slow
def test_factors_that_a_resonance_spoils_are_made_again(monkeypatch):
    """Every element resonates at this frequency. With less loss than usual, that alone ruins the factors."""
    with_loss, solver = probing._with_loss, probing.ElementSolver()
    monkeypatch.setattr(probing, "_with_loss", lambda operator, multiple: with_loss(operator, multiple / 5))
    model = jaxmse.VelocityModel(np.full((21, 31), 3000.0), 10.0, vs=np.full((21, 31), 1600.0))
    operator = admm.elastic_operator(model, density=2400).at(model, 21.319, spacing=12.8)
    source = operator.points([[100.0, 0.0], [200.0, 100.0]]).deltas()
    assert not solve_factored(operator, solver, solver._eliminated(operator, 1), source).converged
    assert solve_factored(operator, solver, solver.factor(operator), source).converged


@pytest.mark.slow
def test_p_sv_seismograms_in_a_rough_model_are_those_of_finite_differences():
    model = solid.rough_model((31, 51), 10.0, seed=0)
    places = np.array([[x, 0.0] for x in range(20, 500, 90)] + [[40.0, 200.0]])
    events = jaxmse.Events([[283.0, 157.0]], [0.2], [1e9], tensors=solid.double_couples([20]))
    found = jaxmse.simulate(
        model, places, events, dt=solid.DT, duration=0.8, peak_frequency=10, component="all"
    )
    independent = solid.finite_differences(model, places, events, 10, 0.8, spacing=2.5)
    assert relative(found.traces, independent.reshape(found.traces.shape)) < 0.04


@pytest.mark.slow
def test_scalar_elements_have_a_free_surface_and_reflect_at_a_step_of_density():
    places, source = np.array([[40.0, 12.0], [250.0, 60.0]]), np.array([150.0, 50.0])

    def heard(model, density):
        operator = admm.Operator(with_density, {"density": density}, elements=True).at(model, 15, spacing=2.5)
        field = jaxmse.solve_helmholtz(operator, -operator.points([source]).deltas()).value
        return operator.points(places).sample(field)[:, 0]

    assert relative(heard(UNIFORM, 2000.0), analytic.green(15, source, places)[0]) < 2e-3
    # Where density alone changes, every angle has one reflection coefficient, so there is an image source.
    unbounded = jaxmse.VelocityModel(np.full((101, 151), analytic.SPEED), 2.0, free_surface=False)
    density = np.where(np.arange(101)[:, None] < 65.5, 1000.0, 3000.0) * np.ones(151)
    direct, mirrored = (analytic.green(15, at, places, False)[0] for at in (source, np.array([150.0, 212.0])))
    assert relative(heard(unbounded, density) - direct, mirrored / 2) < 0.1


@pytest.mark.slow
def test_any_stencil_is_solved_and_assimilated_as_dense_algebra_does(float64):
    operator = admm.Operator(lopsided, components=2).at(TINY, 30)
    shape, receivers = operator.shape, operator.points([[5.0, 8.0], [22.0, 14.0], [28.0, 3.0]])
    matrix, sampling = dense(jax.jit(operator.__call__), shape), dense(receivers.sample, shape)
    source, data = random_field(shape), random_field(3, 1)
    solved = jaxmse.solve_helmholtz(operator, source)
    assert (
        solved.iterations <= 2
        and relative(solved.value.ravel(), np.linalg.solve(matrix, source.ravel())) < 1e-9
    )
    assert jaxmse.check_adjoint(operator, operator.adjoint, source)

    found = jaxmse.assimilate(operator, receivers, data, source=1e-3 * source, penalty=50.0)
    normal = 50 * matrix.conj().T @ matrix + sampling.conj().T @ sampling
    exact = np.linalg.solve(normal, 50e-3 * matrix.conj().T @ source.ravel() + sampling.conj().T @ data)
    assert found.converged and relative(found.wavefield.ravel(), exact) < 1e-8


def test_formulas_for_an_operator_of_ones_own_are_checked_against_autodiff():
    operator = admm.Operator(lopsided, components=2).at(TINY, 30)
    wavefield, source = (random_field(operator.shape, seed).astype(np.complex64) for seed in (0, 1))

    def formulas(operator, wavefield, source, power=2):
        slope = operator.omega**power * wavefield
        rest = source - operator(wavefield) + slope * operator.model[..., None]
        return np.sum(np.abs(slope) ** 2, axis=-1), np.sum(slope.conj() * rest, axis=-1).real

    assert jaxmse.check_model_terms(operator, wavefield, source, terms=formulas)
    assert not jaxmse.check_model_terms(
        operator, wavefield, source, terms=lambda *all: formulas(*all, power=1)
    )
    multiply, linear = jaxmse.model_terms(operator, wavefield, source)
    hessian, expected = formulas(operator, wavefield, source)
    assert relative(multiply(jnp.ones(hessian.shape)), hessian) < 1e-4 and relative(linear, expected) < 1e-4
    with pytest.raises(jaxmse.InputError, match="give formulas"):
        jaxmse.check_model_terms(operator, wavefield, source)


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (lambda: admm.Operator(lambda m, u, space: u[1:]), "gives the shape"),
        (lambda: admm.Operator(lambda m, u, space: u + 1), "not linear"),
        (lambda: admm.Operator(lambda m, u, space: u + jnp.roll(u, 5, 0)), "5 apart"),
        (lambda: admm.Operator(with_density, {"density": 1.0}), "elements=True"),
        (lambda: admm.Operator(with_density, {"density": np.ones((4, 3))}), r"model's shape, \(3, 4\)"),
        (lambda: admm.Operator(with_density, unknowns="density"), "unknown density"),
        (lambda: admm.elastic_operator(TINY), "with vs"),
    ],
)
def test_faulty_operator_is_refused(operator, message):
    with pytest.raises(jaxmse.InputError, match=message):
        built = operator().at(TINY, 30)
        jaxmse.solve_helmholtz(built, np.ones(built.shape))


@pytest.mark.slow
def test_q_may_be_a_field_and_has_a_gradient():
    def heard(quality):
        operator = jaxmse.helmholtz(UNIFORM, 30.0, quality=quality)
        field = jaxmse.solve_helmholtz(operator, -operator.points([[30.0, 100.0]]).deltas()).value
        return jnp.log(jnp.abs(operator.points([[270.0, 100.0]]).sample(field)[0, 0]))

    assert heard(np.full((21, 31), 20.0)) == pytest.approx(float(heard(20.0)), abs=1e-4)
    # A slab that is 100 m wide takes pi f t / Q from the logarithm, and a little more from the ghost.
    slab = np.where(np.abs(np.arange(31) - 14.5) < 5, 40.0, np.inf) * np.ones((21, 1))
    assert heard(slab) - heard(None) == pytest.approx(-np.pi * 30 * 0.05 / 40, rel=0.25)
    quality, change = np.full((21, 31), 20.0), np.isfinite(slab) * 0.5
    for gradient in jax.grad(heard), jax.jit(jax.grad(heard)):
        difference = float(heard(quality + change) - heard(quality - change)) / 2
        assert np.vdot(gradient(quality), change) == pytest.approx(difference, rel=0.01)
