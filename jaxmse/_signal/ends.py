"""The ends of a trace, where a step would look like an arrival."""

import numpy as np

from .._types.pytree import Array
from .noise import without_offset
from .tiling import ramp

# A change over so many of the band's longest periods leaves next to nothing in the band.
DRIFT_PERIODS = 4


def _without_drift(end: np.ndarray, period: int) -> None:
    """Take the level and slope of its first `period` samples off a trace's end, over a few such periods.

    Microseism is often far louder than the band, and a quick fade of it would look like an arrival.
    """
    steps = np.arange(min(DRIFT_PERIODS * period, len(end) // 2))
    if len(steps) >= period > 2:
        line = np.polyval(np.polyfit(steps[:period], end[:period], 1), steps)
        end[: len(steps)] -= line * ramp(1 - steps / len(steps)) * (end[: len(steps)] != 0)


def with_faded_ends(samples: Array, length: int, period: int) -> np.ndarray:
    """Traces less their offsets, faded over `length` samples at each end. `period` is the band's longest."""
    faded = without_offset(np.asarray(samples))
    for row in np.flatnonzero(samples.any(axis=1)):
        trace, recorded = samples[row], np.flatnonzero(samples[row])
        inside = faded[row, recorded[0] : recorded[-1] + 1]
        # A synthetic trace may start from exact silence. Its onset is signal, and has no step to hide.
        beginning = np.abs(trace[recorded[0] :][: length + DRIFT_PERIODS * period])
        is_abrupt = beginning[:3].max() > 1e-3 * beginning.max()
        for end in [inside, inside[::-1]] if is_abrupt else [inside[::-1]]:
            _without_drift(end, period)
            end[:length] *= ramp(np.arange(len(end[:length])) / length)
    return faded
