"""The search's quick ways give what the plain ones do."""

import fullspace
import jax
import numpy as np
import pytest
from analytic import relative

import jaxmse
from jaxmse._calibrate.shared import station_step
from jaxmse._detect.beams import _loudest, _weighed, steering
from jaxmse._detect.cells import Stack
from jaxmse._detect.patches import imaged_around, posed_around
from jaxmse._detect.triggers import Trigger
from jaxmse._likelihood.coherent import mean_tiles
from jaxmse._likelihood.evidence import weigh
from jaxmse._likelihood.objective import Sample, evaluate
from jaxmse._likelihood.unknowns import Excerpt
from jaxmse._physics.layout import Layout
from jaxmse._solvers import threads


def searched():
    # A deep box has S-P times long enough for each phase to be given a short gate.
    recording, box = fullspace.recording(), {**fullspace.BOX, "depth": (400, 2500)}
    problem = jaxmse.Problem(jaxmse.prepare(fullspace.PROFILE, recording, **box), recording)
    return problem, jaxmse.step(problem, jaxmse.init(problem))


@pytest.fixture(scope="module")
def found():
    return searched()


def test_one_core_gives_the_catalogue_of_several(found, monkeypatch):
    other_count = 1 if threads.core_count() > 1 else 3
    monkeypatch.setattr(threads, "core_count", lambda: other_count)
    state, again = found[1], searched()[1]
    assert len(state.fits) == 2 and (again.positions == state.positions).all()
    assert (again.calibration.delays == state.calibration.delays).all()


def test_close_sources_keep_their_order_and_share_no_batch(found):
    forward = found[0].catalogue(found[1]).forward
    times = forward.medium.period * np.array([5, 5.5, 0, 6.2, 9, 0.1])
    assert forward.batches(times) == [[0, 2, 4], [1, 5], [3]]


def test_cut_without_a_source_is_that_with_the_source_taken_out(found):
    catalogue = found[0].catalogue(found[1])
    fit = catalogue.fits[0]
    first = fit.first + np.random.default_rng(0).integers(-6, 7, len(fit.first))
    with_it, quick = catalogue.cut(first), catalogue.cut(first, without=fit)
    catalogue.remove(fit)
    for part, plain in zip(quick, catalogue.cut(first)):
        assert part == pytest.approx(plain, rel=1e-5)
    assert np.abs(quick.residual).max() > 5 * np.abs(with_it.residual).max()


def test_image_around_a_trigger_is_the_adjoint_of_its_columns(found):
    problem, fit = found[0], found[1].fits[0]
    catalogue, trigger = problem.catalogue(jaxmse.init(problem)), Trigger(fit.position, fit.time, 9.0, 0.0)
    (target,), (_, posed) = (
        imaged_around(catalogue, [trigger], True),
        posed_around(catalogue, trigger, True, None),
    )
    adjoint = np.einsum("fntc,fc->fnt", posed.columns.conj(), posed.data) / posed.data.shape[1]
    assert np.abs(target.image.source - adjoint).max() < 1e-4 * np.abs(adjoint).max()
    assert target.image.points[target.image.values.argmax()] == pytest.approx(found[1].positions[0], abs=1)


def test_steering_is_the_delay_along_straight_rays(found):
    forward = found[0].catalogue(found[1]).forward
    medium, places = forward.medium, fullspace.POSITIONS - forward.medium.origin
    distances = np.linalg.norm(places[:, None] - medium.receivers[medium.layout.firsts], axis=-1)
    lags = np.diff(distances, axis=0) / [[fullspace.VP], [fullspace.VS]]
    exact = np.exp(-2j * np.pi * np.multiply.outer(medium.frequencies[::2], lags))
    assert steering(forward, places[0], places[1:], slice(None, None, 2))[:, 0] == pytest.approx(
        exact, abs=5e-3
    )


def test_beams_turn_down_a_knock_but_not_an_arrival_at_every_station():
    residual = np.ones((12, 3, 100), np.complex64)
    residual[:, :, 20], residual[0, :, 80] = 100, 100
    excerpt = Excerpt(residual, np.ones(residual.shape), np.ones((12, 1, 100), bool))
    weighed, _ = _weighed(excerpt, _loudest(excerpt, gate=30))
    assert weighed[:, :, 20] == pytest.approx(100) and weighed[0, :, 80] == pytest.approx(2)


def test_short_gates_give_the_score_of_the_whole_one_and_the_gradient_of_autodiff(found):
    catalogue = found[0].catalogue(found[1])
    forward, fit = catalogue.forward, catalogue.fits[0]
    assert forward.pulse_gate.step > 1
    # Away from the minimum, where the gradient is large.
    values = np.float32(fit.unknowns + 0.05 * (np.arange(len(fit.unknowns)) < forward.unknowns.own))

    @jax.jit
    def scored(gate, waves, excerpt):
        sample = Sample.of(gate, waves, excerpt)
        cost, slope = jax.value_and_grad(lambda at: evaluate(gate, waves, sample, at).value.sum())(values)
        mean = mean_tiles(gate, waves, gate.unknowns.split(values))
        return cost, slope, evaluate(gate, waves, sample, values).gradient, mean

    results = []
    for gate in forward.pulse_gate, forward.gate:
        waves, first = forward.waves(fit, gate)
        cost, slope, written_out, mean = scored(gate, waves, catalogue.cut(first, without=fit))
        assert relative(written_out[: forward.unknowns.own], slope[: forward.unknowns.own]) < 1e-3
        results.append((float(cost), mean))
    assert results[0][0] == pytest.approx(results[1][0], rel=0.02)
    # A short gate cuts the lowest band's ringing, which has about a thousandth of the energy.
    assert relative(results[0][1], results[1][1]) ** 2 < 2e-3


def test_rounding_leaves_no_negative_curvature_in_an_event_that_the_traces_hardly_determine(found):
    catalogue = found[0].catalogue(found[1])
    examined = catalogue.examined(catalogue.fits[0])
    channels, size, _ = examined.evaluation.curvature.shape
    # Every channel senses nearly the same three combinations of the unknowns.
    random = np.random.default_rng(0)
    roots = 1e3 * random.normal(size=(size, 3)) + 1e-2 * random.normal(size=(channels, size, 3))
    evaluation = examined.evaluation._replace(curvature=np.float32(roots @ roots.mT))
    evidence = weigh(catalogue.forward, examined._replace(evaluation=evaluation), None)
    for matrix in evidence.curvature, evidence.covariance:
        values = np.linalg.eigvalsh(matrix)
        assert values[0] > -1e-6 * values[-1]


def test_pull_on_gains_that_nothing_holds_back_leaves_them_finite(found):
    catalogue = found[0].catalogue(found[1])
    forward, evidence = (
        catalogue.forward,
        weigh(catalogue.forward, catalogue.examined(catalogue.fits[0]), None),
    )
    gains = np.repeat([0, 0, 1, 0], len(fullspace.STATIONS))
    plain, pulled = (
        station_step(forward, [evidence._replace(gradient=evidence.gradient - pull)], 0.02).calibration.gains
        for pull in (0, gains * np.diag(evidence.curvature))
    )
    assert pulled == pytest.approx(plain, abs=1e-3)


@pytest.mark.parametrize("cells", [1, 50, 64])
def test_stack_in_short_integers_is_the_plain_sum(cells):
    random = np.random.default_rng(cells)
    values, lags = np.float32(30 * random.normal(size=(40, 90))), random.integers(0, 20, (cells, 40))
    firsts = np.array([0, 7, 8, 60])
    plain = values[np.arange(40), lags + firsts[:, None, None]].sum(axis=-1)
    highest, best = Stack(lags).highest(values, firsts)
    assert best.tolist() == plain.argmax(axis=1).tolist()
    assert highest == pytest.approx(plain.max(axis=1), abs=1)


def test_stations_with_unequal_channels_are_summed():
    layout = Layout(np.array([1, 0, 1, 2, 1, 0]), np.arange(6), np.zeros(6), np.ones(6, bool))
    assert layout.by_station(2.0 ** np.arange(6)).tolist() == [2 + 32, 1 + 4 + 16, 8]
