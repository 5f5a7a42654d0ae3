"""A working set of events, and the joint fit of them to the traces."""

from collections.abc import Iterable, Sequence

import numpy as np

from .._signal.tiling import REDUNDANCY
from .._types.pytree import real_type
from .fit import Fitted, fit_event
from .objective import BEFORE, Excerpt, tile_cost
from .price import priced
from .scene import Fit, Scene, among

MAX_SWEEPS = 6
# Events are refitted while a neighbour's refit still lowers J by the first plus the second of its gain.
SETTLED, SETTLED_SHARE = 1.5, 5e-3
# The floor is this share of the loudest power that is left.
MASKING, DISTRUST = 0.1, 0.1


class Catalogue:
    """Events and what they leave of the traces, kept in step while events are added, refitted and dropped.

    `floor` is a further variance of every tile. It stands for events that are yet to be fitted, which the
    errors of the others have taken in. While it is set, those errors count only by the share `DISTRUST`,
    and events are fitted with none, which is plain least squares.
    """

    def __init__(self, scene: Scene, fits: Iterable[Fit] = ()) -> None:
        self.scene, self.floor = scene, 0.0
        self.fits: list[Fit] = []
        self.residual, self.variance = scene.traces.values.copy(), scene.traces.least.astype(float)
        for fit in fits:
            self.add(fit)

    def _deposit(self, fit: Fit, sign: int) -> None:
        if fit.mean is not None:
            places = self.scene.traces.places
            self.residual[places(fit.first + BEFORE, fit.mean.shape[-1])] -= sign * fit.mean
            self.variance[places(fit.first, fit.variance.shape[-1])] += sign * fit.variance

    def add(self, fit: Fit) -> Fit:
        self._deposit(fit, 1)
        self.fits.append(fit)
        return fit

    def remove(self, fit: Fit) -> Fit:
        self.fits = [other for other in self.fits if other is not fit]
        self._deposit(fit, -1)
        return fit

    def holds(self, fit: Fit) -> bool:
        return among(fit, self.fits)

    def without(self, fits: Sequence[Fit]) -> list[Fit]:
        return [fit for fit in self.fits if not among(fit, fits)]

    def restore(self, fits: list[Fit]) -> None:
        """Go back to an earlier list of events."""
        for fit in self.without(fits):
            self.remove(fit)
        for fit in [fit for fit in fits if not self.holds(fit)]:
            self.add(fit)

    def _weighed(self, variance: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return self.floor + noise + DISTRUST * (variance - noise) if self.floor else variance

    def cut(self, first: np.ndarray, count: int | None = None) -> Excerpt:
        """A stretch of what is left, from each channel's tile in `first`."""
        traces, real = self.scene.traces, real_type()
        places = traces.places(first, count or self.scene.frame.stretch)
        live = traces.live[places[0], places[2]].astype(real)
        variance = (
            self._weighed(self.variance[places], traces.least[places])
            if self.floor
            else self.variance[places]
        )
        return Excerpt(self.residual[places], variance.astype(real), live)

    def mask_between(self, begin: float, end: float) -> None:
        """Set the floor for events with origin times in a stretch, from what is loudest there."""
        traces = self.scene.traces
        tiles = slice(*traces.index([begin, end + self.scene.medium.traveltime]).clip(0))
        power = np.abs(self.residual[..., tiles]) ** 2 * traces.live[:, None, tiles]
        self.floor = MASKING * float(np.median(power.mean(axis=1).max(axis=1)))

    def misfit(self) -> float:
        """The share of the traces' energy that the events' coherent waves leave."""
        traces = self.scene.traces
        return float(np.sum(np.abs(self.residual) ** 2 * traces.live[:, None], dtype=float)) / (
            traces.energy or 1
        )

    def cost(self, around: Fit | None = None) -> float:
        """J, over the whole record or over all that a change near one event can touch."""
        traces, reach = self.scene.traces, 3 * self.scene.frame.stretch
        tiles = (
            slice(None)
            if around is None
            else slice(max(around.first.min() - reach, 0), around.first.max() + reach)
        )
        costs = tile_cost(
            self.residual[..., tiles], self._weighed(self.variance[..., tiles], traces.least[..., tiles]), np
        )
        return float(np.sum(costs * traces.live[:, None, tiles])) + sum(
            fit.prior + fit.chance for fit in self.fits
        )

    def fitted(
        self, fit: Fit, steps: int = 30, *, moving: bool = True, stiff: bool = False, hope: float = -np.inf
    ) -> Fitted:
        """An event that is not among these, fitted to what they leave, and priced."""
        fit = self.scene.as_rough(fit, self.floor > 0)
        return self._priced(
            fit_event(self.scene, self.cut, fit, steps, moving=moving, stiff=stiff, hope=hope)
        )

    def examined(self, fit: Fit) -> Fitted:
        """J about an event that is not among these, as it stands, with the curvature of every channel."""
        return self._priced(
            fit_event(self.scene, self.cut, self.scene.as_rough(fit, self.floor > 0), 0, whole=True)
        )

    def _priced(self, found: Fitted) -> Fitted:
        places = self.scene.traces.places(found.fit.first + BEFORE, self.scene.traces.tiling.gate)
        errors = np.maximum(self.variance[places] - self.scene.traces.least[places], 0)
        return found._replace(fit=priced(self.scene, found, self.fits, errors))

    def refit(self, fit: Fit, steps: int = 30, *, moving: bool = True, stiff: bool = False) -> Fit:
        return self.add(self.fitted(self.remove(fit), steps, moving=moving, stiff=stiff).fit)

    def overlap(self, fit: Fit, other: Fit) -> float:
        """How far two events lie on the same tiles, from 0 to 1."""
        if abs(np.mean(fit.first - other.first)) > self.scene.frame.stretch:
            return 0.0
        mine, theirs = (_footprint(one) for one in (fit, other))
        steps = np.arange(mine.shape[1]) + (fit.first - other.first)[:, None]
        inside = (steps >= 0) & (steps < mine.shape[1])
        return float(np.sum(mine * inside * np.take_along_axis(theirs, steps * inside, 1)))

    def neighbours(self, fit: Fit, least: float = 0.1) -> list[Fit]:
        return [other for other in self.fits if other is not fit and self.overlap(fit, other) > least]

    def settle(
        self,
        fits: Iterable[Fit] | None = None,
        *,
        moving: bool = True,
        sweeps: int = MAX_SWEEPS,
        steps: int = 12,
        stiff: bool = False,
        alone: bool = False,
    ) -> None:
        """Refit some events, the strongest first, and then the neighbours of any that changed.

        If they are to settle `alone`, all other events stay as they are.
        """
        waiting = list(self.fits if fits is None else fits)
        held = self.without(waiting) if alone else []
        for _ in range(sweeps):
            changed = []
            for old in sorted(waiting, key=lambda fit: -fit.snr):
                before = self._present_gain(old)
                new = self.refit(old, steps, moving=moving, stiff=stiff)
                if abs(new.gain - before) > SETTLED + SETTLED_SHARE * abs(new.gain):
                    changed.append(new)
            waiting = [
                fit
                for fit in self.without(held)
                if any(fit is not new and self.overlap(fit, new) > 0.1 for new in changed)
            ]

    def _present_gain(self, fit: Fit) -> float:
        """What an event, as it stands, takes from J."""
        if fit.mean is None or fit.rough != (self.floor > 0):
            return 0.0
        residual, variance, live = self.cut(fit.first)
        without = residual.copy()
        without[..., BEFORE : BEFORE + fit.mean.shape[-1]] += fit.mean
        least = self.scene.traces.least[self.scene.traces.places(fit.first, live.shape[-1])]
        bare = np.maximum(variance - fit.variance[..., : live.shape[-1]], least)
        return (
            float(
                np.sum(live * (tile_cost(without, bare, np) - tile_cost(residual, variance, np)), dtype=float)
            )
            - fit.prior
        )

    def mask(self) -> np.ndarray:
        """One around the events' arrivals, falling to zero away from them, as (channel, 1, time)."""
        traces = self.scene.traces
        mask, gate = np.zeros(traces.values.shape, np.float32), traces.tiling.gate
        edge = np.minimum(np.arange(gate) + 0.5, gate - 0.5 - np.arange(gate))
        for fit in self.fits:
            places = traces.places(fit.first + BEFORE, gate)
            mask[places] = np.maximum(mask[places], np.minimum(edge / (2 * REDUNDANCY), 1))
        return mask[:, :1] * traces.live[:, None]

    def spectra(self) -> np.ndarray:
        """The data's spectra from the times around the events. The rest of the record would add noise."""
        traces = self.scene.traces
        return traces.fold(traces.values - (1 - self.mask()) * self.residual)


def _footprint(fit: Fit) -> np.ndarray:
    """The root of an event's share of its energy at each channel and time."""
    power = fit.variance.sum(axis=1, dtype=float)
    power[:, BEFORE : BEFORE + fit.mean.shape[-1]] += (np.abs(fit.mean) ** 2).sum(axis=1)
    return np.sqrt(power / (power.sum() or 1))
