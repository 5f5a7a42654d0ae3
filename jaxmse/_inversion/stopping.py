"""When the outer loop stops."""

from dataclasses import replace

from .._physics.acoustic.survey import AcousticMedium
from .problem import Problem, State

UNDONE = "undid a velocity update that did not help"
KEPT = "kept the starting model, which the events do not correct"
# Events this coherent leave nothing for the velocity to explain.
EXPLAINED = 0.9
# A search that adds more than this share to the events is followed by another update.
NEW_EVENTS = 0.1


def _verdict(problem: Problem, before: State, after: State) -> str:
    """Why to stop after an update and the search that followed it, or nothing."""
    settings = problem.settings
    moves_grid = settings.update_velocity and isinstance(after.survey, AcousticMedium)
    if (
        moves_grid
        and settings.accelerate
        and settings.tolerance
        and after.survey is before.survey
        and not problem.solves_stations(after)
    ):
        if after.survey is not problem.survey:
            return "converged"
        return "reached the noise level" if min(fit.coherence for fit in after.fits) > EXPLAINED else KEPT
    gain = problem.catalogue(before).cost() - problem.catalogue(after).cost()
    if settings.update_velocity and settings.accelerate and gain < 0 and len(after.fits) < len(before.fits):
        return UNDONE
    # A calibration runs until it has converged, so only new events call for another.
    settled = not moves_grid or gain < 2 * settings.tolerance * sum(fit.gain for fit in after.fits)
    return (
        "converged"
        if settings.tolerance and settled and len(after.fits) <= (1 + NEW_EVENTS) * len(before.fits)
        else ""
    )


def stop(problem: Problem, state: State) -> State:
    """The state with its status."""
    settings, previous = problem.settings, state.previous
    if not (settings.update_velocity or problem.solves_stations(state)):
        return replace(state, status="found no further event")
    if not state.fits:
        what = " to update the velocity with" * settings.update_velocity
        return replace(state, status=f"found no event{what}")
    if previous is not None and (status := _verdict(problem, previous, state)):
        kept = (
            replace(previous, history=state.history, iteration=state.iteration) if status == UNDONE else state
        )
        return replace(kept, status=status)
    return (
        replace(state, status="reached max_iterations")
        if state.iteration >= settings.max_iterations
        else state
    )
