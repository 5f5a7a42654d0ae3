"""Algorithm 1 with known sources, with any frequencies, and with a physics that has no operator."""

import analytic
import jax.numpy as jnp
import numpy as np
import pytest
from analytic import POSITIONS, RECEIVERS, relative

import jaxmse
from jaxmse import admm

pytestmark = pytest.mark.slow

SHOTS = jaxmse.Events(
    np.column_stack([np.linspace(50, 550, 8), np.full(8, 290.0)]), np.full(8, 0.3), np.resize([1, -2], 8)
)
WAVELETS = np.tile(analytic.ricker(analytic.DT * np.arange(-30, 31)), (8, 1))


def fired():
    return [analytic.recording([shot.positions], [shot.times], [shot.amplitudes]) for shot in SHOTS]


def test_shots_at_one_frequency_correct_the_model_and_keep_their_signatures():
    z, x = np.mgrid[0:330:10, 0:610:10]
    start = jaxmse.VelocityModel(2000 + 200 * np.exp(-((x - 280) ** 2 + (z - 130) ** 2) / 60**2), 10.0)
    settings = jaxmse.Settings(update_velocity=True, tolerance=0)
    spectra = analytic.DT * WAVELETS @ np.exp(-24j * np.pi * (0.3 + analytic.DT * np.arange(-30, 31)))
    for signatures, within in (WAVELETS, 1e-5), (None, 0.1):
        system = admm.pose(start, fired(), frequencies=[12], shots=SHOTS, signatures=signatures)
        states = list(admm.iterate(system, settings))
        assert np.array_equal(states[-1].positions, SHOTS.positions.astype(np.float32))
        assert relative(states[-1].signatures[0], SHOTS.amplitudes * spectra) < within
        assert states[-1].misfit < states[0].misfit / 20
        assert np.linalg.norm(states[-1].velocity - 2000) < 0.7 * np.linalg.norm(start.velocity - 2000)


def test_shots_of_a_long_record_go_to_the_windows_of_their_times():
    times = 0.4 + 2.0 * np.arange(8)[::-1]
    recording = analytic.recording(SHOTS.positions, times, np.ones(8), duration=16, noise=0.001)
    shots = jaxmse.Events(SHOTS.positions, times)
    system = admm.pose(analytic.uniform_model(), recording, frequencies=[9, 12], shots=shots, cut=True)
    begins, ends = system.spans[admm.start(system).windows].T
    assert system.window_count > 4 and ((begins <= times) & (times < ends)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either a band or a list"),
        ({"frequencies": [0, 5]}, "above zero"),
        ({"frequencies": [5], "shots": SHOTS[:3]}, "3 shots and 8 windows"),
        ({"frequencies": [5], "signatures": WAVELETS}, "give shots too"),
        ({"frequencies": [5], "shots": SHOTS, "signatures": WAVELETS[0]}, "one row for each"),
    ],
)
def test_faulty_shots_and_frequencies_are_refused(options, message):
    with pytest.raises(jaxmse.InputError, match=message):
        admm.pose(analytic.uniform_model(), fired(), **options)


@pytest.mark.parametrize("frequencies", [[24], [7, 30, 11, 12.5, 19, 26]])
def test_unknown_sources_are_found_at_any_frequencies(frequencies):
    system = admm.pose(
        analytic.uniform_model(), analytic.recording(POSITIONS[:1], [0.9], [1]), frequencies=frequencies
    )
    found = admm.pick(system, admm.focus(system, admm.start(system))).positions
    assert found.shape == (1, 2) and np.linalg.norm(found - POSITIONS[0]) < 3


class HalfSpace:
    frequencies, bounds = np.linspace(5, 32, 25), np.array([[50.0, 80.0], [550.0, 310.0]])
    wavelength = analytic.SPEED / 32

    def arrivals(self, position):
        return jnp.linalg.norm(RECEIVERS - position, axis=1)[None] / analytic.SPEED

    def response(self, position):
        phases = [
            2j * np.pi * self.frequencies * self.arrivals(position * np.array([1, side]))[..., None]
            for side in (1, -1)
        ]
        direct, ghost = (jnp.exp(-phase) / jnp.sqrt(8 * np.pi * phase) for phase in phases)
        return (direct - ghost)[None]


def test_physics_of_ones_own_gives_a_catalogue_and_refuses_an_update(tmp_path):
    times = np.array([0.35, 2.6])
    recording = analytic.recording(times=times, duration=3.5, noise=0.05)
    result = jaxmse.locate(recording, HalfSpace(), algorithm="admm")
    assert analytic.distances(result).max() < 4 and result.events.times == pytest.approx(times, abs=0.003)
    assert result.events.amplitudes == pytest.approx(analytic.AMPLITUDES, rel=0.25)
    errors = result.events.positions - POSITIONS
    assert 0.1 < np.einsum("ea,eab,eb->", errors, np.linalg.inv(result.events.covariances), errors) < 20
    result.save(tmp_path)
    assert jaxmse.load_result(tmp_path).table() == result.table()
    with pytest.raises(jaxmse.InputError, match="needs a wave operator"):
        jaxmse.locate(recording, HalfSpace(), algorithm="admm", update_velocity=True)
