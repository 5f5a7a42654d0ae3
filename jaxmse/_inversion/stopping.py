"""When the outer loop has nothing more to gain."""

from .problem import Problem, State

# Events this coherent leave nothing for the velocity to explain.
EXPLAINED = 0.9
# A search that adds more than this share to the events is followed by another update.
NEW_EVENTS = 0.1


def _converged(problem: Problem, before: State, after: State) -> bool:
    """Whether an update, and the search that followed it, brought neither new events nor a better fit."""
    if not problem.settings.tolerance or len(after.fits) > (1 + NEW_EVENTS) * len(before.fits):
        return False
    old, new = (problem.catalogue(state).score for state in (before, after))
    return old - new < 2 * problem.settings.tolerance * abs(new)


def is_idle(problem: Problem, state: State) -> bool:
    """Whether a search would see nothing new, since it has seen a calibration much like the last."""
    before = state.previous
    if before is None or before.calibration is None:
        return False
    is_calibrated = state.iteration > 1 or before.calibration.places is not None
    return is_calibrated and _converged(problem, before, state)


def status_of(problem: Problem, state: State) -> str:
    """Why the loop stops after a search, or "running"."""
    settings = problem.settings
    if not (settings.update_velocity or problem.solves_stations(state)):
        return "found no further event"
    if state.timed and (state.by_onsets or not state.fits):
        # What the events share was solved for as their onsets were found.
        return "converged"
    if not state.fits:
        return "found no event" + " to update the velocity with" * settings.update_velocity
    if state.previous is None or not _converged(problem, state.previous, state):
        return "reached max_iterations" if state.iteration >= settings.max_iterations else "running"
    if not settings.update_velocity or state.survey is not problem.survey:
        return "converged"
    if min(fit.coherence for fit in state.fits) > EXPLAINED:
        return "reached the noise level"
    return "kept the starting model, which the events do not correct"
