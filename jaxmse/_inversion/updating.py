"""What all events share is updated: the stations' terms, and the velocity by lines 10-12 of Algorithm 1."""

from .._calibration.cycles import calibrate
from .._solvers.threads import one_blas_thread
from .._types.errors import InputError
from .problem import Problem, State
from .timing import by_onsets


def _with_events(state: State) -> State:
    if not state.fits:
        raise InputError("the state has no events to make wavefields from; call find_events first.")
    return state


@one_blas_thread()
def update_wavefields(problem: Problem, state: State) -> State:
    """Line 10: wavefields and signatures together. A physics with no grid has none to update."""
    return problem.strategy.update_wavefields(problem, _with_events(state))


@one_blas_thread()
def update_model(problem: Problem, state: State) -> State:
    """Line 11: the velocity, and with it the Green functions. A profile moves with the stations' terms."""
    if state.by_onsets:
        return by_onsets(problem, state, velocity=True)
    return problem.strategy.update_model(problem, _with_events(state))


def update_multipliers(problem: Problem, state: State) -> State:
    """Line 12: dual ascent."""
    return problem.strategy.update_multipliers(problem, state)


@one_blas_thread()
def update_stations(problem: Problem, state: State) -> State:
    """The stations' terms, with the events following."""
    if state.by_onsets:
        return by_onsets(problem, state, velocity=False)
    catalogue = problem.catalogue(_with_events(state))
    return state.holding(calibrate(catalogue, problem.wanted(state, velocity=False)))
