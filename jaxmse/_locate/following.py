"""The order in which moves are proposed. A proposal can save time or miss a minimum; the score decides."""

from collections.abc import Iterator

import numpy as np

from .._likelihood.catalogue import Catalogue
from .._likelihood.unknowns import Fit, among, apart_from
from .._physics.protocol import Medium
from .leads import Lead, add_leads
from .minima import LEAST_MATCH, RIVAL, restart, same_minimum
from .moves import neighbours, prune, replace, settle, strongest_first
from .regrouping import merge, split, turn

# The complete response is tried for events whose misfit stands this far above the noise.
WORTH_COMPLETING = 200.0
# So many events show how coherent a record is.
MANY = 10


def _is_doubtful(catalogue: Catalogue, fit: Fit) -> bool:
    """Whether a source may be in a wrong minimum, or be more than one, and another try could tell.

    Either leaves a short pulse less coherent than other events, unless the array has aliases. A free
    signature hides both.
    """
    coherences, medium = [other.coherence for other in catalogue.events], catalogue.forward.medium
    if len(coherences) < MANY:
        return True
    usual = float(np.median(coherences))
    can_hide = (
        not medium.moment
        or len(medium.symmetric(fit.position)) > 0
        or medium.upward is None
        or not medium.upward.any()
    )
    return usual > LEAST_MATCH and (can_hide or fit.coherence < RIVAL * usual)


def reconsider(catalogue: Catalogue, known: list[Fit]) -> None:
    """Refit, restart, merge, turn and drop the sources that are not among the `known` ones."""

    def changed() -> Iterator[Fit]:
        for fit in strongest_first(catalogue.without(known)):
            if among(fit, catalogue.fits) and not fit.shot:
                yield fit

    new = catalogue.without(known)
    settle(catalogue, new + neighbours(catalogue, new))
    # Neighbours that were only refitted are as good as known.
    gone = apart_from(known, catalogue.fits)
    known = known + [
        fit for fit in catalogue.without(known) if any(same_minimum(catalogue, fit, old) for old in gone)
    ]
    prune(catalogue, changed())
    settled = list(catalogue.fits)
    for change in restart, merge, turn:
        for fit in changed():
            if _is_doubtful(catalogue, fit):
                change(catalogue, fit)
    moved = catalogue.without(settled)
    settle(catalogue, neighbours(catalogue, moved))
    prune(catalogue, neighbours(catalogue, moved))


def follow(catalogue: Catalogue, leads: list[Lead]) -> None:
    """Add sources for the leads of one stretch of the record, and fit them together with their neighbours."""
    known = list(catalogue.fits)
    add_leads(catalogue, leads)
    if len(catalogue.fits) > len(known):
        reconsider(catalogue, known)
        settled, has_places = list(catalogue.fits), any(len(lead.places) for lead in leads)
        for fit in strongest_first(catalogue.without(known)):
            if has_places and among(fit, catalogue.fits) and _is_doubtful(catalogue, fit):
                split(catalogue, fit, leads)
        reconsider(catalogue, settled)


def _has_tried(medium: Medium, fit: Fit) -> bool:
    """Whether the complete response has been tried close enough to an event for the answer to hold."""
    reach = medium.reach(fit.position) if fit.remainder is None else medium.wavelength / 2
    return fit.anchor is not None and bool(np.linalg.norm(fit.anchor - fit.position) < reach)


def complete(catalogue: Catalogue) -> None:
    """Try the medium's complete response for the events whose misfit it could lower, while that helps."""
    medium, events = catalogue.forward.medium, strongest_first(catalogue.events)
    refusals = sum(_has_tried(medium, fit) and fit.remainder is None for fit in events)
    for fit in events:
        worth_it = fit.coherence >= 0.5 and fit.snr * (1 - fit.coherence) >= WORTH_COMPLETING
        if refusals > 1 or not worth_it or _has_tried(medium, fit):
            continue
        if (remainder := medium.remainder(fit.position)) is None:
            return
        if not replace(
            catalogue, [fit], [fit._replace(remainder=remainder, anchor=fit.position, curvature=None)]
        ):
            catalogue.add(catalogue.remove(fit)._replace(anchor=fit.position))
            refusals += 1
