"""Learning what events share: the size of the physics' errors, the stations' terms, and a profile's
speeds.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._catalogue.basins import refitted_at
from .._catalogue.catalogue import Catalogue
from .._catalogue.evidence import unseen_delays, weigh
from .._catalogue.fit import Fitted, folded
from .._catalogue.scene import Fit, Scene
from .._catalogue.shared import shared_step
from .._catalogue.start import matched
from .._catalogue.stations import align, site_terms
from .._physics.protocol import Medium
from .settings import Settings

MAX_CYCLES = 5
# The strongest this many events calibrate. Further, weaker ones would add little but time.
MOST_EVENTS = 25
# The complete response is tried where it could matter: for events whose misfit stands this far above the
# noise.
WORTH_COMPLETING = 200.0
# Detail too fine for rays also delays waves, so this share of the prior spread outlasts the update of a grid.
UNRESOLVED = 0.5
# An update recovers only part of a model's error. The whole is taken to be this many times the change.
GROWTH = 1.5


def moved_to(catalogue: Catalogue, scene: Scene, fits: list[Fit] | None = None) -> Catalogue:
    """A catalogue's events in another scene, where they stand."""
    moved = Catalogue(scene, catalogue.fits)
    for old, new in zip(catalogue.fits, fits or catalogue.fits):
        moved.remove(old)
        moved.add(moved.fitted(new, 0).fit)
    return moved


def with_typical_errors(catalogue: Catalogue) -> Scene:
    """The scene with the prior on an event's errors centred on those of the events that show them."""
    scene, form = catalogue.scene, catalogue.scene.form
    fits = [fit for fit in catalogue.fits if fit.learnt is not None and not fit.rough]
    if not fits:
        return scene
    # A median, weighted by how much each event shows, in which the first guess counts for half an event.
    values = np.array([scene.first_guess[0], *(fit.unknowns[form.errors] for fit in fits)])
    weights = np.array([0.5 + 0 * values[0], *(np.clip(fit.learnt, 0, 1) ** 2 for fit in fits)])
    typical = np.quantile(values, 0.5, axis=0, weights=weights, method="inverted_cdf")
    typical[form.slices["colour"].start - form.errors.start :] = 0
    return replace(scene, calibration=replace(scene.calibration, typical=typical))


def examined(catalogue: Catalogue, fits: list[Fit]) -> list[Fitted]:
    """J about each of some events, as they stand."""
    found = []
    for fit in fits:
        catalogue.remove(fit)
        found.append(catalogue.examined(fit))
        catalogue.add(fit)
    return found


def strongest(catalogue: Catalogue, count: int = MOST_EVENTS) -> list[Fit]:
    return sorted(catalogue.fits, key=lambda fit: (not fit.shot, -fit.gain))[:count]


def followed(catalogue: Catalogue, scene: Scene, chosen: list[Fit], moves: Any, steps: int) -> Catalogue:
    """The catalogue in a new scene, where the `chosen` are fitted from their `moves`, each a move and a
    shift.
    """
    starts = {
        id(fit): folded(scene, fit, fit.unknowns + np.pad(move, (0, scene.form.size - len(move))))
        for fit, move in zip(chosen, moves)
    }
    moved = Catalogue(scene, catalogue.fits)
    for fit in sorted(chosen, key=lambda fit: -fit.gain):
        moved.remove(fit)
        moved.add(moved.fitted(starts[id(fit)], steps).fit)
    return moved


def relocated(catalogue: Catalogue, scene: Scene, chosen: list[Fit], positions: np.ndarray) -> Catalogue:
    """The events fitted afresh in a scene whose traveltimes are others. The `chosen` start from new
    places.
    """
    starts, moved = (
        {id(fit): position for fit, position in zip(chosen, positions)},
        Catalogue(scene, catalogue.fits),
    )
    for fit in sorted(catalogue.fits, key=lambda fit: -fit.gain):
        moved.remove(fit)
        start = matched(moved, starts.get(id(fit), fit.position), fit.time, 3.0)._replace(shot=fit.shot)
        moved.add(moved.fitted(start).fit)
    moved.settle([fit for fit in moved.fits if moved.neighbours(fit)], sweeps=2)
    return moved


def _sharp(catalogue: Catalogue, fit: Fit) -> Fitted | None:
    """A plain pulse to align the stations by, in the place of a free signature that has lost its phase."""
    if not catalogue.scene.form.pulses or fit.coherence > 0.5:
        return None
    catalogue.remove(fit)
    found = catalogue.examined(matched(catalogue, fit.position, fit.time, 3.0))
    catalogue.add(fit)
    return found


def _turn(catalogue: Catalogue, fits: list[Fit]) -> None:
    """Move events around a well to where its sensors, now oriented, point. Left as they are, they would turn
    the sensors back.
    """
    for fit in fits:
        own = catalogue.fitted(catalogue.remove(fit), 6).fit
        others = refitted_at(catalogue, own, catalogue.scene.medium.symmetric(own.position), 1)
        catalogue.add(max([own, *others], key=lambda one: one.gain))


def _cycle(
    catalogue: Catalogue,
    weak: list[Fit],
    settings: Settings,
    stations: bool,
    bounds: tuple[float, float] | None,
) -> Catalogue:
    scene, chosen = catalogue.scene, catalogue.without(weak)
    fitted = examined(catalogue, chosen)
    if stations:
        # From one well, events could all turn with the sensors. Only a shot says which way the first ones
        # point.
        free = scene.medium.in_line and scene.medium.blind(scene.calibration.polarity != 0)
        aligned = align(
            scene,
            [_sharp(catalogue, fit) or one for fit, one in zip(chosen, fitted)],
            [
                one
                for one in fitted
                if one.fit.shot or not scene.medium.in_line or (not free and one.fit.coherence > 0.5)
            ],
        )
        if (aligned.delays != scene.calibration.delays).any() or (
            aligned.polarity != scene.calibration.polarity
        ).any():
            oriented = np.count_nonzero(aligned.polarity) > np.count_nonzero(scene.calibration.polarity)
            scene = replace(scene, calibration=aligned)
            catalogue = followed(catalogue, scene, chosen, np.zeros((len(chosen), 1)), 0)
            if oriented and scene.medium.in_line:
                _turn(catalogue, catalogue.fits[len(weak) :])
            chosen = catalogue.fits[len(weak) :]
            fitted = examined(catalogue, chosen)
    evidence = [weigh(scene, found, settings.correlation_length) for found in fitted]
    calibration, changes = shared_step(
        scene, evidence, settings.velocity_uncertainty, stations, bounds is not None
    )
    medium: Any = scene.medium
    if bounds is not None:
        medium = medium.with_change(calibration.change, settings.correlation_length, bounds)
    site = site_terms(scene, fitted) if stations else calibration.site
    calibration = replace(
        calibration,
        site=site,
        places=np.array([fit.position for fit in chosen]),
        typical=with_typical_errors(catalogue).calibration.typical,
    )
    moves = [
        (one.following @ change + one.step)[: scene.form.ndim + 1] for one, change in zip(evidence, changes)
    ]
    return followed(catalogue, replace(scene, medium=medium, calibration=calibration), chosen, moves, 6)


def with_posterior(catalogue: Catalogue, start: Medium, settings: Settings, stations: bool) -> Catalogue:
    """The catalogue with the covariance of the shared unknowns, once a gridded model has been updated.

    The prior's spread grows with the delays that the update has made to the arrivals, since they show how
    wrong the `start` was.
    """
    scene, fits = with_typical_errors(catalogue), strongest(catalogue)
    evidence = [
        weigh(scene, found, settings.correlation_length, unseen_delays(scene, found.fit))
        for found in examined(catalogue, fits)
    ]
    places = np.array([fit.position for fit in fits])
    delayed = np.mean((scene.medium.traveltimes(places) - start.traveltimes(places)) ** 2)
    expected = np.mean([np.sum(one.kernel**2, axis=1) for one in evidence])
    spread = max(settings.velocity_uncertainty, GROWTH * float(np.sqrt(delayed / expected)))
    root, count = (
        shared_step(scene, evidence, spread, stations, False).calibration.root,
        len(evidence[0].kernel.T),
    )
    root = np.hstack([root, UNRESOLVED * spread * np.eye(len(root), count, count - len(root))])
    calibration = replace(scene.calibration, root=root, prior=np.array(spread))
    return Catalogue(replace(scene, calibration=calibration), catalogue.fits)


def calibrate(
    catalogue: Catalogue, settings: Settings, stations: bool, bounds: tuple[float, float] | None
) -> Catalogue:
    """Alternate the shared unknowns and the events until J settles. The velocity moves if it has `bounds`."""
    strong = strongest(catalogue)
    # The others stay as they are in the tiles, and are fitted once at the end.
    weak = catalogue.without(strong)
    for _ in range(MAX_CYCLES):
        before, total = catalogue.cost(), sum(fit.gain for fit in catalogue.fits)
        catalogue = _cycle(catalogue, weak, settings, stations, bounds)
        if before - catalogue.cost() < settings.tolerance / 4 * total:
            break
    catalogue.settle(weak, sweeps=1)
    return catalogue


def complete(catalogue: Catalogue) -> None:
    """Give strong events the medium's complete response in place of its direct waves, where that lowers J."""
    medium, refusals = catalogue.scene.medium, 0
    for fit in sorted(catalogue.fits, key=lambda fit: -fit.snr):
        stale = fit.anchor is None or np.linalg.norm(fit.anchor - fit.position) > medium.wavelength / 3
        wanted = fit.remainder is not None or fit.snr * (1 - fit.coherence) > WORTH_COMPLETING
        if refusals > 1 or fit.coherence < 0.5 or not wanted:
            continue
        if not stale:
            refusals += fit.remainder is None
            continue
        remainder = medium.remainder(fit.position)
        if remainder is None:
            return
        catalogue.remove(fit)
        plain, full = (
            catalogue.fitted(fit._replace(remainder=part, anchor=fit.position), 15).fit
            for part in (None, remainder)
        )
        catalogue.add(max(plain, full, key=lambda one: one.gain))
        refusals += plain.gain > full.gain
