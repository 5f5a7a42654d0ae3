"""The response of an array to point sources under any operator, for JAX to differentiate."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._solvers.compiling import jit
from ..._types.model import VelocityModel
from ..._types.pytree import Array
from ..acoustic.bands import WIDE_RATIO, design_bands
from ..acoustic.mesh import averaged
from ..acoustic.points import Points
from ..acoustic.wave import solve_helmholtz
from .equation import Equation
from .operator import Operator


@partial(jit, static_argnames="solver")
def _band(
    equations: Equation, model: Array, receivers: Points, events: tuple[Array, Array], solver: Any
) -> Any:
    sources = equations.sources(*events)

    # Checkpointing refactors in the backward pass, so that memory holds one frequency's factors, not all.
    @jax.checkpoint
    def one(equation: Equation) -> tuple[Array, Array]:
        solution = solve_helmholtz(equation.at(model), sources, solver=solver)
        return receivers.sample(solution.value), solution.residual

    return jax.lax.map(one, equations)


def operator_response(
    operator: Operator,
    model: VelocityModel,
    channels: tuple[Array, Array, str],
    events: tuple[Array, Array],
    frequencies: np.ndarray,
    points_per_wavelength: float,
    solver: Any,
) -> tuple[Array, Array]:
    """G Phi as (frequency, receiver, event) for rising frequencies, and the worst residual.

    `channels` are places, directions and the component, and `events` are places and tensors' coefficients.
    Places count from the model's first node.
    """
    parts = []
    for band in design_bands(
        operator.slowest_waves(model), frequencies, points_per_wavelength, ratio=WIDE_RATIO
    )[::-1]:
        mesh = operator.mesh_for(model, band.mesh.spacing)
        equations = operator.equations(model, mesh, np.sort(frequencies[band.members]))
        unknowns = averaged(operator.start_in(model), model.grid, mesh)
        parts.append(_band(equations, unknowns, equations.form.receivers(*channels), events, solver))
    responses, residuals = (jnp.concatenate(column) for column in zip(*parts))
    scale = operator.response(frequencies, channels[2]) / operator.source_unit
    return responses * scale[:, None, None], residuals.max()
