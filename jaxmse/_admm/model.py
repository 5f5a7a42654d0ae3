"""Line 11: the regularized, bounded update of squared slowness."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from .._physics.acoustic.helmholtz import Helmholtz, Stencil
from .._regularizers.adapter import with_regularizer
from .._regularizers.protocols import Penalty
from .._solvers.cg import unit_scale
from .._solvers.primal_dual import minimise_regularized
from .._solvers.protocols import Solution
from .._types.pytree import Array
from .assimilation import largest_eigenvalue
from .choices import Choices
from .state import Iterate, System

# A regularizer of weight one removes detail that is smaller than about this many shortest wavelengths.
DETAIL = 0.1
# Curvature below this share of the mean is rounding. It is always added.
LEAST_DAMPING = 1e-3
# By default the velocity may go this factor beyond the starting model's range.
LEEWAY = 1.2


def model_terms(operator: Helmholtz, wavefield: Array, source: Array) -> tuple[Array, Array]:
    """One frequency's share of the diagonal of H_k, and of g_k, on the mesh.

    With `source` = Phi s - v / lambda, |A(m) u - source|^2 / 2 is m'Hm / 2 - g'm and a constant.
    """
    slope = operator.slope * wavefield
    laplacian = operator(wavefield) - slope * operator.squared_slowness
    return jnp.abs(slope) ** 2, (jnp.conj(slope) * (source - laplacian)).real


@jax.jit
def quadratic(system: System, state: Iterate) -> tuple[Array, Array]:
    """The diagonal of H_k and the gradient H_k m - g_k, for m over the start's, and a mean H_k of one.

    Each frequency's lambda is the largest eigenvalue of its G G^H, so that it counts as its data do.
    """
    squared_slowness, size = system.on_mesh(state.model), unit_scale(state.wavefields)

    def terms(stencil: Stencil, wavefield: Array, source: Array) -> tuple[Array, Array]:
        hessian, linear = model_terms(Helmholtz(stencil, squared_slowness), wavefield, source)
        return hessian, hessian * squared_slowness - linear

    sources = state.source - state.wave_multiplier
    penalties = largest_eigenvalue(state.gram)
    hessian, gradient = (
        system.on_grid(jnp.tensordot(penalties / penalties.max(), part, 1))
        for part in jax.vmap(terms)(system.stencils, state.wavefields / size, sources / size)
    )
    hessian, gradient = hessian * system.start * system.start, gradient * system.start
    return hessian / hessian.mean(), gradient / hessian.mean()


def lit_size(change: Array, hessian: Array) -> Array:
    """The root mean square of a change, where the waves go."""
    return jnp.sqrt(jnp.sum(hessian * change**2) / hessian.sum() + 1e-30)


def primal_dual(
    curvature: Array,
    target: Array,
    regularizer: Penalty,
    *,
    strength: Array = 1.0,
    bounds: tuple[Array, Array] = (-jnp.inf, jnp.inf),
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


def fit_model(system: System, state: Iterate, choices: Choices = Choices()) -> Iterate:  # noqa: B008
    """Line 11: minimise R + lambda (m'Hm / 2 - g'm) within the velocity's bounds, with u and s held.

    The paper has no `model_damping`, and regularizes the model itself, not its change from the start.
    """
    hessian, gradient = quadratic(system, replace(state, image=None))
    curvature = hessian + choices.model_damping + LEAST_DAMPING
    step = -gradient / curvature
    # The unknown is (m - centre) / unit, so that the regularizer's weight has no units.
    centre, unit = (system.start, system.start) if choices.regularize_change else (0.0, system.start.mean())
    slowest, fastest = system.velocity_range
    slowest, fastest = choices.velocity_bounds or (slowest / LEEWAY, fastest * LEEWAY)
    found = primal_dual(
        curvature * (unit / system.start) ** 2,
        (state.model + step * system.start - centre) / unit,
        choices.model_regularizer,
        strength=DETAIL * system.wavelength / system.grid.spacing * lit_size(step, hessian),
        bounds=((fastest**-2 - centre) / unit, (slowest**-2 - centre) / unit),
    )
    return replace(state, model=centre + unit * found.value, converged=state.converged & found.converged)
