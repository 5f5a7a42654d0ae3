"""Each arrival's own delay and gain, at the best match of the event's coherent waves."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from .fit import Fitted
from .objective import BEFORE
from .scene import Scene

# No delay is taken to be better than this, in radians at the arrival's own frequency.
LEAST_PHASE = 0.1


class Lags(NamedTuple):
    """Of each channel: the complex misfit of its arrival, and the weight of that.

    The misfit is the logarithm of the recorded over the predicted amplitude, and minus i times the delay as a
    phase at `omega`, in radians a second.
    """

    misfit: np.ndarray
    weight: np.ndarray
    omega: np.ndarray


def measure_lags(scene: Scene, found: Fitted) -> Lags:
    """For a physics with one phase. A search over delay reaches what J's slope alone would not."""
    fit, _, _, excerpt = found
    tiling = scene.traces.tiling
    residual, live = (part[..., BEFORE : BEFORE + tiling.gate] for part in (excerpt.residual, excerpt.live))
    envelope = gaussian_filter1d((np.abs(fit.mean) ** 2).sum(axis=1, keepdims=True), 1.0, mode="constant")
    window = live * np.minimum(3 * envelope / (envelope.max(axis=-1, keepdims=True) + 1e-30), 1)
    # The record is filtered as the coherent waves are.
    kept = np.abs(scene.coherent_source(fit)[0] / scene.signature(fit))
    data, model = tiling.to_spectra(residual * window) * kept, tiling.to_spectra(fit.mean * window)
    powers = [np.sum(np.abs(part) ** 2, axis=1, dtype=float) + 1e-30 for part in (data, model)]
    omega = 2 * np.pi * (np.abs(model) ** 2 @ tiling.frequencies + 1e-30 * tiling.frequencies[0]) / powers[1]
    lags = np.pi / np.median(omega) * np.linspace(-1.3, 1.3, 105)
    match = ((data * model.conj()) @ tiling.delays(lags).conj().T).real
    best = match.argmax(axis=1)
    height = np.maximum(match[np.arange(len(best)), best], 1e-30)
    alike, phase = height**2 / (powers[0] * powers[1]), omega * lags[best]
    # A delay of over a quarter of a period may be a skipped cycle.
    weight = 1 / (LEAST_PHASE**2 + (1 - alike) / (alike**2 + 1e-9) / 2) / (1 + (2 * phase / np.pi) ** 4)
    return Lags(np.log(height / powers[1]) - 1j * phase, weight * (powers[1] > 1e-29), omega)
