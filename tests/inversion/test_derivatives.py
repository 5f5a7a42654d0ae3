"""Derivatives against finite differences, and no quiet wrong answer under `jit` or `grad`."""

import dataclasses

import analytic
import fullspace
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from analytic import POSITIONS, random_field, relative

import jaxmse
from jaxmse._admm.focus import Imaging
from jaxmse._likelihood.coherent import mean_tiles
from jaxmse._likelihood.incoherent import variance_tiles
from jaxmse._likelihood.objective import TAIL
from jaxmse._signal.tiling import REDUNDANCY


def solved(survey, recording):
    problem = jaxmse.Problem(survey, recording, solve_station_terms=False)
    return problem, jaxmse.step(problem, jaxmse.init(problem))


def one_event(position=POSITIONS[0], time=0.35):
    return analytic.recording([position], [time], [1], noise=0.01)


@pytest.mark.slow
def test_gradient_in_the_traces_predicts_a_moved_event(survey):
    fit = jaxmse.DifferentiableFit(*solved(survey, one_event()))
    change = (one_event(POSITIONS[0] + [0.4, -0.3], 0.3502).traces - fit.traces).astype(np.float32)

    def located(traces):
        found = fit(traces)
        return jnp.append(found.positions[0], 1e3 * found.times)

    predicted = np.tensordot(jax.jacobian(located)(fit.traces), change)
    assert predicted == pytest.approx(np.array([0.4, -0.3, 0.2]), abs=0.05)
    assert predicted == pytest.approx(
        np.array(located(fit.traces + 3 * change) - located(fit.traces - 3 * change)) / 6, abs=0.02
    )


@pytest.mark.slow
def test_gradient_in_the_velocity_is_that_of_locating_again(survey):
    def medium(factor):
        return survey.with_model(survey.model.with_velocity(factor * survey.model.velocity))

    fit = jaxmse.DifferentiableFit(*solved(medium(1), one_event()))

    def depth(factor):
        return fit(velocity=factor * jnp.asarray(fit.velocity)).positions[0, -1]

    slope = float(jax.grad(depth)(1.0))
    assert slope == pytest.approx(float(depth(1.0005) - depth(0.9995)) / 0.001, rel=0.05)
    # Locating again also finds new sizes for the errors.
    faster, slower = (solved(medium(factor), one_event())[1].positions[0, -1] for factor in (1.002, 0.998))
    assert slope == pytest.approx((faster - slower) / 0.004, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("gridded", [False, True])
def test_elastic_location_has_the_gradient_of_its_differences_in_the_speeds(gridded):
    earth = fullspace.GRID if gridded else fullspace.PROFILE
    recording = fullspace.recording(times=[0.6], duration=2)
    problem = jaxmse.Problem(earth, recording, solve_station_terms=False, **fullspace.BOX)
    fit = jaxmse.DifferentiableFit(problem, jaxmse.step(problem, jaxmse.init(problem)))
    assert relative(fit.traces, recording.traces) < 1e-6
    # S alone gets faster, and in a grid more so to the east.
    change = np.zeros(fit.velocity.shape, np.float32)
    change[1] = np.linspace(8, 0, change.shape[-1])[::-1]
    slope = jax.jvp(lambda speeds: fit(velocity=speeds).positions[0], (fit.velocity,), (change,))[1]
    # J's heavy tail bends once a change of the waves passes the noise, so the step is short.
    faster, slower = (fit(velocity=fit.velocity + side * change / 16).positions[0] for side in (1, -1))
    assert slope[2] > 0.1 and relative(slope, 8 * (faster - slower)) < 0.03


@pytest.mark.slow
def test_fit_takes_traces_in_the_order_that_they_were_given(survey):
    order = np.random.default_rng(0).permutation(len(analytic.RECEIVERS))
    given, moved = (one_event(POSITIONS[0] + shift) for shift in (0, [0.4, -0.3]))
    given = jaxmse.Recording(given.traces[order], given.dt, given.receivers[order])
    fit = jaxmse.DifferentiableFit(*solved(survey, given))
    assert relative(fit.traces, given.traces) < 1e-6
    shift = fit(moved.traces[order].astype(np.float32)).positions - fit(fit.traces).positions
    assert np.asarray(shift[0]) == pytest.approx(np.array([0.4, -0.3]), abs=0.05)


@pytest.mark.slow
def test_image_follows_a_velocity_that_is_given_to_a_survey(survey):
    def depth(factor):
        medium = survey.with_model(survey.model.with_velocity(factor * survey.model.velocity))
        problem = jaxmse.Problem(medium, one_event())
        image = jaxmse.focus_source(jaxmse.imaging(problem, jaxmse.init(problem)), iterations=10)
        return image.values @ image.points[:, 1] / image.values.sum()

    assert float(jax.grad(depth)(1.0)) == pytest.approx(float(depth(1.003) - depth(0.997)) / 0.006, rel=0.25)


@pytest.mark.slow
def test_written_out_information_is_that_of_autodiff(survey):
    problem, state = solved(survey, analytic.recording(POSITIONS[:1], [0.35], [1], noise=0.1))
    catalogue = problem.catalogue(state)
    fit, evaluation, waves, excerpt = catalogue.examined(state.fits[0])
    frame, unknowns = catalogue.forward.gate, fit.unknowns.astype(np.float32)
    slopes = np.asarray(
        jax.jacfwd(lambda values: mean_tiles(frame, waves, frame.unknowns.split(values)))(unknowns)
    )
    gate = frame.tiles
    added = np.asarray(variance_tiles(frame, waves, frame.unknowns.split(unknowns)))
    weights = excerpt.live[..., gate] / (
        TAIL * (excerpt.variance + added)[..., gate] + np.abs(excerpt.residual[..., gate] - fit.mean) ** 2
    )
    rows = (slopes * np.sqrt(2 * (TAIL + 1) / REDUNDANCY * weights)[..., None]).reshape(-1, len(unknowns))
    free = slice(frame.unknowns.errors.start)
    found = evaluation.curvature[:-1].sum(axis=0)
    assert relative(found[free, free], (rows.conj().T @ rows).real[free, free]) < 0.05


@pytest.mark.slow
def test_image_is_differentiable_in_all_that_makes_it(float64):
    problem = Imaging(random_field((4, 9, 1, 3)), random_field((4, 3), 2), np.arange(9), np.zeros((9, 2)))

    @jax.jit
    def brightness(change):
        data, columns = (
            problem.data * (1 + change[0] * np.arange(3)),
            problem.columns * (1 + change[1] * np.arange(9)[:, None, None]),
        )
        image = jaxmse.focus_source(
            dataclasses.replace(problem, data=data, columns=columns),
            jaxmse.Berhu(1 + change[2], 0.2),
            penalty_ratio=0.2 + change[3],
        )
        return image.values.sum()

    differences = np.array([brightness(step) - brightness(-step) for step in 1e-5 * np.eye(4)]) / 2e-5
    assert np.asarray(jax.grad(brightness)(np.zeros(4))) == pytest.approx(differences, rel=0.01)


@dataclasses.dataclass(frozen=True)
class Stalling(jaxmse.BlockTridiagonal):
    def solve(self, factors, sources):
        return super().solve(factors, sources) / 1000


@pytest.mark.slow
def test_jitted_simulate_gives_nan_for_a_stalled_solver_or_a_lost_event():
    model = jaxmse.VelocityModel(np.full((8, 9), 2000.0), 30.0)

    def traces(position, solver=None):
        event = jaxmse.Events(position, [0.5])
        return jaxmse.simulate(
            model, [[60.0, 40.0]], event, dt=0.02, duration=1.0, peak_frequency=3, solver=solver
        ).traces

    jitted, inside = jax.jit(traces, static_argnums=1), np.array([[150.0, 120.0]])
    assert np.isfinite(jitted(inside)).all()
    assert all(
        np.isnan(found).any()
        for found in (jitted(inside, Stalling()), jitted(inside * np.nan), jitted(inside * 9))
    )


def test_gradient_is_nan_if_only_the_adjoint_solve_stalls():
    scales = jnp.arange(1.0, 31.0)

    def total(rhs, iterations):
        return jaxmse.conjugate_gradient(lambda x: scales * x, rhs, max_iterations=iterations).value.sum()

    assert total(jnp.eye(30)[0], 2) == pytest.approx(1)
    assert np.isnan(jax.grad(total)(jnp.eye(30)[0], 2)).all()
    assert relative(jax.grad(total)(jnp.eye(30)[0], 100), 1 / scales) < 1e-3


class FarField:
    """A line source's far field in a uniform medium."""

    receivers = np.stack([np.linspace(15, 1185, 40), np.full(40, 10)], axis=1)
    frequencies, bounds = np.linspace(5, 35, 25), np.array([[300.0, 200], [900, 500]])
    velocity, wavelength = 2000.0, 2000 / 35

    def arrivals(self, position, velocity=velocity):
        return jnp.linalg.norm(self.receivers - position, axis=1)[None] / velocity

    def response(self, position, velocity=velocity):
        phase = 2j * np.pi * self.frequencies * self.arrivals(position, velocity)[..., None]
        return (jnp.exp(-phase) / jnp.sqrt(phase))[None]


@pytest.mark.slow
def test_fit_converges_though_a_weak_source_fits_the_errors_of_a_wrong_velocity(float64):
    shot = jaxmse.Events([[560.0, 360.0]], [0.3])
    earth = jaxmse.VelocityModel(np.full((51, 121), 2060.0), 10.0, free_surface=False)
    fired = jaxmse.simulate(
        earth, FarField.receivers, shot, dt=0.004, duration=1.4, peak_frequency=12, snr_db=20
    )
    problem = jaxmse.Problem(FarField(), fired)
    fit = jaxmse.DifferentiableFit(problem, jaxmse.step(problem, jaxmse.init(problem)))
    for velocity, within in (2060.0, 1), (2072.0, 6):
        assert np.linalg.norm(fit(velocity=velocity).positions[0] - shot.positions[0]) < within
