"""Line 10: the joint update of wavefields and signatures, by preconditioned CG."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._physics.acoustic.assimilation import Preconditioner, assimilate_windows, heard_as
from .._physics.acoustic.helmholtz import HelmholtzSolver
from .._physics.acoustic.points import Points
from .._solvers.cg import unit_scale
from .._solvers.compiling import jit
from .._solvers.dense import largest_eigenvalue
from .._types.iterate import Iterate, Slots
from .._types.pytree import Array, is_traced
from .choices import Choices
from .green import factors_in, green_in, solver_of
from .state import membership
from .system import System
from .window import responses_in

# The relative residual of CG. Its preconditioner is nearly exact, so one or two iterations reach this.
TOLERANCE = 5e-3
# Peaks that the array can hardly tell apart would get huge signatures that cancel, and swamp H_k.
RESOLVED = 0.05


def resolution(system: System) -> float:
    """How loud a combination of events must be, beside the loudest, for its signature to be fitted.

    None is louder than the loudest, so known signatures stay.
    """
    return 2.0 if system.shots is not None and system.shots.signatures is not None else RESOLVED


class Frequency(NamedTuple):
    """Line 10's inputs at one frequency or, stacked, at those of a band."""

    stencil: Any
    factors: Any
    weights: Array
    gram: Array
    data: Array
    wave_multiplier: Array
    data_multiplier: Array
    signatures: Array


@partial(jit, static_argnames=("preconditioner", "solver", "resolved"))
def _solved(
    band: Frequency,
    receivers: Points,
    model: Array,
    events: tuple[Array, Array, Array],
    penalty_ratio: Array,
    preconditioner: Preconditioner,
    solver: HelmholtzSolver,
    resolved: float,
) -> Any:
    positions, tensors, members = events
    sources = band.stencil.sources(positions, tensors)

    @jax.checkpoint
    def one(at: Frequency) -> Any:
        found, heard = assimilate_windows(
            at.stencil.at(model),
            receivers,
            at.data - at.data_multiplier,
            -at.wave_multiplier,
            sources,
            members,
            signatures=at.signatures,
            penalty=penalty_ratio * largest_eigenvalue(at.gram),
            weights=at.weights,
            region=at.stencil.mesh.interior(),
            gram=at.gram,
            preconditioner=preconditioner,
            solver=solver,
            factors=at.factors,
            resolved=resolved,
            tolerance=TOLERANCE if model.dtype == jnp.float32 else None,
        )
        return found, sources @ (found.signatures[:, None] * members), heard.columns

    return jax.lax.map(one, band)


@partial(jit, static_argnames="resolved")
def _best_signatures(data: Array, slots: Slots, members: Array, resolved: float) -> tuple[Array, Array]:
    """The signatures that best fit the data through the slots' responses, and the share that they leave."""
    size = unit_scale(data)

    def one(frequency: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        data, responses, signatures = frequency
        heard, left = heard_as(responses, members, resolved), data - (responses * signatures) @ members
        return signatures + heard.signatures(left).sum(axis=1), heard.unexplained(left) / size

    signatures, left = jax.lax.map(one, (data, slots.responses, slots.signatures))
    energy = jnp.maximum(jnp.sum(jnp.abs(data / size) ** 2), 1)
    return signatures, jnp.sum(left.real**2 + left.imag**2) / energy


def _gram(system: System, state: Iterate) -> Array:
    """The state's G G^H, or a new one if it has none yet."""

    def solved() -> Array:
        return green_in(system, state.green, state.model).gram

    if state.gram is None or (state.green is not None and state.green.gram is state.gram):
        return solved() if state.gram is None else state.gram
    is_there = (state.gram != 0).any()
    if is_traced(is_there):
        return jax.lax.cond(is_there, lambda: state.gram, solved)
    return state.gram if is_there else solved()


def _signatures_alone(system: System, state: Iterate) -> Iterate:
    """Line 10 where G is given, and there are no wavefields."""
    slots = state.slots._replace(responses=responses_in(system, system.table, state.slots))
    data, members = system.by_window(system.data), membership(system, state)
    signatures, misfit = _best_signatures(data, slots, members, resolution(system))
    return state.after(10, signatures=signatures, responses=slots.responses, misfit=misfit)


def fit_wavefields(system: System, state: Iterate, choices: Choices = Choices()) -> Iterate:  # noqa: B008
    """Line 10: u and s for the state's events. With no events, u is the source-free wavefield of line 3.

    Signatures are free at every frequency, except those that shots were given, and where the array cannot
    tell two events apart. There they stay those of the state.
    """
    if not system.bands:
        return _signatures_alone(system, state)
    gram, slots, members = _gram(system, state), state.slots, membership(system, state)
    data, data_multiplier = system.by_window(system.data), system.by_window(state.data_multiplier)
    factors, wave_multipliers = factors_in(system, state.model, state.green), state.wave_multiplier
    events, resolved, solved = (slots.positions, slots.tensors, members), resolution(system), []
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
            slots.signatures[rows],
        )
        options = choices.wave_penalty_ratio, choices.preconditioner, solver_of(system, band), resolved
        solved.append(
            _solved(inputs, band.receivers, system.on_mesh(state.model, band.mesh), events, *options)
        )
    found, sources, responses = zip(*solved)
    slots = slots._replace(responses=jnp.concatenate(responses))
    return state.after(
        10,
        wavefields=system.like_fields([part.wavefield for part in found]),
        source=system.like_fields(sources),
        signatures=jnp.concatenate([part.signatures for part in found]),
        responses=slots.responses,
        gram=gram,
        misfit=_best_signatures(data, slots, members, resolved)[1],
        converged=state.converged & jnp.concatenate([part.converged for part in found]).all(),
    )
