"""The response of an array to point sources, solved afresh so that JAX can differentiate it."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._solvers.compiling import jit
from ..._types.model import VelocityModel
from ..._types.pytree import Array, MaybeNone
from .bands import design_bands
from .helmholtz import Helmholtz, HelmholtzSolver, Stencil, design_stencils, mesh_slowness
from .points import Points, event_fields, point_weights, receiver_response
from .setup import Setup
from .wave import solve_helmholtz


@partial(jit, static_argnames="solver")
def _band(stencils: Stencil, squared_slowness: Array, receivers: Points, sources: Array, solver: Any) -> Any:
    # Checkpointing refactors in the backward pass, so that memory holds one frequency's factors, not all.
    @jax.checkpoint
    def one(stencil: Stencil) -> Any:
        solution = solve_helmholtz(Helmholtz(stencil, squared_slowness), sources, solver=solver)
        return receivers.sample(solution.value), solution.residual

    return jax.lax.map(one, stencils)


def array_response(
    model: VelocityModel,
    receivers: Array,
    positions: Array,
    coefficients: Array,
    frequencies: np.ndarray,
    component: str,
    points_per_wavelength: float,
    solver: HelmholtzSolver | None,
    quality: Array | MaybeNone = None,
) -> tuple[Array, Array]:
    """G Phi as (frequency, receiver, event), and the worst residual. Points count from the first node."""
    parts, order = [], []
    for mesh, members in design_bands(model, frequencies, points_per_wavelength):
        parts.append(
            _band(
                design_stencils(model, mesh, frequencies[members], quality),
                mesh_slowness(model, mesh),
                point_weights(mesh, receivers, vertical=component == "vertical"),
                event_fields(mesh, positions, coefficients),
                solver,
            )
        )
        order += members
    responses, residuals = (jnp.concatenate(column) for column in zip(*parts))
    scale = receiver_response(2 * np.pi * frequencies, component)[:, None, None]
    return responses[np.argsort(order)] * scale, residuals.max()


def node_responses(setup: Setup, model: VelocityModel, points: np.ndarray) -> Array:
    """G at many points, as (frequency, point, term, receiver), from one solve for each receiver."""
    parts, order, vertical = [], [], setup.component == "vertical"
    for mesh, members in design_bands(model, setup.frequencies, setup.points_per_wavelength):
        stencils = design_stencils(model, mesh, setup.frequencies[members], setup.quality)
        sources = -point_weights(mesh, setup.local_receivers, vertical=vertical).deltas()
        terms = [point_weights(mesh, points, orders=orders) for orders, _ in setup.terms]
        sampled = jax.tree.map(lambda *weights: np.concatenate(weights), *terms)
        parts.append(_band(stencils, mesh_slowness(model, mesh), sampled, sources, setup.solver)[0])
        order += members
    values = jnp.concatenate(parts)[np.argsort(order)].reshape(len(order), len(terms), len(points), -1)
    scale = receiver_response(2 * np.pi * setup.frequencies, setup.component) * setup.term_scale
    factors = np.outer(scale, [factor for _, factor in setup.terms])
    return (values * factors[..., None, None]).swapaxes(1, 2)
