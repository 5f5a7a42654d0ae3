"""Lines 10-12 of Algorithm 1 as steps of the search. `jaxmse.admm` has them for the algorithm itself."""

from .._inversion.calibrating import require_events, solved, with_grid_step
from .._inversion.problem import Problem, State
from .._inversion.wavefields import wavefields_in, with_multipliers, with_wavefields
from .._solvers.threads import one_blas_thread


@one_blas_thread()
def update_wavefields(problem: Problem, state: State) -> State:
    """Line 10: wavefields and signatures together. A physics with no grid has none to update."""
    require_events(state)
    return with_wavefields(problem, state) if state.survey.tabulated else state


@one_blas_thread()
def update_model(problem: Problem, state: State) -> State:
    """Line 11: the velocity, and with it the Green functions. A profile moves with the stations' terms."""
    if not state.survey.tabulated:
        return solved(problem, state, velocity=True)
    require_events(state)
    wavefields_in(state)
    return with_grid_step(problem, state)


def update_multipliers(problem: Problem, state: State) -> State:
    """Line 12: dual ascent."""
    return with_multipliers(state) if state.survey.tabulated else state
