"""A built-in example that needs no download."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from .._types.errors import positive
from .._types.events import Events
from .._types.model import VelocityModel
from .._types.recording import Recording
from .simulating import simulate


class Example(NamedTuple):
    """A recording, the smoothed model to locate it in, a band for it, and the truth."""

    recording: Recording
    model: VelocityModel
    band: tuple[float, float]
    events: Events
    true_model: VelocityModel


def faulted_model(*, spacing: float = 4.0) -> VelocityModel:
    """Dipping layers cut by a normal fault, 1200 m wide and 600 m deep."""
    z, x = np.meshgrid(
        np.arange(0, 600 + spacing / 2, spacing), np.arange(0, 1200 + spacing / 2, spacing), indexing="ij"
    )
    bedding = z - 0.08 * (x - 600) - 12 * np.sin(x / 170) - 55 * (x > 520 + 0.5 * z)
    layers = np.array([1900.0, 2150, 2050, 2450, 2300, 2750, 3050])
    return VelocityModel(layers[np.searchsorted([70, 150, 215, 300, 370, 480], bedding)], spacing)


def smooth_model(model: VelocityModel, length: float) -> VelocityModel:
    """A model with its slowness smoothed by a Gaussian of standard deviation `length` metres."""
    slowness = gaussian_filter(1 / model.velocity, positive(length, "length") / model.spacing, mode="nearest")
    return VelocityModel(1 / slowness, model.spacing, origin=model.origin, free_surface=model.free_surface)


def example(*, snr_db: float | None = 10.0, smoothing: float = 12.0, seed: int = 0) -> Example:
    """Three events under 48 receivers, simulated in `faulted_model` on a finer mesh than `locate` uses."""
    truth, band = faulted_model(), (5.0, 40.0)
    events = Events([[428.0, 372.0], [701.0, 331.0], [757.0, 455.0]], [0.30, 0.52, 0.95], [1.0, -0.7, 0.8])
    receivers = np.stack([np.linspace(12.5, 1187.5, 48), np.full(48, 10.0)], axis=1)
    recording = simulate(
        truth,
        receivers,
        events,
        dt=0.002,
        duration=2.0,
        peak_frequency=[20, 22, 18],
        max_frequency=50.0,
        snr_db=snr_db,
        noise_band=band,
        seed=seed,
    )
    return Example(recording, smooth_model(truth, smoothing), band, events, truth)
