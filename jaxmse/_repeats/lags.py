"""An event's arrivals as a group's template times them, to a fraction of a sample."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .excerpts import Excerpt
from .templates import Sums, Template

# Correlations are interpolated to so many points in a sample, and then by a parabola.
FINER = 4


class Lags(NamedTuple):
    """By (phase, station): the `arrivals` and their `variances`, in s. Those not measured are infinite.

    correlations: with the template there. significance: of those, in standard deviations of noise.
    projection: the amplitude of the event along the template. amplitude: that of all its energy.
    """

    arrivals: np.ndarray
    variances: np.ndarray
    correlations: np.ndarray
    significance: np.ndarray
    projection: float
    amplitude: float


def _peaks(curves: np.ndarray, expected: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The place and height of each curve's highest peak within `reach` of the `expected` place, or zeros."""
    before, middle, after = curves[..., :-2], curves[..., 1:-1], curves[..., 2:]
    is_near = np.abs(np.arange(1, curves.shape[-1] - 1) - expected[..., None]) <= reach[..., None]
    heights = middle * (is_near & (middle > before) & (middle >= after) & (middle > 0))
    best = heights.argmax(axis=-1)[..., None]
    before, middle, after, height = (
        np.take_along_axis(part, best, -1)[..., 0] for part in (before, middle, after, heights)
    )
    fractions = (after - before) / (2 * np.maximum(2 * middle - before - after, 1e-9))
    return np.where(height > 0, best[..., 0] + 1 + fractions, expected), height.astype(float)


def _amplitudes(
    excerpt: Excerpt, template: Template, whole: Template, arrivals: np.ndarray
) -> tuple[float, float]:
    """The `projection` and `amplitude` of `Lags`. Noise is as likely to lower the first as to raise it."""
    waves = excerpt.aligned(arrivals, whole.lengths)
    weights = whole.weights * waves.any(axis=(-2, -1))
    projections = np.sum(waves * template.waves, axis=(-2, -1))
    sizes = np.sqrt(np.maximum(np.sum(waves**2, axis=(-2, -1)) - excerpt.noise * whole.lengths, 0))
    return (
        float(np.sum(weights * projections) / (np.sum(weights * whole.levels * template.fidelity) + 1e-30)),
        float(np.sum(weights * sizes) / (np.sum(weights * whole.levels) + 1e-30)),
    )


def measured(excerpt: Excerpt, whole: Template, own: Sums, aligned: np.ndarray) -> Lags:
    """The lags within half a period of the arrivals on which an event is `aligned` in the stack.

    Its `own` part of that is left out. It would match itself.
    """
    template, sampling = replace(whole, sums=whole.sums.plus(own, -1)), whole.sampling
    excerpt = excerpt.in_band(sampling)
    step, first = sampling.step / FINER, excerpt.arrivals - sampling.margin * sampling.step
    curves = excerpt.correlations(template.waves, template.lengths, FINER)
    places, heights = _peaks(curves, (aligned - first) / step, np.pi / template.frequencies / step)
    heights *= template.fidelity > 0
    # The whole stack moves with the event's own share of it.
    others = 1 - own.weights / np.maximum(whole.sums.weights, 1e-6)
    arrivals = aligned + others * (first + step * places - aligned)

    # What the template leaves is noise, or else a mismatch, which has far fewer independent values.
    left = np.maximum(1 - heights**2, 1e-4)
    noise = (own.noise / np.maximum(own.weights**2, 1e-12) + (own.weights == 0)) / left
    with np.errstate(divide="ignore"):
        variances = left * template.chance(np.minimum(noise, 1)) / (heights * template.frequencies) ** 2
    significance = heights * np.sqrt(template.samples)
    return Lags(arrivals, variances, heights, significance, *_amplitudes(excerpt, template, whole, aligned))
