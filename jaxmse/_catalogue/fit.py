"""One event, fitted to what the others leave: damped Fisher scoring of J about a linearised physics."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from .._types.pytree import real_type
from .objective import Evaluation, Excerpt, Waves, evaluate
from .scene import Fit, Scene

# The longest step in any unknown but the position, in the units of `Form`.
STRIDE = 1.0
# The physics is linearised again once an event has moved by this share of the distance over which that holds.
STALE = 0.15
# A fit has converged when a step would lower J by less than this.
TOLERANCE = 0.1


class Fitted(NamedTuple):
    """A fit, and J there: for each channel, and by the unknowns of its last linearisation."""

    fit: Fit
    evaluation: Evaluation
    waves: Waves
    excerpt: Excerpt


def _evaluate(scene: Scene, waves: Waves, excerpt: Excerpt, unknowns: np.ndarray) -> Evaluation:
    return Evaluation(*map(np.asarray, evaluate(scene.frame, waves, excerpt, unknowns.astype(real_type()))))


def _step(curvature: np.ndarray, gradient: np.ndarray, limits: np.ndarray, damping: float) -> np.ndarray:
    """The Newton step, damped until each unknown keeps within its limit. A limit of zero holds it still."""
    values, vectors = np.linalg.eigh(curvature * np.outer(limits, limits))
    along = vectors.T @ (gradient * limits)
    while np.abs(step := -vectors @ (along / (np.maximum(values, 0) + damping))).max() > 1:
        damping *= 2
    return step * limits


def folded(scene: Scene, fit: Fit, unknowns: np.ndarray) -> Fit:
    """The event with its move, its shift and the length of its tensor and signature taken in."""
    unknowns = unknowns.copy()
    parts = scene.form.split(unknowns)
    position = np.clip(fit.position + scene.medium.wavelength * parts["move"], *scene.medium.bounds)
    time = fit.time + scene.traces.tiling.interval * float(parts["shift"][0])
    length = float(np.linalg.norm(parts["pulses" if scene.form.pulses else "tensor"]))
    for name in "pulses", "tensor":
        parts[name] /= np.linalg.norm(parts[name]) or 1
    parts["move"][:], parts["shift"][:] = 0, 0
    position = fit.position if fit.shot else position
    return fit._replace(position=position, time=time, size=fit.size * length, unknowns=unknowns)


def fit_event(
    scene: Scene,
    cut: Callable[[np.ndarray], Excerpt],
    fit: Fit,
    steps: int,
    *,
    moving: bool = True,
    hope: float = -np.inf,
) -> Fitted:
    """Lower J by at most `steps` steps. `cut` gives the record without the event, from given first tiles.

    The fit is given up early once it cannot be expected to gain `hope`.
    """
    form, medium = scene.form, scene.medium
    own, move, trust, heading = slice(form.own), form.slices["move"], 1.0, np.zeros(form.ndim)
    while True:
        waves, first = scene.waves(fit)
        excerpt, unknowns, damping = cut(first), fit.unknowns, 0.05
        reach = medium.reach(fit.position) / medium.wavelength
        room = (medium.bounds - fit.position) / medium.wavelength
        held = jax.device_put((waves, excerpt))
        found, stale = _evaluate(scene, *held, unknowns), False
        while steps > 0 and not stale:
            gradient, curvature = (part.sum(axis=0, dtype=float) for part in found[1:3])
            limits = np.full(form.own, STRIDE)
            outward = np.where(gradient[move] > 0, unknowns[move] - room[0], room[1] - unknowns[move]) < 1e-9
            limits[move] = trust * reach * ~outward * (moving and not fit.shot)
            limits[move.stop + 1 : form.errors.start] /= 2
            step = _step(curvature[own, own], gradient[own], limits, damping)
            step[move] = np.clip(unknowns[move] + step[move], *room) - unknowns[move]
            promised = -gradient[own] @ step - step @ curvature[own, own] @ step / 2
            if abs(promised) < TOLERANCE or 10 * abs(promised) - found.value.sum() < hope:
                break
            trial = unknowns + np.pad(step, (0, form.size - form.own))
            tried, steps = _evaluate(scene, *held, trial), steps - 1
            if not tried.value.sum(dtype=float) < found.value.sum(dtype=float):
                damping = 4 * max(damping, abs(promised) / np.sum((step / np.maximum(limits, 1e-9)) ** 2))
                continue
            unknowns, found, damping = trial, tried, max(damping / 5, 0.05)
            source = slice(move.stop + 1, form.errors.start)
            stale = (
                np.linalg.norm(unknowns[move]) > STALE * reach
                or abs(unknowns[move.stop]) > 2
                or np.linalg.norm((unknowns - fit.unknowns)[source]) > 0.5
            )
        fit = folded(scene, fit, unknowns)
        if not stale:
            break
        # An event that turns back is astride a kink of the physics, such as a layer's boundary.
        trust, heading = trust / (2 if heading @ unknowns[move] < 0 else 1), unknowns[move]
    value = found.value.astype(float)
    fit = fit._replace(first=first, mean=found.mean, variance=found.variance, gain=-value.sum(), prior=value[-1])
    return Fitted(fit, found, waves, excerpt)
