"""A double couple from the directions in which P first moves the ground."""

from functools import cache

import numpy as np
from scipy.special import ndtr

from .._likelihood.onsets import OnsetModel
from .._likelihood.timing import Located
from .._types.events import term_factors
from .._types.mechanism import double_couple

# The share of first motions that are misread, or that a miswired sensor reverses.
MISREAD = 0.15
# The error of a radiation pattern, over its largest value. Rays bend, and events are misplaced.
PATTERN_BLUR = 0.25
DOUBLE_COUPLES = 4000


@cache
def _double_couples() -> np.ndarray:
    """Unit double couples, as the coefficients of the terms, evenly over all orientations."""
    # Multiples of three irrational numbers fill a cube more evenly than random points do.
    strike, dip, rake = np.outer(np.sqrt([2, 3, 5]), np.arange(DOUBLE_COUPLES)) % 1
    return double_couple(360 * strike, np.degrees(np.arccos(dip)), 360 * rake) * term_factors(3)


def _most_upright(model: OnsetModel) -> np.ndarray:
    """Each station's channel that is nearest to the vertical."""
    assert model.medium.upward is not None
    return (model.medium.layout.members * np.abs(model.medium.upward)).argmax(axis=1)


def polarities(model: OnsetModel, found: Located) -> np.ndarray:
    """For each station, 1 if a source's P first moved the ground up, -1 if down, and else 0."""
    channels = _most_upright(model)
    motions = model.onsets.first_motion[np.arange(len(channels)), found.picks[0]] * (found.picks[0] >= 0)
    return np.sign(motions * model.calibration.polarity[channels])


def mechanism(model: OnsetModel, found: Located) -> tuple[np.ndarray, np.ndarray]:
    """The unit tensor that the first motions make likeliest, and the posterior's second moment about it."""
    medium, channels = model.medium, _most_upright(model)
    assert medium.upward is not None
    signs = polarities(model, found) * np.sign(medium.upward[channels])
    linear = medium.linearise_pulses(found.position, np.ones(medium.terms))
    # The velocity's spectrum at the lowest frequency, less its delay, is i times the first displacement.
    lowest = medium.frequencies[medium.pulse_step // 2]
    undelayed = linear.response[:, 0, :, 0] * np.exp(2j * np.pi * lowest * linear.arrivals[0])
    patterns = undelayed.imag[:, channels].astype(float)
    patterns /= np.linalg.norm(patterns, axis=0) / 2**0.5 + 1e-300
    couples = _double_couples()
    chances = MISREAD + (1 - 2 * MISREAD) * ndtr(signs * (couples @ patterns) / PATTERN_BLUR)
    logarithms = np.log(chances).sum(axis=1)
    weights = np.exp(logarithms - logarithms.max())
    weights /= weights.sum()
    best = couples[(couples @ (weights @ couples)).argmax()]
    return best, (couples - best).T * weights @ (couples - best)
