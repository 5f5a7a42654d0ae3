"""A working set of sources, what they leave of the traces, and their score."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np

from .._signal.tiling import REDUNDANCY
from .._signal.traces import Traces
from .._solvers.threads import on_cores
from .._types.pytree import Array, complex_type, real_type
from .fitting import MOST_STEPS, Fitted, fit_event
from .forward import ForwardModel, Timing
from .objective import tile_cost
from .pairs import pair_cost
from .unknowns import BEFORE, Excerpt, Fit, apart_from

# Sources are listed as events from this probability up.
LISTED = 0.5


def _costs(residual: Array, variance: Array) -> Array:
    """Each tile's share of J, in the precision of the fits."""
    return tile_cost(np.abs(residual.astype(complex_type())) ** 2, variance.astype(real_type()), np)


def _from(tiles: np.ndarray, first: np.ndarray, count: int) -> np.ndarray:
    """`count` tiles from each channel's `first`, with zeros beyond their ends."""
    before, after = max(-first.min(), 0), max(first.max() + count - tiles.shape[-1], 0)
    return Traces.cut(np.pad(tiles, ((0, 0), (0, 0), (before, after))), first + before, count)


class Catalogue:
    """Sources, and the tiles' residual and variance, kept in step while sources are added and removed.

    `score` is J, plus each source's prior and price and each pair's, less J with no source.
    """

    def __init__(self, forward: ForwardModel, fits: Iterable[Fit] = ()) -> None:
        self.forward, self.score = forward, 0.0
        self.fits: list[Fit] = []
        # Double precision, so that a source that is taken out again leaves nothing behind.
        self.residual = forward.traces.values.astype(complex)
        self.variance = forward.traces.least.astype(float)
        for fit in fits:
            self.add(fit)

    def under(self, forward: ForwardModel) -> "Catalogue":
        """A copy with another forward model of the same traces. The sources' waves stay as they are."""
        other = copy.copy(self)
        other.forward, other.fits = forward, list(self.fits)
        other.residual, other.variance = self.residual.copy(), self.variance.copy()
        other.score += sum(forward.cost(fit) - self.forward.cost(fit) for fit in self.fits)
        return other

    def _excerpt(self, first: np.ndarray, count: int) -> Excerpt:
        traces = self.forward.traces
        arrays = self.residual, self.variance, traces.live[:, None]
        return Excerpt(*(traces.cut(values, first, count) for values in arrays))

    def _changed(self, fit: Fit, sign: int) -> tuple[Array, np.ndarray, Array]:
        """A source's stretch with it added or taken out, and the change of each channel's share of J."""
        residual, variance, live = self._excerpt(fit.first, fit.variance.shape[-1])
        before = _costs(residual, variance)
        residual[..., self.forward.gate.tiles] -= sign * fit.mean
        variance += sign * fit.variance
        change = (_costs(residual, variance) - before) * live
        return residual, variance, change.sum(axis=(1, 2), dtype=float)

    def _paste(self, first: np.ndarray, residual: Array, variance: np.ndarray) -> None:
        self.forward.traces.paste(self.residual, first, residual)
        self.forward.traces.paste(self.variance, first, variance)

    def _deposit(self, fit: Fit, sign: int) -> None:
        residual, variance, change = self._changed(fit, sign)
        self._paste(fit.first, residual, variance)
        costs = self.forward.cost(fit) + sum(pair_cost(fit, other, self.forward) for other in self.fits)
        self.score += float(change.sum()) + sign * costs

    def add(self, fit: Fit) -> Fit:
        self._deposit(fit, 1)
        self.fits.append(fit)
        return fit

    def remove(self, fit: Fit) -> Fit:
        self.fits = self.without([fit])
        self._deposit(fit, -1)
        return fit

    def restore(self, fits: list[Fit]) -> None:
        """Go back to an earlier list of sources."""
        for fit in self.without(fits):
            self.remove(fit)
        for fit in apart_from(fits, self.fits):
            self.add(fit)

    @contextmanager
    def lacking(self, fits: Sequence[Fit]) -> Iterator[None]:
        """Take some sources out for a look at what they explain, and then undo every change."""
        known = list(self.fits)
        self.restore(self.without(fits))
        yield
        self.restore(known)

    def without(self, fits: Sequence[Fit]) -> list[Fit]:
        return apart_from(self.fits, fits)

    @property
    def events(self) -> list[Fit]:
        """The sources that are listed."""
        return [fit for fit in self.fits if fit.probability >= LISTED]

    def gains(self, fit: Fit) -> Array:
        """How much each channel's share of J would rise without one of the sources."""
        return self._changed(fit, -1)[-1]

    def cut(self, first: np.ndarray, count: int | None = None, without: Fit | None = None) -> Excerpt:
        """A stretch of what is left, from each channel's tile in `first`, or of what would be `without` one
        of the sources.
        """
        count = count or self.forward.gate.stretch
        residual, variance, live = self._excerpt(first, count)
        if without is not None:
            residual += _from(without.mean, first - without.first - BEFORE, count)
            variance -= _from(without.variance, first - without.first, count)
        return Excerpt(
            residual.astype(complex_type()), variance.astype(real_type()), live.astype(real_type())
        )

    def cut_pulses(self, timing: Timing, more: int = 0) -> Excerpt:
        """What is left on each phase's pulse and `more` tiles after it, with the phase as a first axis."""
        count = self.forward.pulse_gate.pulse_length + more
        parts = [self.cut(timing.first + BEFORE + start, count) for start in timing.starts]
        return Excerpt(*map(np.array, zip(*parts)))

    def fitted(self, fit: Fit, steps: int = MOST_STEPS, *, moving: bool = True, plain: bool = False) -> Fit:
        """A source that is not among these, fitted to what they leave."""
        return fit_event(self.forward, self.cut, fit, steps, moving=moving, plain=plain).fit

    def refit(self, fits: Sequence[Fit], starts: Sequence[Fit], steps: int, **fitting: bool) -> list[Fitted]:
        """Fit some of the sources again from their `starts`, whatever that does to the score."""

        def refitted(row: int) -> Fitted:
            return fit_event(
                self.forward, partial(self.cut, without=fits[row]), starts[row], steps, **fitting
            )

        found = {}
        for rows in self.forward.batches([fit.time for fit in fits]):
            for row, found[row] in zip(rows, on_cores(refitted, rows)):
                self.remove(fits[row])
                self.add(found[row].fit)
        return [found[row] for row in range(len(fits))]

    def examined(self, fit: Fit) -> Fitted:
        """J about one of the sources, as it stands."""
        return fit_event(self.forward, partial(self.cut, without=fit), fit, 0, inform=True)

    def misfit(self) -> float:
        """The share of the traces' energy that the coherent waves leave."""
        traces = self.forward.traces
        return float(np.sum(np.abs(self.residual) ** 2 * traces.live[:, None])) / (traces.energy or 1)

    def mask(self) -> np.ndarray:
        """One around the sources' arrivals, falling to zero away from them, as (channel, 1, time)."""
        traces, length = self.forward.traces, self.forward.gate.length
        mask = np.zeros(traces.live[:, None].shape, np.float32)
        edge = np.minimum(np.arange(length) + 0.5, length - 0.5 - np.arange(length))
        for fit in self.fits:
            held = traces.cut(mask, fit.first + BEFORE, length)
            traces.paste(mask, fit.first + BEFORE, np.maximum(held, np.minimum(edge / (2 * REDUNDANCY), 1)))
        return mask * traces.live[:, None]

    def spectra(self) -> Array:
        """The data's spectra around the sources, without the stations' delays."""
        traces = self.forward.traces
        spectra = traces.fold(traces.values - (1 - self.mask()) * self.residual)
        return spectra * traces.tiling.delays(-self.forward.delays[0]).T
