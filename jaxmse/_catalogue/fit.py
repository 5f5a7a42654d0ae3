"""One event, fitted to what the others leave: damped quasi-Newton steps of J about a linearised physics."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._types.pytree import real_type
from .information import information, thinned_information
from .objective import Evaluation, Excerpt, Waves, evaluate
from .scene import Fit, Scene

# The longest step in any unknown but the position, in the units of `Form`.
STRIDE = 1.0
# The physics is linearised again once an event has moved by this share of the distance over which that holds.
STALE = 0.3
# A fit has converged when a step would lower J by less than the first, or than the second of its gain.
TOLERANCE, SHARE = 0.1, 1e-4


class Fitted(NamedTuple):
    """A fit, and J there: for each channel, and by the unknowns of its last linearisation."""

    fit: Fit
    evaluation: Evaluation
    waves: Waves
    excerpt: Excerpt


def _evaluate(held: tuple[Any, ...], unknowns: np.ndarray) -> Evaluation:
    return Evaluation(*map(np.asarray, evaluate(*held, unknowns.astype(real_type()))[:-1]))


def _secant(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The curvature corrected by the change of the gradient over a step: BFGS, with Powell's damping."""
    pushed = curvature @ step
    expected, met = step @ pushed, step @ change
    if not expected > 0:
        return curvature
    if met < 0.2 * expected:
        change = pushed + 0.8 * expected / (expected - met) * (change - pushed)
    return curvature - np.outer(pushed, pushed) / expected + np.outer(change, change) / (step @ change)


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
    stiff: bool = False,
    hope: float = -np.inf,
    whole: bool = False,
) -> Fitted:
    """Lower J by at most `steps` steps. `cut` gives the record without the event, from given first tiles.

    The fit is given up early once it cannot be expected to gain `hope`. A rough one holds its errors, and a
    `stiff` one keeps a free signature to one pulse. The curvature has every channel only if it is `whole`.
    """
    form, medium = scene.form, scene.medium
    own, move, trust, heading = slice(form.own), form.slices["move"], 1.0, np.zeros(form.ndim)
    inform = information if whole else thinned_information
    while True:
        waves, first = scene.waves(fit)
        excerpt, unknowns, damping = cut(first), fit.unknowns, 0.05
        reach = medium.reach(fit.position) / medium.wavelength
        room = (medium.bounds - fit.position) / medium.wavelength
        held = jax.device_put((scene.frame, waves, excerpt))
        found, stale, informed = _evaluate(held, unknowns), False, unknowns
        latest = inform(scene.frame, waves, excerpt, unknowns, found.mean, found.variance)
        curvature = latest.sum(axis=0, dtype=float)[own, own]
        while steps > 0 and not stale:
            if np.abs(unknowns - informed).max() > STRIDE:
                latest = inform(scene.frame, waves, excerpt, unknowns, found.mean, found.variance)
                curvature, informed = latest.sum(axis=0, dtype=float)[own, own], unknowns
            gradient = found.gradient[own].astype(float)
            limits = np.full(form.own, STRIDE)
            outward = np.where(gradient[move] > 0, unknowns[move] - room[0], room[1] - unknowns[move]) < 1e-9
            limits[move] = trust * reach * ~outward * (moving and not fit.shot)
            limits[move.stop + 1 : form.errors.start] /= 2
            limits[form.errors] *= not fit.rough
            limits[form.slices["pulses"]].reshape(2, -1)[
                :, np.arange(form.pulses) != form.pulses // 2
            ] *= not stiff
            step = _step(curvature, gradient, limits, damping)
            step[move] = np.clip(unknowns[move] + step[move], *room) - unknowns[move]
            promised = -gradient @ step - step @ curvature @ step / 2
            gain = -found.value[:-1].sum()
            if abs(promised) < max(TOLERANCE, SHARE * gain) or gain + 10 * abs(promised) < hope:
                break
            trial = unknowns + np.pad(step, (0, form.size - form.own))
            tried, steps = _evaluate(held, trial), steps - 1
            if np.isfinite(tried.gradient).all():
                curvature = _secant(curvature, step, tried.gradient[own] - gradient)
            if not tried.value.sum(dtype=float) < found.value.sum(dtype=float):
                damping = 2 * max(damping, abs(promised) / np.sum((step / np.maximum(limits, 1e-9)) ** 2))
                continue
            unknowns, found, damping = trial, tried, max(damping / 5, 0.05)
            source = form.slices["tensor"]
            stale = bool(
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
    # Errors that are held have no prior to answer to.
    value[-1] -= (
        fit.rough * np.sum(((fit.unknowns[form.errors] - scene.frame.centre) / scene.frame.spread) ** 2) / 2
    )
    fit = fit._replace(
        first=first, mean=found.mean, variance=found.variance, gain=-value.sum(), prior=value[-1]
    )
    return Fitted(fit, found._replace(curvature=latest), waves, excerpt)
