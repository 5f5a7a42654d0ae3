"""The data-assimilated wavefield, alone (lines 3 and 7 of Algorithm 1) or with signatures (line 10)."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._solvers.cg import conjugate_gradient, unit_scale
from ..._types.pytree import Array
from .helmholtz import Helmholtz, HelmholtzSolver, trailing
from .points import Points
from .wave import default_solver, factorise, solve_factored

# From an estimate of G G^H and the penalty eta, a function that roughly applies (G G^H + eta I)^-1.
Preconditioner = Callable[[Array, Array], Callable[[Array], Array]]


def gram_preconditioner(gram: Array, penalty: Array) -> Callable[[Array], Array]:
    """The default preconditioner: the dense inverse, which is only as large as the number of receivers."""
    return partial(jnp.matmul, jnp.linalg.inv(gram + penalty * jnp.eye(len(gram))))


class Assimilation(NamedTuple):
    """A wavefield u, the events' signatures s, and the true residual, iterations and status of the solve."""

    wavefield: Array
    signatures: Array
    residual: Array
    iterations: Array
    converged: Array


class Heard(NamedTuple):
    """G Phi, as (receiver, event), and its pseudo-inverse."""

    columns: Array
    fitting: Array


@partial(jax.jit, static_argnames=("preconditioner", "solver", "max_iterations"))
def assimilate(
    operator: Helmholtz,
    receivers: Points,
    data: Array,
    *,
    source: Array = None,
    events: Array = None,
    penalty: Array = None,
    weights: Array = 1.0,
    region: Array = 1.0,
    gram: Array = None,
    preconditioner: Preconditioner = gram_preconditioner,
    solver: HelmholtzSolver | None = None,
    tolerance: float | None = None,
    max_iterations: int = 100,
) -> Assimilation:
    """Minimise penalty * |A u - source - events s|^2 + |weights * P u - data|^2 over u and s.

    `penalty` is the paper's lambda / mu. It defaults to 1% of the largest eigenvalue of G G^H, and is then
    held constant under differentiation. `events` is the paper's Phi, a field for each event along a last
    axis. With multipliers, give -v / lambda as `source` and d - w / mu as `data`. Where `region` is zero,
    the wave equation holds exactly.

    CG runs in data space, on G G^H + penalty I with G = P A^-1, two Helmholtz solves an iteration. `gram`
    estimates G G^H for the preconditioner; without it, one solve for each receiver gives it exactly.
    """
    return assimilate_events(
        operator,
        receivers,
        data,
        source=source,
        events=events,
        penalty=penalty,
        weights=weights,
        region=region,
        gram=gram,
        preconditioner=preconditioner,
        solver=solver,
        tolerance=tolerance,
        max_iterations=max_iterations,
    )[0]


def assimilate_events(
    operator: Helmholtz,
    receivers: Points,
    data: Array,
    *,
    source: Array = None,
    events: Array = None,
    penalty: Array = None,
    weights: Array = 1.0,
    region: Array = 1.0,
    gram: Array = None,
    preconditioner: Preconditioner = gram_preconditioner,
    solver: HelmholtzSolver | None = None,
    tolerance: float | None = None,
    max_iterations: int = 100,
    resolved: float = 1e-3,
) -> tuple[Assimilation, Heard]:
    """`assimilate`, and how its events are heard.

    A combination of events that is heard under the share `resolved` of the loudest gets no signature.
    """
    solver = solver or default_solver(operator.mesh)
    factors, volume = factorise(operator, solver), operator.volume()
    weights = jnp.broadcast_to(weights, data.shape).astype(volume.dtype)
    region = jnp.broadcast_to(region, operator.mesh.shape)

    def solve(field: Array) -> Array:
        return solve_factored(operator, solver, factors, field).value

    def sample(field: Array) -> Array:
        values = receivers.sample(field)
        return trailing(weights, values) * values

    def backpropagate(values: Array) -> Array:
        return region * jnp.conj(volume * solve(receivers.spread(weights * jnp.conj(values)) / volume))

    if gram is None:
        fields = solve(receivers.deltas() * receivers.cell * weights / volume[..., None]) * volume[..., None]
        gram = jnp.tensordot(fields * region[..., None], fields.conj(), [list(range(region.ndim))] * 2)
    gram = jax.lax.stop_gradient(gram)
    size = jnp.linalg.eigvalsh(gram)[-1]
    penalty = 0.01 * size if penalty is None else penalty

    def normal(values: Array) -> Array:
        return (sample(solve(backpropagate(values))) + penalty * values) / size

    precondition = preconditioner(gram / size, jax.lax.stop_gradient(penalty) / size)
    known = jnp.zeros_like(volume) if source is None else source.astype(volume.dtype)
    events = jnp.zeros((*known.shape, 0)) if events is None else events
    direct = solve(jnp.concatenate([known[..., None], events], axis=-1))
    recorded = sample(direct)
    misfit, columns = data - recorded[:, 0], recorded[:, 1:]

    # Eliminating s confines the data-space unknown to what the events cannot explain.
    scale = jax.lax.stop_gradient(unit_scale(columns)) if columns.size else 1.0
    fitting = jnp.linalg.pinv(columns / scale, rtol=resolved) / scale

    def project(values: Array) -> Array:
        return values - columns @ (fitting @ values)

    solution = conjugate_gradient(
        lambda values: project(normal(project(values)) - values) + values,
        project(misfit),
        preconditioner=lambda values: project(precondition(project(values)) - values) + values,
        tolerance=tolerance,
        max_iterations=max_iterations,
    )
    scattered = solve_factored(operator, solver, factors, backpropagate(solution.value / size))
    signatures = fitting @ (misfit - sample(scattered.value) - penalty / size * solution.value)
    found = Assimilation(
        direct[..., 0] + direct[..., 1:] @ signatures + scattered.value,
        signatures,
        solution.residual,
        solution.iterations,
        solution.converged & scattered.converged,
    )
    return found, Heard(columns, fitting)
