"""What an event must take from J to exist."""

import numpy as np
from scipy.special import chdtri

from .._signal.tiling import REDUNDANCY
from .fit import Fitted
from .objective import BEFORE, tile_cost
from .scene import PULSE_REACH, Fit, Scene, among

# False events in an hour of Gaussian noise.
FALSE_ALARMS = 0.1
# The errors of an event are echoes, as coherent across the array as another event would be, so they count as
# one sample and not as many. Such a sample passes this many times its mean power once in 3000.
ECHO = 8.0
# The amplitude, over its event's, of a reflection that an inexact model lacks.
REFLECTION = 0.1
# Beds within a few wavelengths of an event can return this share of its energy. They dip by up to this
# slope, and ring for this many pulses.
BEDS, DIP, RINGING = 0.4, 0.15, 3.5
# An event that has not been fitted passes for the error of its neighbours, and so for their echo. If it
# explains this share of all that is on its arrivals, it is fitted together with them before it is judged.
DOMINANT = 0.2
# Errors that are not a reflection cannot explain this share of what an event does.
MOST = 0.6


def chance_price(scene: Scene, freedom: float) -> float:
    """The gain that noise reaches at the false-alarm rate, with so many degrees of freedom at each trial."""
    medium = scene.medium
    places = np.prod(2 * np.ptp(medium.bounds, axis=0) / medium.wavelength + 1)
    return float(chdtri(freedom, FALSE_ALARMS / (3600 * scene.traces.tiling.width * places))) / 2


def _contrast(power: np.ndarray, variance: np.ndarray, echoes: np.ndarray) -> float:
    """An event's power over that of the other events' errors, on the tiles that show it best."""
    weights = power / variance.astype(float) ** 2
    return float(np.sum(weights * power) / (np.sum(weights * (echoes + 1e-9 * power)) + 1e-300))


def _explained(mean: np.ndarray, residual: np.ndarray, arrivals: np.ndarray) -> float:
    """The share of what is left around some arrivals, on all channels, that a mean explains."""
    near = (np.abs(np.arange(mean.shape[-1]) - arrivals[..., None]) < 2.5).any(axis=0)[:, None]
    return 1 - float(
        np.sum(near * np.abs(residual - mean) ** 2, dtype=float)
        / (np.sum(near * np.abs(residual) ** 2, dtype=float) or 1)
    )


def _attainable(others: list[Fit]) -> float:
    """How much of its arrivals a true event explains, which in a poor model is far from all."""
    return max(max((other.explained for other in others if not other.rough), default=1.0), MOST)


def _reverberation(scene: Scene, fit: Fit, arrivals: np.ndarray, others: list[Fit]) -> np.ndarray:
    """The energy that other events could have put into one echo at this event's time, and that times their
    coherence.
    """
    others, medium = [other for other in others if other.first is not None], scene.medium
    interval = scene.traces.tiling.interval
    lags = interval * np.array([np.mean(fit.first - other.first) for other in others])
    if scene.form.phases == 1:
        after = 1 / (1 + (lags / medium.traveltime) ** 2) ** 2
    else:
        # This event's last phase may lie on anything that follows the other's first.
        lags += interval * np.mean(arrivals[-1] - arrivals[0]) * (lags < 0)
        after = np.exp(-((3 * lags / medium.period) ** 2))
    # Only what is folded back into a gate comes before its event.
    weights = np.where(lags > 0, after, np.exp(-((2 * lags / medium.span) ** 2)))
    return weights @ np.reshape([(other.hidden, other.hidden * other.coherence) for other in others], (-1, 2))


def _ringing(scene: Scene, fit: Fit, snr: float, others: list[Fit]) -> float:
    """The energy, over this event's, of the free signatures' tails that could lie on it.

    A signature that was given more than the usual room is expected to ring, and all within its reach is its
    own.
    """
    # A gate that is longer than the signature has tails all through it.
    total, reach = 0.0, max(2 * PULSE_REACH, scene.medium.period / scene.length - 0.5)
    for other in others if scene.form.pulses else ():
        lag = abs(other.time - fit.time) / scene.length
        if lag < reach and np.linalg.norm(other.position - fit.position) < scene.medium.wavelength / 2:
            total += (
                np.inf
                if scene.rings and lag < PULSE_REACH and other.snr > snr
                else REFLECTION**2 * other.snr / (snr + 1e-300)
            )
    return total


def _mirrored(scene: Scene, fit: Fit, arrivals: np.ndarray, snr: float, others: list[Fit]) -> float:
    """The energy, over this event's, that beds beside a stronger event could send from its place and time.

    Such a reflection seems to come from its event's mirror image: straight above or below it, at about its
    origin time or, once it has rung, a little later. The nearest beds only bend the radiation pattern, so
    that one event passes for two of any sizes.
    """
    most = 0.0
    for other in (other for other in others if other.snr > snr):
        offset = (fit.position - other.position) / scene.medium.wavelength
        lag = (fit.time - other.time) * scene.traces.tiling.width
        aside = np.linalg.norm(offset[:-1]) / (0.75 + DIP * abs(offset[-1]))
        image = BEDS * np.exp(-(aside**4) - (lag / (RINGING if lag > 0 else 1.5)) ** 4)
        # No echo arrives before its event.
        image *= np.exp(-((min(np.mean(arrivals - other.arrivals), 0) / 1.5) ** 2))
        most = max(most, other.snr * (image + np.exp(-((offset @ offset / 0.6) ** 2) - lag**4)))
    return most / (snr + 1e-300)


def _second_path(scene: Scene, fit: Fit, arrivals: np.ndarray, energy: float, others: list[Fit]) -> float:
    """The energy, over this event's, that a close neighbour could send by a second path.

    Where the model is worse than it is under most events, one event focuses at two places. The two then leave
    more of their arrivals unexplained than the rest do, and a true pair does not.
    """
    close = [
        other
        for other in others
        if np.linalg.norm(fit.position - other.position) < 3 * scene.medium.wavelength
        and abs(np.mean(arrivals - other.arrivals)) * scene.traces.tiling.interval < scene.length / 5
    ]
    rest = [other.explained for other in others if not (other.rough or among(other, close))]
    if len(rest) < 4 or not any(other.snr * other.coherence > energy for other in close):
        return 0.0
    both = 1 + sum(other.snr * other.coherence for other in close) / (energy + 1e-300)
    left = 1 / max(fit.explained, 0.01) - 1
    return 2 * both * max(left / (left + both) - 1 + float(np.quantile(rest, 0.75)), 0)


def _phase_gains(found: Fitted) -> np.ndarray:
    """What an event takes from J on the tiles of each phase and its coda."""
    fit, _, waves, (residual, variance, live) = found
    left, count = residual.copy(), residual.shape[-1]
    left[..., BEFORE : BEFORE + fit.mean.shape[-1]] -= fit.mean
    gains = (
        live * (tile_cost(residual, variance, np) - tile_cost(left, variance + fit.variance[..., :count], np))
    ).sum(axis=1)
    latest = (np.arange(count) - BEFORE > np.sort(waves.arrivals, axis=0)[1:, :, None] - 2.5).sum(axis=0)
    return np.bincount(latest.ravel(), gains.ravel())


def priced(scene: Scene, found: Fitted, others: list[Fit], errors: np.ndarray) -> Fit:
    """A fitted event with its price, signal-to-noise ratio and coherence. `errors` is the others' variance.

    The price is what noise can gain, what the event gains at its best site, since a disturbance there proves
    nothing, and the share of the rest that an echo of the other events could gain.
    """
    fit, evaluation, waves, excerpt = found
    form, traces = scene.form, scene.traces
    own, source = slice(form.own), slice(form.slices["tensor"].start, form.errors.start)
    data, prior = (
        evaluation.curvature[:-1].sum(axis=0, dtype=float)[own, own],
        evaluation.curvature[-1][own, own],
    )
    learnt = np.diag(np.linalg.solve(data + prior + 1e-6 * np.eye(form.own), data))
    site, chance = (
        max(-(scene.sites @ evaluation.value[:-1]).min(), 0),
        chance_price(scene, max(learnt[source].sum(), 1)),
    )

    gate = slice(BEFORE, BEFORE + traces.tiling.gate)
    live, noise = excerpt.live[..., gate], traces.noise[traces.places(fit.first + BEFORE, traces.tiling.gate)]
    coherent = live * np.abs(fit.mean).astype(float) ** 2
    power = coherent + live * fit.variance[..., gate]
    contrast = _contrast(power, excerpt.variance[..., gate], errors)
    explained = _explained(live * fit.mean, live * excerpt.residual[..., gate], waves.arrivals)
    reflections, sharp = _reverberation(scene, fit, waves.arrivals, others) / (
        (coherent if form.phases == 1 else power).sum() + 1e-300
    )
    coherence = float(np.sum(coherent / noise) / (np.sum(power / noise) or 1))
    snr = float(np.sum(power / noise)) / REDUNDANCY
    arrivals = fit.first + BEFORE + waves.arrivals
    ringing = _ringing(scene, fit, snr, others)
    doubt, hidden = ECHO / (contrast + 1e-300) + ringing, REFLECTION**2 * power.sum()
    if form.phases == 1:
        # A reflection then has the very shape of a weaker event. The poorer its fit, the likelier it is
        # one. Even an exact model hides a little, in the tails of its signatures.
        share = explained / _attainable(others)
        if share > MOST and not ringing:
            doubt = min(doubt, max(3 * reflections, 1 - share))
        doubt += reflections / (coherence + 1e-9) + max(-explained, 0)
        if not fit.rough:
            doubt += _second_path(scene, fit._replace(explained=explained), arrivals, snr * coherence, others)
        doubt = max(doubt, _mirrored(scene, fit, arrivals, snr, others))
        hidden = hidden if fit.rough else np.clip(fit.variance.sum(dtype=float), hidden / 10, hidden)
    elif reflections > 0.01 and fit.gain > 0:
        # A reflection or a conversion can pass for one phase, and not for two whose waveforms both match.
        gains = _phase_gains(found)
        single = min(gains.max() / fit.gain, 1) * (1 - coherence**4 * np.clip(2 * gains.min() / chance, 0, 1))
        doubt = 1 - (1 - min(doubt, 1)) * (1 - min(reflections, 1) * single)
        # Nor is it as coherent as the event that it came from.
        doubt += max(sharp - reflections * coherence, 0) / (coherence + 0.05)
    echo = max(fit.gain - site, 0) * min(doubt, 10)
    return fit._replace(
        price=0.0 if fit.shot else chance + site + echo,
        chance=chance,
        echo=echo,
        dominant=explained > DOMINANT and reflections + ringing < (1 / 3 if form.phases > 1 else 1),
        contrast=contrast,
        explained=explained,
        hidden=hidden,
        arrivals=arrivals,
        learnt=learnt[form.errors],
        snr=snr,
        coherence=coherence,
    )
