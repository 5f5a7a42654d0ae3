"""J has more than one minimum for an event. These are the others that are worth a fit."""

from collections.abc import Iterator

import numpy as np

from .catalogue import Catalogue
from .scene import Fit
from .start import loudest_time, matched

# Places along a phase's valley: how many are drawn, and how many of the best are matched against the traces.
DRAWN, MATCHED = 2048, 12
# The places of so many other events are matched too.
REPEATS = 5
# An event that explains this share of the energy on its arrivals is in the right minimum.
CONVINCING = 0.75
# Other depths that are tried in 2-D, in wavelengths. An areal array's focus is twice as long.
DEPTHS = np.array([-3, -2, -1.5, -1, -0.5, 0.5, 1, 1.5, 2, 3])
# A better minimum has others of its own, which are tried up to this many times.
ROUNDS = 3


def _strong(fit: Fit) -> bool:
    return fit.gain > 20 * fit.chance


def _best_sign(catalogue: Catalogue, fit: Fit) -> Fit:
    """A ringing pulse also matches the opposite mechanism half a period away. Strong, poor fits try both."""
    scene = catalogue.scene
    if scene.form.pulses or not 0.02 < fit.coherence < 0.6 or not _strong(fit):
        return fit
    power = np.abs(scene.coherent_source(fit)[0] * scene.heard * scene.medium.strength) ** 2
    half, unknowns = 0.5 * power.sum() / (power @ scene.medium.frequencies), fit.unknowns.copy()
    unknowns[scene.form.slices["tensor"]] *= -1
    others = [
        catalogue.fitted(fit._replace(time=fit.time + shift, unknowns=unknowns), hope=fit.gain).fit
        for shift in (-half, half)
    ]
    return max(fit, *others, key=lambda one: one.gain)


def refitted_at(catalogue: Catalogue, fit: Fit, places: np.ndarray, count: int) -> list[Fit]:
    """An event's fits from the best matched few of some other places, well apart from one another."""
    starts = sorted(
        (matched(catalogue, place, fit.time) for place in places[: 0 if fit.shot else None]),
        key=lambda start: -start.gain,
    )
    fits: list[Fit] = []
    apart = np.linalg.norm(places - fit.position, axis=1).max(initial=0) / 4
    while starts and len(fits) < count:
        fits.append(catalogue.fitted(starts[0]).fit)
        starts = [one for one in starts if np.linalg.norm(one.position - starts[0].position) > apart]
    return fits


def _repeats(catalogue: Catalogue, fit: Fit) -> Iterator[Fit]:
    """Events cluster. These are starts at the places of better fitted ones, with any phase on this one's."""
    better = [one for one in catalogue.fits if one.explained > max(fit.explained, CONVINCING * 2 / 3)]
    places = [one.position for one in sorted(better, key=lambda one: -one.gain)[:REPEATS]]
    own, *others = np.median(catalogue.scene.medium.traveltimes(np.array([fit.position, *places])), axis=-1)
    for place, times in zip(places, others):
        begin, end = fit.time + own[0] - times[-1], fit.time + own[-1] - times[0]
        yield matched(catalogue, place, loudest_time(catalogue, place, begin, end))


def _along_valleys(catalogue: Catalogue, fit: Fit) -> Fit:
    """One phase can fit while the other lies on the wrong arrival. Try places that keep the first one's
    moveout.
    """
    scene, medium = catalogue.scene, catalogue.scene.medium
    # A strong event that is incoherent may be so only because it is in the wrong minimum.
    coherent = fit.coherence > 0.3 * np.abs(scene.calibration.polarity).mean() ** 2
    if scene.form.phases == 1 or fit.explained > CONVINCING or not (coherent or _strong(fit)):
        return fit
    reach = np.median(np.linalg.norm(medium.receivers - fit.position, axis=1))
    random = np.random.default_rng(0)
    offsets = reach * random.uniform(0.1, 0.8, (DRAWN, 1)) * random.uniform(-1, 1, (DRAWN, len(fit.position)))
    places = np.clip(fit.position + offsets, *medium.bounds)
    lags = medium.traveltimes(fit.position[None]) - medium.traveltimes(places)
    shifts = np.median(lags[:, -1], axis=1)
    order = np.argsort(np.median(np.abs(lags[:, -1] - shifts[:, None]), axis=1))
    # The best place for each time that the other phase could have, a cycle apart.
    cycles = np.round((np.median(lags[:, 0], axis=1) - shifts) * 1.5 * medium.band[1])
    chosen = order[np.sort(np.unique(cycles[order], return_index=True)[1])][:MATCHED]
    starts = sorted(
        [
            *(matched(catalogue, places[row], fit.time + shifts[row]) for row in chosen),
            *_repeats(catalogue, fit),
        ],
        key=lambda start: -start.gain,
    )
    return max(
        [fit, *(catalogue.fitted(start, hope=fit.gain).fit for start in starts[:2])], key=lambda one: one.gain
    )


def best_depth(catalogue: Catalogue, fit: Fit) -> Fit:
    """One phase under an array hardly fixes depth, and layers make minima in it. Try others."""
    medium, ndim = catalogue.scene.medium, len(fit.position)
    steps = np.outer(medium.wavelength * DEPTHS * (ndim - 1), np.eye(ndim)[-1])
    places = np.vstack([fit.position, np.unique(np.clip(fit.position + steps, *medium.bounds), axis=0)])
    times = [medium.linearise(place, catalogue.scene.tensor(fit)).arrivals.mean() for place in places]
    own, *starts = (
        matched(catalogue, place, fit.time + times[0] - time, 4.0) for place, time in zip(places, times)
    )
    starts = sorted((one for one in starts if one.gain > 0.7 * own.gain), key=lambda start: -start.gain)
    return max(
        [fit, *(catalogue.fitted(start, hope=fit.gain).fit for start in starts[:ndim])],
        key=lambda one: one.gain,
    )


def best_basin(catalogue: Catalogue, fit: Fit) -> Fit:
    """The best of an event's fit and of those from its other minima."""
    fit = _best_sign(catalogue, fit)
    for _ in range(ROUNDS):
        before, fit = fit.gain, _along_valleys(catalogue, fit)
        # Only a waveform can tell an event from its aliases.
        places = catalogue.scene.medium.aliases(fit.position)[: None if fit.coherence > 0.15 else 0]
        fit = max([fit, *refitted_at(catalogue, fit, places, 3)], key=lambda one: one.gain)
        if fit.gain < 1.05 * before:
            break
    return fit
