"""Line 10: the joint update of wavefields and signatures, by preconditioned CG."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from .._physics.acoustic.assimilation import Preconditioner, assimilate_events
from .._physics.acoustic.forward import event_fields
from .._physics.acoustic.helmholtz import Helmholtz
from .._solvers.cg import unit_scale
from .._types.pytree import Array
from .assimilation import largest_eigenvalue
from .choices import Choices
from .green import green_functions
from .state import Iterate, System

# The relative residual of CG. Its preconditioner is nearly exact, so one or two iterations reach this.
TOLERANCE = 5e-3
# Peaks that the array can hardly tell apart would get huge signatures that cancel, and swamp H_k.
RESOLVED = 0.05


@partial(jax.jit, static_argnames="preconditioner")
def _solved(system: System, state: Iterate, penalty_ratio: Array, preconditioner: Preconditioner) -> Iterate:
    squared_slowness, size = system.on_mesh(state.model), unit_scale(system.data)
    events = event_fields(system.mesh, state.positions, state.tensors)

    @jax.checkpoint
    def one(frequency: Any) -> Any:
        stencil, weights, data, wave_multiplier, data_multiplier, gram = frequency
        found, heard = assimilate_events(
            Helmholtz(stencil, squared_slowness),
            system.receivers,
            data - data_multiplier,
            source=-wave_multiplier,
            events=events,
            penalty=penalty_ratio * largest_eigenvalue(gram),
            weights=weights,
            region=system.mesh.interior(),
            gram=gram,
            preconditioner=preconditioner,
            solver=system.solver,
            resolved=RESOLVED,
            tolerance=TOLERANCE if state.model.dtype == jnp.float32 else None,
        )
        left = (data - heard.columns @ (heard.fitting @ data)) / size
        return found, heard.columns, jnp.sum(left.real**2 + left.imag**2)

    multipliers = state.wave_multiplier, state.data_multiplier
    found, responses, left = jax.lax.map(
        one, (system.stencils, system.weights, system.data, *multipliers, state.gram)
    )
    return replace(
        state,
        wavefields=found.wavefield,
        source=jnp.moveaxis(events @ found.signatures.T, -1, 0),
        signatures=found.signatures,
        responses=responses,
        misfit=left.sum() / jnp.sum(jnp.abs(system.data / size) ** 2),
        converged=state.converged & found.converged.all(),
    )


def fit_wavefields(system: System, state: Iterate, choices: Choices = Choices()) -> Iterate:  # noqa: B008
    """Line 10: u and s for the state's events. With no events, u is the source-free wavefield of line 3."""
    gram = green_functions(system, state.model).gram if state.gram is None else state.gram
    bare = replace(state, image=None, gram=gram)
    solved = _solved(system, bare, choices.wave_penalty_ratio, choices.preconditioner)
    return replace(solved, image=state.image)
