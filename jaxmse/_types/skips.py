"""The traces of files that are far apart in time lie end to end, and skip the time between them.

So there are two clocks, both from the first sample: the traces', and the time that has really elapsed.
"""

import numpy as np

from .pytree import Array

# For each skip: where it is on the traces' clock, and the seconds that it and those before it skip.
Skips = tuple[tuple[float, float], ...]


def _columns(skips: Skips) -> tuple[np.ndarray, np.ndarray]:
    places, totals = np.reshape(skips, (-1, 2)).T
    return places, np.append(0.0, totals)


def skipped_before(skips: Skips, times: Array | float) -> np.ndarray:
    """What takes times on the traces' clock to elapsed ones."""
    places, totals = _columns(skips)
    return totals[np.searchsorted(places, times)]


def on_traces(skips: Skips, elapsed: Array | float) -> np.ndarray:
    """Elapsed times on the traces' clock. One that was skipped counts from the nearer of its neighbours."""
    places, totals = _columns(skips)
    return np.asarray(elapsed) - totals[np.searchsorted(places + (totals[1:] + totals[:-1]) / 2, elapsed)]


def was_skipped(skips: Skips, elapsed: Array) -> np.ndarray:
    """Whether each of some elapsed times lies between files."""
    places, totals = _columns(skips)
    return np.searchsorted(places + totals[:-1], elapsed) > np.searchsorted(places + totals[1:], elapsed)
