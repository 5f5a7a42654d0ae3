"""Line 11: the regularized, bounded update of the model."""

from typing import Any

import jax.numpy as jnp

from .._regularizers.adapter import with_regularizer
from .._regularizers.protocols import Penalty
from .._solvers.cg import safe_divide
from .._solvers.primal_dual import minimise_regularized
from .._solvers.protocols import Solution
from .._types.iterate import P_SLOWNESS, S_SLOWNESS, Iterate
from .._types.pytree import Array, real_type
from .choices import Choices
from .quadratic import descent, quadratic
from .state import follows_wavefields
from .step_length import searched_lengths
from .system import System

# A regularizer of weight one removes detail that is smaller than about this many shortest wavelengths.
DETAIL = 0.1
# Curvature below this share of the mean is rounding. It is always added.
LEAST_DAMPING = 1e-3
# By default the velocity may go this factor beyond the starting model's range.
LEEWAY = 1.2
# No solid's Vs squared is above this share of its Vp squared. The margin is for rounding.
SOLID = 0.74


def lit_size(change: Array, hessian: Array) -> Array:
    """The root mean square of a change, where the waves go."""
    return jnp.sqrt(safe_divide(jnp.sum(hessian * change**2), hessian.sum()) + 1e-30)


def primal_dual(
    curvature: Array,
    target: Array,
    regularizer: Penalty,
    *,
    strength: Array | float = 1.0,
    bounds: tuple[Array | float, Array | float] = (-jnp.inf, jnp.inf),
    tolerance: float = 1e-3,
    max_iterations: int = 3000,
) -> Solution:
    """Minimise sum(curvature * (x - target)^2) / 2 + strength * R(x) within bounds (Chambolle and Pock).

    `curvature` should be positive and average about one. The answer has `value`, `converged`, `iterations`,
    and a `residual`: the relative change of x over the last 25. `jit`, `vmap` and `grad` pass through it.

    >>> import jaxmse
    >>> found = primal_dual(1.0, jnp.array([0.0, 0.0, 1.0, 1.0]), jaxmse.TotalVariation(), strength=0.2)
    >>> [round(value, 2) for value in found.value.tolist()]
    [0.1, 0.1, 0.9, 0.9]
    """

    def solve(held: Any) -> Solution:
        arrays = curvature, jnp.asarray(target, float), held, strength, bounds
        return minimise_regularized(*arrays, tolerance=tolerance, max_iterations=max_iterations)

    return with_regularizer(regularizer, solve)


def _bounds(system: System, name: str, start: Array, choices: Choices) -> tuple[Array | float, Array | float]:
    """The least and greatest value of an unknown."""
    if system.limits and name in system.limits:
        return system.limits[name]
    if name == P_SLOWNESS:
        slowest, fastest = system.velocity_range
        slowest, fastest = choices.velocity_bounds or (slowest / LEEWAY, fastest * LEEWAY)
        return fastest**-2, slowest**-2
    if name == S_SLOWNESS:
        return start.min() / LEEWAY**2, start.max() * LEEWAY**2
    return -jnp.inf, jnp.inf


def _regularized(
    system: System, row: int, model: Array, step: Array, hessian: Array, choices: Choices
) -> Solution:
    """One unknown after a `step`, given in its unit, and the regularizer."""
    start, unit = (system.by_unknown(values)[row] for values in (system.start, system.unit))
    # The regularizer sees (m - centre) / scale, so that its weight has no units.
    centre, scale = (start, unit) if choices.regularize_change else (0.0, unit.mean())
    least, greatest = _bounds(system, system.unknowns[row], start, choices)
    found = primal_dual(
        (hessian + choices.model_damping + LEAST_DAMPING) * (scale / unit) ** 2,
        (model + step * unit - centre) / scale,
        choices.model_regularizer,
        strength=DETAIL * system.wavelength / system.grid.spacing * lit_size(step, hessian),
        bounds=((least - centre) / scale, (greatest - centre) / scale),
    )
    return found._replace(value=centre + scale * found.value)


def fit_model(system: System, state: Iterate, choices: Choices = Choices()) -> Iterate:  # noqa: B008
    """Line 11: minimise R + lambda (m'Hm / 2 - g'm) within the model's bounds, with u and s held.

    The quadratic's step is stretched by `step_length`, which is searched for by default. The paper's length
    is one. It has no `model_damping`, and regularizes the model itself, not its change from the start.
    Several unknowns each have their own length, and are regularized one by one.
    """
    system.require_operator("fit_model")
    in_turn = follows_wavefields(state, "fit_model")
    hessian, gradient = quadratic(system, state)
    step = descent(system, hessian + choices.model_damping + LEAST_DAMPING, gradient)
    if choices.step_length is None:
        lengths = searched_lengths(system, state, step * system.unit)
    else:
        lengths = jnp.full(len(system.unknowns), choices.step_length, real_type())
    models, steps, hessians = map(system.by_unknown, (state.model, step, hessian))
    found = [
        _regularized(system, row, models[row], length * steps[row], hessians[row], choices)
        for row, length in enumerate(lengths)
    ]
    updated = {name: one.value for name, one in zip(system.unknowns, found)}
    if {P_SLOWNESS, S_SLOWNESS} <= updated.keys():
        updated[S_SLOWNESS] = jnp.maximum(updated[S_SLOWNESS], updated[P_SLOWNESS] / SOLID)
    overshoots = [
        (new - old) * (1 - 1 / length) for new, old, length in zip(updated.values(), models, lengths)
    ]
    return state.after(
        11,
        model=jnp.stack(list(updated.values())).reshape(state.model.shape),
        hessian=hessian,
        linear_term=hessian * state.model / system.unit - gradient,
        gradient=gradient,
        step_length=lengths.reshape(state.model.shape[: -system.grid.ndim]),
        overshoot=jnp.stack(overshoots).reshape(state.model.shape),
        kept=jnp.asarray(1 - choices.multiplier_damping, real_type()),
        converged=state.converged & in_turn & jnp.stack([one.converged for one in found]).all(),
    )
