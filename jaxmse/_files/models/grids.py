"""What every reader of a velocity grid needs."""

from typing import Any

import numpy as np
from scipy.ndimage import map_coordinates

from ..._types.errors import InputError, positive
from ..._types.model import checked_velocity
from ..access import MOST_ARRAY_BYTES

# A grid looks transposed if another axis explains this many times more of its variance than depth does.
TURNED = 4.0


def layering(values: np.ndarray) -> float:
    """The variance that depth explains. Reading a model in the wrong order scrambles it away."""
    return float(values.reshape(len(values), -1).mean(axis=1, dtype=float).var())


def looks_turned(values: np.ndarray, other: np.ndarray) -> bool:
    """Whether another reading of a grid's numbers is far more layered."""
    return layering(other) > TURNED * layering(values) + 1e-6


def even_spacing(velocity: np.ndarray, spacing: Any) -> tuple[np.ndarray, float]:
    """Interpolate slowness onto the finest of the spacings, which are given as x, (y,) z."""
    steps = np.array([positive(step, "spacing") for step in np.ravel(spacing)])[::-1]
    if len(steps) not in (1, velocity.ndim):
        raise InputError(
            f"spacing has {len(steps)} values for a {velocity.ndim}-D model; give one, or one for each of "
            "x, (y,) z."
        )
    if np.ptp(steps) == 0:
        return velocity, float(steps[0])
    if (
        8 * (1 + velocity.ndim) * np.prod((np.array(velocity.shape) - 1) * steps / steps.min() + 1)
        > MOST_ARRAY_BYTES
    ):
        raise InputError(
            f"on its finest spacing it would pass the limit of {MOST_ARRAY_BYTES / 1e9:g} GB; resample it."
        )
    axes = [np.arange(0, size - 1 + 1e-9, steps.min() / step) for size, step in zip(velocity.shape, steps)]
    return 1 / map_coordinates(
        1 / checked_velocity(velocity), np.meshgrid(*axes, indexing="ij"), order=1, mode="nearest"
    ), float(steps.min())
