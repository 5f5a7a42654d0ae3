"""J has several minima for each source. These are the starts that lead to the others."""

import itertools
import operator
from collections.abc import Callable

import numpy as np

from .._detect.beams import peaks_around
from .._likelihood.catalogue import Catalogue
from .._likelihood.pairs import overlap
from .._likelihood.unknowns import Fit
from .._solvers.threads import on_cores
from .leads import best, unless_echo
from .matching import matched, matched_between, matched_to_arrivals
from .moves import ENTANGLED, STEPS, replace, strongest_first

# A source is begun again from this many places, if they match at least this share of what its own place
# does, and explain this share of the energy on their arrivals.
RESTARTS, RIVAL, LEAST_MATCH = 3, 0.7, 0.1


def _repeat(catalogue: Catalogue, fit: Fit, place: np.ndarray) -> Fit:
    """Events cluster. This starts at another one's place, with any phase on any of this source's."""
    medium = catalogue.forward.medium
    own, times = (np.median(medium.moveout(one)[0], axis=1) for one in (fit.position, place))
    return matched_between(catalogue, place, fit.time + own[0] - times[-1], fit.time + own[-1] - times[0])


def aliases(catalogue: Catalogue, fit: Fit, every: int = 1) -> list[Fit]:
    """Starts from which a source's waves would arrive at the same times."""
    return [
        matched(catalogue, place, fit.time)
        for place in catalogue.forward.medium.aliases(fit.position)[::every]
    ]


def _other_phases(catalogue: Catalogue, fit: Fit) -> list[Fit]:
    """Starts that take each of a source's phases for another. That moves the ground in another direction."""
    starts = []
    for phase, other in itertools.permutations(range(len(fit.arrivals)), 2):
        start = matched_to_arrivals(catalogue, fit.position, {other: fit.arrivals[phase]})
        starts.append(best([start, *aliases(catalogue, start, RESTARTS)]))
    return starts


def same_minimum(catalogue: Catalogue, fit: Fit, other: Fit) -> bool:
    """Whether two sources are within a wavelength, and their arrivals within a quarter of a period."""
    medium, interval = catalogue.forward.medium, catalogue.forward.traces.tiling.interval
    cycles = np.sqrt(np.mean((fit.arrivals - other.arrivals) ** 2)) * interval * np.mean(medium.band)
    return bool(cycles < 0.25 and np.linalg.norm(fit.position - other.position) < 2 * medium.wavelength)


def other_minima(catalogue: Catalogue, fit: Fit, own: Fit) -> list[Fit]:
    """Well matched starts for a source that is not in the catalogue, apart from it and from one another.

    `own` is the match in its own place.
    """
    strongest = strongest_first(catalogue.events)[:RESTARTS]
    searches: list[Callable[[], list[Fit]]] = [
        lambda: [matched(catalogue, *peak) for peak in peaks_around(catalogue, fit, RIVAL)[: 2 * RESTARTS]],
        lambda: [_repeat(catalogue, fit, other.position) for other in strongest],
        lambda: aliases(catalogue, fit),
        lambda: _other_phases(catalogue, fit),
    ]
    starts = itertools.chain([own], *on_cores(operator.call, searches))
    chosen: list[Fit] = []
    for start in sorted(starts, key=lambda start: -start.gain):
        rivals = start.gain > RIVAL * own.gain and start.coherence > LEAST_MATCH
        if rivals and not any(same_minimum(catalogue, start, other) for other in [fit, *chosen]):
            chosen.append(start)
    return chosen[:RESTARTS]


def restart(catalogue: Catalogue, fit: Fit) -> None:
    """Try a source in its other minima, and then in those of a much better one."""
    if fit.shot:
        return
    with catalogue.lacking([fit]):
        # Where a phase has been given up as incoherent, a fresh start in the same place may match it.
        own = matched(catalogue, fit.position, fit.time)
        worth_it = (
            own.coherence > LEAST_MATCH and fit.snr * (1 - fit.coherence) > RESTARTS * catalogue.forward.price
        )
        starts = [own] * worth_it + other_minima(catalogue, fit, own)
    before, old = catalogue.score, fit
    for start in starts:
        (fit,) = replace(catalogue, [fit], [start]) or [fit]
    if overlap(fit, old) < ENTANGLED and (left := unless_echo(catalogue, old)):
        # It has gone to another event, which had not been fitted.
        replace(catalogue, [], left, steps=0)
    if before - catalogue.score > max(catalogue.forward.price, fit.gain / STEPS):
        restart(catalogue, fit)
