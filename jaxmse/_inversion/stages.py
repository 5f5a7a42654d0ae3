"""The stages of one window, in order. Each takes the state, which holds the table of events, to the next."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._solvers.threads import one_blas_thread
from .alone import step_alone
from .by_onsets import list_by_onsets, locate_by_onsets, try_waveforms, without_distant
from .by_waveforms import centred, search_waveforms
from .calibrating import calibrate
from .problem import Problem, State
from .stopping import is_idle, status_of


def init(problem: Problem) -> State:
    """Lines 1-2: the starting model, no events and zero multipliers."""
    return State(problem.survey, brightness=np.zeros(problem.survey.image_grid.size))


def _listed(problem: Problem, state: State) -> State:
    """The last stages. Onsets place every event that waveforms have not earned. Plane waves are left out."""
    return without_distant(problem, list_by_onsets(problem, centred(problem, state)))


@one_blas_thread()
def step(problem: Problem, state: State) -> State:
    """Lines 4-13: one outer iteration."""
    if state.done:
        return state
    if problem.settings.algorithm == "admm":
        return step_alone(problem, state)

    if state.timed is None:
        # Onsets are cheap. They find the clear events, and give a first calibration.
        state = locate_by_onsets(problem, state)
        # The strongest of those show whether waveforms can do better, and calibrate them at once.
        state = try_waveforms(problem, state)
        state = calibrate(problem, state) if state.timed else state
    if not is_idle(problem, state):
        # Detect and locate on what the events leave of the waveforms, until nothing more is found.
        state = search_waveforms(problem, state)

    state = replace(state, iteration=state.iteration + 1)
    state = replace(state, status=status_of(problem, state), previous=None, wavefields=None)
    if state.done:
        return _listed(problem, state)
    return replace(calibrate(problem, state), previous=replace(state, multipliers=None))


@one_blas_thread()
def find_events(problem: Problem, state: State) -> State:
    """Lines 5-9, again and again on what the sources leave, until a search finds no further event.

    Waveforms place the events whose waves they predict, and onsets the others.
    """
    if state.timed is None:
        state = try_waveforms(problem, locate_by_onsets(problem, state))
    return _listed(problem, search_waveforms(problem, state))


def run(problem: Problem, *, callback: Callable[[State], None] | None = None) -> State:
    """Call `step` until the state is done, and `callback` after each."""
    state = init(problem)
    while not state.done:
        state = step(problem, state)
        if callback is not None:
            callback(state)
    return state
