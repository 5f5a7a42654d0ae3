"""The nodes on which the inner loop runs. The prox would zero the rest, so they are screened out first."""

from collections.abc import Callable

import numpy as np

from .coupling import magnitudes
from .focus import Imaging
from .survey import Survey, inverse_root
from .traces import Traces

BLOCK = 16_384


def denoised_spectra(traces: Traces, values: np.ndarray) -> np.ndarray:
    """Spectra of the traces, with quiet times turned down so that less of their noise folds onto events."""
    power = traces.power(values)
    return traces.fold(values * np.clip(1 - traces.noise(values) / np.maximum(power, 1e-300), 0.2, 1))


def screen(survey: Survey, data: np.ndarray, coupling: str) -> np.ndarray:
    """The image of one back-projection, with illumination compensated, at every search node."""
    images = np.stack(
        [survey.green.backproject(index, row / survey.gains[index]) for index, row in enumerate(data)], axis=1
    )
    blocks = [slice(first, first + BLOCK) for first in range(0, len(images), BLOCK)]
    return np.concatenate(
        [
            magnitudes(_compensate(images[block], survey.compensation[block]).swapaxes(0, 1), coupling)
            for block in blocks
        ]
    )


def _compensate(values: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return values * matrices if matrices.shape[-1] == 1 else values @ matrices


def build_imaging(
    survey: Survey,
    traces: Traces,
    values: np.ndarray,
    coupling: str,
    count: int | None,
    compensate: bool,
    multiplier: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Imaging:
    """The inner loop's problem for some traces, on the `count` brightest nodes or on all.

    `multiplier` gives v / lambda at points, as the spectra (frequency, point) of monopoles.
    """
    search, weights = survey.green.search, traces.weights / (traces.weights.max() or 1)
    data = denoised_spectra(traces, values)
    nodes = np.arange(search.size)
    # A tensor has several columns a node, so it gets fewer nodes.
    count = count and round(count / len(survey.setup.terms) ** 0.5)
    if count and count < search.size:
        nodes = np.sort(np.argpartition(-screen(survey, data * weights, coupling), count)[:count])
    dtype = survey.green.table.dtype
    real = np.finfo(dtype).dtype
    columns = np.empty((len(data), len(nodes), len(survey.setup.terms), len(weights)), dtype)
    for index, gain in enumerate(survey.gains):
        np.multiply(survey.green.columns(index, nodes), (weights / gain).astype(real), out=columns[index])
    points, shift = search.points(nodes), np.zeros((), dtype)
    if multiplier is not None and columns.shape[2] == 1:
        shift = (multiplier(points) * survey.gains[:, None])[..., None].astype(dtype)
    if compensate:
        parts = columns.view(real)
        scaling = inverse_root(np.einsum("fnar,fnbr->nab", parts, parts) / len(data))
        columns = (parts * scaling if scaling.shape[-1] == 1 else scaling @ parts).view(dtype)
        shift = (shift / scaling[..., 0]).astype(dtype) if shift.ndim else shift
    return Imaging(columns, data.astype(dtype), nodes, points + survey.model.origin, shift)
