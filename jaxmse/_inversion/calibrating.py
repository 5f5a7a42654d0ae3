"""The calibrate stage: the stations' terms, and the velocity, by the term that places the events."""

from dataclasses import replace

import numpy as np

from .._admm.quadratic import quadratic
from .._calibrate.onsets import onset_evidence
from .._calibrate.recursive import tallied
from .._calibrate.tomography import joint_steps
from .._calibrate.waveforms import calibrate_waveforms, strongest
from .._likelihood.evidence import weigh
from .._likelihood.timing import SURE
from .._solvers.threads import one_blas_thread
from .._types.errors import InputError
from .._types.findings import Tally
from .by_onsets import calibrate_by_onsets, list_by_onsets
from .problem import Problem, State
from .wavefields import relaxation_of, with_multipliers, with_paper_step, with_wavefields


def require_events(state: State) -> None:
    if not state.fits:
        raise InputError("the state has no events to make wavefields from; call find_events first.")


def _by_waveforms(problem: Problem, state: State, velocity: bool) -> State:
    catalogue = problem.catalogue(state.without_timed())
    if not catalogue.events:
        return state
    return state.holding(calibrate_waveforms(catalogue, problem.wanted(state, velocity=velocity)))


def solved(problem: Problem, state: State, velocity: bool) -> State:
    """A finished search with its few shared unknowns solved for, and with all its events following."""
    require_events(state)
    calibrated = calibrate_by_onsets if state.by_onsets else _by_waveforms
    return list_by_onsets(problem, calibrated(problem, state, velocity))


def with_grid_step(problem: Problem, state: State) -> State:
    """Line 11 on a grid: the paper's step, or Gauss-Newton steps that the wavefields and events follow."""
    if not problem.settings.accelerate:
        return with_paper_step(problem, state)
    fields, relaxation = state.wavefields, 1.0
    hessian = None if fields is None else np.asarray(quadratic(fields.system, fields.iterate)[0], float)
    moved = joint_steps(problem.catalogue(state), problem.wanted(state, velocity=True), hessian)
    if fields is not None:
        relaxation = relaxation_of(
            fields, state.model, moved.forward.medium.model, problem.settings.model_damping
        )
    return replace(state.holding(moved), relaxation=relaxation)


def calibrate(problem: Problem, state: State) -> State:
    """All that the settings ask to be solved for, from the events that waveforms place."""
    settings, velocity = problem.settings, problem.settings.update_velocity
    if not state.fits or state.by_onsets:
        return state
    if velocity and state.survey.tabulated:
        if settings.assimilates:
            state = with_multipliers(with_grid_step(problem, with_wavefields(problem, state)))
        else:
            state = with_grid_step(problem, state)
        velocity = False
    return _by_waveforms(problem, state, velocity) if velocity or problem.solves_stations(state) else state


def tally_of(problem: Problem, state: State) -> Tally:
    """What a finished search says of the stations' delays, by the term that would calibrate it."""
    calibration, length = state.calibration or problem.calibration, problem.settings.correlation_length
    if state.timed and (state.by_onsets or calibration.coherence is None):
        model = problem.onset_model(state)
        sure = [found for found in state.timed if found.log_odds(state.survey) > SURE]
        onsets = np.sum([found.picks >= 0 for found in sure], axis=0)
        evidence = [onset_evidence(model, found, length) for found in sure]
        return tallied(calibration, evidence, slice(0, state.survey.bounds.shape[1]), onsets)
    catalogue = problem.catalogue(state.without_timed())
    fitted = map(catalogue.examined, strongest(catalogue))
    evidence = [weigh(catalogue.forward, found, length) for found in fitted]
    return tallied(calibration, evidence, catalogue.forward.unknowns.slices["move"], 0)


@one_blas_thread()
def update_stations(problem: Problem, state: State) -> State:
    """Solve for the stations' delays, gains and azimuths, and let the events move with them."""
    return solved(problem, state, velocity=False)
