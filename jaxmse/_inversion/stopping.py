"""When the outer loop stops."""

from dataclasses import replace

from .problem import Problem, State


def stop(problem: Problem, state: State) -> State:
    """The state with its status."""
    settings, previous = problem.settings, state.previous
    if not (settings.update_velocity or problem.solves_stations):
        return replace(state, status="found no further event")
    if not state.fits:
        what = " to update the velocity with" * settings.update_velocity
        return replace(state, status=f"found no event{what}")
    if previous is not None:
        gain = problem.catalogue(previous).cost() - problem.catalogue(state).cost()
        if settings.tolerance and len(state.fits) <= 1.1 * len(previous.fits) and gain < 2 * settings.tolerance * sum(fit.gain for fit in state.fits):
            return replace(state, status="converged")
    return replace(state, status="reached max_iterations") if state.iteration >= settings.max_iterations else state
