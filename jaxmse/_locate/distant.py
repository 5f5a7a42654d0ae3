"""Waves from beyond the region. They cross the array as a plane, which no source in the box does."""

from typing import NamedTuple

import numpy as np

from .._likelihood.forward import QUIET
from .._likelihood.onsets import OnsetModel
from .._likelihood.timing import SURE, Located, weighed

STEPS = 6
# A plane has three unknowns, and takes twice as many onsets to be told from a source.
FEWEST_ONSETS = 6


class PlaneWave(NamedTuple):
    """When it passed the array's centre, in s, and its slowness along x and y, in s/m."""

    time: float
    east: float
    north: float


def _plane_through(
    model: OnsetModel, found: Located, phase: int, free: np.ndarray
) -> tuple[PlaneWave, float, float]:
    """The plane wave that one phase of a source's onsets leads to, its gain and its log-odds."""
    medium = model.medium
    places = medium.receivers[medium.layout.firsts, :2]
    rows = np.column_stack([places - places.mean(axis=0), np.ones(len(places))])
    # No wave runs along the ground more slowly than S, and one comes in a quiet spell.
    slowest = np.linalg.norm(found.slowness[:-1], axis=0).max()
    prior = np.diag(1 / np.array([slowest, slowest, QUIET]) ** 2)
    # The other phase is put beyond the end of the record, where no station listens.
    absent = np.where(np.arange(2) == phase, 0, 2 * model.onsets.step * model.onsets.listening.shape[1])
    middle, plane = float(np.median(found.traveltimes[phase])), found
    for _ in range(STEPS):
        weights = plane.weights[phase]
        times = plane.time + plane.traveltimes[phase] + plane.residuals[phase] - found.time - middle
        curvature = rows.T * weights @ rows + prior
        east, north, lag = np.linalg.solve(curvature, (weights * times) @ rows)
        traveltimes = np.maximum(middle + rows[:, :2] @ [east, north], 0) + absent[:, None]
        moveouts = traveltimes[None], found.slowness[None, :-1]
        (plane,) = weighed(model, found.position[None], np.array([found.time + lag]), free, moveouts=moveouts)
    log_odds = plane.gain - (np.linalg.slogdet(curvature)[1] - np.linalg.slogdet(prior)[1]) / 2
    return PlaneWave(float(plane.time + middle), float(east), float(north)), plane.gain, log_odds


def plane_wave(model: OnsetModel, found: Located, free: np.ndarray, margin: float = 0.0) -> PlaneWave | None:
    """A plane wave of `free` onsets that is surely there, and beats a source by a margin."""
    counts = (found.picks >= 0).sum(axis=1)
    if counts.max() < FEWEST_ONSETS:
        return None
    wave, gain, log_odds = _plane_through(model, found, int(counts.argmax()), free)
    return wave if gain > found.gain + margin and log_odds > SURE else None
