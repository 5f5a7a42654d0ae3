"""Far stations hardly tell a shallow source's depth. O is then level near the top, where its fit ends."""

from dataclasses import replace

import numpy as np

from .._likelihood.onsets import OnsetModel
from .._likelihood.timing import OVERSTATED, Located, claim, weighed

# The depths that are tried, from the top of the region to its bottom.
DEPTHS = 21
GEIGER_STEPS = 2


def _at_depths(model: OnsetModel, found: Located, depths: np.ndarray, free: np.ndarray) -> list[Located]:
    """The source held at each of some depths, with its epicentre and origin time fitted to its own onsets."""
    medium, roots = model.medium, np.sqrt(found.weights.ravel())
    picked = found.time + found.traveltimes + found.residuals
    positions = np.column_stack([np.tile(found.position[:-1], (len(depths), 1)), depths])
    times = np.zeros(len(depths))
    for _ in range(GEIGER_STEPS):
        for row, (traveltimes, slowness) in enumerate(zip(*medium.moveouts(positions))):
            slopes = np.vstack([slowness[:-1].reshape(len(slowness) - 1, -1), np.ones(len(roots))]).T
            lags = (picked - traveltimes).ravel() - found.time
            step = np.linalg.lstsq(slopes * roots[:, None], lags * roots)[0]
            positions[row, :-1] += step[:-1]
            times[row] = found.time + step[-1]
        positions = medium.confined(positions)
    return weighed(model, positions, times, free)


def off_the_top(model: OnsetModel, found: Located, free: np.ndarray) -> Located:
    """A source that is within one error of the top, moved to the mean depth of its likelihood.

    One whose onsets fit clearly worse below stays where it is. `free` are the onsets of no source.
    """
    medium = model.medium
    top, depth = float(np.max(medium.ground(found.position))), found.position[-1]
    if (depth - top) ** 2 > np.linalg.inv(found.information(medium))[-2, -2]:
        return found
    free, depths = free.copy(), np.linspace(top, medium.bounds[1, -1], DEPTHS)
    claim(free, found, taken=False)
    # The stations' delays were learnt with the sources at the top, and would hold them there.
    unlearnt = replace(model, calibration=replace(model.calibration, onset_counts=0))
    gains = np.array([trial.gain for trial in _at_depths(unlearnt, found, depths, free)])
    mean = np.average(depths, weights=np.exp((gains - gains.max()) / OVERSTATED))
    if mean - depth < (depths[1] - depths[0]) / 2:
        return found
    (moved,) = _at_depths(model, found, np.array([mean]), free)
    return moved._replace(elsewhere=found.elsewhere) if (moved.picks >= 0).any() else found
