import analytic
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxmse


def test_each_plot_draws_on_the_given_axes_with_depth_down(survey):
    recording, operator = analytic.recording(), analytic.tiny_operator()
    problem = jaxmse.Problem(survey, recording)
    state = jaxmse.step(problem, jaxmse.init(problem))
    result = jaxmse.make_result(problem, state)
    for plot, arguments, label in [
        (jaxmse.plot_model, [result.model], "depth (m)"),
        (jaxmse.plot_gather, [recording], "time (s)"),
        (jaxmse.plot_wavefield, [analytic.random_field(operator.mesh.shape), operator], "depth (m)"),
        (jaxmse.plot_image, [result], "depth (m)"),
        (jaxmse.plot_image, [state.image], "depth (m)"),
        (jaxmse.plot_signatures, [result], ""),
    ]:
        ax = plt.subplots()[1]
        assert plot(*arguments, ax=ax) is ax
        assert ax.get_ylabel() == label and ax.yaxis_inverted() and not ax.xaxis_inverted()
    plt.close("all")


def test_ellipse_is_the_ninety_percent_one():
    events = jaxmse.Events([[0.0, 0.0]], [0.0], covariances=[np.diag([1.0, 9.0])])
    (ellipse,) = jaxmse.plot_events(events).patches
    assert (ellipse.width, ellipse.height, abs(ellipse.angle)) == pytest.approx(
        (6 * 2.146, 2 * 2.146, 90), rel=1e-3
    )
