"""The probability that a source is an event of its own, against two other readings: noise and an echo.

The score keeps whatever explains the traces, since what it left would disturb the rest. This decides what
is listed. docs/method.md has the formulas.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, fdtr

from .._detect.cells import lattice
from .._likelihood.catalogue import Catalogue
from .._likelihood.echoes import contrast, echo_ratio
from .._likelihood.onsets import OnsetModel
from .._likelihood.rivals import from_elsewhere, later_phase_odds
from .._likelihood.timing import FREEDOM, SURE, Located, claim, strays_beside
from .._likelihood.unknowns import Fit
from .._physics.protocol import Medium

# So many sites must see an event before their gains can reach what noise gains in that time.
WITNESSES = 2.5
# The count of events falls as this power of their energy in the band: Gutenberg and Richter's law with b = 1.
SIZE_EXPONENT = 1 / 3
# This share of events is expected beside sure ones.
CLUSTERED = 0.8
# A row is in the wrong place if it is off by this share of its median distance from the sensors, or of
# the array's radius if that is more.
MISPLACED = 0.25


def _shared_gain(catalogue: Catalogue, fit: Fit, echo: float) -> float:
    """What a source takes from the score, with no site counting, for or against, more than a fault could.

    The share that an `echo` accounts for is left out.
    """
    forward, gains = catalogue.forward, catalogue.gains(fit)
    gains *= max(1 - echo - (forward.cost(fit) - forward.price) / max(gains.sum(), 1), 0)
    most, total = forward.chance_gain(forward.medium.quiet) / WITNESSES, 0.0
    while np.abs(by_site := forward.sites @ gains).max() > most:
        site = np.abs(by_site).argmax()
        total += np.sign(by_site[site]) * most
        gains *= 1 - forward.sites[site]
    return total + float(gains.sum())


def _size_exponent(ratios: np.ndarray) -> float:
    """Aki's estimate, from the sure events' energies over the least. SIZE_EXPONENT counts as one event."""
    return float((1 + len(ratios)) / (1 / SIZE_EXPONENT + np.log(ratios).sum()))


def _rate(catalogue: Catalogue, fit: Fit, sure: list[Fit], exponent: float) -> float:
    """Events a second, if the whole box were as active as the `sure` ones show a source's place to be.

    Noise's peaks all lie within about one of their least gain. Only the events that do so too are counted.
    """
    forward, medium = catalogue.forward, catalogue.forward.medium
    offsets = np.reshape([other.position for other in sure if other is not fit], (-1, len(fit.position)))
    width = medium.reach(fit.position)
    near = np.exp(-np.sum(((offsets - fit.position) / width) ** 2, axis=1) / 2).sum()
    cells = np.prod(1 + np.ptp(medium.bounds, axis=0) / (np.sqrt(2 * np.pi) * width))
    share = exponent / forward.price
    return float(1 / medium.quiet + share * near * cells / np.ptp(forward.traces.times))


def judged(catalogue: Catalogue) -> list[Fit]:
    """The catalogue's sources, each with its probability."""
    forward, fits = catalogue.forward, catalogue.fits
    echoes = np.array([echo_ratio(catalogue, fit, contrast(catalogue, fit)) for fit in fits])
    gains = np.array([_shared_gain(catalogue, fit, echo) for fit, echo in zip(fits, echoes)])
    by_chance = forward.chance_gain(forward.medium.quiet)
    no_echo, passed = 1 / (1 + echoes**2), gains > by_chance
    sure = [fit for fit, passes in zip(fits, passed) if passes]
    exponent = _size_exponent(np.array([max(fit.snr / by_chance, 1) for fit in sure]))
    rates = [_rate(catalogue, fit, sure, exponent) for fit in fits]
    no_noise = expit((gains - [forward.chance_gain(1 / rate) for rate in rates]) / 2)
    return [
        fit._replace(probability=1.0 if fit.shot else float(probability))
        for fit, probability in zip(fits, no_noise * no_echo)
    ]


def against_echoes(catalogue: Catalogue, fit: Fit) -> Fit:
    """A source whose probability has been weighed against noise, now weighed against an echo too."""
    echo = echo_ratio(catalogue, fit, contrast(catalogue, fit))
    return fit._replace(probability=fit.probability / (1 + echo**2))


def if_confirmed(catalogue: Catalogue, fit: Fit) -> Fit:
    """A source of the onsets. If only company makes it likely, its energy must also pay J's price."""
    forward = catalogue.forward
    is_chance = fit.located.log_odds(forward.medium) < 0 and fit.gain < forward.price
    return fit._replace(probability=0.0) if is_chance else fit


def odds_in_company(model: OnsetModel, sources: Sequence[Located]) -> np.ndarray:
    """The log-odds of the onsets' sources, now that the surest show how often events come, and where."""
    medium, odds = model.medium, []
    volume = np.prod(medium.extent)
    is_sure = np.array([found.log_odds(medium) > SURE for found in sources])
    positions = np.reshape([found.position for found in sources], (-1, medium.bounds.shape[1]))
    for row, found in enumerate(sources):
        offsets = positions[is_sure & (np.arange(len(sources)) != row)] - found.position
        spread = np.linalg.inv(found.information(medium))[:-1, :-1]
        spread = 2 * spread + medium.reach(found.position) ** 2 * np.eye(len(spread))
        distances = np.sum(offsets @ np.linalg.inv(spread) * offsets, axis=1)
        near = np.exp(-distances / 2).sum() / np.sqrt(np.linalg.det(2 * np.pi * spread))
        rate = (CLUSTERED * near + (1 - CLUSTERED) * len(offsets) / volume) / model.seconds.max()
        odds.append(found.log_odds(medium, rate))
    return np.array(odds)


def odds_against_rivals(
    model: OnsetModel, sources: Sequence[Located], placed: Sequence[Located]
) -> np.ndarray:
    """The log-odds of sources against strays, a wave from elsewhere, and a surer event's later phase.

    `placed` are the onsets of the events that waveforms have placed.
    """
    everyone = [*sources, *placed]
    odds, strays = odds_in_company(model, everyone)[: len(sources)], strays_beside(model, everyone)
    sure = [found for found in sources if found.log_odds(model.medium) > SURE]
    for row in np.flatnonzero(odds > 0).tolist():
        found, free = sources[row], strays.copy()
        claim(free, found, taken=False)
        surer = [other for other in sure if other.gain > found.gain]
        elsewhere = from_elsewhere(model, found, free)
        rivals = [0, later_phase_odds(model, found, [*surer, *placed], free)]
        odds[row] -= np.logaddexp.reduce(rivals if elsewhere is None else [*rivals, elsewhere.log_odds])
    return odds


def _chance_within(radius: float, covariance: np.ndarray) -> float:
    """That an error is shorter than a radius, if it is Student's t. The mean is over a ball of directions."""
    ndim = len(covariance)
    directions = lattice(-np.ones(ndim), np.ones(ndim), np.full(ndim, 8))
    squares = directions[np.linalg.norm(directions, axis=1) < 1] ** 2
    variances = squares @ np.linalg.eigvalsh(covariance).clip(1e-30) / squares.sum(axis=1)
    # Student's t has a variance above the square of its scale.
    variances *= (FREEDOM - 2) / FREEDOM
    return float(fdtr(ndim, FREEDOM, radius**2 / (ndim * variances)).mean())


def chance_of_place(medium: Medium, fit: Fit, covariance: np.ndarray, elsewhere: np.ndarray) -> float:
    """That an event is not misplaced. Each row of `elsewhere` is another minimum and its probability."""
    if fit.shot:
        return 1.0
    distances = np.linalg.norm(medium.receivers - fit.position, axis=1)
    array_radius = np.linalg.norm(medium.receivers - medium.receivers.mean(axis=0), axis=1).max()
    radius = MISPLACED * max(np.median(distances), array_radius)
    is_far = np.linalg.norm(elsewhere[:, :-1] - fit.position, axis=1) > radius
    # The region's sides and bottom hold back events from any distance beyond them.
    low, high = medium.on_edges(fit.position)
    is_held = low[:-1].any() or high.any()
    # The times of two stations fit a place's mirror image as well.
    has_mirror = fit.located is not None and (fit.located.picks >= 0).any(axis=0).sum() < 3
    return (
        _chance_within(radius, covariance) * (1 - elsewhere[is_far, -1].sum()) / (1 + (is_held or has_mirror))
    )
