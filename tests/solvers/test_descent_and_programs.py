"""The one fitter against SciPy's minima, and programs that are kept from one process to the next."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize

from jaxmse._solvers.compiling import small_jit
from jaxmse._solvers.descent import Course, Point, descend


def deviations(values):
    """Those of Rosenbrock's valley, whose cost is steep enough for the fitter's tolerance not to matter."""
    return 100 * jnp.stack([3 * (values[1] - values[0] ** 2), 1 - values[0]])


def cost(values):
    return jnp.sum(deviations(values) ** 2) / 2


class Valley:
    def __init__(self, reach=np.inf):
        self.reach = reach

    def evaluate(self, values):
        return Point(values, *jax.value_and_grad(cost)(values), None)

    def inform(self, point):
        rows = jax.jacobian(deviations)(point.values)
        return rows.T @ rows, None

    def holds_at(self, values):
        return jnp.abs(values[0] + 1.2) < self.reach


def course(high=(9.0, 9.0), limits=(0.5, 0.5)):
    start, low, unknown = jnp.array([-1.2, 1.0]), jnp.full(2, -9.0), jnp.full((2, 2), jnp.nan)
    return Course(start, low, jnp.array(high), jnp.array(limits), jnp.array(100), unknown, jnp.array(False))


def test_fits_in_one_batch_reach_their_own_bounded_minima():
    courses = [course(), course(high=(0.5, 9.0)), course(limits=(0.0, 0.5))]
    bounds = [(-9, 9), (-9, 0.5), (-1.2, -1.2)]
    found = jax.vmap(lambda one: descend(Valley(), one))(
        jax.tree.map(lambda *rows: jnp.stack(rows), *courses)
    )
    for values, along in zip(found.best.values, bounds):
        exact = minimize(cost, [-1.2, 1.0], jac=jax.grad(cost), bounds=[along, (-9, 9)]).x
        assert np.asarray(values) == pytest.approx(exact, abs=0.02)


def test_fit_stops_at_its_first_step_beyond_where_the_objective_holds():
    assert 0.6 <= descend(Valley(reach=0.6), course()).best.values[0] + 1.2 < 0.6 + 0.5


def test_kept_program_is_not_traced_again_and_a_damaged_one_is(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxmse._solvers.exporting._folder", lambda: str(tmp_path))
    traced = []

    def doubled(parts):
        traced.append(parts)
        return {"twice": 2 * parts["once"]}

    def run(size):
        return small_jit(doubled)({"once": np.arange(size)})["twice"].tolist()

    assert run(2) == run(2) == [0, 2] and len(traced) == 1
    (kept,) = tmp_path.iterdir()
    kept.write_bytes(kept.read_bytes()[:50])
    assert run(2) == [0, 2] and run(3) == [0, 2, 4] and len(traced) == 3
