"""The search descends one score, and does not hang on things that mean nothing."""

import dataclasses

import analytic
import fullspace
import numpy as np
import pytest
from scipy.special import chdtri

import jaxmse
from jaxmse._likelihood.catalogue import Catalogue
from jaxmse._likelihood.objective import prior_terms
from jaxmse._likelihood.pairs import pair_cost
from jaxmse._locate import following, leads, minima, moves, regrouping
from jaxmse._signal.tiling import REDUNDANCY


def crowded(seed):
    """Two to four events of either sign, close in time, under noise and stations' delays."""
    random = np.random.default_rng(seed)
    count = random.integers(2, 5)
    recording = analytic.recording(
        random.uniform([120, 120], [480, 270], (count, 2)),
        random.uniform(0.3, 0.9, count),
        random.uniform(0.4, 1, count) * random.choice([-1, 1], count),
        noise=0.03,
        seed=seed,
    )
    turns = np.exp(-2j * np.pi * np.fft.rfftfreq(450, recording.dt) * random.normal(0, 0.002, (24, 1)))
    return dataclasses.replace(recording, traces=np.fft.irfft(np.fft.rfft(recording.traces) * turns))


def written_out(catalogue):
    """The score by the formulas of docs/method.md, from nothing but the list of sources."""
    forward, traces, fits = catalogue.forward, catalogue.forward.traces, catalogue.fits
    residual, variance = traces.values.astype(complex), traces.least.astype(float)

    def likelihood():
        cost = 5 * np.log1p(np.abs(residual) ** 2 / (4 * variance)) + np.log(variance)
        return np.sum(traces.live[:, None] * cost) / REDUNDANCY

    empty = likelihood()
    for fit in fits:
        for channel, first in enumerate(fit.first):
            residual[channel, :, first + 4 : first + 4 + fit.mean.shape[-1]] -= fit.mean[channel]
            variance[channel, :, first : first + fit.variance.shape[-1]] += fit.variance[channel]
    cells = np.prod(np.ptp(forward.medium.bounds, axis=0) / forward.medium.wavelength + 1)
    price = chdtri(9, 1 / (1 + 20 * cells)) / 2
    priors = sum(np.sum(prior_terms(forward.gate, fit.unknowns, False, np) ** 2) / 2 for fit in fits)
    pairs = sum(pair_cost(fit, other, forward) for n, fit in enumerate(fits) for other in fits[:n])
    return likelihood() - empty + price * len(fits) + priors + pairs


@pytest.mark.parametrize("seed", range(5))
def test_every_change_of_the_catalogue_lowers_the_score(survey, monkeypatch, seed):
    scores, accepted, move = [0.0], [], moves.replace

    def watched(catalogue, *arguments, **options):
        # Nothing but a move has changed the score since the last one.
        assert written_out(catalogue) == pytest.approx(scores[-1], abs=1e-3)
        new = move(catalogue, *arguments, **options)
        scores.append(written_out(catalogue))
        accepted.append(new is not None)
        assert catalogue.score == pytest.approx(scores[-1], abs=1e-3)
        return new

    for module in moves, leads, minima, regrouping, following:
        monkeypatch.setattr(module, "replace", watched)
    # The sizes of the errors change between searches, so this is one search.
    problem = jaxmse.Problem(survey, crowded(seed))
    state = jaxmse.pick_events(problem, jaxmse.image_source(problem, jaxmse.init(problem)))
    changes, accepted = np.diff(scores), np.array(accepted)
    assert state.fits and accepted.any() and not accepted.all()
    assert (changes[accepted] < 0).all() and np.abs(changes[~accepted]).max() < 1e-3


def test_score_does_not_depend_on_the_order_of_the_sources(survey):
    problem = jaxmse.Problem(survey, crowded(0))
    catalogue = problem.catalogue(jaxmse.find_events(problem, jaxmse.init(problem)))
    assert len(catalogue.fits) > 1
    assert Catalogue(catalogue.forward, catalogue.fits[::-1]).score == pytest.approx(catalogue.score)


def shuffled(recording):
    order = np.random.default_rng(0).permutation(len(recording.receivers))
    return jaxmse.Recording(recording.traces[order], recording.dt, recording.receivers[order]), 0


def later(recording):
    return dataclasses.replace(recording, traces=recording.traces[:, 13:]), 13 * recording.dt


def dithered(recording):
    noise = np.random.default_rng(0).normal(size=recording.traces.shape)
    size = 0.03 * np.median(np.abs(recording.traces))
    return dataclasses.replace(recording, traces=recording.traces + size * noise), 0


@pytest.mark.parametrize("seed", [5, 6])
def test_catalogue_survives_changes_that_mean_nothing(survey, seed):
    events = jaxmse.locate(crowded(seed), survey).events
    assert len(events) > 1
    for change in shuffled, later, dithered:
        recording, skipped = change(crowded(seed))
        again = jaxmse.locate(recording, survey).events
        assert again.times + skipped == pytest.approx(events.times, abs=0.005)
        moved = again.positions - events.positions
        assert np.einsum("ea,eab,eb->e", moved, np.linalg.inv(events.covariances), moved).max() < 1


def test_only_probable_sources_are_listed_and_their_probability_is_saved(survey, tmp_path):
    def probabilities(size):
        recording = analytic.recording(amplitudes=[1, size], noise=0.2)
        problem = jaxmse.Problem(survey, recording)
        state = jaxmse.step(problem, jaxmse.init(problem))
        assert all(fit.probability < 0.5 for fit in state.unlisted)
        result = jaxmse.make_result(problem, state)
        result.save(tmp_path / str(size))
        saved = jaxmse.load_result(tmp_path / str(size))
        assert saved.table()["probability"] == result.events.probability.tolist()
        return result.events.probability

    assert len(probabilities(0.02)) == 1
    assert probabilities(0.8) == pytest.approx([1, 1], abs=0.05)


@pytest.mark.slow
def test_elastic_catalogue_is_the_same_in_any_order_of_stations():
    recording = fullspace.recording()
    order = np.random.default_rng(0).permutation(len(fullspace.STATIONS))
    traces, names = recording.traces.reshape(len(order), 3, -1), np.array(recording.names[::3])
    first, second = (
        jaxmse.locate(
            jaxmse.Recording(
                traces[rows],
                fullspace.DT,
                fullspace.STATIONS[rows],
                component="all",
                names=tuple(names[rows]),
            ),
            fullspace.PROFILE,
            **fullspace.BOX,
        )
        for rows in (np.arange(len(order)), order)
    )
    assert len(first.events) == 2 and (first.events.positions == second.events.positions).all()
    assert second.station_terms.names == tuple(names[order])
    assert second.station_terms.p_delays == pytest.approx(first.station_terms.p_delays[order])


def test_event_in_a_burst_of_noise_is_no_echo_of_one_that_came_before_the_noise_was_known(survey):
    quiet = analytic.recording(times=[1.8, 2.6], duration=6.0, noise=1e-5)
    noise = np.random.default_rng(0).standard_normal(quiet.traces.shape)
    burst = 0.03 * np.abs(quiet.traces).max() * noise * (np.abs(quiet.times - 2) < 1)
    events = jaxmse.locate(dataclasses.replace(quiet, traces=quiet.traces + burst), survey).events
    assert events.times == pytest.approx([1.8, 2.6], abs=2e-3)
    assert events.snr[0] > 1000 * events.snr[1] and events.probability.min() > 0.99
