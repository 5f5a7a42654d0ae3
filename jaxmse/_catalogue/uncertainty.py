"""Covariances from the curvature of J, with the velocity and the stations' terms marginalised."""

from typing import NamedTuple

import numpy as np

from .basins import refitted_at
from .catalogue import Catalogue
from .evidence import unseen_delays, weigh
from .scene import Fit

# No physics here gets a radiation pattern right to better than this, whatever the noise.
PATTERN_ERROR = 0.05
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
    found = catalogue.examined(fit)
    # Near places on a ring are within the event's own covariance.
    places = medium.symmetric(fit.position)
    distances = np.linalg.norm(places - fit.position, axis=1)
    far = distances.max(initial=0) / 2
    rivals = refitted_at(catalogue, found.fit._replace(remainder=None), places[distances > far], 1)
    own_gain = (
        catalogue.fitted(fit._replace(remainder=None), 10).fit.gain
        if rivals and fit.remainder is not None
        else found.fit.gain
    )
    catalogue.add(fit)
    evidence, root = weigh(scene, found, length, unseen_delays(scene, found.fit)), scene.calibration.root
    by_station = medium.wavelength * evidence.following[scene.form.slices["move"]]
    by_velocity = by_station[:, : len(evidence.kernel)] @ evidence.kernel
    if root is None:
        shared = velocity_error * by_velocity
    else:
        shared = np.hstack([by_station, by_velocity])[:, -len(root) :] @ root
    ambiguous, alternative = np.zeros((scene.form.ndim,) * 2), fit.position
    for rival in rivals:
        # A strong event's J overstates its evidence, so the difference must stand out in proportion too.
        close = own_gain - rival.gain < 5 + 0.02 * own_gain
        if medium.blind(scene.calibration.polarity != 0):
            close, rival = True, rival._replace(position=places[distances.argmax()])
        if close and np.linalg.norm(rival.position - fit.position) > max(medium.wavelength, far):
            offsets = (
                medium.symmetric(fit.position) - fit.position
                if medium.in_line
                else rival.position[None] - fit.position
            )
            ambiguous, alternative = offsets.T @ offsets / (len(offsets) + 1), rival.position
    return Spread(evidence.covariance, shared, ambiguous, alternative)


def relative_covariances(positions: np.ndarray, covariances: np.ndarray, shared: np.ndarray) -> np.ndarray:
    """Covariances of position, without the part of the `shared` errors that the nearest events have too."""
    from scipy.spatial import KDTree

    if len(positions) < 2:
        return covariances
    nearest = KDTree(positions).query(positions, range(2, min(NEIGHBOURS + 1, len(positions)) + 1))[1]
    apart = shared - sum(shared[column] for column in nearest.T) / nearest.shape[1]
    return covariances - shared @ shared.mT + apart @ apart.mT
