"""Line 10: the joint update of wavefields and signatures, by preconditioned CG."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._physics.acoustic.assimilation import Preconditioner, assimilate_windows
from .._physics.acoustic.forward import event_fields
from .._physics.acoustic.helmholtz import Helmholtz, HelmholtzSolver, Stencil
from .._physics.acoustic.points import Points
from .._solvers.cg import unit_scale
from .._types.pytree import Array, complex_type, real_type
from .assimilation import largest_eigenvalue
from .choices import Choices
from .green import factors_in, green_in, solver_of
from .state import Iterate, membership
from .system import System

# The relative residual of CG. Its preconditioner is nearly exact, so one or two iterations reach this.
TOLERANCE = 5e-3
# Peaks that the array can hardly tell apart would get huge signatures that cancel, and swamp H_k.
RESOLVED = 0.05
# Events fill this many slots, or twice as many and so on, so that a new count seldom compiles anything.
FEWEST_SLOTS = 8


class Slots(NamedTuple):
    """Phi, and the events' `membership` of the windows, in a table whose spare rows are zero."""

    positions: Array
    tensors: Array
    membership: Array


def slotted(values: Array, axis: int = 0) -> Array:
    """Values with zeros added along their axis of events."""
    count = values.shape[axis]
    widths = [(0, 0)] * values.ndim
    widths[axis] = 0, max(FEWEST_SLOTS, 2 ** (count - 1).bit_length()) - count
    return (np if isinstance(values, np.ndarray) else jnp).pad(values, widths)


class Frequency(NamedTuple):
    """Line 10's inputs at one frequency or, stacked, at those of a band."""

    stencil: Stencil
    factors: Any
    weights: Array
    gram: Array
    data: Array
    wave_multiplier: Array
    data_multiplier: Array
    signatures: Array


@partial(jax.jit, static_argnames=("preconditioner", "solver"))
def _solved(
    band: Frequency,
    receivers: Points,
    squared_slowness: Array,
    slots: Slots,
    penalty_ratio: Array,
    preconditioner: Preconditioner,
    solver: HelmholtzSolver,
) -> Any:
    mesh = band.stencil.mesh
    events = event_fields(mesh, slots.positions, slots.tensors)

    @jax.checkpoint
    def one(at: Frequency) -> Any:
        found, heard = assimilate_windows(
            Helmholtz(at.stencil, squared_slowness),
            receivers,
            at.data - at.data_multiplier,
            -at.wave_multiplier,
            events,
            slots.membership,
            signatures=at.signatures,
            penalty=penalty_ratio * largest_eigenvalue(at.gram),
            weights=at.weights,
            region=mesh.interior(),
            gram=at.gram,
            preconditioner=preconditioner,
            solver=solver,
            factors=at.factors,
            resolved=RESOLVED,
            tolerance=TOLERANCE if squared_slowness.dtype == jnp.float32 else None,
        )
        source = events @ (found.signatures[:, None] * slots.membership)
        return found, source, heard.columns, heard.unexplained(at.data)

    return jax.lax.map(one, band)


def fit_wavefields(system: System, state: Iterate, choices: Choices = Choices()) -> Iterate:  # noqa: B008
    """Line 10: u and s for the state's events. With no events, u is the source-free wavefield of line 3.

    Signatures are free at every frequency, except where the array cannot tell two events apart. There they
    stay those of the state.
    """
    gram = green_in(system, state.green, state.model).gram if state.gram is None else state.gram
    count = len(state.positions)
    events = state.positions, state.tensors, membership(system, state)
    slots = Slots(*(slotted(column).astype(real_type()) for column in events))
    # Events that were set by hand may have no signatures yet.
    signatures = state.signatures if state.signatures.shape[1] == count else np.zeros((len(gram), count))
    signatures = slotted(signatures, axis=1).astype(complex_type())
    data, data_multiplier = system.by_window(system.data), system.by_window(state.data_multiplier)
    factors, wave_multipliers = factors_in(system, state.model, state.green), state.wave_multiplier
    solved = []
    for band, own_factors, wave_multiplier in zip(system.bands, factors, system.by_band(wave_multipliers)):
        rows = band.rows
        inputs = Frequency(
            band.stencils,
            own_factors,
            system.weights[rows],
            gram[rows],
            data[rows],
            wave_multiplier,
            data_multiplier[rows],
            signatures[rows],
        )
        squared_slowness = system.on_mesh(state.model, band.mesh)
        options = choices.wave_penalty_ratio, choices.preconditioner, solver_of(system, band)
        solved.append(_solved(inputs, band.receivers, squared_slowness, slots, *options))
    found, sources, responses, unexplained = zip(*solved)
    size = unit_scale(data)
    left = jnp.concatenate(unexplained) / size
    energy = jnp.maximum(jnp.sum(jnp.abs(data / size) ** 2), 1)
    return replace(
        state,
        wavefields=system.like_fields([part.wavefield for part in found]),
        source=system.like_fields(sources),
        signatures=jnp.concatenate([part.signatures for part in found])[:, :count],
        responses=jnp.concatenate(responses)[..., :count],
        gram=gram,
        misfit=jnp.sum(left.real**2 + left.imag**2) / energy,
        converged=state.converged & jnp.concatenate([part.converged for part in found]).all(),
    )
