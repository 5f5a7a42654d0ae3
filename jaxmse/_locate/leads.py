"""New sources, from the peaks of an image or from a shot's known place."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._detect.targets import Target
from .._likelihood.catalogue import Catalogue
from .._likelihood.echoes import USUAL_CONTRAST, contrast, echo_ratio
from .._likelihood.fitting import MOST_STEPS
from .._likelihood.unknowns import Fit
from .._physics.protocol import Medium
from .._solvers.threads import on_cores
from .._types.events import COHERENT
from .matching import by_energy, explained, loudest_time, matched, matched_between
from .moves import STEPS, replace

# So many places around a trigger are matched against the traces.
PEAKS_OF_A_TRIGGER = 2
# A match is fitted if it pays this share of a source's price: where others may hide part of it, and alone.
RIVALLED, ALONE = 0.5, 0.7
# A source that explains this share of the energy on its arrivals is no patch of coda.
DOMINANT = 0.2
# A shot is sought within these shares of a span of the time given for it, in turn.
SHOT_SLACKS = (0.5, 2.0)


class Lead(NamedTuple):
    """Places to look for one event, between two origin times.

    `cell` is where its energy seems to come from, if that is known, and `scatter` how well, in s.
    `source` is what it leads to, once it has been screened.
    """

    places: np.ndarray
    begin: float
    end: float
    cell: np.ndarray | None = None
    scatter: float = 0.0
    source: Fit | None = None


def leads_of(target: Target, peak_finder: Any, medium: Medium) -> list[Lead]:
    """One for each peak of an image of the whole box, or one for a trigger."""
    ndim, trigger = medium.bounds.shape[1], target.trigger
    peaks = np.zeros((0, ndim))
    if target.image is not None:
        peaks = medium.confined(
            np.reshape(peak_finder(target.image, target.resolution), (-1, ndim)) - medium.origin
        )
    if trigger is None:
        return [Lead(peak[None], target.begin, target.end) for peak in peaks]
    if trigger.coherent:
        return [
            Lead(np.vstack([peaks[: PEAKS_OF_A_TRIGGER - 1], trigger.position]), target.begin, target.end)
        ]
    return [Lead(peaks[:PEAKS_OF_A_TRIGGER], target.begin, target.end, trigger.position, trigger.blur)]


def best(starts: list[Fit]) -> Fit:
    return max(starts, key=lambda start: start.gain)


def best_match(catalogue: Catalogue, lead: Lead) -> Fit | None:
    starts = [matched_between(catalogue, place, lead.begin, lead.end) for place in lead.places]
    return max(starts, key=lambda start: start.gain, default=None)


def unless_echo(catalogue: Catalogue, start: Fit, steps: int = MOST_STEPS, plain: bool = False) -> list[Fit]:
    """The source that a start leads to, unless it is most likely an echo.

    An event that has not been fitted passes for its neighbours' coda. So a source that explains much of
    all that is left on its arrivals is taken to have at least the usual contrast.
    """
    fit = catalogue.fitted(start, steps, plain=plain)
    seen = max(contrast(catalogue, fit), USUAL_CONTRAST * (explained(catalogue, fit) > DOMINANT))
    return [fit] if fit.gain > 0 and echo_ratio(catalogue, fit, seen) < 2 else []


def _unless_noise(catalogue: Catalogue, start: Fit, steps: int) -> list[Fit]:
    """`unless_echo`, given up if a few steps do not pay half of the price. Most triggers end here."""
    begun = catalogue.fitted(start, STEPS // 3)
    return unless_echo(catalogue, begun, steps) if begun.gain > RIVALLED * catalogue.forward.price else []


def _source(catalogue: Catalogue, lead: Lead, start: Fit | None, plain: bool) -> Fit | None:
    """What a lead's best match is fitted to or, if that is incoherent, its energy."""
    found, least = list[Fit](), catalogue.forward.price * (RIVALLED if plain else ALONE)
    if start is not None and start.gain > least:
        found = (
            unless_echo(catalogue, start, STEPS // 2, plain)
            if plain
            else _unless_noise(catalogue, start, MOST_STEPS)
        )
    if lead.cell is not None and not (found and found[0].coherence > 2 * COHERENT):
        loud = catalogue.fitted(by_energy(catalogue, lead.cell, (lead.begin + lead.end) / 2, lead.scatter), 0)
        found += _unless_noise(catalogue, loud, STEPS) if loud.gain > 0 else []
    return best(found) if found and best(found).gain > least else None


def _screened(catalogue: Catalogue, leads: list[Lead]) -> list[Lead]:
    """The leads of one stretch, with the source of a lone one fitted. The catalogue is left as it is."""
    if len(leads) != 1:
        return leads
    source = _source(catalogue, leads[0], best_match(catalogue, leads[0]), plain=False)
    return [] if source is None else [leads[0]._replace(source=source)]


def each_screened(
    catalogue: Catalogue, stretches: list[list[Lead]], times: list[float]
) -> Iterator[tuple[int, list[Lead]]]:
    """Each stretch's number and leads, screened once the close ones before it have been dealt with."""
    for rows in catalogue.forward.batches(times):
        yield from zip(rows, on_cores(lambda row: _screened(catalogue, stretches[row]), rows))


def add_leads(catalogue: Catalogue, leads: list[Lead]) -> None:
    """Add a source for each of some screened leads, the best matched first.

    Leads that compete for one stretch are fitted plain, or the first would take in the rest.
    """
    queue = [(lead.source or best_match(catalogue, lead), lead, catalogue.score) for lead in leads]
    while queue:
        queue.sort(key=lambda entry: entry[0].gain if entry[0] else 0)
        start, lead, matched_at = queue.pop()
        promising = start is not None and start.gain > RIVALLED * catalogue.forward.price
        if promising and catalogue.score < matched_at - 1:
            queue.append((best_match(catalogue, lead), lead, catalogue.score))
        elif source := lead.source or _source(catalogue, lead, start, plain=True):
            replace(catalogue, [], [source], steps=0)


def add_shot(catalogue: Catalogue, position: np.ndarray, time: float) -> None:
    """Add a source at a known place and about a known time: close to it first, or a louder one could pass."""
    forward = catalogue.forward
    for slack in forward.medium.span * np.array(SHOT_SLACKS):
        loudest, added = loudest_time(catalogue, position, time - slack, time + slack), list[Fit]()
        interval = forward.traces.tiling.interval
        # The loudest match can take a shot's P for S, so the given time is tried too.
        starts = [matched(catalogue, position, begun) for begun in (time, loudest)]
        for start in *starts, by_energy(catalogue, position, loudest, interval):
            added = replace(catalogue, added, [start._replace(shot=True)]) or added
        if added:
            return
