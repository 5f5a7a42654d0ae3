"""Algorithm 1. Each line is a function from a problem and a state to the next state."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._solvers.threads import one_blas_thread
from .._types.errors import ConvergenceWarning, InputError
from .active import build_imaging
from .catalogue import Catalogue
from .evidence import measure
from .fit import SHORT
from .focus import Imaging, focus_source
from .model_update import model_step
from .multipliers import ascend, at_nodes
from .problem import Problem, Record, State
from .selection import accept, admit
from .wavefields import joint_update

# An event steers the velocity only if it has this share of the coherence of any simultaneous one. Otherwise
# it may be that one's image through a wrong model, and fitting the model to it would make it real.
TRUSTED = 0.75
# Shares of the noise around the events: the misfit above noise that is not worth a velocity update, and
# the gain that an update can make by fitting noise alone.
NOISE_LEVEL, NOISE_GAIN = 0.25, 0.05


def init(problem: Problem) -> State:
    """Lines 1-2: the starting model, no events and zero multipliers."""
    return State(problem.survey, brightness=np.zeros(problem.survey.green.search.size))


def imaging(problem: Problem, state: State) -> Imaging:
    """The inner loop's problem, for what the state's events leave of the traces."""
    settings = problem.settings
    # As printed, the prox also sees the wave equation's multiplier.
    multiplier = (
        None if settings.verify or state.multipliers is None else at_nodes(state.multipliers, state.survey)
    )
    residual = problem.catalogue(state).residual
    return build_imaging(
        state.survey,
        problem.traces,
        residual,
        settings.coupling,
        settings.active_nodes,
        settings.compensate,
        multiplier,
    )


@one_blas_thread()
def image_source(problem: Problem, state: State) -> State:
    """Lines 3 and 5-8: the source-free wavefield, then the inner loop."""
    settings = problem.settings
    image = focus_source(
        imaging(problem, state),
        settings.source_regularizer,
        coupling=settings.coupling,
        threshold=settings.threshold,
        penalty_ratio=settings.penalty_ratio,
        iterations=settings.inner_iterations,
        momentum=settings.momentum,
    )
    if not np.isfinite(image.values).all():
        raise FloatingPointError(
            "the source image is not finite; test the source regularizer with check_prox."
        )
    return replace(state, image=image)


@one_blas_thread()
def pick_events(problem: Problem, state: State) -> State:
    """Line 9: find the image's peaks, and keep those that the traces bear out."""
    if state.image is None:
        raise InputError("the state has no image to pick from; call image_source first.")
    survey, catalogue = state.survey, problem.catalogue(state)
    peaks = np.reshape(
        problem.settings.peak_finder(state.image, survey.setup.wavelength), (-1, state.model.ndim)
    )
    peaks = np.clip(state.model.local(peaks), *survey.setup.bounds)
    if problem.settings.verify:
        admit(catalogue, peaks, problem.criteria)
    else:
        accept(catalogue, peaks)
    brightness = state.brightness.copy()
    if len(catalogue.fits) > len(state.fits) or not brightness.any():
        brightness[state.image.nodes] = np.maximum(brightness[state.image.nodes], state.image.values)
    change = (
        np.sqrt(np.mean((state.model.velocity / problem.survey.model.velocity - 1) ** 2))
        if state.survey is not problem.survey
        else 0.0
    )
    record = Record(state.iteration + 1, len(catalogue.fits), catalogue.misfit(), float(change))
    return replace(state, fits=tuple(catalogue.fits), brightness=brightness, history=(*state.history, record))


@one_blas_thread()
def find_events(problem: Problem, state: State) -> State:
    """Lines 5-9 afresh, and again on what the events leave, until a search finds nothing new."""
    state = replace(state, fits=(), brightness=0 * state.brightness)
    for _ in range(problem.settings.max_searches):
        known = len(state.fits)
        state = pick_events(problem, image_source(problem, state))
        gained = known and state.history[-1].misfit < 0.9 * state.history[-2].misfit
        if not problem.settings.verify or (len(state.fits) <= known and not gained):
            return state
    warnings.warn(
        "the last search still found events, so more may remain; raise max_searches.",
        ConvergenceWarning,
        stacklevel=2,
    )
    return state


def _steering(problem: Problem, state: State) -> Catalogue:
    """The events that steer the velocity update."""
    if not state.fits:
        raise InputError("the state has no events to make wavefields from; call find_events first.")
    near = SHORT * problem.traces.span if problem.settings.verify else 0
    trusted = tuple(
        fit
        for fit in state.fits
        if not any(
            abs(other.time - fit.time) < near and TRUSTED * other.coherence > fit.coherence
            for other in state.fits
        )
    )
    catalogue = Catalogue(state.survey, problem.traces, trusted)
    if len(catalogue.fits) < len(state.fits):
        catalogue.settle()
    return catalogue


@one_blas_thread()
def update_wavefields(problem: Problem, state: State) -> State:
    """Line 10: wavefields and signatures together."""
    settings = problem.settings
    fields = joint_update(
        _steering(problem, state),
        state.multipliers,
        settings.wave_penalty_ratio,
        settings.preconditioner,
        problem.progress,
    )
    return replace(state, wavefields=fields)


@one_blas_thread()
def update_model(problem: Problem, state: State) -> State:
    """Line 11: the velocity, and with it the Green functions."""
    if state.wavefields is None:
        raise InputError("the state has no wavefields; call update_wavefields first.")
    settings = problem.settings
    model, relaxation = model_step(
        _steering(problem, state),
        state.wavefields,
        state.multipliers,
        problem.survey.model,
        settings.model_regularizer,
        problem.bounds,
        settings.wave_penalty_ratio,
        settings.accelerate,
    )
    catalogue = Catalogue(state.survey.with_model(model, problem.progress), problem.traces, state.fits)
    catalogue.settle(moves=2 if settings.verify else 0)
    return replace(state, survey=catalogue.survey, fits=measure(catalogue), relaxation=relaxation)


def update_multipliers(problem: Problem, state: State) -> State:
    """Line 12: dual ascent. A model step longer than the paper's needs a dual step as much shorter."""
    if state.wavefields is None:
        raise InputError("the state has no wavefields; call update_wavefields first.")
    return replace(
        state,
        multipliers=ascend(state.multipliers, state.wavefields, state.model, 1 / max(state.relaxation, 1)),
    )


def _gain(problem: Problem, before: State, after: State) -> float:
    """The energy that an update newly explains. Ghosts that it removed do not count against it."""
    if not after.fits:
        return 0.0
    share = before.history[-1].misfit - after.history[-1].misfit
    if len(after.fits) < len(before.fits):
        share = max(share, _steering(problem, before).misfit() - after.history[-1].misfit)
    return share * problem.traces.energy


def _stop(problem: Problem, state: State) -> State:
    """The stopping rule. An update that did not help is undone."""
    settings, previous = problem.settings, state.previous
    if not settings.update_velocity:
        return replace(state, status="found no further event")
    gain = np.inf if previous is None else _gain(problem, previous, state)
    if previous is not None and settings.accelerate and gain <= 0:
        return replace(
            previous,
            history=state.history,
            iteration=state.iteration,
            status="undid a velocity update that did not help",
        )
    if not state.fits:
        return replace(state, status="found no event to update the velocity with")
    signal, noise = problem.catalogue(state).gated_misfit()
    if signal < NOISE_LEVEL * noise:
        return replace(state, status="reached the noise level")
    # Velocity and position trade off, so fitting the last few percent only lets events drift.
    energy = signal + sum(fit.energy(problem.traces) for fit in state.fits)
    if settings.tolerance and gain < max(settings.tolerance * energy, NOISE_GAIN * noise):
        return replace(state, status="converged")
    return (
        replace(state, status="reached max_iterations")
        if state.iteration >= settings.max_iterations
        else state
    )


@one_blas_thread()
def step(problem: Problem, state: State) -> State:
    """Lines 4-13: one outer iteration."""
    if state.done:
        return state
    state = _stop(problem, replace(find_events(problem, state), iteration=state.iteration + 1))
    state = replace(state, previous=None, wavefields=None)
    if state.done:
        return state
    updated = update_multipliers(problem, update_model(problem, update_wavefields(problem, state)))
    return replace(updated, previous=replace(state, multipliers=None))


def run(problem: Problem, *, callback: Callable[[State], None] | None = None) -> State:
    """Call `step` until the state is done, and `callback` after each."""
    state = init(problem)
    while not state.done:
        state = step(problem, state)
        if callback is not None:
            callback(state)
    return state
