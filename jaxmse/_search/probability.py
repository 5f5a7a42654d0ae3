"""The probability that a source is an event of its own, against two other readings: noise and an echo.

The score keeps whatever explains the traces, since what it left would disturb the rest. This decides what
is listed. docs/method.md has the formulas.
"""

import numpy as np
from scipy.special import expit

from .._likelihood.catalogue import Catalogue
from .._likelihood.pairs import BY_ENVELOPE, PATCHY, apart
from .._likelihood.unknowns import Fit, among

# Until a record shows a higher rate, one event is expected in so many seconds.
QUIET = 3600.0
# So many sites must see an event before their gains can reach what noise gains in that time.
WITNESSES = 2.5
# A reflection whose arrivals are one pulse width from its event's has about this share of that event's
# energy, where the contrast is as usual. Reflections fade over a span, and over this share of one before it.
REFLECTION, USUAL_CONTRAST, PRECURSOR = 0.12, 20.0, 0.17
# Coherences far below this are alike.
FAINT = 0.1


def _wake_share(catalogue: Catalogue, fit: Fit) -> float:
    """The share of the variance under a source that is the late ringing of earlier events, and not noise."""
    forward = catalogue.forward
    if not forward.medium.rings:
        return 0.0
    variance = catalogue.cut(fit.first, without=fit).variance
    background = forward.traces.cut(forward.traces.noise, fit.first, forward.gate.stretch)
    wake = np.maximum(background - forward.steady_noise, 0) / np.maximum(variance, background)
    return float(np.sum(fit.footprint**2 * wake.mean(axis=1)))


def _shared_gain(catalogue: Catalogue, fit: Fit, echo: float) -> float:
    """What a source takes from the score, with no site counting, for or against, more than a fault could.

    The share that an `echo` accounts for is left out. The stations of a site share a wake, so what the source
    gains against that counts once among them.
    """
    forward, gains = catalogue.forward, catalogue.gains(fit)
    gains *= max(1 - echo - (forward.cost(fit) - forward.price) / max(gains.sum(), 1), 0)
    gains /= 1 + (forward.stations_in_a_site - 1) * _wake_share(catalogue, fit) ** 2
    most, total = forward.chance_gain(QUIET) / WITNESSES, 0.0
    while np.abs(by_site := forward.sites @ gains).max() > most:
        site = np.abs(by_site).argmax()
        total += np.sign(by_site[site]) * most
        gains *= 1 - forward.sites[site]
    return total + float(gains.sum())


def _rate(catalogue: Catalogue, fit: Fit, sure: list[Fit]) -> float:
    """Events a second, if the whole box were as active as the `sure` ones show a source's place to be."""
    forward, medium = catalogue.forward, catalogue.forward.medium
    offsets = np.reshape([other.position for other in sure if other is not fit], (-1, len(fit.position)))
    width = medium.reach(fit.position)
    near = np.exp(-np.sum(((offsets - fit.position) / width) ** 2, axis=1) / 2).sum()
    cells = np.prod(1 + np.ptp(medium.bounds, axis=0) / (np.sqrt(2 * np.pi) * width))
    return float(1 / QUIET + near * cells / np.ptp(forward.traces.times))


def contrast(catalogue: Catalogue, fit: Fit) -> float:
    """A source's power over the other sources' incoherent power, on the tiles that show it best."""
    traces, gate = catalogue.forward.traces, catalogue.forward.gate
    _, variance, live = catalogue.cut(fit.first)
    noise = traces.cut(traces.least, fit.first, gate.stretch)
    variance = np.maximum(variance - fit.variance * among(fit, catalogue.fits), noise, dtype=float)
    power = live[..., gate.tiles] * (np.abs(fit.mean) ** 2 + fit.variance[..., gate.tiles]).astype(float)
    weights = power / variance[..., gate.tiles] ** 2
    incoherent = (variance - noise)[..., gate.tiles] + 1e-6 * power
    return float(np.sum(weights * power) / (np.sum(weights * incoherent) or 1))


def _grazing(catalogue: Catalogue, fit: Fit, other: Fit) -> float:
    """How nearly a source goes off just as another's waves pass through its place, from 0 to 1.

    A scatterer does so. Its arrivals then touch those of the waves that lit it, and nowhere come before them.
    The waves that follow the first may light it too.
    """
    tiling = catalogue.forward.traces.tiling
    least_lag = np.min(fit.arrivals[0] - other.arrivals[0]) * tiling.interval * tiling.width
    return float(np.exp(-((max(least_lag * PRECURSOR, -least_lag) / BY_ENVELOPE) ** 2)))


def echo_ratio(catalogue: Catalogue, fit: Fit, contrast: float) -> float:
    """The energy that the stronger sources' reflections and coda could put in a source's place, over its own.

    An echo is less coherent than its event, and an event is about as coherent as its neighbours.
    """
    forward, reflected = catalogue.forward, 0.0
    stronger = [other for other in catalogue.fits if other.energy > fit.energy]
    for other in stronger:
        late = forward.traces.tiling.interval * np.mean(fit.arrivals - other.arrivals) / forward.medium.span
        fading = np.exp(-(max(late, -late / PRECURSOR) ** 2))
        nearness = max(fading / (apart(fit, other, forward) + 1e-6), _grazing(catalogue, fit, other))
        reflected += other.energy * REFLECTION * nearness
    contrast += 1e-6
    ratio = reflected / (fit.energy + 1e-30) * np.sqrt(USUAL_CONTRAST / contrast) + PATCHY / contrast
    usual = np.median([other.coherence for other in stronger or [fit]])
    return float(ratio * ((usual + FAINT) / (fit.coherence + FAINT)) ** 2)


def judged(catalogue: Catalogue) -> list[Fit]:
    """The catalogue's sources, each with its probability."""
    forward, fits = catalogue.forward, catalogue.fits
    echoes = np.array([echo_ratio(catalogue, fit, contrast(catalogue, fit)) for fit in fits])
    gains = np.array([_shared_gain(catalogue, fit, echo) for fit, echo in zip(fits, echoes)])
    no_echo, passed = 1 / (1 + echoes**2), gains > forward.chance_gain(QUIET)
    sure = [fit for fit, passes in zip(fits, passed) if passes]
    no_noise = expit((gains - [forward.chance_gain(1 / _rate(catalogue, fit, sure)) for fit in fits]) / 2)
    return [
        fit._replace(probability=1.0 if fit.shot else float(probability))
        for fit, probability in zip(fits, no_noise * no_echo)
    ]
