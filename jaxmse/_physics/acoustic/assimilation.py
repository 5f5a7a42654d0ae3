"""The data-assimilated wavefield, alone (lines 3 and 7 of Algorithm 1) or with signatures (line 10)."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._solvers.cg import default_tolerance, iterated, safe_divide, unit_scale
from ..._solvers.compiling import jit
from ..._solvers.dense import inverse, largest_eigenvalue, pseudo_inverse
from ..._types.pytree import Array, MaybeNone
from .helmholtz import Helmholtz, HelmholtzSolver, trailing
from .points import Points
from .wave import factorise, solve_factored, solver_for

# From an estimate of G G^H and the penalty eta, a function that roughly applies (G G^H + eta I)^-1.
Preconditioner = Callable[[Array, Array], Callable[[Array], Array]]


def gram_preconditioner(gram: Array, penalty: Array) -> Callable[[Array], Array]:
    """The default preconditioner: the dense inverse, which is only as large as the number of receivers."""
    return partial(jnp.matmul, inverse(gram + penalty * jnp.eye(len(gram))))


class Assimilation(NamedTuple):
    """A wavefield u, the events' signatures s, and the true residual, iterations and status of the solve."""

    wavefield: Array
    signatures: Array
    residual: Array
    iterations: Array | int
    converged: Array


class Heard(NamedTuple):
    """G Phi, as (receiver, event), and each window's pseudo-inverse of it, as (window, event, receiver)."""

    columns: Array
    fitting: Array

    def signatures(self, data: Array) -> Array:
        """Those that best fit data (receiver, window), as (event, window)."""
        return jnp.einsum("wer,rw->ew", self.fitting, data)

    def unexplained(self, data: Array) -> Array:
        """What they leave of the data."""
        return data - self.columns @ self.signatures(data)


@partial(jit, static_argnames=("preconditioner", "solver", "max_iterations"))
def assimilate(
    operator: Helmholtz,
    receivers: Points,
    data: Array,
    *,
    source: Array | MaybeNone = None,
    events: Array | MaybeNone = None,
    penalty: Array | MaybeNone = None,
    weights: Array | float = 1.0,
    region: Array | float = 1.0,
    gram: Array | MaybeNone = None,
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
    events = jnp.zeros((*operator.shape, 0)) if events is None else events
    found, _ = assimilate_windows(
        operator,
        receivers,
        data[:, None],
        None if source is None else source[..., None],
        events,
        jnp.ones((events.shape[-1], 1)),
        penalty=penalty,
        weights=weights,
        region=region,
        gram=gram,
        preconditioner=preconditioner,
        solver=solver,
        tolerance=tolerance,
        max_iterations=max_iterations,
    )
    return found._replace(wavefield=found.wavefield[..., 0])


def heard_as(columns: Array, membership: Array, resolved: float) -> Heard:
    """Events' columns, and their fit to the windows of which they are members.

    A combination of events that is heard under the share `resolved` of the loudest is left out.
    """
    scale = jax.lax.stop_gradient(unit_scale(columns)) if columns.size else 1.0
    fitting = jax.lax.map(lambda own: pseudo_inverse(columns * own / scale, resolved), membership.T)
    return Heard(columns, fitting / scale)


def _radiated(solve: Callable[..., Any], volume: Array, region: Array, sources: Array) -> tuple[Array, Array]:
    """A^-1 G^H y for the `sources` P' conj(y), and whether both solves converged."""
    if volume is None:
        backward = solve(sources, backward=True)
        forward = solve(region * jnp.conj(backward.value))
        return forward.value, backward.converged & forward.converged

    # A symmetric operator needs one kind of solve. As a loop, it compiles once.
    def backward_then_forward(source: Array, is_backward: Array) -> tuple[Array, Array]:
        found = solve(source)
        reversed_in_time = region * jnp.conj(volume[..., None] * found.value)
        return jnp.where(is_backward, reversed_in_time, found.value), found.converged

    first = sources / volume[..., None]
    field, converged = jax.lax.scan(backward_then_forward, first, np.array([True, False]))
    return field, jnp.all(converged)


def assimilate_windows(
    operator: Helmholtz,
    receivers: Points,
    data: Array,
    source: Array | MaybeNone,
    events: Array,
    membership: Array,
    *,
    signatures: Array | MaybeNone = None,
    penalty: Array | MaybeNone = None,
    weights: Array | float = 1.0,
    region: Array | float = 1.0,
    gram: Array | MaybeNone = None,
    preconditioner: Preconditioner = gram_preconditioner,
    solver: HelmholtzSolver | None = None,
    factors: Any = None,
    tolerance: float | None = None,
    max_iterations: int = 100,
    resolved: float = 1e-3,
) -> tuple[Assimilation, Heard]:
    """`assimilate` for several windows, which are the last axis of `data`, `source` and the wavefield.

    `membership` (event, window) is one where an event is in a window. Combinations of events that are not
    `resolved` keep the `signatures` that they are given.
    """
    solver = solver or solver_for(operator)
    factors = factorise(operator, solver) if factors is None else factors
    windows, dtype = data.shape[1], jnp.result_type(operator.omega, 1j)
    weights = jnp.broadcast_to(weights, len(data)).astype(dtype)[:, None]
    known = jnp.zeros((*operator.shape, windows), dtype) if source is None else source.astype(dtype)
    region = trailing(jnp.broadcast_to(region, operator.mesh.shape), known)
    solve, finest = partial(solve_factored, operator, solver, factors), default_tolerance(known)
    tolerance = finest if tolerance is None else tolerance
    # The solves within CG need only be somewhat more exact than its answer.
    solve_within = partial(solve, tolerance=jnp.maximum(tolerance / 5, finest))

    def sample(field: Array) -> Array:
        return weights * receivers.sample(field)

    def radiated(values: Array) -> tuple[Array, Array]:
        return _radiated(
            solve_within, operator.volume(), region, receivers.spread(weights * jnp.conj(values))
        )

    if gram is None:
        fields = solve(receivers.deltas() * receivers.cell * weights[:, 0], backward=True).value
        gram = jnp.tensordot(fields * region, fields.conj(), [list(range(fields.ndim - 1))] * 2)
    gram = jax.lax.stop_gradient(gram)
    size = largest_eigenvalue(gram)
    penalty = 0.01 * size if penalty is None else penalty

    def normal(values: Array) -> Array:
        return (sample(radiated(values)[0]) + penalty * values) / size

    precondition = jax.vmap(preconditioner(gram / size, jax.lax.stop_gradient(penalty) / size), 1, 1)
    direct = solve(jnp.concatenate([known, events], axis=-1)).value
    recorded, guess = sample(direct), 0 if signatures is None else signatures
    heard = heard_as(recorded[:, windows:], membership, resolved)
    misfit = data - recorded[:, :windows] - (heard.columns * guess) @ membership
    # Eliminating s confines the data-space unknown to what the events cannot explain.
    project = heard.unexplained
    # Every window is solved to the tolerance, however quiet it is.
    levels = jax.lax.stop_gradient(jax.vmap(unit_scale, 1)(misfit))
    target = project(misfit) / levels
    solution = iterated(
        lambda values: project(normal(project(values)) - values) + values,
        target,
        lambda values: project(precondition(project(values)) - values) + values,
        tolerance,
        max_iterations,
        recheck=False,
    )
    dual = solution.value * levels / size
    scattered, converged = radiated(dual)
    left = misfit - sample(scattered) - penalty * dual
    residual = jax.lax.stop_gradient(
        safe_divide(jnp.linalg.norm(project(left) / levels), jnp.linalg.norm(target))
    )
    signatures = guess + heard.signatures(left).sum(axis=1)
    wavefield = direct[..., :windows] + direct[..., windows:] @ (signatures[:, None] * membership) + scattered
    found = Assimilation(
        wavefield, signatures, residual, solution.iterations, converged & (residual <= tolerance)
    )
    return found, heard
