import itertools

import analytic
import numpy as np
import pytest

import jaxmse

RECEIVERS = np.array(
    [[x, y, 10.0 + x / 40] for x in np.linspace(20, 380, 4) for y in np.linspace(20, 380, 4)]
)
POSITION = np.array([[172.0, 231.0, 190.0]])


@pytest.mark.slow
def test_layered_solves_match_full_ones_in_a_layered_model():
    velocity = np.broadcast_to(np.interp(np.arange(16), [4, 8], [2000, 2600])[:, None, None], (16, 21, 21))
    options = {"band": (8, 20), "source": "tensor", "frequency_count": 8, "points_per_wavelength": 6}
    chosen, full = (
        jaxmse.prepare(jaxmse.VelocityModel(velocity, 20.0), RECEIVERS[::5], layered=layered, **options)
        for layered in (None, False)
    )
    assert chosen.setup.layered and not full.setup.layered
    assert analytic.relative(chosen.green.responses(POSITION), full.green.responses(POSITION)) < 0.04


@pytest.mark.parametrize("depth", [None, (0, 40), (130, 131)])
@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.slow
def test_green_functions_reach_every_corner_of_the_search(ndim, depth):
    receivers = (RECEIVERS * [1, 1, 0] + [0, 0, 10])[:, -ndim:]
    survey = jaxmse.prepare(2000.0, receivers, band=(3, 9), depth=depth, source="tensor")
    for corner in itertools.product(*survey.setup.bounds.T):
        assert np.isfinite(survey.green.responses(np.array([corner]))).all()


@pytest.mark.slow
def test_strike_slip_under_an_areal_array_from_one_velocity(tmp_path):
    tensor = np.array([[0, 1, 0], [1, 0, 0], [0, 0, 0]]) / 2**0.5
    recording = analytic.recording(
        POSITION, [0.4], [1], receivers=RECEIVERS, tensor=tensor, vertical=True, noise=0.02
    )
    result = jaxmse.locate(recording, 2000.0, band=(5, 35), depth=(80, 300), source="tensor")
    assert analytic.distances(result, POSITION)[0] < 5
    assert result.events.tensors[0] == pytest.approx([0, 0, 0, 2**-0.5, 0, 0], abs=0.05)
    result.save(tmp_path)
    assert jaxmse.load_result(tmp_path).model.grid == result.model.grid
    assert (tmp_path / "velocity.npz").stat().st_size < 10_000


@pytest.mark.slow
def test_array_on_a_line_leaves_terms_across_it_unconstrained():
    line = np.array([[x, 200.0 + 4 * (-1) ** n, 10.0] for n, x in enumerate(np.linspace(20, 580, 16))])
    recording = analytic.recording(
        [[300, 200, 190]], [0.4], [1], receivers=line, tensor=np.diag([0.7, 0, -0.7]), noise=0.01
    )
    result = jaxmse.locate(recording, 2000.0, band=(5, 35), depth=(80, 300), source="tensor")
    assert "yy" in result.table()["unconstrained"][0] and "xz" not in result.table()["unconstrained"][0]


@pytest.mark.slow
def test_velocity_update_in_three_dimensions():
    z, y, x = np.mgrid[0:300:20, 0:420:20, 0:420:20]
    start = jaxmse.VelocityModel(
        2000 + 300 * np.exp(-((x - 230) ** 2 + (y - 200) ** 2 + (z - 90) ** 2) / 60**2), 20.0
    )
    positions = [*POSITION, [290, 150, 210], [240, 290, 170]]
    recording = analytic.recording(
        positions, [0.4, 1.4, 2.4], [1] * 3, receivers=RECEIVERS, peak=14, duration=3.2
    )
    result = jaxmse.locate(
        recording, start, band=(5, 25), frequency_count=12, update_velocity=True, max_iterations=2
    )
    assert len(result.events) == 3 and result.history[-1].misfit < 0.7 * result.history[1].misfit
    assert np.linalg.norm(result.model.velocity - 2000) < np.linalg.norm(start.velocity - 2000)
