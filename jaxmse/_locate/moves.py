"""The one move of the search: some sources take the place of others, if the score falls."""

from collections.abc import Iterable, Sequence
from typing import Any

from .._likelihood.catalogue import Catalogue
from .._likelihood.pairs import overlap
from .._likelihood.unknowns import Fit, among

# Sources that share the first share of their tiles pull on one another. From the second on, they can take
# over one another's arrivals.
TOUCHING, ENTANGLED = 0.1, 0.5
# The most sweeps over a group of sources, and the steps of a short fit.
SWEEPS, STEPS = 4, 12


def falls(before: float, after: float) -> bool:
    """The test that every change must pass. A change within the rounding of the score is none."""
    return after < before - 1e-9 * abs(before) - 1e-6


def neighbours(catalogue: Catalogue, fits: Sequence[Fit], least: float = TOUCHING) -> list[Fit]:
    """The other sources that overlap any of some, which need not be in the catalogue."""
    others = catalogue.without(fits)
    return [other for other in others if any(overlap(fit, other) > least for fit in fits)]


def strongest_first(fits: Iterable[Fit]) -> list[Fit]:
    return sorted(fits, key=lambda fit: -fit.snr)


def _refit(catalogue: Catalogue, fits: Iterable[Fit], **fitting: Any) -> list[Fit]:
    return [catalogue.add(catalogue.fitted(catalogue.remove(fit), **fitting)) for fit in fits]


def _fit_together(catalogue: Catalogue, starts: Sequence[Fit], aim: float, **fitting: Any) -> list[Fit]:
    """Add sources. Several all go in, and are fitted plain, before any is free to take in another's waves.

    They are then fitted in turn until the score is below an `aim`, or falls too slowly to get there.
    """
    if len(starts) < 2:
        return [catalogue.add(catalogue.fitted(start, **fitting)) for start in starts]
    new = [catalogue.add(catalogue.fitted(start, 0)) for start in starts]
    for _ in range(2):
        new = _refit(catalogue, new, steps=STEPS // 2, plain=True)
    for left in reversed(range(2 * SWEEPS)):
        before, new = catalogue.score, _refit(catalogue, new, steps=STEPS)
        if not 0 < catalogue.score - aim < left * (before - catalogue.score):
            break
    return new


def replace(
    catalogue: Catalogue, old: Sequence[Fit], starts: Sequence[Fit], **fitting: Any
) -> list[Fit] | None:
    """Put sources fitted from `starts` in the place of `old` ones. Returns them, or None if nothing changed.

    With no old source this adds, and with no start it drops. It also refits, restarts, merges and splits.
    Where the count changes and that does not pay at once, the entangled sources are refitted first.
    """
    known, before = list(catalogue.fits), catalogue.score
    for fit in old:
        catalogue.remove(fit)
    new = _fit_together(catalogue, starts, before, **fitting)
    if len(old) != len(new) and all(fit.gain > 0 for fit in new) and not falls(before, catalogue.score):
        _refit(catalogue, strongest_first(neighbours(catalogue, [*old, *new], ENTANGLED)), steps=STEPS)
    if falls(before, catalogue.score):
        return new
    catalogue.restore(known)
    return None


def mattered(catalogue: Catalogue, before: float, fit: Fit) -> bool:
    """Whether the score's fall since `before`, by a change to one source, could move others."""
    return before - catalogue.score > 1 + abs(fit.gain) / STEPS**2


def settle(catalogue: Catalogue, fits: Iterable[Fit], sweeps: int = SWEEPS, **fitting: Any) -> None:
    """Refit some sources, the strongest first, and then any that changed much and their neighbours."""
    waiting = list(fits)
    for _ in range(sweeps):
        changed = []
        for fit in strongest_first(waiting):
            before = catalogue.score
            new = replace(catalogue, [fit], [fit], **fitting)
            changed += new if new and mattered(catalogue, before, new[0]) else []
        touched = changed + neighbours(catalogue, changed)
        waiting = [fit for fit in catalogue.fits if among(fit, touched)]


def prune(catalogue: Catalogue, fits: Iterable[Fit]) -> None:
    """Try to drop each of some sources, the weakest first."""
    for fit in reversed(strongest_first(fits)):
        if among(fit, catalogue.fits) and not fit.shot:
            replace(catalogue, [fit], [])
