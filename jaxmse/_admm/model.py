"""Line 11: the regularized, bounded update of squared slowness."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from .._physics.acoustic.helmholtz import Helmholtz, Stencil, trailing
from .._regularizers.adapter import with_regularizer
from .._regularizers.protocols import Penalty
from .._solvers.cg import safe_divide, unit_scale
from .._solvers.primal_dual import minimise_regularized
from .._solvers.protocols import Solution
from .._types.pytree import Array
from .assimilation import largest_eigenvalue
from .choices import Choices
from .state import Ascent, Iterate, membership
from .step_length import searched_length
from .system import Fields, System
from .wavefields import slotted
from .weights import model_weights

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
    laplacian = operator(wavefield) - slope * trailing(operator.squared_slowness, wavefield)
    return jnp.abs(slope) ** 2, (jnp.conj(slope) * (source - laplacian)).real


@jax.jit
def _quadratic(
    system: System,
    model: Array,
    wavefields: Fields,
    source: Fields,
    multiplier: Fields,
    gram: Array,
    weights: Array,
) -> tuple[Array, Array]:
    wavefields, source, multiplier = map(system.by_band, (wavefields, source, multiplier))
    size = unit_scale(jnp.stack([jnp.abs(part).max() for part in wavefields]))
    penalties = largest_eigenvalue(gram)

    def terms(squared_slowness: Array, frequency: tuple[Stencil, Array, Array, Array, Array]) -> Array:
        stencil, wavefield, source, multiplier, weights = frequency
        operator = Helmholtz(stencil, squared_slowness)
        hessian, linear = model_terms(operator, wavefield / size, (source - multiplier) / size)
        return jnp.stack([hessian, hessian * squared_slowness[..., None] - linear]) @ weights

    hessian = gradient = jnp.zeros_like(model)
    for band, *fields in zip(system.bands, wavefields, source, multiplier):
        each = jax.lax.map(
            partial(terms, system.on_mesh(model, band.mesh)), (band.stencils, *fields, weights[band.rows])
        )
        summed = jnp.tensordot(penalties[band.rows] / penalties.max(), each, 1)
        hessian += system.on_grid(summed[0], band.mesh)
        gradient += system.on_grid(summed[1], band.mesh)
    hessian, gradient = hessian * system.start * system.start, gradient * system.start
    return safe_divide(hessian, hessian.mean()), safe_divide(gradient, hessian.mean())


def quadratic(system: System, state: Iterate) -> tuple[Array, Array]:
    """The diagonal of H_k and the gradient H_k m - g_k, for m over the start's, and a mean H_k of one.

    Both are sums over the frequencies and the windows. Each frequency's lambda is the largest eigenvalue of
    its G G^H, so that it counts as its data do, times the weight of those.
    """
    fields = state.wavefields, state.source, state.wave_multiplier
    weights = model_weights(system, slotted(membership(system, state)))
    return _quadratic(system, state.model, *fields, state.gram, weights)


def lit_size(change: Array, hessian: Array) -> Array:
    """The root mean square of a change, where the waves go."""
    return jnp.sqrt(safe_divide(jnp.sum(hessian * change**2), hessian.sum()) + 1e-30)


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

    The quadratic's step is stretched by `step_length`, which is searched for by default. The paper's length
    is one. It has no `model_damping`, and regularizes the model itself, not its change from the start.
    """
    hessian, gradient = quadratic(system, state)
    curvature = hessian + choices.model_damping + LEAST_DAMPING
    step, length = -gradient / curvature, choices.step_length
    if length is None:
        length = 1.0 if state.responses is None else searched_length(system, state, step * system.start)
    # The unknown is (m - centre) / unit, so that the regularizer's weight has no units.
    centre, unit = (system.start, system.start) if choices.regularize_change else (0.0, system.start.mean())
    slowest, fastest = system.velocity_range
    slowest, fastest = choices.velocity_bounds or (slowest / LEEWAY, fastest * LEEWAY)
    found = primal_dual(
        curvature * (unit / system.start) ** 2,
        (state.model + length * step * system.start - centre) / unit,
        choices.model_regularizer,
        strength=DETAIL * system.wavelength / system.grid.spacing * lit_size(length * step, hessian),
        bounds=((fastest**-2 - centre) / unit, (slowest**-2 - centre) / unit),
    )
    model = centre + unit * found.value
    return replace(
        state,
        model=model,
        step_length=length,
        ascent=Ascent(state.model + (model - state.model) / length, 1 - choices.multiplier_damping),
        converged=state.converged & found.converged,
    )
