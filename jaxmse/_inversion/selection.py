"""Which peaks are events: each must explain more than the noise and the other events can."""

from typing import NamedTuple

import numpy as np

from .fit import LEAD, LONG, SETTLED, SHORT, Fit, fit_event, reach_taper, scan, traveltimes
from .survey import Survey
from .traces import Traces

MAX_SWEEPS = 8
# An event needs this many receivers' worth of signal, so that a glitch on one channel is not one.
FEWEST_RECEIVERS = 3.0
# A new event may be masked by others not yet found, so it gets in on this share of the coherence required.
PROVISIONAL = 0.5
# What a model fails to explain of an event also trails and precedes it. These shares of its misfit and of
# its energy are held against any other event within about a traveltime.
CODA, LEAKAGE = 0.15, 0.01
# Coda that outlasts a gate folds back to its start. This share of the energy of all the events that share a
# gate is held against one.
FOLDING = 0.02
# In a poor model no event is very coherent. There an event needs only this share of the coherence of the
# best near it, but never less than `POOR_MODEL` times what is otherwise required.
RIVALRY, POOR_MODEL = 0.85, 0.4
# An event less coherent than the first figure is also tried this many wavelengths up and down, and moves if
# it explains this share more there.
DOUBTFUL, HOP, HOP_GAIN = 0.6, 2.0, 0.03
# Events may be twins up to this lag, in pulse widths, and this many degrees out of line. Each must then hold
# this share of their joint energy by itself.
TWIN_LAG, TWIN_ANGLE, TWIN_SHARE = 1.8, 50.0, 0.15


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


class Catalogue:
    """Events and what they leave of the traces, kept in step while events are added, refitted and dropped."""

    def __init__(self, survey: Survey, traces: Traces, fits: tuple[Fit, ...]) -> None:
        self.survey, self.traces = survey, traces
        self.fits: list[Fit] = []
        self.residual = traces.values.copy()
        for fit in fits:
            self.add(fit)

    def add(self, fit: Fit) -> None:
        self.residual[self.traces.places(fit.first)] -= fit.predict(self.traces)
        self.fits.append(fit)

    def pop(self, index: int) -> Fit:
        fit = self.fits.pop(index)
        self.residual[self.traces.places(fit.first)] += fit.predict(self.traces)
        return fit

    def misfit(self) -> float:
        """The share of the traces' energy that the events leave."""
        return float(np.sum(np.abs(self.residual) ** 2)) / (self.traces.energy or 1)

    def mask(self) -> np.ndarray:
        """One around the events' arrivals, falling to zero away from them."""
        traces, mask = self.traces, np.zeros(self.residual.shape)
        from_edge = np.minimum(traces.offsets, traces.period / traces.span - traces.offsets)
        focus = reach_taper(np.minimum(from_edge - 0.5, 0), LONG)
        for fit in self.fits:
            mask[traces.places(fit.first)] = np.maximum(mask[traces.places(fit.first)], focus)
        return mask * traces.live

    def gated_misfit(self) -> tuple[float, float]:
        """The energy left around the events: the part above the noise, and the noise."""
        mask = self.mask()
        noise = self.traces.noise(self.residual) * float(mask.sum())
        return float(np.sum(mask * np.abs(self.residual) ** 2)) - noise, noise

    def spectra(self) -> np.ndarray:
        """The data's spectra from the times around the events. The rest of the record would add noise."""
        return self.traces.fold(self.mask() * self.residual) + sum(
            fit.response * fit.signature[:, None] for fit in self.fits
        )

    def propose(self, position: np.ndarray, least_snr: float) -> tuple[float, Fit | None]:
        """The strongest pulse in the residual from a position and its power, unless noise could make it."""
        found = scan(self.survey, self.traces, self.residual, position)
        best = int(found.power.argmax())
        if found.snr[best] <= least_snr:
            return 0.0, None
        return float(found.power[best]), Fit(position, float(found.times[best]), found.tensors[best])

    def refit(self, fit: Fit, moves: int, reach: float = LONG) -> Fit:
        return fit_event(self.survey, self.traces, self.residual, fit, moves, reach)

    def unexplained(self, fit: Fit, noise: float) -> float:
        """Residual energy above the noise around an event's arrivals, over the whole array."""
        places = self.traces.places(fit.first)
        focus = reach_taper(self.traces.offsets - LEAD, LONG) * self.traces.live[places]
        return max(float(np.sum(focus * (np.abs(self.residual[places]) ** 2 - noise))), 0.0)

    def own_energy(self, fit: Fit) -> float:
        """The energy of an event that the others near it in time could not take over."""
        traces = self.traces
        spectra = fit.response * fit.signature[:, None]
        energies = (np.abs(spectra) ** 2).sum(axis=0)
        if energies.sum() ** 2 <= min(FEWEST_RECEIVERS, np.count_nonzero(traces.weights) / 3) * np.sum(
            energies**2
        ):
            return 0.0
        rivals = [
            other.response
            for other in self.fits
            if other is not fit and abs(other.time - fit.time) < 0.75 * LONG * traces.span
        ]
        if rivals:
            basis = np.linalg.qr(np.stack(rivals, axis=-1))[0]
            spectra = spectra - (basis @ (basis.conj().mT @ spectra[..., None]))[..., 0]
        return float(np.sum(np.abs(spectra) ** 2)) / (traces.interval * traces.period)

    def nearness(self, fit: Fit) -> np.ndarray:
        """For each event, one if its waves share the array with this one's, falling to zero if not."""
        lags = np.array([other.time - fit.time for other in self.fits]) / self.survey.setup.traveltime
        return reach_taper(lags, 2.5)

    def overlap(self, fit: Fit) -> np.ndarray:
        """For each event, the share of this one's energy that arrives within about a period of it."""
        shares = (np.abs(fit.response * fit.signature[:, None]) ** 2).sum(axis=0)
        lags = np.array([other.first - fit.first for other in self.fits]) / self.traces.gate
        return reach_taper(lags, 1.5) @ shares / (shares.sum() or 1)

    def coherence(self, index: int) -> float:
        """The share of the signal around an event that it alone explains."""
        fit, noise = self.fits[index], self.traces.noise(self.residual)
        misfits = np.array([self.unexplained(other, noise) for other in self.fits])
        energies = np.array([other.energy(self.traces) for other in self.fits])
        coda = max(
            np.delete((CODA * misfits + LEAKAGE * energies) * self.nearness(fit), index).max(initial=0),
            FOLDING * np.delete(energies * self.overlap(fit), index).sum(),
        )
        own = self.own_energy(fit)
        return own / (own + misfits[index] + coda) if own else 0.0

    def measure(self, index: int) -> Fit:
        """Store and return an event with its snr and coherence."""
        coherence, fit = self.coherence(index), self.fits[index]
        residual = self.residual.copy()
        residual[self.traces.places(fit.first)] += fit.predict(self.traces)
        found = scan(self.survey, self.traces, residual, fit.position)
        snr = float(found.snr[np.abs(found.times - fit.time) <= 2 * self.traces.interval].max(initial=0))
        self.fits[index] = fit._replace(snr=snr, coherence=coherence)
        return self.fits[index]

    def settle(self, reach: float = LONG, moves: int = 2) -> None:
        """Refit each event against the others in turn, until none moves: the joint least-squares fit."""
        for _ in range(MAX_SWEEPS):
            furthest, before = 0.0, np.linalg.norm(self.residual)
            for _ in range(len(self.fits)):
                old = self.pop(0)
                self.add(self.refit(old, moves, reach))
                furthest = max(furthest, float(np.linalg.norm(self.fits[-1].position - old.position)))
            if (
                furthest < 5 * SETTLED * self.survey.setup.wavelength
                and np.linalg.norm(self.residual) > 0.99 * before
            ):
                break

    def distinctness(self, fit: Fit) -> float:
        """How clearly an event is more than a neighbour's echo or other half. Under one, it is not.

        A reflector that the model lacks mirrors an event, and a wrong moveout splits one in two. Either
        twin has the event's origin time, and lies above or below it, or in line with the array.
        """
        setup = self.survey.setup
        towards = setup.local_receivers.mean(axis=0) - fit.position
        axes = np.array([towards / (np.linalg.norm(towards) or 1), np.eye(len(towards))[-1]])
        spectra, likeness = fit.response * fit.signature[:, None], 0.0
        for other in self.fits:
            offset = other.position - fit.position
            if other is fit or not offset.any():
                continue
            angle = np.degrees(np.arccos(min(np.abs(axes @ offset).max() / np.linalg.norm(offset), 1)))
            lag = (other.time - fit.time) * np.ptp(setup.band)
            weight = float(reach_taper(lag, TWIN_LAG) * reach_taper(angle, TWIN_ANGLE))
            if weight > 0:
                spectra, likeness = spectra + other.response * other.signature[:, None], max(likeness, weight)
        if not likeness:
            return np.inf
        together = float(np.sum(np.abs(spectra) ** 2)) / (self.traces.interval * self.traces.period)
        return self.own_energy(fit) / (TWIN_SHARE * likeness * together or 1)

    def hop(self, index: int) -> None:
        """Refit an event from a little higher and lower, and move it if either fits clearly better.

        Depth trades off against origin time, and a layer boundary can split that valley in two.
        """
        setup, fit = self.survey.setup, self.pop(index)
        arrival = fit.time + traveltimes(self.survey, fit.position).mean()
        best = fit, (1 + HOP_GAIN) * self.explained(self.refit(fit, 0, SHORT))
        for sign in -1, 1:
            position = fit.position.copy()
            position[-1] = np.clip(position[-1] + sign * HOP * setup.wavelength, *setup.bounds[:, -1])
            guess = Fit(position, arrival - traveltimes(self.survey, position).mean(), fit.tensor)
            trial = self.refit(guess, 3, SHORT)
            best = max(best, (trial, self.explained(trial)), key=lambda pair: pair[1])
        self.add(best[0])
        self.fits.insert(index, self.fits.pop())

    def explained(self, fit: Fit) -> float:
        """The energy that adding an event would take from the residual."""
        gated = self.residual[self.traces.places(fit.first)]
        return float(np.sum(np.abs(gated) ** 2 - np.abs(gated - fit.predict(self.traces)) ** 2))

    def margin(self, fit: Fit, criteria: Criteria) -> float:
        """How far a measured event exceeds what is required of it. Under one, it fails."""
        best = np.max([other.coherence for other in self.fits] * self.nearness(fit))
        required = np.clip(RIVALRY * best, POOR_MODEL * criteria.coherence, criteria.coherence)
        return min(fit.snr / criteria.snr, float(fit.coherence / required))

    def prune(self, criteria: Criteria) -> None:
        """Drop the events that fail, the worst first, since the rest may pass without them."""
        while self.fits:
            self.settle(SHORT)
            self.settle(LONG)
            fits = [self.measure(index) for index in range(len(self.fits))]
            margins = np.array([min(self.margin(fit, criteria), self.distinctness(fit)) for fit in fits])
            if margins.min() >= 1:
                return
            dropped: list[Fit] = []
            for index in np.argsort(margins)[: np.count_nonzero(margins < 1)]:
                # Two halves of one event both fail, so only one of those near in time goes in a round.
                near = SHORT * self.traces.span
                if all(abs(fits[index].time - other.time) > near for other in dropped):
                    dropped.append(self.pop([fit is fits[index] for fit in self.fits].index(True)))

    def accept(self, peaks: np.ndarray) -> None:
        """Take every peak for an event, where it stands, as the paper does."""
        for peak in peaks:
            guess = self.propose(peak, 0.0)[1]
            if guess is not None:
                self.add(self.refit(guess, 0, SHORT))
        self.settle(moves=0)
        for index in range(len(self.fits)):
            self.measure(index)

    def admit(self, peaks: np.ndarray, criteria: Criteria) -> None:
        """Try each peak, the best matched first, and keep the events that hold up once all are fitted."""
        known, least = len(self.fits), PROVISIONAL * criteria.snr
        queue = [(self.propose(peak, least)[0], peak) for peak in peaks]
        while queue:
            queue.sort(key=lambda entry: entry[0])
            peak = queue.pop()[1]
            power, guess = self.propose(peak, least)
            if guess is None:
                continue
            if queue and power < 0.9 * queue[-1][0]:
                queue.append((power, peak))
                continue
            self.add(self.refit(guess, 3, SHORT))
        # Events that overlap mask one another, so none is judged until all have been taken out.
        for index in range(len(self.fits) - 1, known - 1, -1):
            self.fits[index] = self.fits[index]._replace(coherence=self.coherence(index))
        for index in range(len(self.fits) - 1, known - 1, -1):
            fit = self.fits[index]._replace(snr=criteria.snr, coherence=self.coherence(index))
            if self.margin(fit, criteria) < PROVISIONAL:
                self.pop(index)
            elif fit.coherence < DOUBTFUL:
                self.hop(index)
        if len(self.fits) > known:
            self.prune(criteria)
