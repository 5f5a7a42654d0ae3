"""The one fitter: damped quasi-Newton steps of a few unknowns, as a loop that stays on the device."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from .._types.pytree import Array
from .compiling import jit
from .dense import solve_positive

# The damping never falls below this, in units of the cost for a step as long as its limit.
LEAST_DAMPING = 0.05
# A fit has converged when a step would lower the cost by less than the first, or than the second of its size.
TOLERANCE, TOLERANCE_SHARE = 0.05, 1e-4


class Point(NamedTuple):
    """Values of the unknowns, the cost and its gradient there, and any `details` that came with them."""

    values: Array
    cost: Array
    gradient: Array
    details: Any


class Objective(Protocol):
    """A cost about one place. Its unknowns are in units over which its curvature changes little."""

    def evaluate(self, values: Array) -> Point: ...

    def inform(self, point: Point) -> tuple[Array, Any]:
        """The expected curvature, and any details of it."""

    def holds_at(self, values: Array) -> Array:
        """Whether the objective is still a good model of the cost there."""


class Course(NamedTuple):
    """Where a fit begins, and how far it may go.

    Each unknown stays between `low` and `high`, and moves by at most its entry of `limits` in each of `steps`
    steps. `curvature` is one that is already known, or NaN. With `inform`, a fresh one is worked out at the
    start, even if no step is taken.
    """

    start: Array
    low: Array
    high: Array
    limits: Array
    steps: Array
    curvature: Array
    inform: Array


class Descent(NamedTuple):
    """The lowest point so far, the curvature as the steps have corrected it, and the step to try next.

    `information` has the details of the last fresh curvature, if there was one, at the values `informed_at`.
    """

    best: Point
    curvature: Array
    information: Any
    informed_at: Array
    damping: Array
    step: Array
    promised: Array
    steps: Array
    going: Array


def _secant(curvature: Array, step: Array, change: Array) -> Array:
    """The curvature corrected by the change of the gradient over a step: BFGS, with Powell's damping."""
    pushed = curvature @ step
    expected, met = step @ pushed, step @ change
    least = expected / 5
    change = jnp.where(
        met < least, pushed + (expected - least) / (expected - met) * (change - pushed), change
    )
    corrected = curvature - pushed[:, None] * pushed / expected + change[:, None] * change / (step @ change)
    return jnp.where((expected > 0) & jnp.isfinite(corrected).all(), corrected, curvature)


def _newton(curvature: Array, gradient: Array, limits: Array, damping: Array) -> Array:
    """The Newton step, damped until each unknown keeps within its limit. A limit of zero holds it still."""
    scaled, identity = curvature * (limits[:, None] * limits), jnp.eye(len(limits), dtype=limits.dtype)

    def damped(carry: tuple[Any, Any]) -> tuple[Any, Any]:
        return -solve_positive(scaled + carry[1] * identity, gradient * limits), 2 * carry[1]

    def too_long(carry: tuple[Any, Any]) -> Array:
        # A solve that failed leaves NaN, which more damping cures.
        return ~(jnp.abs(carry[0]).max() <= 1) & jnp.isfinite(carry[1])

    return limits * jax.lax.while_loop(too_long, damped, (jnp.full_like(limits, jnp.inf), damping))[0]


def _after(now: Descent, tried: Point, limits: Array) -> Descent:
    """The descent once it has seen the point that its step led to."""
    is_lower = (tried.cost < now.best.cost) | (now.steps < 0)
    length = jnp.sum((now.step / jnp.maximum(limits, 1e-9)) ** 2)
    lighter = jnp.maximum(now.damping / 5, LEAST_DAMPING)
    heavier = 2 * jnp.maximum(now.damping, now.promised / length)
    return now._replace(
        best=jax.lax.cond(is_lower, lambda: tried, lambda: now.best),
        curvature=_secant(now.curvature, now.step, tried.gradient - now.best.gradient),
        damping=jnp.where(is_lower, lighter, heavier),
        steps=now.steps + 1,
    )


def _with_next_step(now: Descent, course: Course) -> Descent:
    values, gradient = now.best.values, now.best.gradient
    room = jnp.where(gradient > 0, values - course.low, course.high - values)
    step = _newton(now.curvature, gradient, course.limits * (room > 1e-6), now.damping)
    step = jnp.clip(values + step, course.low, course.high) - values
    promised = jnp.abs(gradient @ step + step @ now.curvature @ step / 2)
    worthwhile = promised > jnp.maximum(TOLERANCE, -TOLERANCE_SHARE * now.best.cost)
    return now._replace(step=step, promised=promised, going=worthwhile)


def descend(objective: Objective, course: Course) -> Descent:
    """Lower an objective until it converges, runs out of steps, or no longer holds. It can be vmapped."""
    # Each is traced once, for its shapes and for the loop.
    evaluate, inform = jit(objective.evaluate), jit(objective.inform)

    def informed(now: Descent) -> Descent:
        curvature, information = inform(now.best)
        return now._replace(curvature=curvature, information=information, informed_at=now.best.values)

    def advance(now: Descent) -> Descent:
        now = _after(now, evaluate(now.best.values + now.step), course.limits)
        going = (now.steps < course.steps) & objective.holds_at(now.best.values)
        is_outdated = jnp.isnan(now.curvature).any() | (jnp.abs(now.best.values - now.informed_at).max() > 1)
        now = jax.lax.cond(
            ((course.inform > 0) & (now.steps == 0)) | (going & is_outdated), informed, lambda same: same, now
        )
        return jax.lax.cond(going, _with_next_step, lambda same, _: same._replace(going=False), now, course)

    point = jax.eval_shape(evaluate, course.start)
    point, information = jax.tree.map(jnp.zeros_like, (point, jax.eval_shape(inform, point)[1]))
    first = Descent(
        best=point._replace(values=course.start),
        curvature=course.curvature,
        information=information,
        informed_at=course.start,
        damping=point.cost + LEAST_DAMPING,
        step=point.values,
        promised=point.cost,
        steps=jnp.array(-1),
        going=jnp.array(True),
    )
    return jax.lax.while_loop(lambda now: now.going, advance, first)
