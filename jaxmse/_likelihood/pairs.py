"""How two sources stand to one another, and the price of a pair that cannot be told from one source."""

import numpy as np

from .forward import ForwardModel
from .unknowns import Fit

# A lag of all arrivals must be this many times a difference of moveout to tell two sources apart as well.
COMMON_LAG = 3.0
# Sources whose arrivals are closer than so many pulse widths are hardly resolved: by their waveforms, and by
# their envelopes.
BY_WAVEFORM, BY_ENVELOPE = 0.35, 1.2
# A patch of incoherent waves can stand this many times above their mean power.
PATCHY = 5.0


def overlap(fit: Fit, other: Fit) -> float:
    """How far two sources lie on the same tiles, from 0 to 1."""
    offsets, length = fit.first - other.first, fit.footprint.shape[1]
    if abs(offsets[0]) > 2 * length:
        return 0.0
    steps = np.arange(length) + offsets[:, None]
    inside = (steps >= 0) & (steps < length)
    return float(np.sum(fit.footprint * inside * np.take_along_axis(other.footprint, steps * inside, 1)))


def apart(fit: Fit, other: Fit, forward: ForwardModel) -> float:
    """How far the nearest arrival of one source is from any of the other's, in pulse widths."""
    tiling = forward.traces.tiling
    lags = (fit.arrivals[:, None] - other.arrivals) * tiling.interval
    # A signature that was given more than the usual room can hold a repeat.
    common = np.maximum(np.abs(lags.mean(axis=-1)) - max(forward.length - forward.medium.span, 0) / 2, 0)
    return float(np.hypot(lags.std(axis=-1), common / COMMON_LAG).min()) * tiling.width


def pair_cost(fit: Fit, other: Fit, forward: ForwardModel) -> float:
    """By how much the weaker source's energy falls short of what the stronger one's errors could make there.

    J counts the tiles of such an error as independent, so a second source would always pay for itself.
    """
    if abs(fit.first[0] - other.first[0]) > forward.gate.length:
        return 0.0
    weaker, stronger = sorted([fit, other], key=lambda one: one.energy)
    distance = apart(fit, other, forward)
    unresolved = 2 * np.exp(-((distance / BY_WAVEFORM) ** 2))
    incoherent = 2 * PATCHY * (1 - stronger.coherence) ** 2 * np.exp(-((distance / BY_ENVELOPE) ** 2))
    return max(stronger.energy * (unresolved + incoherent) - weaker.energy, 0.0)
