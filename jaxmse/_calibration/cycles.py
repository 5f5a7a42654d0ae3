"""The stations' terms and the velocity's few unknowns, solved for in turn with the events."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._likelihood.catalogue import Catalogue
from .._likelihood.evidence import Evidence, weigh
from .._likelihood.fitting import Fitted, moved_by
from .._likelihood.forward import ForwardModel
from .._likelihood.pairs import pair_cost
from .._likelihood.terms import Calibration
from .._likelihood.unknowns import Fit, among
from .._physics.protocol import Medium
from .._search.matching import matched
from .._search.minima import restart
from .._search.moves import STEPS, falls, prune, settle, strongest_first
from .._solvers.threads import on_cores
from .._types.progress import Progress
from .errors import with_typical_errors
from .shared import UNRESOLVED, shared_step, station_step
from .stations import align, site_terms

MOST_CYCLES = 16
# The strongest this many events calibrate. Further, weaker ones would add little but time.
MOST_EVENTS = 25


class Wanted(NamedTuple):
    """What a calibration solves for: the `stations`' terms, and the velocity unless `bounds` is None.

    The velocity's prior is centred on the `start`, with a relative `spread`, a correlation `length` and, on a
    grid, a `regularizer`. Cycles stop once one gains less than `tolerance` of the score.
    """

    stations: bool
    bounds: Any
    start: Any
    spread: float
    length: float | None
    regularizer: Any
    tolerance: float
    progress: Progress


def strongest(catalogue: Catalogue, count: int = MOST_EVENTS) -> list[Fit]:
    return sorted(catalogue.events, key=lambda fit: (not fit.shot, -fit.gain))[:count]


def refitted(
    catalogue: Catalogue, forward: ForwardModel, fits: list[Fit], starts: list[Fit], steps: int
) -> Catalogue:
    """The catalogue under another forward model, with some `fits` fitted again from their `starts`."""
    moved = catalogue.under(forward)
    moved.refit(fits, starts, steps)
    return moved


def _in_phase(catalogue: Catalogue, fit: Fit, examined: Fitted) -> Fitted:
    """J about an event or, if that has lost its phase, about the plain pulse that best matches it."""
    if fit.coherence > 0.5 or catalogue.forward.medium.needs_station_terms:
        return examined
    with catalogue.lacking([fit]):
        return catalogue.examined(
            catalogue.add(catalogue.fitted(matched(catalogue, fit.position, fit.time), 0))
        )


def _aligned(catalogue: Catalogue, fitted: list[Fitted]) -> Catalogue:
    """The catalogue once the stations' skipped cycles, reversals and azimuths have been searched for."""
    forward, medium, events = catalogue.forward, catalogue.forward.medium, strongest(catalogue)
    old, fitted = forward.calibration, [_in_phase(catalogue, *pair) for pair in zip(events, fitted)]
    # From one well, events could all turn with the sensors. Only a shot says which way the first ones point.
    free = medium.in_line and medium.blind(old.polarity != 0)
    placed = [fit.shot or not medium.in_line or (not free and fit.coherence > 0.5) for fit in events]
    new = align(forward, fitted, placed)
    if (new.delays == old.delays).all() and (new.polarity == old.polarity).all():
        return catalogue
    catalogue = refitted(catalogue, replace(forward, calibration=new), events, events, 0)
    if medium.in_line and np.count_nonzero(new.polarity) > np.count_nonzero(old.polarity):
        # Events must go where the sensors now point, or they would turn the sensors back.
        for fit in catalogue.events:
            restart(catalogue, fit)
    return catalogue


def wanted_step(
    forward: ForwardModel, evidence: list[Evidence], wanted: Wanted
) -> tuple[Medium, Calibration, list[np.ndarray]]:
    """The medium and the calibration after one Gauss-Newton step, and the change that each event sees."""
    if wanted.bounds is None:
        return forward.medium, *station_step(forward, evidence, wanted.spread)
    calibration, changes = shared_step(forward, evidence, wanted.spread, wanted.stations, True, UNRESOLVED)
    return forward.medium.with_change(calibration.change, wanted.length, wanted.bounds), calibration, changes


def _cycle(catalogue: Catalogue, wanted: Wanted) -> Catalogue:
    """One Gauss-Newton step of what is shared, which the strongest events follow."""
    fitted = on_cores(catalogue.examined, strongest(catalogue))
    if wanted.stations and (aligned := _aligned(catalogue, fitted)) is not catalogue:
        catalogue, fitted = aligned, on_cores(aligned.examined, strongest(aligned))
    forward, events = catalogue.forward, strongest(catalogue)
    evidence = [weigh(forward, found, wanted.length) for found in fitted]
    medium, calibration, changes = wanted_step(forward, evidence, wanted)
    calibration = replace(
        calibration,
        site=site_terms(forward, fitted) if wanted.stations else calibration.site,
        places=np.array([fit.position for fit in events]),
        typical=with_typical_errors(catalogue).calibration.typical,
    )
    starts, place = [], slice(forward.unknowns.slices["shift"].stop)
    for fit, own, change in zip(events, evidence, changes):
        values = fit.unknowns.copy()
        values[place] += (own.following @ change + own.step)[place]
        starts.append(moved_by(forward, fit, values))
    forward = replace(forward, medium=medium, calibration=calibration)
    moved = refitted(catalogue, forward, events, starts, STEPS // 3)
    # A source that stood in for the stations' errors may now cost more than the step has gained.
    fits = moved.fits
    prune(
        moved, [fit for fit in fits if any(pair_cost(fit, other, forward) for other in moved.without([fit]))]
    )
    return moved


def _stalled(trials: list[Catalogue], tolerance: float) -> bool:
    """Whether the last two trials have lowered the score by less than a share of it."""
    scores = [trial.score for trial in trials]
    return len(scores) > 2 and min(scores[:-2]) - min(scores) < tolerance * abs(min(scores))


def calibrate(catalogue: Catalogue, wanted: Wanted) -> Catalogue:
    """The catalogue with what its events share solved for, if that lowers the score."""
    trials = [_cycle(catalogue, wanted)]
    # The way along a valley has flat stretches, so it takes two idle cycles to end it.
    while len(trials) < MOST_CYCLES and not _stalled([catalogue, *trials], wanted.tolerance / 4):
        wanted.progress(f"Calibration: {len(catalogue.events)} events", len(trials), MOST_CYCLES)
        trials.append(_cycle(trials[-1], wanted))
    trial = min(trials, key=lambda trial: trial.score)
    # The rest have stayed in the tiles as they were.
    rest = [fit for fit in strongest_first(trial.fits) if among(fit, catalogue.fits)]
    trial = refitted(trial, trial.forward, rest, rest, STEPS)
    settle(trial, trial.fits, sweeps=1)
    if falls(catalogue.score, trial.score):
        return trial
    # What the events could not improve is still only as certain as they show it to be.
    known = {name: getattr(trial.forward.calibration, name) for name in ("root", "unresolved", "places")}
    calibration = replace(catalogue.forward.calibration, **known)
    return catalogue.under(replace(catalogue.forward, calibration=calibration))
