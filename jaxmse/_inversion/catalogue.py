"""A working set of events, and the joint fit of them to the traces."""

import numpy as np

from .fit import LONG, SETTLED, Fit, fit_event, reach_taper, scan
from .survey import Survey
from .traces import Traces

MAX_SWEEPS = 8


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
        return self.traces.fold(self.mask() * self.residual) + sum(fit.spectra for fit in self.fits)

    def propose(self, position: np.ndarray, least_snr: float) -> tuple[float, Fit | None]:
        """The strongest pulse in the residual from a position and its power, unless noise could make it."""
        found = scan(self.survey, self.traces, self.residual, position)
        best = int(found.power.argmax())
        if found.snr[best] <= least_snr:
            return 0.0, None
        return float(found.power[best]), Fit(position, float(found.times[best]), found.tensors[best])

    def refit(self, fit: Fit, moves: int, reach: float = LONG) -> Fit:
        return fit_event(self.survey, self.traces, self.residual, fit, moves, reach)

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

    def explained(self, fit: Fit) -> float:
        """The energy that adding an event would take from the residual."""
        gated = self.residual[self.traces.places(fit.first)]
        return float(np.sum(np.abs(gated) ** 2 - np.abs(gated - fit.predict(self.traces)) ** 2))
