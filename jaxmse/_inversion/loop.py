"""Algorithm 1. Each line is a function from a problem and a state to the next state."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._solvers.threads import one_blas_thread
from .problem import Problem, State
from .searching import find_events
from .stopping import stop
from .updating import update_shared


def init(problem: Problem) -> State:
    """Lines 1-2: the starting model, no events and zero multipliers."""
    return State(problem.survey, brightness=np.zeros(problem.survey.image_grid.size))


@one_blas_thread()
def step(problem: Problem, state: State) -> State:
    """Lines 4-13: one outer iteration."""
    if state.done:
        return state
    state = replace(find_events(problem, state), iteration=state.iteration + 1)
    state = replace(stop(problem, state), previous=None, wavefields=None)
    if state.done:
        return state
    return replace(update_shared(problem, state), previous=replace(state, multipliers=None))


def run(problem: Problem, *, callback: Callable[[State], None] | None = None) -> State:
    """Call `step` until the state is done, and `callback` after each."""
    state = init(problem)
    while not state.done:
        state = step(problem, state)
        if callback is not None:
            callback(state)
    return state
