"""The order in which moves are proposed. A proposal can save time or miss a minimum; the score decides."""

from collections.abc import Iterator

import numpy as np

from .._likelihood.catalogue import Catalogue
from .._likelihood.unknowns import Fit, among
from .._physics.protocol import Medium
from .leads import Lead, add_leads
from .minima import LEAST_MATCH, restart, same_minimum
from .moves import neighbours, prune, replace, settle, strongest_first
from .regrouping import exchange, merge, split, turn

# The complete response is tried for events whose misfit stands this far above the noise.
WORTH_COMPLETING = 200.0
# So many events show how coherent a record is.
MANY = 10


def _waveforms_match(catalogue: Catalogue) -> bool:
    """False once many events have shown that their waveforms cannot be predicted."""
    coherences = [fit.coherence for fit in catalogue.events]
    return len(coherences) < MANY or float(np.quantile(coherences, 0.75)) > LEAST_MATCH


def reconsider(catalogue: Catalogue, known: list[Fit]) -> None:
    """Refit, restart, merge, turn and drop the sources that are not among the `known` ones."""

    def changed() -> Iterator[Fit]:
        for fit in strongest_first(catalogue.without(known)):
            if among(fit, catalogue.fits) and not fit.shot:
                yield fit

    new = catalogue.without(known)
    settle(catalogue, new + neighbours(catalogue, new))
    # Neighbours that were only refitted are as good as known.
    known = [fit for fit in catalogue.fits if any(same_minimum(catalogue, fit, old) for old in known)]
    prune(catalogue, changed())
    settled = list(catalogue.fits)
    for change in (restart, merge, turn) if _waveforms_match(catalogue) else ():
        for fit in changed():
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
        for regroup in (split, exchange) if _waveforms_match(catalogue) else ():
            settled = list(catalogue.fits)
            for fit in strongest_first(catalogue.without(known)):
                if among(fit, catalogue.fits) and any(len(lead.places) for lead in leads):
                    regroup(catalogue, fit, leads)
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
