"""Algorithm 1 on P-SV waves, and on a user's operator, with data that other methods made."""

import analytic
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import solid

import jaxmse
from jaxmse import admm
from jaxmse._cli.main import main

pytestmark = pytest.mark.slow


def test_overlapping_double_couples_become_a_catalogue_and_a_report(tmp_path):
    model, truth, recording = solid.overlapping(seed=20, shape=(41, 81), stations=20)
    start, traces = solid.smoothed(model, 30), recording.traces.reshape(20, 2, -1)
    np.savez(tmp_path / "traces.npz", traces=traces, dt=solid.DT, receivers=recording.receivers[::2])
    np.savez(tmp_path / "model.npz", velocity=start.velocity, vs=start.vs, spacing=start.spacing)
    command = f"locate {tmp_path}/traces.npz --velocity {tmp_path}/model.npz --out {tmp_path}/out"
    assert main([*command.split(), "--component", "all", "--band", "3", "22", "--algorithm", "admm"]) == 0
    result = jaxmse.load_result(tmp_path / "out")
    found = result.events[np.argsort(result.events.positions[:, 0])]
    assert len(found) == 3 and np.array_equal(result.model.vs, start.vs)
    assert np.linalg.norm(found.positions - truth.positions, axis=1).max() < model.vs.min() / 22 / 4
    assert solid.angles_between(found.tensors, truth.tensors).max() < 15
    assert found.times == pytest.approx(truth.times, abs=0.01)
    assert found.amplitudes == pytest.approx(truth.amplitudes, rel=0.3)
    assert (np.sum(found.tensors * truth.tensors, axis=1) > 0).all()
    plt.close(result.plot())
    pytest.importorskip("plotly")
    assert main(["report", f"{tmp_path}/out"]) == 0


def test_sixteen_events_lower_the_error_of_both_speeds_by_a_fifth():
    model, truth, recording = solid.in_turn(seed=20, shape=(31, 61), stations=20)
    start = solid.smoothed(model, 150)
    result = jaxmse.locate(recording, start, band=(3, 22), update_velocity=True)
    assert len(result.events) == 16 and result.status == "converged"
    assert solid.error_ratios(result.model, start, model, truth).max() < 0.8


def test_p_sv_derivative_by_the_speeds_is_that_of_differences():
    model = solid.rough_model((6, 9), 50.0, seed=0)
    event = jaxmse.Events([[170.0, 160.0]], [0.3], [1e9], tensors=solid.double_couples([20]))

    def energy(factor):
        faster = model.with_velocity(factor * model.velocity)
        options = {"dt": 0.02, "duration": 0.8, "peak_frequency": 4, "component": "all"}
        return jnp.log(jnp.sum(jaxmse.simulate(faster, [[300.0, 0.0]], event, **options).traces ** 2))

    both = jax.jit(jax.value_and_grad(energy))
    assert both(1.0)[1] == pytest.approx(float(both(1.01)[0] - both(0.99)[0]) / 0.02, rel=0.02)


def elliptic(m, u, space):
    """VTI waves that go (1 + 2 epsilon)^(1/2) times as fast along x as along z."""
    by_z, by_x = space.gradient(u)
    flux = jnp.stack([by_z, space.on_points(1 + 2 * m["epsilon"]) * by_x])
    return space.divergence(flux) + space.omega**2 * m["squared_slowness"] * u


def test_operator_of_ones_own_finds_events_and_learns_its_anisotropy_from_shots():
    # Elliptic waves are isotropic ones in a model that is squeezed along x.
    squeeze = np.array([1.3**-0.5, 1])
    squeezed = analytic.recording(
        analytic.POSITIONS * squeeze, receivers=analytic.RECEIVERS * squeeze, peak=10
    )
    recording = jaxmse.Recording(squeezed.traces, analytic.DT, analytic.RECEIVERS)

    def posed(epsilon, **options):
        operator = admm.Operator(elliptic, {"epsilon": epsilon}, unknowns="epsilon", elements=True)
        return admm.pose(analytic.uniform_model(), recording, band=(4, 20), operator=operator, **options)

    (found,) = admm.iterate(posed(0.15))
    assert found.positions == pytest.approx(analytic.POSITIONS, abs=2) and found.misfit < 1e-3
    system = posed(0.1, shots=jaxmse.Events(analytic.POSITIONS, analytic.TIMES))
    first, *_, last = admm.iterate(
        system, jaxmse.Settings(update_velocity=True, low_iterations=0, tolerance=0)
    )
    assert last.converged and last.misfit < first.misfit / 10
    assert last.model[:18, 10:50].mean() == pytest.approx(0.15, abs=0.02)
