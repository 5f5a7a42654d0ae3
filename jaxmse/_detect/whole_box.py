"""The nodes on which the inner loop runs. The prox would zero the rest, so they are screened out first."""

from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from .._admm.focus import Imaging
from .._admm.shrinkage import magnitudes
from .._likelihood.catalogue import Catalogue
from .._likelihood.objective import TAIL
from .._solvers.roots import inverse_root
from .._solvers.threads import on_cores
from .._types.pytree import Array, MaybeNone

BLOCK = 16_384


def denoised_spectra(catalogue: Catalogue, tiles: slice, change: Array | MaybeNone = None) -> Array:
    """Spectra of what the sources leave, after any `change`. Times that J accounts for are turned down."""
    forward, traces = catalogue.forward, catalogue.forward.traces
    residual, variance = catalogue.residual[..., tiles], catalogue.variance[..., tiles]
    live, power = traces.live[:, None, tiles], np.abs(residual) ** 2
    heard, expected = (
        uniform_filter1d((part * live).sum(axis=(0, 1)), 3) for part in (power, traces.least[..., tiles])
    )
    above_noise = np.clip(1 - expected / np.maximum(heard, 1e-30), 1 / (TAIL + 1), 1)
    # A variance counts only where it rivals the loudest arrivals that are left.
    loudest = np.median((power * live).mean(axis=1).max(axis=1)) + 1e-30
    trust = np.minimum((loudest + np.median(variance.min(axis=-1))) / (loudest + variance), 1)
    residual = residual if change is None else residual + change[..., tiles]
    spectra = traces.fold(residual * live * above_noise * trust, tiles.start)
    return spectra * traces.tiling.delays(-forward.delays[0]).T * np.sign(forward.gains)


def screen(survey: Any, data: np.ndarray, coupling: str) -> np.ndarray:
    """The image of one back-projection, with illumination compensated, at every search node."""
    scaled = data / survey.gains[:, None]
    images = np.stack(on_cores(survey.green.backproject, range(len(data)), scaled), axis=1)
    blocks = [slice(first, first + BLOCK) for first in range(0, len(images), BLOCK)]
    return np.concatenate(
        [
            magnitudes(_compensate(images[block], survey.compensation[block]).swapaxes(0, 1), coupling)
            for block in blocks
        ]
    )


def _compensate(values: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return values * matrices if matrices.shape[-1] == 1 else values @ matrices


def compensated(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Columns (frequency, node, term, channel) made orthonormal at each node, and the matrices that do it."""
    parts = columns.view(columns.real.dtype)
    scaling = inverse_root(np.einsum("fnar,fnbr->nab", parts, parts) / len(columns))
    return (parts * scaling if scaling.shape[-1] == 1 else scaling @ parts).view(columns.dtype), scaling


def tabulated_imaging(
    catalogue: Catalogue, tiles: slice, choices: Any, multiplier: Array, change: Array
) -> Imaging:
    """The inner loop's problem for some tiles, on the brightest nodes or on all.

    `multiplier` is None, or v / lambda as the spectra (frequency, node) of monopoles. `change` is None, or
    tiles of zeros through which JAX differentiates.
    """
    survey: Any = catalogue.forward.medium
    traces = catalogue.forward.traces
    search, weights = survey.green.search, traces.weights / (traces.weights.max() or 1)
    data = denoised_spectra(catalogue, tiles)
    nodes = np.arange(search.size)
    # A tensor has several columns a node, so it gets fewer nodes.
    count = choices.active_nodes and round(choices.active_nodes / survey.terms**0.5)
    if count and count < search.size:
        nodes = np.sort(np.argpartition(-screen(survey, data * weights, choices.coupling), count)[:count])
    dtype = survey.green.table.dtype
    real = np.finfo(dtype).dtype
    columns = np.empty((len(data), len(nodes), survey.terms, len(weights)), dtype)
    for index, gain in enumerate(survey.gains):
        np.multiply(survey.green.columns(index, nodes), (weights / gain).astype(real), out=columns[index])
    points, shift = search.points(nodes), np.zeros((), dtype)
    if multiplier is not None and columns.shape[2] == 1:
        shift = (multiplier[:, nodes] * survey.gains[:, None])[..., None].astype(dtype)
    scaling = np.eye(survey.terms, dtype=real)
    if choices.compensate:
        columns, scaling = compensated(columns)
        shift = (shift / scaling[..., 0]).astype(dtype) if shift.ndim else shift
    if change is not None:
        data = denoised_spectra(catalogue, tiles, change)
    if survey.traced_velocity is not None:
        factors = (weights / survey.gains[:, None]).astype(real)[:, None, None]
        columns = columns + scaling @ (survey.change_of_columns(points) * factors)
    return Imaging(columns, data.astype(dtype), nodes, points + survey.origin, shift)
