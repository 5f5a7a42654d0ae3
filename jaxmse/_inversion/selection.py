"""Which peaks are events: each must explain more than the noise and the other events can."""

from typing import NamedTuple

import numpy as np

from .catalogue import Catalogue
from .evidence import coherence, distinctness, measure, nearness
from .fit import LONG, SHORT, Fit, traveltimes
from .survey import Survey
from .traces import Traces

# A new event may be masked by others not yet found, so it gets in on this share of the coherence required.
PROVISIONAL = 0.5
# In a poor model no event is very coherent. There an event needs only this share of the coherence of the
# best near it, but never less than `POOR_MODEL` times what is otherwise required.
RIVALRY, POOR_MODEL = 0.85, 0.4
# An event less coherent than the first figure is also tried this many wavelengths up and down, and moves if
# it explains this share more there.
DOUBTFUL, HOP, HOP_GAIN = 0.6, 2.0, 0.03


class Criteria(NamedTuple):
    """What an event must reach."""

    snr: float
    coherence: float


def default_snr(survey: Survey, traces: Traces) -> float:
    """The matched power that noise passes about once in 10,000 windows.

    In noise it is exponentially distributed, so the threshold is the logarithm of the number of places and
    times tried, and more for each further tensor term. A quarter is added since the noise level is estimated.
    """
    trials = survey.green.search.size * traces.live.any(axis=0).sum()
    return 1.25 * (np.log(max(trials, 1) / 1e-4) + 1.5 * (len(survey.setup.terms) - 1))


def hop(catalogue: Catalogue, index: int) -> None:
    """Refit an event from a little higher and lower, and move it if either fits clearly better.

    Depth trades off against origin time, and a layer boundary can split that valley in two.
    """
    setup, fit = catalogue.survey.setup, catalogue.pop(index)
    arrival = fit.time + traveltimes(catalogue.survey, fit.position).mean()
    best = fit, (1 + HOP_GAIN) * catalogue.explained(catalogue.refit(fit, 0, SHORT))
    for sign in -1, 1:
        position = fit.position.copy()
        position[-1] = np.clip(position[-1] + sign * HOP * setup.wavelength, *setup.bounds[:, -1])
        guess = Fit(position, arrival - traveltimes(catalogue.survey, position).mean(), fit.tensor)
        trial = catalogue.refit(guess, 3, SHORT)
        best = max(best, (trial, catalogue.explained(trial)), key=lambda pair: pair[1])
    catalogue.add(best[0])
    catalogue.fits.insert(index, catalogue.fits.pop())


def margin(catalogue: Catalogue, fit: Fit, criteria: Criteria) -> float:
    """How far a measured event exceeds what is required of it. Under one, it fails."""
    best = np.max([other.coherence for other in catalogue.fits] * nearness(catalogue, fit))
    required = np.clip(RIVALRY * best, POOR_MODEL * criteria.coherence, criteria.coherence)
    return min(fit.snr / criteria.snr, float(fit.coherence / required))


def prune(catalogue: Catalogue, criteria: Criteria) -> None:
    """Drop the events that fail, the worst first, since the rest may pass without them."""
    while catalogue.fits:
        catalogue.settle(SHORT)
        catalogue.settle(LONG)
        fits = measure(catalogue)
        margins = np.array(
            [min(margin(catalogue, fit, criteria), distinctness(catalogue, fit)) for fit in fits]
        )
        if margins.min() >= 1:
            return
        dropped: list[Fit] = []
        for index in np.argsort(margins)[: np.count_nonzero(margins < 1)]:
            # Two halves of one event both fail, so only one of those near in time goes in a round.
            near = SHORT * catalogue.traces.span
            if all(abs(fits[index].time - other.time) > near for other in dropped):
                dropped.append(catalogue.pop([fit is fits[index] for fit in catalogue.fits].index(True)))


def accept(catalogue: Catalogue, peaks: np.ndarray) -> None:
    """Take every peak for an event, where it stands, as the paper does."""
    for peak in peaks:
        guess = catalogue.propose(peak, 0.0)[1]
        if guess is not None:
            catalogue.add(catalogue.refit(guess, 0, SHORT))
    catalogue.settle(moves=0)
    measure(catalogue)


def admit(catalogue: Catalogue, peaks: np.ndarray, criteria: Criteria) -> None:
    """Try each peak, the best matched first, and keep the events that hold up once all are fitted."""
    known, least = len(catalogue.fits), PROVISIONAL * criteria.snr
    queue = [(catalogue.propose(peak, least)[0], peak) for peak in peaks]
    while queue:
        queue.sort(key=lambda entry: entry[0])
        peak = queue.pop()[1]
        power, guess = catalogue.propose(peak, least)
        if guess is None:
            continue
        if queue and power < 0.9 * queue[-1][0]:
            queue.append((power, peak))
            continue
        catalogue.add(catalogue.refit(guess, 3, SHORT))
    # Events that overlap mask one another, so none is judged until all have been taken out.
    for index in range(len(catalogue.fits) - 1, known - 1, -1):
        catalogue.fits[index] = catalogue.fits[index]._replace(coherence=coherence(catalogue, index))
    for index in range(len(catalogue.fits) - 1, known - 1, -1):
        fit = catalogue.fits[index]._replace(snr=criteria.snr, coherence=coherence(catalogue, index))
        if margin(catalogue, fit, criteria) < PROVISIONAL:
            catalogue.pop(index)
        elif fit.coherence < DOUBTFUL:
            hop(catalogue, index)
    if len(catalogue.fits) > known:
        prune(catalogue, criteria)
