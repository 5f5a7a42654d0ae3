"""Bad samples. Ground motion has passed an anti-alias filter, so no sample of it stands alone."""

import numpy as np

from .._types.pytree import Array

# Up to so many bad samples in a row are mended. They are judged by so many on either side.
LONGEST, AROUND = 3, 12
# A bad sample is further from its neighbours than this many times their largest step.
ISOLATION = 8.0


def _spikes(trace: np.ndarray) -> list[range]:
    """The runs of a trace that leave their neighbours by one great step, and come back by another."""
    steps = np.abs(np.diff(trace))
    usual = steps[::8][steps[::8] > 0]
    if len(steps) <= 2 * AROUND + LONGEST or 2 * len(usual) < AROUND:
        return []
    leaps = np.flatnonzero(steps > 2 * ISOLATION * np.median(usual))
    padded, runs = np.pad(steps, AROUND + LONGEST), list[range]()
    before = padded[leaps[:, None] + LONGEST + np.arange(AROUND)].max(axis=1)
    for leap, quiet in zip(*(part[steps[leaps] > ISOLATION * before] for part in (leaps, before))):
        for last in range(leap + 1, min(leap + LONGEST + 1, len(steps))):
            largest = max(quiet, steps[last + 1 : last + 1 + AROUND].max(initial=0))
            # The trace must come back to where it was, or this is a step.
            largest = max(largest, abs(trace[last + 1] - trace[leap]))
            # A run of zeros is a gap, and between zeros nothing was recorded to judge by.
            is_recorded = quiet > 0 and trace[leap + 1] != 0
            if is_recorded and min(steps[leap], steps[last]) > ISOLATION * largest:
                runs.append(range(leap + 1, last + 1))
                break
    return runs


def without_spikes(samples: Array) -> tuple[Array, np.ndarray]:
    """Traces (channel, sample) with bad samples interpolated, and how many each channel had."""
    runs = [_spikes(np.asarray(trace, float)) for trace in samples]
    if not any(runs):
        return samples, np.zeros(len(runs), int)
    mended = np.array(samples)
    for trace, own in zip(mended, runs):
        for run in own:
            ends = [run.start - 1, run.stop]
            trace[run] = np.interp(run, ends, trace[ends])
    return mended, np.array([sum(map(len, own)) for own in runs])
