"""The errors of a state's events, linearised, as if all that they leave of the data were noise."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._solvers.compiling import jit
from .._types.iterate import Iterate
from .._types.pytree import Array
from .system import System
from .window import window_of


class Errors(NamedTuple):
    """For each event: the covariances of its `position` and of its unit `tensor`, and its `snr`.

    That is its energy over the variance of one datum. `coherence` is the share of its window's signal that
    the window's events explain.
    """

    position: np.ndarray
    tensor: np.ndarray
    snr: np.ndarray
    coherence: np.ndarray


@jit
def _slopes(system: System, table: Array, positions: Array, active: Array) -> Array:
    """G and its derivative along each axis, as (slot, 1 + axis, term, frequency, receiver)."""
    return window_of(system, table, jnp.ones(len(table)), 0).responses(positions, active)


def _of_window(system: System, state: Iterate, slopes: np.ndarray, window: int) -> Errors:
    own, ndim = state.windows == window, system.grid.ndim
    slopes, tensors, signatures = slopes[own], state.tensors[own], state.signatures[:, own].astype(complex)
    data, responses = (
        np.asarray(system.by_window(system.data)[..., window], complex),
        state.responses[..., own],
    )
    waves = responses * signatures[:, None]
    left = np.sum(np.abs(data - waves.sum(axis=-1)) ** 2, axis=1)
    variances = (left + 1e-9 * np.sum(np.abs(data) ** 2, axis=1)) / max(data.shape[1] - own.sum(), 1)

    moves = np.einsum("eatfr,et->eafr", slopes[:, 1:], tensors)
    changes = np.einsum("eufr,fe->freu", np.hstack([moves, slopes[:, 0]]), signatures)
    changes = changes.reshape(*data.shape, -1)
    # Free signatures take up any change along the events' own responses, such as a tensor's length.
    changes -= responses @ (np.linalg.pinv(responses.astype(complex)) @ changes)
    information = 2 * np.einsum("fri,frj,f->ij", changes.conj(), changes, 1 / variances).real
    # Before the data, an event is anywhere in the box, and each term of its tensor is about one.
    prior = np.append(np.full(ndim, system.lattice.extent.max() + system.wavelength), np.ones(system.terms))
    covariance = np.linalg.inv(information + np.diag(np.tile(prior**-2.0, own.sum())))
    blocks = np.einsum("eiej->eij", covariance.reshape(own.sum(), len(prior), own.sum(), -1))
    across = np.eye(system.terms) - tensors[:, :, None] * tensors[:, None]

    noise = np.sum(np.asarray(system.by_window(system.noise)[:, window], float) ** 2)
    explained = np.sum(np.abs(waves.sum(axis=-1)) ** 2)
    return Errors(
        blocks[:, :ndim, :ndim],
        across @ blocks[:, ndim:, ndim:] @ across,
        np.einsum("fre,f->e", np.abs(waves) ** 2, 1 / variances),
        np.full(own.sum(), explained / (explained + max(left.sum() - noise, 0))),
    )


def errors_of(system: System, state: Iterate) -> Errors:
    """Of a state after line 10, which has its G. Its events are in the order of their windows."""
    ndim, terms, active = system.grid.ndim, system.terms, np.arange(state.slot_count) < state.count
    slopes = np.asarray(_slopes(system, state.green.table, state.slots.positions, active), complex)[active]
    none = Errors(np.zeros((0, ndim, ndim)), np.zeros((0, terms, terms)), np.zeros(0), np.zeros(0))
    each = [_of_window(system, state, slopes, window) for window in np.unique(state.windows)]
    return Errors(*map(np.concatenate, zip(none, *each)))
