"""Covariances from the curvature of J, with the velocity and the stations' terms marginalised."""

from typing import NamedTuple

import numpy as np

from .._calibrate.onsets import onset_evidence
from .._likelihood.catalogue import Catalogue
from .._likelihood.evidence import Evidence, unseen_delays, weigh
from .._likelihood.onsets import OnsetModel
from .._likelihood.terms import Calibration
from .._likelihood.unknowns import Fit
from .._locate.matching import matched
from .._locate.rings import arc
from .._types.pytree import Array

# An event's error relative to its neighbours is that to the mean of this many of the nearest.
NEIGHBOURS = 5
# One place is better than another if it gains the first, plus the second of its whole gain, more.
DECISIVE, DECISIVE_SHARE = 5.0, 0.02


class Spread(NamedTuple):
    """An event's uncertainty. `own` is the covariance of all its unknowns with the shared ones fixed.

    `shared` takes independent unit errors of the shared unknowns to those of its position, in m.
    Each row of `elsewhere` is another place that fits too, and its probability. `alternative` is the best of
    those that the array's symmetry leaves open.
    """

    own: np.ndarray
    shared: np.ndarray
    elsewhere: np.ndarray
    alternative: np.ndarray


def _ambiguity(catalogue: Catalogue, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """`Spread.elsewhere` for the places across the array's symmetry that fit as well, and the best one."""
    medium, calibration = catalogue.forward.medium, catalogue.forward.calibration
    places, none = medium.symmetric(fit.position), (np.zeros((0, len(fit.position) + 1)), fit.position)
    if fit.shot or not len(places):
        return none
    distances = np.linalg.norm(places - fit.position, axis=1)
    # Near places on a ring are within the event's own covariance.
    far, other = distances.max() / 2, places[distances.argmax()]
    is_blind = medium.blind(calibration.polarity != 0)
    if not is_blind:
        with catalogue.lacking([fit]):
            starts = [matched(catalogue, place, fit.time) for place in places[distances > far]]
            rival = catalogue.fitted(max(starts, key=lambda start: start.gain))
            own = catalogue.fitted(fit._replace(remainder=None))
        # A strong event's J overstates its evidence, so the difference must stand out in proportion too.
        if own.gain - rival.gain > DECISIVE + DECISIVE_SHARE * own.gain:
            return none
        other = rival.position
    if np.linalg.norm(other - fit.position) <= max(medium.wavelength, far):
        return none
    places = places if medium.in_line else other[None]
    # Sensors that are not blind to it have left one other place as likely, and not the whole ring.
    share = 1 / (len(places) + 1) if is_blind else 1 / (2 * len(places))
    return np.pad(places, ((0, 0), (0, 1)), constant_values=share), other


def _shared(
    calibration: Calibration, evidence: Evidence, by_station: np.ndarray, velocity_error: float
) -> np.ndarray:
    """`Spread.shared`, from a position's derivatives by the stations' terms."""
    by_velocity, root = by_station[:, : len(evidence.kernel)] @ evidence.kernel, calibration.root
    if root is None:
        return velocity_error * by_velocity
    shared = np.hstack([by_station, by_velocity])[:, -len(root) :] @ root
    return np.hstack([shared, (calibration.unresolved or 0) * by_velocity])


def spread_of(catalogue: Catalogue, fit: Fit, velocity_error: float, length: float | None) -> Spread:
    """The uncertainty of one of a catalogue's events."""
    forward = catalogue.forward
    evidence = weigh(forward, catalogue.examined(fit), length, unseen_delays(forward, fit))
    by_station = forward.medium.wavelength * evidence.following[forward.unknowns.slices["move"]]
    shared = _shared(forward.calibration, evidence, by_station, velocity_error)
    offsets = (
        np.array([other.position - fit.position for other in arc(catalogue, fit)]) / forward.medium.wavelength
    )
    own, move = evidence.covariance.copy(), forward.unknowns.slices["move"]
    own[move, move] += offsets.T @ offsets / len(offsets)
    return Spread(own, shared, *_ambiguity(catalogue, fit))


def spread_by_onsets(
    catalogue: Catalogue, model: OnsetModel, fit: Fit, velocity_error: float, length: float | None
) -> Spread:
    """The same for an event that its onsets place. J still gives the errors of its size."""
    forward, move = catalogue.forward, catalogue.forward.unknowns.slices["move"]
    own, evidence = (
        weigh(forward, catalogue.examined(fit), length).covariance,
        onset_evidence(model, fit.located, length),
    )
    # Delays that have not been solved for are errors of each arrival.
    solved = forward.calibration.root is not None
    covariance = evidence.covariance if solved else np.linalg.inv(fit.located.information(forward.medium))
    own[move, move] = covariance[:-1, :-1] / forward.medium.wavelength**2
    shared = _shared(forward.calibration, evidence, evidence.following[:-1], velocity_error)
    return Spread(own, shared, fit.located.elsewhere, fit.position)


def nearest_neighbours(positions: Array) -> np.ndarray:
    """For each of two or more positions, the rows of the nearest others."""
    from scipy.spatial import KDTree

    return KDTree(positions).query(positions, range(2, min(NEIGHBOURS + 1, len(positions)) + 1))[1]


def relative_covariances(positions: Array, covariances: Array, shared: np.ndarray) -> Array:
    """Covariances of position, without the part of the `shared` errors that the nearest events have too."""
    if len(positions) < 2:
        return covariances
    nearest = nearest_neighbours(positions)
    apart = shared - sum(shared[column] for column in nearest.T) / nearest.shape[1]
    return covariances - shared @ shared.mT + apart @ apart.mT
