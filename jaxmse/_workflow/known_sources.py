"""Shots as the sources of Algorithm 1."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from .._admm.system import Shots, System
from .._physics.operators.operator import Operator
from .._types.errors import InputError
from .._types.events import Events, term_factors
from .._types.model import VelocityModel
from .._types.pytree import Array, concrete, is_traced
from .._types.recording import Recording


def _windows_of(system: System, shots: Events, recording: Recording | list[Recording]) -> np.ndarray:
    """The window in which each shot was fired."""
    if not isinstance(recording, Recording):
        if not len(shots) == len(recording) == system.window_count:
            raise InputError(
                f"there are {len(shots)} shots and {system.window_count} windows; give one recording for "
                "each shot and leave cut out, or one recording with them all."
            )
        return np.arange(len(shots))
    if system.spans is None:
        return np.zeros(len(shots), int)
    return np.searchsorted(system.spans[1:, 0], concrete(shots.times), side="right")


def _tensors(system: System, shots: Events, operator: Operator | None) -> Array:
    """The shots' coefficients. Where the sources are tensors, a shot without one is an explosion."""
    if system.terms == 1 and shots.tensors is None:
        return np.ones((len(shots), 1))
    factors = term_factors(system.grid.ndim)
    if system.terms == 1 and operator is not None:
        raise InputError("this operator's sources are monopoles; leave the shots' tensors out.")
    return (
        np.tile(1.0 * (factors == 1), (len(shots), 1)) if shots.tensors is None else shots.tensors * factors
    )


def _spectra(system: System, shots: Events, signatures: Array, intervals: np.ndarray) -> Array:
    """s, as (frequency, shot), of rows whose middle sample falls at each shot's time."""
    if np.ndim(signatures) != 2 or len(signatures) != len(shots):
        raise InputError(
            f"signatures have shape {np.shape(signatures)}; give one row for each of {len(shots)} shots."
        )
    xp, width = jnp if is_traced(shots, signatures) else np, np.shape(signatures)[1]
    times = shots.times[:, None] + intervals[:, None] * (np.arange(width) - width // 2)
    phases = xp.exp(-2j * np.pi * system.frequencies[:, None, None] * times)
    return (phases * signatures).sum(axis=-1) * intervals * shots.amplitudes


def with_shots(
    system: System,
    model: VelocityModel,
    operator: Operator | None,
    recording: Recording | list[Recording],
    shots: Events,
    signatures: Array,
) -> System:
    """A system whose sources are known. Their `signatures` are fitted if they are None."""
    system.require_operator("shots")
    if not isinstance(shots, Events) or not len(shots):
        raise InputError("shots must be Events, with one row or more.")
    model.require_inside(shots.positions, "shot")
    windows = _windows_of(system, shots, recording)
    dt = recording.dt if isinstance(recording, Recording) else [one.dt for one in recording]
    spectra = (
        None if signatures is None else _spectra(system, shots, signatures, np.broadcast_to(dt, len(shots)))
    )
    spectra = spectra if spectra is None or operator is None else spectra / operator.source_unit
    known = Shots(model.local(shots.positions), _tensors(system, shots, operator), windows, spectra)
    return dataclasses.replace(system, shots=known, slot_count=len(shots))
