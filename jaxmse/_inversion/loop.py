"""The outer loop: find events, update what they share, and stop once that changes little."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._solvers.threads import one_blas_thread
from .alone import step_alone
from .problem import Problem, State
from .searching import find_events
from .timing import by_onsets, may_go_by_onsets, without_distant
from .updating import update_stations

# Events this coherent leave nothing for the velocity to explain.
EXPLAINED = 0.9
# A search that adds more than this share to the events is followed by another update.
NEW_EVENTS = 0.1


def init(problem: Problem) -> State:
    """Lines 1-2: the starting model, no events and zero multipliers."""
    return State(problem.survey, brightness=np.zeros(problem.survey.image_grid.size))


def _converged(problem: Problem, before: State, after: State) -> bool:
    """Whether an update, and the search that followed it, brought neither new events nor a better fit."""
    if not problem.settings.tolerance or len(after.fits) > (1 + NEW_EVENTS) * len(before.fits):
        return False
    old, new = (problem.catalogue(state).score for state in (before, after))
    return old - new < 2 * problem.settings.tolerance * abs(new)


def _is_idle(problem: Problem, state: State) -> bool:
    """Whether a search would see nothing new, since it has seen a calibration much like the last."""
    if state.by_onsets:
        return bool(state.history)
    before = state.previous
    if before is None or before.calibration is None:
        return False
    return (state.iteration > 1 or before.calibration.places is not None) and _converged(
        problem, before, state
    )


def _status(problem: Problem, state: State) -> str:
    settings = problem.settings
    if not (settings.update_velocity or problem.solves_stations(state)):
        return "found no further event"
    if not state.fits:
        return "found no event" + " to update the velocity with" * settings.update_velocity
    if state.by_onsets:
        # What the events share was solved for as they were found.
        return "converged"
    if state.previous is None or not _converged(problem, state.previous, state):
        return "reached max_iterations" if state.iteration >= settings.max_iterations else "running"
    if not settings.update_velocity or state.survey is not problem.survey:
        return "converged"
    if min(fit.coherence for fit in state.fits) > EXPLAINED:
        return "reached the noise level"
    return "kept the starting model, which the events do not correct"


@one_blas_thread()
def step(problem: Problem, state: State) -> State:
    """Lines 4-13: one outer iteration."""
    if state.done:
        return state
    if problem.settings.algorithm == "admm":
        return step_alone(problem, state)
    update = problem.strategy.update_velocity if problem.settings.update_velocity else update_stations
    if not state.iteration and may_go_by_onsets(problem, state):
        state = by_onsets(problem, state)
        # The strongest events calibrate at once, which spares a search in a poor calibration.
        if (
            state.fits
            and not state.by_onsets
            and (problem.settings.update_velocity or problem.solves_stations(state))
        ):
            state = update(problem, state)
    idle = _is_idle(problem, state)
    state = replace(
        without_distant(problem, state) if idle else find_events(problem, state),
        iteration=state.iteration + 1,
    )
    state = replace(state, status=_status(problem, state), previous=None, wavefields=None)
    if state.done:
        return state
    return replace(update(problem, state), previous=replace(state, multipliers=None))


def run(problem: Problem, *, callback: Callable[[State], None] | None = None) -> State:
    """Call `step` until the state is done, and `callback` after each."""
    state = init(problem)
    while not state.done:
        state = step(problem, state)
        if callback is not None:
            callback(state)
    return state
