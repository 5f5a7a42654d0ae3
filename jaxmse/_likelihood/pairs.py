"""How two sources stand to one another, and the price of a pair that cannot be told from one source."""

import numpy as np

from .._signal.tiling import BANDS
from .forward import ForwardModel
from .unknowns import Fit

# A lag of all arrivals must be this many times a difference of moveout to tell two sources apart as well.
COMMON_LAG = 3.0
# Sources whose arrivals are closer than so many pulse widths are hardly resolved: by their waveforms, and by
# their envelopes. The side lobes that a poor model gives a source reach twice as far.
BY_WAVEFORM, BY_ENVELOPE = 0.35, 1.2
BY_SIDE_LOBES = 2 * BY_ENVELOPE
# A patch of incoherent waves can stand this many times above their mean power.
PATCHY = 5.0
# The independent tiles that one channel's arrival is spread over.
ARRIVAL_TILES = 2 * BANDS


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


def _stray_energy(fit: Fit) -> float:
    """The energy of a source's errors that can gather in one patch."""
    return (1 - fit.coherence) ** 2 * fit.energy


def _shortfall(weaker: Fit, stronger: Fit, distance: float) -> float:
    """How far the weaker source's energy falls short of what the stronger one's errors could make there."""
    unresolved = 2 * stronger.energy * np.exp(-((distance / BY_WAVEFORM) ** 2))
    incoherent = 2 * PATCHY * _stray_energy(stronger) * np.exp(-((distance / BY_ENVELOPE) ** 2))
    # A patch of incoherent waves does not match a source's waveform.
    return max(unresolved + incoherent * (1 - weaker.coherence) - weaker.energy, 0.0)


def _further_prices(fit: Fit, other: Fit, distance: float, forward: ForwardModel) -> float:
    """How many more prices a close pair pays, where its errors stand above the noise.

    The stations of one site share those errors, so J counts each chance match once for every such station.
    """
    over_noise = (_stray_energy(fit) + _stray_energy(other)) / (ARRIVAL_TILES * len(forward.gains))
    share = over_noise / (1 + over_noise) * np.exp(-((distance / BY_SIDE_LOBES) ** 2))
    return (forward.stations_in_a_site - 1) * share


def pair_cost(fit: Fit, other: Fit, forward: ForwardModel) -> float:
    """What a source must gain, beyond its own price, to be more than the errors of a close, stronger one.

    J counts the tiles of such an error as independent, so a second source would always pay for itself.
    """
    if abs(fit.first[0] - other.first[0]) > forward.gate.length:
        return 0.0
    weaker, stronger = sorted([fit, other], key=lambda one: one.energy)
    distance = apart(fit, other, forward)
    further = _further_prices(fit, other, distance, forward)
    return _shortfall(weaker, stronger, distance) + further * forward.price
