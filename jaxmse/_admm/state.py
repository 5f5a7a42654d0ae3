"""Lines 1-2: the first state, and the check that later steps come in turn."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

from .._types.image import SourceImage
from .._types.iterate import Iterate
from .._types.pytree import Array, complex_type, is_traced, real_type
from .choices import Choices
from .shrinkage import is_on_grid
from .system import System


def node_count(system: System, choices: Choices) -> int:
    """The nodes on which the inner loop runs. A tensor has several columns a node, so it gets fewer."""
    if not choices.active_nodes or is_on_grid(choices.source_regularizer):
        return system.lattice.size
    return min(round(choices.active_nodes / system.terms**0.5), system.lattice.size)


def _blank_image(system: System, nodes: int) -> SourceImage:
    windows = (system.window_count,) * system.is_cut
    source = np.zeros((*windows, len(system.data), nodes, system.terms), complex_type())
    values, points = (np.zeros((*windows, nodes, *axes), real_type()) for axes in ((), (system.grid.ndim,)))
    change = np.zeros(windows, real_type())
    return SourceImage(values.astype(np.int32), points, source, source, values, values, change)


def start(system: System, choices: Choices = Choices()) -> Iterate:  # noqa: B008
    """Lines 1-2: the starting model, zero multipliers, and no source but the system's shots.

    The settings give the image its shape, which matters only to a loop that JAX carries the state through.
    """
    shapes = [(len(band.stencils.omega), *band.stencils.shape, system.window_count) for band in system.bands]
    fields = system.like_fields([jnp.zeros(shape, complex_type()) for shape in shapes])
    model, one, shots = jnp.asarray(system.start), real_type().type(1), system.shots
    (frequencies, receivers), zeros = system.data.shape[:2], np.zeros(model.shape, real_type())
    return Iterate(
        model=model,
        wavefields=fields,
        source=fields,
        wave_multiplier=fields,
        data_multiplier=jnp.zeros_like(system.data),
        positions=np.zeros((0, system.grid.ndim)) if shots is None else shots.positions,
        tensors=np.zeros((0, system.terms)) if shots is None else shots.tensors,
        signatures=shots and shots.signatures,
        windows=shots and shots.windows,
        image=_blank_image(system, node_count(system, choices)) if shots is None else None,
        gram=np.zeros((frequencies, receivers, receivers), complex_type()),
        misfit=one,
        converged=np.array(True),
        frequencies=system.frequencies,
        hessian=zeros,
        linear_term=zeros,
        gradient=zeros,
        step_length=np.ones(model.shape[: -system.grid.ndim], real_type()),
        overshoot=zeros,
        kept=one,
        line=np.array(2, np.int32),
        slot_count=system.slot_count,
        grid=system.grid,
        unknowns=system.unknowns,
    )


def membership(system: System, state: Iterate) -> Array:
    """One where a slot has an event of a window and else zero, as (slot, window)."""
    windows = state.slots.windows
    in_use = np.arange(len(windows)) < state.count
    return ((windows[:, None] == np.arange(system.window_count)) & in_use[:, None]).astype(real_type())


def follows_wavefields(state: Iterate, step: str) -> Array | bool:
    """Whether line 10 has given the wavefields of the state's events. It warns if not, where it can."""
    were_given = sum((part != 0).any() for part in jax.tree.leaves(state.wavefields)) > 0
    in_turn = (state.line == 10) | (state.line == 11) | (were_given & (state.line == 2))
    if not is_traced(in_turn) and not in_turn:
        warnings.warn(
            f"{step} was called after line {int(state.line)}, and needs new wavefields; call fit_wavefields "
            "first.",
            stacklevel=3,
        )
    return in_turn
