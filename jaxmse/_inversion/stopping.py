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
    if previous is not None and settings.accelerate and settings.update_velocity and state.survey is previous.survey and not problem.solves_stations:
        kept = state.survey is problem.survey
        return replace(state, status="kept the starting model, which the events do not correct" if kept else "converged")
    if previous is not None:
        gain = problem.catalogue(previous).cost() - problem.catalogue(state).cost()
        if settings.accelerate and settings.update_velocity and gain < 0 and len(state.fits) <= len(previous.fits):
            return replace(previous, history=state.history, iteration=state.iteration, status="undid a velocity update that did not help")
        if settings.tolerance and len(state.fits) <= 1.1 * len(previous.fits) and gain < 2 * settings.tolerance * sum(fit.gain for fit in state.fits):
            return replace(state, status="converged")
    return replace(state, status="reached max_iterations") if state.iteration >= settings.max_iterations else state
