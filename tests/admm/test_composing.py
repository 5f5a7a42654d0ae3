"""Algorithm 1 under JAX's transformations, with parts that are swapped, and under inspection."""

import dataclasses

import analytic
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from analytic import POSITIONS, relative

import jaxmse
from jaxmse import admm

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("composing")]

# The system of test_loop.py, so that the two share their compiled steps.
SPECTRUM = {"band": (5, 32), "frequency_count": 13}


def posed(count=2, **options):
    recording = analytic.recording(POSITIONS[:count], analytic.TIMES, analytic.AMPLITUDES, noise=0.02)
    return admm.pose(analytic.uniform_model(), recording, **SPECTRUM, **options)


def picked(system, settings=jaxmse.Settings()):  # noqa: B008
    return admm.pick(system, admm.focus(system, admm.start(system), settings), settings)


def iteration(system, state, settings):
    for step in admm.focus, admm.pick, admm.fit_wavefields, admm.fit_model:
        state = step(system, state, settings)
    return admm.ascend(system, state)


def test_whole_iterations_pass_through_scan_vmap_and_grad():
    model = jaxmse.VelocityModel(np.full((7, 11), 1.05 * analytic.SPEED), 60.0)
    recording = analytic.recording([[300.0, 200.0]], [0.5], [1], receivers=analytic.RECEIVERS[::3], peak=5)
    system = admm.pose(model, recording, band=(2, 7), frequency_count=8)

    def slowness(ratio):
        settings = jaxmse.Settings(wave_penalty_ratio=ratio, inner_iterations=5, step_length=3)
        state = jax.lax.scan(
            lambda state, _: (iteration(system, state, settings), None), admm.start(system), length=2
        )[0]
        return jnp.mean(state.model / system.start - 1), state

    (values, states), slopes = jax.jit(jax.vmap(jax.value_and_grad(slowness, has_aux=True)))(
        jnp.array([0.09, 0.1, 0.11])
    )
    assert states.count.tolist() == [1, 1, 1] and states.converged.all()
    assert float(slopes[1]) == pytest.approx(float(values[2] - values[0]) / 0.02, rel=0.05) and slopes[1] != 0


def test_new_count_and_new_settings_compile_nothing_and_give_the_plain_steps_answer():
    traced = []

    @jax.jit
    def pick(system, state, settings):
        traced.append(1)
        return admm.pick(system, state, settings)

    for count, least in (1, 0.25), (2, 0.3):
        system = posed(count)
        state, settings = picked(system), jaxmse.Settings(least_signature=least)
        found = pick(system, state, settings)
        assert found.positions.shape == (count, 2) and found.signatures.shape == (13, count)
        assert np.abs(found.positions - state.positions).max() < 0.1
        shapes = [jax.tree.map(np.shape, one) for one in (admm.start(system), found)]
        assert jax.tree.leaves(shapes[0]) == jax.tree.leaves(shapes[1])
    assert len(traced) == 1


def test_picked_place_has_the_derivative_of_a_moved_event():
    system, moved = (
        admm.pose(analytic.uniform_model(), analytic.recording(POSITIONS[:1] + shift, [0.4], [1]), **SPECTRUM)
        for shift in (0, np.array([0.4, -0.3]))
    )
    state = admm.focus(system, admm.start(system))

    def place(share):
        return admm.pick(
            dataclasses.replace(system, data=system.data + share * (moved.data - system.data)), state
        ).positions[0]

    assert np.asarray(jax.jvp(place, (0.0,), (1.0,))[1]) == pytest.approx([0.4, -0.3], abs=0.03)


def test_peak_finder_in_numpy_is_called_back_under_jit():
    system = posed()
    state = admm.focus(system, admm.start(system))
    settings = jaxmse.Settings(peak_finder=lambda *given: jaxmse.find_peaks(*given), slide=False)
    expected = admm.pick(system, state, jaxmse.Settings(slide=False)).positions
    assert len(expected) >= 2
    assert jax.jit(admm.pick)(system, state, settings).positions == pytest.approx(expected, abs=0.01)


def test_events_may_be_replaced_by_any_number():
    state = admm.start(posed())
    for count in 3, 16, 20, 0:
        places = np.arange(2.0 * count).reshape(count, 2)
        state = jax.jit(lambda state: state)(dataclasses.replace(state, positions=places))
        assert np.array_equal(state.positions, places) and np.array_equal(state.tensors, np.ones((count, 1)))


def test_step_out_of_turn_says_so():
    system = posed()
    with pytest.raises(jaxmse.InputError, match="call focus first"):
        admm.pick(system, admm.start(system))
    state = picked(system)
    with pytest.warns(UserWarning, match="fit_model was called after line 9"):
        unmoved = admm.fit_model(system, state)
    assert relative(unmoved.model, system.start) < 1e-6 and not unmoved.converged
    raised = admm.ascend(system, admm.fit_wavefields(system, state))
    with pytest.warns(UserWarning, match="ascend was called after line 12"):
        admm.ascend(system, raised)
    assert raised.converged and not jax.jit(admm.ascend)(system, raised).converged


def test_state_shows_the_terms_that_line_11_used_and_the_residuals_that_line_12_adds():
    system = posed()
    state = admm.fit_wavefields(system, picked(system))
    options = {"model_regularizer": jaxmse.BoundsOnly(), "step_length": 1, "multiplier_damping": 0}
    stepped = admm.fit_model(system, state, jaxmse.Settings(model_damping=0.1, **options))
    change = (stepped.model - state.model) / system.unit
    assert relative(change, -stepped.gradient / (stepped.hessian + 0.1)) < 0.03
    assert relative(stepped.linear_term + stepped.gradient, stepped.hessian) < 1e-5
    wave, data = admm.residuals(system, stepped)
    operator = system.operator(5, stepped.model)
    assert operator.omega == pytest.approx(2 * np.pi * state.frequencies[5]) == 2 * np.pi * 16.25
    assert relative(wave[5], operator(state.wavefields[5]) - state.source[5]) < 1e-3
    assert relative(admm.ascend(system, stepped).data_multiplier, data) < 1e-5


def test_plots_take_a_state():
    system = posed()
    state = admm.fit_wavefields(system, picked(system))
    for plot in jaxmse.plot_image, jaxmse.plot_events:
        assert np.array_equal(plot(state).lines[0].get_xydata(), state.positions)
    assert np.allclose(jaxmse.plot_model(state).images[0].get_array(), analytic.SPEED)
    assert len(jaxmse.plot_signatures(state).lines) == 2
    assert jaxmse.plot_convergence([state]).lines[0].get_ydata()[1] == state.misfit
    drawn, given = (
        jaxmse.plot_wavefield(state, system, frequency=5),
        jaxmse.plot_wavefield(state.wavefields[0], system),
    )
    assert np.array_equal(drawn.images[0].get_array(), given.images[0].get_array())
    plt.close("all")


def test_source_prox_may_see_the_image_on_its_grid():
    system = posed()

    class WestOnly:
        on_grid = True

        def prox(self, x, step):
            return jaxmse.L1().prox(x, step) * (system.lattice.axis(1) < 300)

    image = admm.focus(system, admm.start(system), jaxmse.Settings(source_regularizer=WestOnly())).image
    assert np.linalg.norm(image.points[image.values.argmax()] - POSITIONS[0]) < 25
    assert not image.values[image.points[:, 0] > 300].any()

    def roughness(weight):
        settings = jaxmse.Settings(source_regularizer=jaxmse.TotalVariation(weight), inner_iterations=10)
        values = admm.focus(system, admm.start(system), settings).image.values.reshape(system.lattice.shape)
        return np.abs(np.diff(values, axis=0)).sum() / values.sum()

    assert roughness(1.0) < 0.7 * roughness(0.0)
