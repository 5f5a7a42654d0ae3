"""One event, fitted to what the others leave: damped quasi-Newton steps of J about a linearised physics."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .._signal.tiling import REDUNDANCY
from .._types.pytree import Array, real_type
from .forward import ForwardModel
from .information import information
from .objective import Evaluation, evaluate
from .unknowns import BEFORE, Excerpt, Fit, Waves

# The physics is linearised again once an event has moved by this share of the distance over which that holds.
STALE = 0.3
# A fit has converged when a step would lower J by less than the first, or than the second of its gain.
TOLERANCE, TOLERANCE_SHARE = 0.1, 1e-4
MOST_STEPS, LEAST_DAMPING = 30, 0.05


class Fitted(NamedTuple):
    """A fit, and J there: for each channel, and by the unknowns of its last linearisation."""

    fit: Fit
    evaluation: Evaluation
    waves: Waves
    excerpt: Excerpt


def _secant(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The curvature corrected by the change of the gradient over a step: BFGS, with Powell's damping."""
    pushed = curvature @ step
    expected, met = step @ pushed, step @ change
    if not expected > 0:
        return curvature
    if met < (least := expected / 5):
        change = pushed + (expected - least) / (expected - met) * (change - pushed)
    return curvature - np.outer(pushed, pushed) / expected + np.outer(change, change) / (step @ change)


def _newton(curvature: np.ndarray, gradient: np.ndarray, limits: np.ndarray, damping: float) -> np.ndarray:
    """The Newton step, damped until each unknown keeps within its limit. A limit of zero holds it still."""
    values, vectors = np.linalg.eigh(curvature * np.outer(limits, limits))
    along = vectors.T @ (gradient * limits)
    while np.abs(step := -vectors @ (along / (np.maximum(values, 0) + damping))).max() > 1:
        damping *= 2
    return step * limits


def moved_by(forward: ForwardModel, fit: Fit, values: np.ndarray) -> Fit:
    """The event with these unknowns, and with their move, shift and length taken in."""
    values = values.copy()
    parts, medium = forward.unknowns.split(values), forward.medium
    position = fit.position if fit.shot else medium.confined(fit.position + medium.wavelength * parts["move"])
    time = fit.time + forward.traces.tiling.interval * float(parts["shift"][0])
    length = float(np.linalg.norm(parts[forward.source.sized_by]))
    for name in "pulses", "tensor":
        parts[name] /= np.linalg.norm(parts[name]) or 1
    parts["move"][:], parts["shift"][:] = 0, 0
    return fit._replace(position=position, time=time, size=fit.size * length, unknowns=values)


class _Descent:
    """Steps of J in one linearisation of the physics."""

    def __init__(self, forward: ForwardModel, cut: Callable[[np.ndarray], Excerpt], fit: Fit) -> None:
        self.forward, self.fit, self.values, medium = forward, fit, fit.unknowns, forward.medium
        self.waves, self.first = forward.waves(fit)
        self.excerpt, self.damping = cut(self.first), LEAST_DAMPING
        self.reach = medium.reach(fit.position) / medium.wavelength
        self.room = (medium.bounds - fit.position) / medium.wavelength
        self.room[0, -1] = min((medium.ground(fit.position) - fit.position[-1]) / medium.wavelength, 0)
        self.on_device = forward.gate_on_device, *jax.device_put((self.waves, self.excerpt))
        self.found = self.evaluate(self.values)
        # The curvature costs as much as two steps, so it waits until one is asked for.
        self.information: Array = None
        self.learnt, self.informed = fit.learnt, self.values

    def evaluate(self, values: np.ndarray) -> Evaluation:
        return Evaluation(*map(np.asarray, evaluate(*self.on_device, values.astype(real_type()))[:-1]))

    def inform(self) -> None:
        """Work out the curvature afresh, and how much of the errors' prior the record removes."""
        found, unknowns = self.found, self.forward.unknowns
        self.information = information(
            self.forward.gate, self.waves, self.excerpt, self.values, found.mean, found.variance
        )
        own = self.information[:, : unknowns.own, : unknowns.own]
        data = own[:-1].sum(axis=0, dtype=float)
        self.curvature, self.informed = data + own[-1], self.values
        learnt = np.linalg.solve(self.curvature + 1e-6 * np.eye(len(data)), data)
        self.learnt = np.diag(learnt)[unknowns.errors]

    def step(self, limits: np.ndarray) -> bool:
        """Try one step, of at most `limits`. False if none is worth trying."""
        if self.information is None or np.abs(self.values - self.informed).max() > 1:
            self.inform()
        move, limits = self.forward.unknowns.slices["move"], limits.copy()
        gradient, here = self.found.gradient[: len(limits)].astype(float), self.values[move]
        free_to_move = np.where(gradient[move] > 0, here - self.room[0], self.room[1] - here) > 1e-9
        limits[move] *= self.reach * free_to_move
        step = _newton(self.curvature, gradient, limits, self.damping)
        step[move] = np.clip(here + step[move], *self.room) - here
        promised = abs(gradient @ step + step @ self.curvature @ step / 2)
        if promised < max(TOLERANCE, -TOLERANCE_SHARE * self.found.value[:-1].sum()):
            return False
        trial = self.values + np.pad(step, (0, len(self.values) - len(step)))
        tried = self.evaluate(trial)
        if np.isfinite(tried.gradient).all():
            self.curvature = _secant(self.curvature, step, tried.gradient[: len(step)] - gradient)
        if tried.value.sum(dtype=float) < self.found.value.sum(dtype=float):
            self.values, self.found, self.damping = trial, tried, max(self.damping / 5, LEAST_DAMPING)
        else:
            self.damping = 2 * max(self.damping, promised / np.sum((step / np.maximum(limits, 1e-9)) ** 2))
        return True

    @property
    def stale(self) -> bool:
        """Whether the event has left the place, time or mechanism that it was linearised about."""
        change = self.forward.unknowns.split(self.values - self.fit.unknowns)
        far = np.linalg.norm(change["move"]) > STALE * self.reach
        return bool(far or abs(change["shift"][0]) > 2 or np.linalg.norm(change["tensor"]) > 0.5)

    def _energies(self, noise: np.ndarray) -> tuple[float, float]:
        """The source's coherent energy, and all of it, over a variance of the tiles."""
        gate, found = self.forward.gate, self.found
        noise = self.forward.traces.cut(noise, self.first + BEFORE, gate.length)
        weights = self.excerpt.live[..., gate.tiles] / noise.astype(float) / REDUNDANCY
        coherent = np.sum(weights * np.abs(found.mean) ** 2)
        return float(coherent), float(coherent + np.sum(weights * found.variance[..., gate.tiles]))

    def result(self) -> Fitted:
        forward, found, traces = self.forward, self.found, self.forward.traces
        coherent, snr = self._energies(traces.noise)
        energy = snr if traces.least is traces.noise else self._energies(traces.least)[1]
        power = found.variance.sum(axis=1, dtype=float)
        power[:, forward.gate.tiles] += np.sum(np.abs(found.mean) ** 2, axis=1)
        fit = moved_by(forward, self.fit, self.values)._replace(
            first=self.first,
            arrivals=self.first + BEFORE + self.waves.arrivals,
            mean=found.mean,
            variance=found.variance,
            footprint=np.sqrt(power / (power.sum() or 1)).astype(real_type()),
            gain=-found.value.sum(dtype=float),
            learnt=0 * forward.gate.centre if self.learnt is None else self.learnt,
            snr=snr,
            coherence=coherent / (snr or 1),
            energy=energy,
        )
        return Fitted(fit, found._replace(curvature=self.information), self.waves, self.excerpt)


def examine(forward: ForwardModel, cut: Callable[[np.ndarray], Excerpt], fit: Fit) -> Fitted:
    """J about an event as it stands, with each channel's curvature."""
    descent = _Descent(forward, cut, fit)
    descent.inform()
    return descent.result()


def fit_event(
    forward: ForwardModel,
    cut: Callable[[np.ndarray], Excerpt],
    fit: Fit,
    steps: int = MOST_STEPS,
    *,
    moving: bool = True,
    plain: bool = False,
) -> Fit:
    """Lower J by at most `steps` steps. `cut` gives the record without the event, from given first tiles.

    A `plain` fit keeps to one short pulse and holds the errors, so that neither takes in other events.
    """
    unknowns = forward.unknowns
    limits = np.ones(unknowns.own)
    parts = unknowns.split(limits)
    parts["move"] *= moving and not fit.shot
    parts["tensor"] /= 2
    parts["pulses"].reshape(2, -1)[:] = forward.source.middle / 2 if plain else 0.5
    limits[unknowns.errors] *= not plain
    heading = np.zeros(unknowns.ndim)
    while True:
        descent = _Descent(forward, cut, fit)
        while steps > 0 and not descent.stale and descent.step(limits):
            steps -= 1
        if not descent.stale:
            return descent.result().fit
        fit = moved_by(forward, fit, descent.values)._replace(learnt=descent.learnt)
        move = descent.values[unknowns.slices["move"]]
        # An event that turns back is astride a kink of the physics, such as a layer's boundary.
        parts["move"] /= 2 if heading @ move < 0 else 1
        heading = move
