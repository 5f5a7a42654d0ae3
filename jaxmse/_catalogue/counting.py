"""How many events there are: additions, removals and rearrangements are kept if they lower J."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .catalogue import Catalogue
from .scene import Fit
from .start import by_energy, loudest_time, matched

# A new event may be masked by others not yet fitted, so it gets in on this share of its price.
PROVISIONAL = 0.6
# While several peaks are tried at once, each tile's variance is raised by this share of the loudest's power.
MASKING = 0.1
# Events that share this much of their tiles may be one event, or two in the wrong places.
ENTANGLED = 0.6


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


def _coherent_start(catalogue: Catalogue, lead: Lead) -> Fit | None:
    def at(place: np.ndarray) -> Fit:
        time = loudest_time(catalogue, place, lead.begin, lead.end)
        return matched(catalogue, place, time)

    return max(map(at, lead.places), key=lambda fit: fit.gain, default=None)


def _best_fit(catalogue: Catalogue, lead: Lead, start: Fit | None, least: float) -> Fit | None:
    """The better of the fits that begin from the waveform and from the energy."""
    fits = []
    if start is not None and start.gain > least / 2:
        fits.append(catalogue.fitted(start, hope=least).fit)
    if lead.cell is not None and not (fits and fits[0].gain > fits[0].price and fits[0].coherence > 0.5):
        guess = by_energy(catalogue, lead.cell, (lead.begin + lead.end) / 2, lead.scatter)
        fits.append(catalogue.fitted(guess, hope=least).fit)
    best = max(fits, key=lambda fit: fit.gain, default=None)
    return best if best is None or best.gain < least else best_of_symmetric(catalogue, best)[0]


def best_of_symmetric(catalogue: Catalogue, fit: Fit) -> list[Fit]:
    """An event, and its fit at the likeliest other place with the same traveltimes, the better first."""
    places = [] if fit.shot else catalogue.scene.medium.symmetric(fit.position)
    starts = sorted((matched(catalogue, place, fit.time) for place in places), key=lambda start: -start.gain)
    fits = [fit, *(catalogue.fitted(start).fit for start in starts[:1])]
    return sorted(fits, key=lambda fit: -fit.gain)


def admit(catalogue: Catalogue, leads: list[Lead], least: float, margin: Test, masked: bool) -> list[Fit]:
    """Fit each lead, the best matched first, and add those that may hold.

    `least` is the lowest price. `masked` says that the leads may lie on one another's tiles.
    """
    known, traces = list(catalogue.fits), catalogue.scene.traces
    if masked and leads:
        tiles = slice(*traces.index([leads[0].begin, leads[0].end + catalogue.scene.medium.traveltime]).clip(0))
        power = np.abs(catalogue.residual[..., tiles]) ** 2 * traces.live[:, None, tiles]
        catalogue.floor = MASKING * float(np.median(power.mean(axis=1).max(axis=1)))
    queue = [(_coherent_start(catalogue, lead), lead, len(known)) for lead in leads]
    while queue:
        queue.sort(key=lambda entry: entry[0].gain if entry[0] else 0)
        start, lead, count = queue.pop()
        if start is not None and count < len(catalogue.fits) and start.gain > least / 2:
            queue.append((_coherent_start(catalogue, lead), lead, len(catalogue.fits)))
            continue
        fit = _best_fit(catalogue, lead, start, PROVISIONAL * least)
        if fit is not None and margin(fit) > PROVISIONAL:
            catalogue.add(fit)
    new, catalogue.floor = catalogue.fits[len(known) :], 0.0
    return new


def prune(catalogue: Catalogue, margin: Test) -> None:
    """Drop the events that do not pay their price, the worst first, since the rest may without them."""
    while catalogue.fits and margin(worst := min(catalogue.fits, key=margin)) < 1:
        catalogue.settle(catalogue.neighbours(catalogue.remove(worst)), sweeps=1)


def _rearrangements(catalogue: Catalogue, strong: Fit, weak: Fit) -> Iterator[list[Fit]]:
    """Other readings of two events: as one, and as two side by side."""
    yield [strong]
    medium, offset = catalogue.scene.medium, weak.position - strong.position
    middle = strong.position + offset * weak.snr / (weak.snr + strong.snr)
    # Two simultaneous events side by side focus first above and below the point between them.
    if abs(offset[-1]) > np.linalg.norm(offset[:-1]):
        for axis in np.eye(len(offset))[:-1]:
            for distance in 0.5, 1.0, 1.5:
                places = [np.clip(middle + side * distance * medium.wavelength * axis, *medium.bounds) for side in (1, -1)]
                yield [matched(catalogue, place, (strong.time + weak.time) / 2) for place in places]


def rearrange(catalogue: Catalogue, fits: list[Fit], margin: Test) -> None:
    """Try each of some events as part of its closest neighbour, and the two of them in other places."""
    for fit in sorted(fits, key=lambda fit: fit.snr):
        if not any(fit is other for other in catalogue.fits) or fit.shot:
            continue
        rivals = [other for other in catalogue.neighbours(fit, ENTANGLED) if not other.shot]
        if not rivals:
            continue
        pair = sorted([fit, max(rivals, key=lambda other: catalogue.overlap(fit, other))], key=lambda one: -one.snr)
        best, lowest = list(catalogue.fits), catalogue.cost(fit)
        for one in pair:
            catalogue.remove(one)
        rest = list(catalogue.fits)
        readings = list(_rearrangements(catalogue, *pair))
        for starts in [readings[0], *sorted(readings[1:], key=lambda pair: -sum(one.gain for one in pair))[:1]]:
            for start in starts:
                catalogue.add(catalogue.fitted(start, 30 * (len(starts) == 1)).fit)
            if len(starts) > 1:
                catalogue.settle(catalogue.fits[-2:], sweeps=3)
            if (cost := catalogue.cost(fit)) < lowest - 1:
                best, lowest = list(catalogue.fits), cost
            catalogue.restore(rest)
        catalogue.restore(best)
    prune(catalogue, margin)


def accept(catalogue: Catalogue, leads: list[Lead]) -> None:
    """Take every lead for an event, where it stands, as the paper does."""
    for lead in leads:
        start = _coherent_start(catalogue, lead)
        if start is not None and start.gain > 0:
            catalogue.add(catalogue.fitted(start, 5, moving=False).fit)
