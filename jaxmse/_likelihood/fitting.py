"""One event, fitted by J to what the others leave. The physics is linearised again when it has gone far."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._signal.tiling import REDUNDANCY
from .._solvers.compiling import small_jit
from .._solvers.descent import Course, Descent, Point, descend
from .._types.pytree import Array, real_type
from .coherent import mean_tiles
from .forward import ForwardModel
from .incoherent import variance_tiles
from .information import information
from .objective import Evaluation, Sample, evaluate
from .unknowns import BEFORE, Excerpt, Fit, Gate, Waves

# The physics is linearised again once an event has moved by this share of the distance over which that holds.
STALE = 0.3
MOST_STEPS = 30

Cut = Callable[[np.ndarray], Excerpt]


class Fitted(NamedTuple):
    """A fit, and J there: for each channel, and by the unknowns of its last linearisation."""

    fit: Fit
    evaluation: Evaluation
    waves: Waves
    excerpt: Excerpt


class _Waveforms:
    """J as an `Objective` of an event's own unknowns. Its linearisation holds for `reach` wavelengths."""

    def __init__(self, gate: Gate, waves: Waves, excerpt: Excerpt, start: Array, reach: Array) -> None:
        self.gate, self.start, self.reach = gate, start, reach
        self.waves, self.excerpt, self.sample = waves, excerpt, Sample.of(gate, waves, excerpt)

    def padded(self, values: Array) -> Array:
        return jnp.pad(values, (0, self.gate.unknowns.size - len(values)))

    def evaluate(self, values: Array) -> Point:
        found = evaluate(self.gate, self.waves, self.sample, self.padded(values))
        return Point(values, found.value.sum(), found.gradient[: len(values)], found)

    def inform(self, point: Point) -> tuple[Array, Array]:
        own, values = len(point.values), self.padded(point.values)
        by_channel = information(
            self.gate, self.waves, self.excerpt, self.sample, values, point.details.precision
        )
        return jnp.tensordot(jnp.ones(len(by_channel)), by_channel, 1)[:own, :own], by_channel

    def holds_at(self, values: Array) -> Array:
        change = self.gate.unknowns.split(values - self.start)
        is_near = jnp.linalg.norm(change["move"]) <= STALE * self.reach
        return is_near & (jnp.abs(change["shift"][0]) <= 2) & (jnp.linalg.norm(change["tensor"]) <= 0.5)


@small_jit
def _descended(
    gate: Gate, waves: Waves, excerpt: Excerpt, course: Course, reach: Array
) -> tuple[Descent, Array, Array, Array]:
    """The descent, whether the linearisation holds where it ended, and what the event adds to the tiles."""
    objective = _Waveforms(gate, waves, excerpt, course.start, reach)
    found = descend(objective, course)
    parts = gate.unknowns.split(objective.padded(found.best.values))
    holds = objective.holds_at(found.best.values)
    return found, holds, mean_tiles(gate, waves, parts), variance_tiles(gate, waves, parts)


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


def _course(forward: ForwardModel, fit: Fit, limits: np.ndarray, steps: int, reach: float) -> Course:
    medium, own, move = forward.medium, forward.unknowns.own, forward.unknowns.slices["move"]
    room, limits = np.outer([-1, 1], np.full(own, np.inf)), limits.copy()
    room[:, move] = (medium.bounds - fit.position) / medium.wavelength
    room[0, move.stop - 1] = min((medium.ground(fit.position) - fit.position[-1]) / medium.wavelength, 0)
    limits[move] *= reach
    curvature = np.full((own, own), np.nan) if fit.curvature is None else fit.curvature
    start, low, high, limits, curvature = (
        values.astype(real_type()) for values in (fit.unknowns[:own], *room, limits, curvature)
    )
    return Course(start, low, high, limits, np.array(steps, np.int32), curvature, np.array(False))


def _learnt(forward: ForwardModel, fit: Fit, by_channel: np.ndarray) -> Array:
    """How much of the prior on each of an event's errors the record removes."""
    own = forward.unknowns.own
    data = by_channel[:-1, :own, :own].sum(axis=0, dtype=float)
    if not data.any():
        return 0 * forward.gate.centre if fit.learnt is None else fit.learnt
    learnt = np.linalg.solve(data + by_channel[-1, :own, :own] + 1e-6 * np.eye(own), data)
    return np.diag(learnt)[forward.unknowns.errors]


def _with_waves(forward: ForwardModel, found: Fitted, first: np.ndarray) -> Fit:
    """A fit with where it lies among the tiles, and with its energies."""
    gate, traces, (fit, evaluation, waves, excerpt) = forward.gate, forward.traces, found
    coherent, incoherent = np.abs(fit.mean) ** 2, fit.variance[..., gate.tiles]

    def over(noise: np.ndarray) -> tuple[float, float]:
        weights = excerpt.live[..., gate.tiles] / traces.cut(noise, first + BEFORE, gate.length) / REDUNDANCY
        return float(np.vdot(weights, coherent)), float(np.vdot(weights, coherent + incoherent))

    coherent_energy, snr = over(traces.noise)
    # Rounding can leave a variance just below zero.
    power = np.maximum(fit.variance.sum(axis=1), 0)
    power[:, gate.tiles] += coherent.sum(axis=1)
    return fit._replace(
        first=first,
        arrivals=first + BEFORE + waves.arrivals,
        footprint=np.sqrt(power / (power.sum() or 1)),
        gain=-float(evaluation.value.sum(dtype=float)),
        snr=snr,
        coherence=coherent_energy / (snr or 1),
        energy=snr if traces.least is traces.noise else over(traces.least)[1],
    )


def _lowered(
    forward: ForwardModel, cut: Cut, fit: Fit, limits: np.ndarray, steps: int, inform: bool
) -> tuple[Fitted, int | None]:
    """Steps of J in one linearisation of the physics and, if they outran that, how many were taken."""
    waves, first = forward.waves(fit)
    excerpt, reach = cut(first), forward.medium.reach(fit.position) / forward.medium.wavelength
    course = _course(forward, fit, limits, steps, reach)._replace(inform=np.array(inform))
    gate = forward.on_device(forward.gate_of(fit))
    descent, holds, mean, variance = jax.tree.map(
        np.asarray, _descended(gate, waves, excerpt, course, real_type().type(reach))
    )
    values = np.pad(descent.best.values.astype(float), (0, forward.unknowns.size - len(limits)))
    fit = moved_by(forward, fit, values)._replace(
        learnt=_learnt(forward, fit, descent.information),
        curvature=descent.curvature if holds else None,
        mean=mean,
        variance=variance,
    )
    found = Fitted(fit, descent.best.details._replace(curvature=descent.information), waves, excerpt)
    return (
        (found._replace(fit=_with_waves(forward, found, first)), None)
        if holds
        else (found, int(descent.steps))
    )


def fit_event(
    forward: ForwardModel,
    cut: Cut,
    fit: Fit,
    steps: int = MOST_STEPS,
    *,
    moving: bool = True,
    plain: bool = False,
    inform: bool = False,
) -> Fitted:
    """Lower J by at most `steps` steps. `cut` gives the record without the event, from given first tiles.

    A `plain` fit keeps to one short pulse and holds the errors, so that neither takes in other events.
    With `inform`, the result has each channel's curvature.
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
        found, taken = _lowered(forward, cut, fit, limits, steps, inform)
        if taken is None:
            return found
        fit, move, steps = found.fit, found.fit.position - fit.position, steps - taken
        # An event that turns back is astride a kink of the physics, such as a layer's boundary.
        parts["move"] /= 2 if heading @ move < 0 else 1
        heading = move
