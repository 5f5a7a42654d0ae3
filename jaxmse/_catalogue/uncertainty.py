"""Covariances from the curvature of J, with the velocity and the stations' terms marginalised."""

from typing import NamedTuple

import numpy as np

from .catalogue import Catalogue
from .counting import best_of_symmetric
from .evidence import weigh
from .scene import Fit

# No physics here gets a radiation pattern right to better than this, whatever the noise.
PATTERN_ERROR = 0.05
# The least rise of an envelope, in tiles.
RISE = 0.6
# An event's error relative to its neighbours is that to the mean of this many of the nearest.
NEIGHBOURS = 5


class Spread(NamedTuple):
    """An event's uncertainty. `own` is the covariance of all its unknowns with the shared ones fixed.

    `shared` takes independent unit errors of the shared unknowns to those of its position, in m.
    `ambiguous` is the second moment of other places that fit as well, and `alternative` the best of them.
    """

    own: np.ndarray
    shared: np.ndarray
    ambiguous: np.ndarray
    alternative: np.ndarray


def spread_of(catalogue: Catalogue, fit: Fit, velocity_error: float, length: float | None) -> Spread:
    """The uncertainty of one of a catalogue's events."""
    scene, medium = catalogue.scene, catalogue.scene.medium
    catalogue.remove(fit)
    found = catalogue.fitted(fit, 0)
    rivals = [other for other in best_of_symmetric(catalogue, found.fit) if other is not found.fit]
    catalogue.add(fit)
    evidence, root = weigh(scene, found, length), scene.calibration.root
    by_station = medium.wavelength * evidence.following[scene.form.slices["move"]]
    by_velocity = by_station[:, : len(evidence.kernel)] @ evidence.kernel
    if root is None:
        shared = velocity_error * by_velocity
    else:
        shared = np.hstack([by_station, by_velocity])[:, -len(root) :] @ root
    ambiguous, alternative = np.zeros((scene.form.ndim,) * 2), fit.position
    for rival in rivals:
        # A strong event's J overstates its evidence, so the difference must stand out in proportion too.
        close = found.fit.gain - rival.gain < 5 + 0.02 * found.fit.gain
        if close and np.linalg.norm(rival.position - fit.position) > medium.wavelength:
            offsets = medium.symmetric(fit.position) - fit.position if medium.in_line else rival.position[None] - fit.position
            ambiguous, alternative = offsets.T @ offsets / (len(offsets) + 1), rival.position
    # Where only energy times a phase, it does so with a bias common to all stations, about its envelope's rise.
    parts, moves = scene.form.split(fit.unknowns), evidence.following[:, : len(evidence.kernel)]
    rises = (1 - fit.coherence) ** 2 * scene.traces.tiling.interval * np.hypot(np.exp(parts["scatter"]), RISE)
    biases = moves.reshape(len(moves), len(rises), -1).sum(axis=-1) * rises
    return Spread(evidence.covariance + biases @ biases.T, shared, ambiguous, alternative)


def relative_covariances(positions: np.ndarray, covariances: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """Covariances of position, without the part of the `shared` errors that the nearest events have too."""
    from scipy.spatial import KDTree

    if len(positions) < 2:
        return covariances
    nearest = KDTree(positions).query(positions, range(2, min(NEIGHBOURS + 1, len(positions)) + 1))[1]
    apart = shared - sum(shared[column] for column in nearest.T) / nearest.shape[1]
    return covariances - shared @ shared.mT + apart @ apart.mT
