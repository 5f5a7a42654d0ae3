"""Other readings of events that lie on the same tiles. The one with the lowest J is kept."""

from itertools import combinations

import numpy as np
from scipy.ndimage import maximum_filter1d

from .basins import CONVINCING, best_basin
from .catalogue import Catalogue
from .fit import folded
from .scene import Fit, Scene, among
from .start import matched

# Events that share this much of their tiles may be one event, or two in the wrong places.
ENTANGLED = 0.6
# Events that explain this share of what is on their arrivals are no ghosts of a neighbour.
PLAIN = 0.9
# A peak of the image rivals the events that it arrives with if it matches this share of what the best does.
RIVAL = 0.4
# A free signature is two events' if it has lobes this share of its room apart, the weaker with this share of
# the other's amplitude, and a gap between them that falls to half of that one.
APART, LOBE = 0.12, 0.25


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


def merge(catalogue: Catalogue, fits: list[Fit]) -> None:
    """Try each of some events and its closest neighbour as one event."""
    for fit in sorted(fits, key=lambda fit: fit.snr):
        rivals = [
            other
            for other in catalogue.without([fit])
            if not other.shot and _entangled(catalogue, fit, other)
        ]
        if not catalogue.holds(fit) or fit.shot or not rivals:
            continue
        pair = sorted(
            [fit, max(rivals, key=lambda other: catalogue.overlap(fit, other))], key=lambda one: -one.snr
        )
        best, lowest, rest = list(catalogue.fits), catalogue.cost(fit), catalogue.without(pair)
        catalogue.restore(rest)
        # Either may have given up a phase to the other, and must begin again to take it back.
        for start in pair[0], *[matched(catalogue, one.position, one.time) for one in pair]:
            catalogue.add(best_basin(catalogue, catalogue.fitted(start).fit))
            if (cost := catalogue.cost(fit)) < lowest - 1:
                best, lowest = list(catalogue.fits), cost
            catalogue.restore(rest)
        catalogue.restore(best)


def _together(scene: Scene, fit: Fit, other: Fit) -> bool:
    """Whether two events reach most of the array at once."""
    return bool(
        np.median(np.abs(fit.arrivals - other.arrivals)) * scene.traces.tiling.interval < APART * scene.length
    )


def _abreast(scene: Scene, starts: list[Fit]) -> tuple[Fit, ...]:
    """Of the well matched among some starts, the two that stand furthest apart sideways, if any do."""
    least = RIVAL * max((one.gain for one in starts), default=0)
    pairs = list(combinations([one for one in starts if one.gain > least], 2))
    widths = [np.linalg.norm((one.position - other.position)[:-1]) for one, other in pairs]
    return pairs[np.argmax(widths)] if max(widths, default=0) > scene.medium.wavelength / 2 else ()


def exchange(catalogue: Catalogue, fits: list[Fit], starts: list[Fit]) -> None:
    """Try two peaks of the image in the place of some events. `starts` were matched at all of its peaks.

    Two simultaneous events side by side are matched best, one at a time, above and below the point between
    them.
    """
    scene = catalogue.scene
    for fit in sorted(fits, key=lambda fit: -fit.snr):
        group = [other for other in catalogue.fits if not other.shot and _together(scene, fit, other)]
        pair = _abreast(scene, [one for one in starts if _together(scene, fit, one)])
        taken = [
            any(
                np.linalg.norm(one.position - other.position) < scene.medium.wavelength / 2 for other in group
            )
            for one in pair
        ]
        if not pair or not catalogue.holds(fit) or (all(taken) and len(group) <= 2):
            continue
        starts = [one for one in starts if not among(one, pair)]
        best, lowest = list(catalogue.fits), catalogue.cost(fit)
        catalogue.restore(catalogue.without(group))
        for one in pair:
            catalogue.add(catalogue.fitted(matched(catalogue, one.position, one.time), 0).fit)
        for stiff in True, False:
            catalogue.settle(catalogue.fits[-2:], sweeps=2, alone=True, stiff=stiff)
        # Where the physics fits poorly, its errors can favour the wrong reading.
        if catalogue.cost(fit) > lowest or min(one.explained for one in catalogue.fits[-2:]) < CONVINCING:
            catalogue.restore(best)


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
    catalogue.settle(catalogue.fits[-2:], sweeps=4, alone=True)


def split(catalogue: Catalogue) -> None:
    """Part the events whose free signature has taken in another event's from nearly the same place."""
    scene = catalogue.scene
    for fit in [fit for fit in catalogue.fits if scene.form.pulses and not scene.rings and not fit.shot]:
        if not catalogue.holds(fit):
            continue
        # What the signature could not take in of the second event may have made a ghost beside it.
        ghosts = [
            other
            for other in catalogue.fits
            if other.snr < fit.snr
            and not other.shot
            and abs(other.time - fit.time) < APART * scene.length
            and np.linalg.norm(other.position - fit.position) < 3 * scene.medium.wavelength
            and other.explained < PLAIN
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
        # One ghost makes way for the second part. Any others must pay their whole price to stay.
        lowest += sum(sorted(min(one.price, one.gain) - one.chance for one in ghosts)[:-1])
        rest = catalogue.without([fit, *ghosts])
        for reading in readings:
            catalogue.restore(rest)
            _part(catalogue, fit, reading)
            # A close lobe from the same place is a thin bed's echo.
            moved = np.linalg.norm(catalogue.fits[-1].position - catalogue.fits[-2].position)
            distinct = np.ptp(reading) > APART * scene.length or moved > scene.medium.wavelength
            if distinct and (cost := catalogue.cost(fit)) < lowest:
                best, lowest = list(catalogue.fits), cost
        catalogue.restore(best)
