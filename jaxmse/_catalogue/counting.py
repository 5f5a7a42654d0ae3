"""How many events there are: additions, removals and rearrangements are kept if they lower J."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .basins import CONVINCING, best_basin, best_depth
from .catalogue import Catalogue
from .objective import BEFORE, coherent_share
from .price import DOMINANT, ECHO
from .readings import exchange, merge, split
from .scene import Fit
from .start import by_energy, loudest_time, matched

# A new event may be masked by others not yet fitted, so it gets in on this share of its price.
PROVISIONAL = 0.6
# An event with less than this share of the usual coherence is sought again after an update.
DOUBTFUL = 0.7
# One that is this coherent, and explains as much of its arrivals, is not.
CERTAIN = 0.95


class Lead(NamedTuple):
    """Places to look for one event, between two origin times.

    `cell` is where its energy seems to come from, if that is known, and `scatter` how well, in s.
    """

    places: np.ndarray
    begin: float
    end: float
    cell: np.ndarray | None = None
    scatter: float = 0.0


Test = Callable[[Fit], float]


def lenient(margin: Test) -> Test:
    """The test while more events may yet be found: a dominant event is not taken for an echo.

    Under a floor echoes cannot be judged, and only dominant events pass.
    """
    return lambda fit: (
        0.0
        if fit.rough and not (fit.dominant or fit.shot)
        else margin(fit._replace(price=fit.price - fit.echo * fit.dominant))
    )


def _coherent_start(catalogue: Catalogue, lead: Lead) -> Fit | None:
    def at(place: np.ndarray) -> Fit:
        reach = (lead.end - lead.begin) / 2 / catalogue.scene.traces.tiling.interval
        if reach < BEFORE:
            return matched(catalogue, place, (lead.begin + lead.end) / 2, reach + 1)
        return matched(catalogue, place, loudest_time(catalogue, place, lead.begin, lead.end))

    return max(map(at, lead.places), key=lambda fit: fit.gain, default=None)


def _best_fit(catalogue: Catalogue, lead: Lead, start: Fit | None, least: float) -> Fit | None:
    """The better of the fits that begin from the waveform and from the energy."""

    def fitted(start: Fit) -> Fit:
        if catalogue.floor:
            # A free signature would take in the neighbours that are next in line.
            return catalogue.fitted(start, 6, stiff=True).fit
        # Most leads near a strong event are its echoes, which a step or two show.
        first = catalogue.fitted(start, 2).fit
        return (
            first
            if (first.contrast < ECHO and not first.dominant) or first.gain < 0
            else catalogue.fitted(first, hope=least).fit
        )

    fits = []
    if (
        start is not None
        and start.gain > least / 2
        and not (catalogue.floor and start.explained < DOMINANT / 3)
    ):
        fits.append(fitted(start))
    if lead.cell is not None and not (fits and fits[0].gain > fits[0].price and fits[0].coherence > 0.5):
        guess = by_energy(catalogue, lead.cell, (lead.begin + lead.end) / 2, lead.scatter)
        fits.append(fitted(guess))
    best = max(fits, key=lambda fit: fit.gain, default=None)
    if best is None or best.gain < best.price * PROVISIONAL:
        return best
    return best_basin(catalogue, best)


def admit(
    catalogue: Catalogue, leads: list[Lead], starts: list[Fit | None], least: float, margin: Test
) -> list[Fit]:
    """Fit the leads, the best matched first, and add those that may hold. `least` is the lowest price."""
    known = list(catalogue.fits)
    queue = [(start, lead, len(known)) for start, lead in zip(starts, leads)]
    while queue:
        queue.sort(key=lambda entry: entry[0].gain if entry[0] else 0)
        start, lead, count = queue.pop()
        if start is not None and count < len(catalogue.fits) and start.gain > least / 2:
            queue.append((_coherent_start(catalogue, lead), lead, len(catalogue.fits)))
            continue
        fit = _best_fit(catalogue, lead, start, PROVISIONAL * least)
        if fit is not None and lenient(margin)(fit) > PROVISIONAL:
            catalogue.add(fit)
    return catalogue.fits[len(known) :]


def grow(catalogue: Catalogue, leads: list[Lead], least: float, margin: Test) -> bool:
    """Admit leads, fit them together with their neighbours, and try them in other ways. True if any was
    admitted.
    """
    known, starts = list(catalogue.fits), [_coherent_start(catalogue, lead) for lead in leads]
    if not (new := admit(catalogue, leads, starts, least, margin)):
        return False
    if catalogue.floor:
        catalogue.mask_between(leads[0].begin, leads[0].end)
    catalogue.settle(
        list({id(fit): fit for one in new for fit in catalogue.neighbours(one) + [one] * one.rough}.values())
    )
    if catalogue.scene.form.pulses:
        exchange(
            catalogue,
            catalogue.without(known),
            [start for start in starts if start is not None and start.gain > 0],
        )
    else:
        prune(catalogue, lenient(margin))
        merge(catalogue, catalogue.without(known))
    prune(catalogue, lenient(margin))
    split(catalogue)
    return True


def release(catalogue: Catalogue) -> None:
    """Lift the floor, and let the events that were fitted under it find the sizes of their errors."""
    catalogue.floor = 0.0
    catalogue.settle([fit for fit in catalogue.fits if fit.rough], sweeps=3, steps=25)


def try_depths(catalogue: Catalogue) -> None:
    """Give poorly fitted events of one phase the best of their depths."""
    for fit in list(catalogue.fits) if catalogue.scene.form.phases == 1 else ():
        if fit.explained < CONVINCING and not fit.shot:
            catalogue.add(best_depth(catalogue, catalogue.remove(fit)))


def prune(catalogue: Catalogue, margin: Test) -> None:
    """Drop the events that do not pay their price, the worst first, since the rest may without them."""
    while catalogue.fits and margin(worst := min(catalogue.fits, key=margin)) < 1:
        catalogue.settle(catalogue.neighbours(catalogue.remove(worst)), sweeps=1)


def doubtful(catalogue: Catalogue) -> list[Fit]:
    """Events that are far less coherent than most, in some phase. They may have skipped a cycle."""
    scene = catalogue.scene
    kept = np.array(
        [
            np.mean(coherent_share(scene.frame, scene.form.split(fit.unknowns), np) ** 2, axis=1)
            for fit in catalogue.fits
        ]
    )
    kept = (
        np.column_stack([kept.reshape(len(kept), -1), [fit.coherence for fit in catalogue.fits]])
        if len(kept)
        else np.zeros((1, 1))
    )
    usual = np.quantile(kept, 0.6, axis=0)
    return [
        fit
        for fit, own in zip(catalogue.fits, kept)
        if not fit.shot
        and min(fit.explained, fit.coherence) < CERTAIN
        and ((own < DOUBTFUL * usual) & (usual > 0.2)).any()
    ]


def restore(catalogue: Catalogue, fits: list[Fit], margin: Test) -> None:
    """Put back those of some events that were not found again, and still pay their price."""
    for fit in sorted(fits, key=lambda fit: -fit.gain):
        medium = catalogue.scene.medium
        again = any(
            abs(other.time - fit.time) < medium.span / 20
            and np.linalg.norm(other.position - fit.position) < medium.wavelength
            for other in catalogue.fits
        )
        if not again and margin(found := catalogue.fitted(fit, 12).fit) > 1:
            catalogue.add(found)


def accept(catalogue: Catalogue, leads: list[Lead]) -> None:
    """Take every lead for an event, where it stands, as the paper does."""
    for lead in leads:
        start = _coherent_start(catalogue, lead)
        if start is not None and start.gain > 0:
            catalogue.add(catalogue.fitted(start, 5, moving=False).fit)
