"""A Vp / Vs that is far off. No source then fits both phases, so small steps cannot begin to correct it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._detect.association import associate, rough_evidence
from .._likelihood.onsets import OnsetModel
from .._likelihood.timing import SURE, Located, refitted
from .._signal.onsets import APART
from .loop import Wanted
from .onsets import onset_evidence

# The ratios that rock has, and the relative step between those that are tried.
RATIOS, STEP = (1.4, 2.7), 0.04
# Another ratio must add this share to the evidence for the sources. The stations' delays mend lesser errors.
DECISIVE = 0.25
REFINEMENTS = 2


def with_slower_s(model: OnsetModel, logarithm: float, wanted: Wanted) -> OnsetModel:
    """The model with the starting S times longer by some factor. An update is drawn back to those."""
    change = -logarithm * wanted.start.faster_s(wanted.length)
    medium = wanted.start.with_change(change, wanted.length, wanted.start.velocity_range)
    return replace(model, medium=medium, calibration=replace(model.calibration, change=change, centre=change))


def _evidence(model: OnsetModel, sources: Sequence[Located]) -> float:
    return sum(max(found.log_odds(model.medium), 0) for found in sources)


def _refined(model: OnsetModel, sources: Sequence[Located]) -> float:
    """The Gauss-Newton step of the logarithm of the S times, with the sure sources following."""
    gradient, curvature = 0.0, STEP**-2
    for found in sources:
        if found.log_odds(model.medium) > SURE:
            evidence = onset_evidence(model, found, None)
            later = np.outer([0, 1, 0, 0], found.traveltimes[1]).ravel()
            gradient += later @ evidence.gradient
            curvature += later @ evidence.curvature @ later
    return -gradient / curvature


def with_speed_ratio(model: OnsetModel, sources: Sequence[Located], wanted: Wanted) -> OnsetModel | None:
    """The model with the Vp / Vs that the onsets call for, if the stated one's `sources` fall short."""
    medium = model.medium
    first, last = np.log(np.divide(RATIOS, medium.speed_ratio)) / STEP
    logarithms = STEP * np.append(0, np.arange(np.ceil(first), last))
    # Where S follows P too closely to have an onset of its own, one onset would pass for both.
    p_time, s_time = np.median(medium.moveout(medium.bounds.mean(axis=0))[0], axis=1)
    is_resolved = (s_time * np.exp(logarithms) - p_time) * np.ptp(medium.band) > 2 * APART
    if not is_resolved[0]:
        return None
    logarithms = logarithms[is_resolved]
    rough = rough_evidence(model, np.exp(logarithms))
    logarithm = float(logarithms[rough.argmax()])
    if rough.max() < (1 + DECISIVE) * rough[0] + SURE:
        return None
    trial = with_slower_s(model, logarithm, wanted)
    found = associate(trial)[0]
    for _ in range(REFINEMENTS):
        logarithm += _refined(trial, found)
        trial = with_slower_s(model, logarithm, wanted)
        found = refitted(trial, found)
    return trial if _evidence(trial, found) > (1 + DECISIVE) * _evidence(model, sources) + SURE else None
