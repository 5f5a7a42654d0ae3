"""How many events there are: additions, removals and rearrangements are kept if they lower J."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from .basins import CONVINCING, best_basin, best_depth
from .catalogue import Catalogue
from .fit import folded
from .objective import BEFORE, coherent_share
from .price import ECHO
from .scene import Fit, Scene
from .start import by_energy, loudest_time, matched

# A new event may be masked by others not yet fitted, so it gets in on this share of its price.
PROVISIONAL = 0.6
# Events that share this much of their tiles may be one event, or two in the wrong places.
ENTANGLED = 0.6
# An event with less than this share of the usual coherence is sought again after an update.
DOUBTFUL = 0.7
# One that is this coherent, and explains as much of its arrivals, is not.
CERTAIN = 0.95
# A free signature is two events' if it has lobes this share of its room apart, the weaker with this share of
# the other's amplitude, and a gap between them that falls to half of that one.
APART, LOBE = 0.12, 0.25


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
    if start is not None and start.gain > least / 2:
        fits.append(fitted(start))
    if lead.cell is not None and not (fits and fits[0].gain > fits[0].price and fits[0].coherence > 0.5):
        guess = by_energy(catalogue, lead.cell, (lead.begin + lead.end) / 2, lead.scatter)
        fits.append(fitted(guess))
    best = max(fits, key=lambda fit: fit.gain, default=None)
    if best is None or best.gain < best.price * PROVISIONAL:
        return best
    return best_basin(catalogue, best)


def admit(catalogue: Catalogue, leads: list[Lead], least: float, margin: Test) -> list[Fit]:
    """Fit each lead, the best matched first, and add those that may hold. `least` is the lowest price."""
    known = list(catalogue.fits)
    queue = [(_coherent_start(catalogue, lead), lead, len(known)) for lead in leads]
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
    known = list(catalogue.fits)
    if not (new := admit(catalogue, leads, least, margin)):
        return False
    if catalogue.floor:
        catalogue.mask_between(leads[0].begin, leads[0].end)
    catalogue.settle(
        list({id(fit): fit for one in new for fit in catalogue.neighbours(one) + [one] * one.rough}.values())
    )
    prune(catalogue, lenient(margin))
    rearrange(
        catalogue, [fit for fit in catalogue.fits if not any(fit is old for old in known)], lenient(margin)
    )
    split(catalogue)
    return True


def release(catalogue: Catalogue) -> None:
    """Lift the floor, and let the events that were fitted under it find the sizes of their errors."""
    catalogue.floor = 0.0
    catalogue.settle([fit for fit in catalogue.fits if fit.rough], sweeps=3, steps=25)


def try_depths(catalogue: Catalogue) -> None:
    """Give lone, poorly fitted events of one phase in 3-D the best of their depths."""
    form = catalogue.scene.form
    for fit in list(catalogue.fits) if (form.ndim, form.phases) == (3, 1) else ():
        if fit.explained < CONVINCING and not fit.shot and not catalogue.neighbours(fit):
            catalogue.add(best_depth(catalogue, catalogue.remove(fit)))


def prune(catalogue: Catalogue, margin: Test) -> None:
    """Drop the events that do not pay their price, the worst first, since the rest may without them."""
    while catalogue.fits and margin(worst := min(catalogue.fits, key=margin)) < 1:
        catalogue.settle(catalogue.neighbours(catalogue.remove(worst)), sweeps=1)


def _rearrangements(catalogue: Catalogue, group: list[Fit]) -> Iterator[list[Fit]]:
    """Other readings of some events, the strongest first: as one, and as two side by side."""
    if len(group) == 2:
        yield group[:1]
    if not catalogue.scene.form.pulses:
        # Either may have given up a phase to the other, and must begin again to take it back.
        yield from ([matched(catalogue, one.position, one.time)] for one in group)
    medium, positions, weights = (
        catalogue.scene.medium,
        np.array([one.position for one in group]),
        [one.snr for one in group],
    )
    middle, extent, time = (
        np.average(positions, 0, weights),
        np.ptp(positions, axis=0),
        np.average([one.time for one in group], 0, weights),
    )
    # Two simultaneous events side by side focus first above and below the point between them.
    if catalogue.scene.form.phases == 1 and extent[-1] > np.linalg.norm(extent[:-1]):
        for axis in np.eye(len(extent))[:-1]:
            for distance in 0.5, 1.0, 1.5:
                places = [
                    np.clip(middle + side * distance * medium.wavelength * axis, *medium.bounds)
                    for side in (1, -1)
                ]
                yield [matched(catalogue, place, float(time)) for place in places]


def _entangled(catalogue: Catalogue, fit: Fit, other: Fit) -> bool:
    """Whether two events lie on the same tiles, or one's phase arrives with another phase of the other."""
    together = (np.abs(fit.arrivals[:, None] - other.arrivals) < 1.5).mean(axis=-1) * (
        1 - np.eye(len(fit.arrivals))
    )
    # Along a well or a fibre, each of two events can take one stretch of another's arrivals.
    stretches = (
        abs(fit.time - other.time) < catalogue.scene.medium.span / 4
        and len(catalogue.scene.medium.aliases(fit.position)) > 0
    )
    return stretches or together.max() > ENTANGLED or catalogue.overlap(fit, other) > ENTANGLED


def _in_column(scene: Scene, fit: Fit, other: Fit) -> bool:
    """Whether one event is above the other, and they reach the array together."""
    together = (
        abs(np.median(fit.arrivals - other.arrivals)) * scene.traces.tiling.interval
        < APART * scene.length / 2
    )
    return bool(together and np.linalg.norm((fit.position - other.position)[:-1]) < scene.medium.wavelength)


def _reread(catalogue: Catalogue, group: list[Fit]) -> None:
    """Keep the reading of some events that has the lowest J."""
    best, lowest = list(catalogue.fits), catalogue.cost(group[0])
    for one in group:
        catalogue.remove(one)
    rest, readings = (
        list(catalogue.fits),
        list(_rearrangements(catalogue, sorted(group, key=lambda one: -one.snr))),
    )
    singles, pairs = ([one for one in readings if len(one) == count] for count in (1, 2))
    for starts in *singles, *sorted(pairs, key=lambda pair: -sum(one.gain for one in pair))[:1]:
        for start in starts:
            found = catalogue.fitted(start, 30 * (len(starts) == 1)).fit
            catalogue.add(found if catalogue.scene.form.pulses else best_basin(catalogue, found))
        if len(starts) > 1:
            catalogue.settle(catalogue.fits[-2:], sweeps=3)
        if (cost := catalogue.cost(group[0])) < lowest - 1:
            best, lowest = list(catalogue.fits), cost
        catalogue.restore(rest)
    catalogue.restore(best)


def rearrange(catalogue: Catalogue, fits: list[Fit], margin: Test) -> None:
    """Try each of some events as part of its closest neighbour, and it and its neighbours in other places."""
    scene = catalogue.scene
    for fit in sorted(fits, key=lambda fit: fit.snr):
        if not any(fit is other for other in catalogue.fits) or fit.shot:
            continue
        rivals = [
            other
            for other in catalogue.fits
            if other is not fit and not other.shot and _entangled(catalogue, fit, other)
        ]
        if scene.form.pulses:
            rivals = [other for other in rivals if abs(other.time - fit.time) < APART * scene.length]
        if rivals:
            _reread(catalogue, [fit, max(rivals, key=lambda other: catalogue.overlap(fit, other))])
    for fit in sorted(catalogue.fits, key=lambda fit: -fit.snr) if fits and scene.form.phases == 1 else ():
        column = [other for other in catalogue.fits if not other.shot and _in_column(scene, fit, other)]
        if (
            1 < len(column) <= 4
            and any(fit is other for other in column)
            and fit.snr == max(one.snr for one in column)
        ):
            _reread(catalogue, column)
    prune(catalogue, margin)


def _lobes(catalogue: Catalogue, fit: Fit) -> np.ndarray:
    """The times, from an event's own, of its signature's peak and of any second lobe."""
    scene = catalogue.scene
    times = np.linspace(scene.pulse_times[0], scene.pulse_times[-1], 8 * scene.form.pulses)
    envelope = np.abs(
        scene.traces.tiling.delays(times).conj() @ (scene.spectrum(fit) * scene.medium.strength)
    )
    peaks = np.flatnonzero((envelope == maximum_filter1d(envelope, 3)) & (envelope > LOBE * envelope.max()))
    first, *others = peaks[np.argsort(-envelope[peaks])]
    others = [
        other
        for other in others
        if abs(times[other] - times[first]) > APART * scene.length / 2
        and envelope[min(first, other) : max(first, other)].min() < envelope[other] / 2
    ]
    return times[[first, *others[:1]]]


def _part(catalogue: Catalogue, fit: Fit, lobes: np.ndarray) -> None:
    """Add an event's signature as two events, one about each lobe."""
    scene, spacing = catalogue.scene, np.diff(catalogue.scene.pulse_times)[0]
    nearest = np.abs(scene.pulse_times[:, None] - lobes).argmin(axis=1)
    for number, steps in enumerate(np.round(lobes / spacing).astype(int)):
        unknowns = fit.unknowns.copy()
        pulses = scene.form.split(unknowns)["pulses"].reshape(2, -1)
        pulses[:] = np.roll(pulses * (nearest == number), -steps, axis=1)
        part = fit._replace(time=fit.time + steps * spacing, unknowns=unknowns)
        catalogue.add(catalogue.fitted(folded(scene, part, unknowns), 0).fit)
    catalogue.settle(catalogue.fits[-2:])


def split(catalogue: Catalogue) -> None:
    """Part the events whose free signature has taken in another event's from nearly the same place."""
    scene = catalogue.scene
    for fit in [fit for fit in catalogue.fits if scene.form.pulses and not scene.rings and not fit.shot]:
        if not any(fit is other for other in catalogue.fits):
            continue
        # What the signature could not take in of the second event may have made a ghost beside it.
        ghosts = [
            other
            for other in catalogue.fits
            if other.snr < fit.snr
            and not other.shot
            and abs(other.time - fit.time) < APART * scene.length
            and np.linalg.norm(other.position - fit.position) < 3 * scene.medium.wavelength
            and not (_in_column(scene, fit, other))
        ]
        lobes, width = _lobes(catalogue, fit), scene.traces.tiling.width
        readings = (
            [lobes]
            if len(lobes) == 2
            else [lobes + np.array([0, side]) / width for side in (-2, 2) if ghosts]
        )
        if not readings:
            continue
        best, lowest = list(catalogue.fits), catalogue.cost(fit) + fit.chance * (not ghosts)
        rest = [other for other in best if not any(other is one for one in (fit, *ghosts))]
        for reading in readings:
            catalogue.restore(rest)
            _part(catalogue, fit, reading)
            # A close lobe from the same place is a thin bed's echo.
            moved = np.linalg.norm(catalogue.fits[-1].position - catalogue.fits[-2].position)
            distinct = np.ptp(reading) > APART * scene.length or moved > scene.medium.wavelength
            if distinct and (cost := catalogue.cost(fit)) < lowest:
                best, lowest = list(catalogue.fits), cost
        catalogue.restore(best)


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
