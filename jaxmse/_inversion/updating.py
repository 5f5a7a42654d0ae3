"""Lines 10-12 of Algorithm 1: what all events share is updated."""

from dataclasses import replace

from .._catalogue.catalogue import Catalogue
from .._catalogue.counting import prune
from .._physics.acoustic.survey import AcousticMedium
from .._solvers.threads import one_blas_thread
from .._types.errors import InputError
from .calibrating import calibrate, complete, moved_to
from .model_update import printed_step, relaxation_of
from .multipliers import ascend
from .problem import Problem, State
from .searching import margin_of
from .tomography import joint_steps
from .wavefields import joint_update


def _events(problem: Problem, state: State) -> Catalogue:
    if not state.fits:
        raise InputError("the state has no events to make wavefields from; call find_events first.")
    return problem.catalogue(state)


def _has_wavefields(problem: Problem, state: State) -> bool:
    """Whether the physics has wavefields on a grid. If so, they must have been made."""
    gridded = isinstance(state.survey, AcousticMedium)
    if gridded and state.wavefields is None:
        raise InputError("the state has no wavefields; call update_wavefields first.")
    return gridded


@one_blas_thread()
def update_wavefields(problem: Problem, state: State) -> State:
    """Line 10: wavefields and signatures together. A physics with no grid has none to update."""
    settings, catalogue = problem.settings, _events(problem, state)
    if not isinstance(state.survey, AcousticMedium):
        return state
    fields = joint_update(
        catalogue, state.multipliers, settings.wave_penalty_ratio, settings.preconditioner, problem.progress
    )
    return replace(state, wavefields=fields)


def _calibrated(problem: Problem, state: State, velocity: bool) -> State:
    stations = problem.solves_stations(state)
    catalogue = calibrate(
        _events(problem, state),
        problem.settings,
        stations,
        problem.bounds if velocity else None,
    )
    complete(catalogue)
    if problem.settings.verify:
        prune(catalogue, margin_of(problem))
    return state.holding(catalogue)


@one_blas_thread()
def update_stations(problem: Problem, state: State) -> State:
    """The stations' terms, with the events following."""
    return _calibrated(problem, state, False)


def _with_joint_steps(problem: Problem, state: State) -> State:
    moved, fields = joint_steps(problem, _events(problem, state), state.wavefields), state.wavefields
    relaxation = (
        1.0
        if fields is None
        else relaxation_of(fields, state.multipliers, state.model, moved.scene.medium.model)
    )
    return replace(state.holding(moved), relaxation=relaxation)


@one_blas_thread()
def update_model(problem: Problem, state: State) -> State:
    """Line 11: the velocity, and with it the Green functions. A profile moves with the stations' terms."""
    if not _has_wavefields(problem, state):
        return _calibrated(problem, state, True)
    settings, catalogue, start = problem.settings, _events(problem, state), problem.survey.model
    if settings.accelerate:
        return _with_joint_steps(problem, state)
    assert state.wavefields is not None
    model = printed_step(
        state.survey, state.wavefields, state.multipliers, start, settings.model_regularizer, problem.bounds
    )
    moved = moved_to(
        catalogue, replace(catalogue.scene, medium=state.survey.with_model(model, problem.progress))
    )
    moved.settle(moving=settings.verify, sweeps=2)
    return replace(state.holding(moved), relaxation=1.0)


def update_multipliers(problem: Problem, state: State) -> State:
    """Line 12: dual ascent. A model step longer than the paper's needs a dual step as much shorter."""
    if not _has_wavefields(problem, state):
        return state
    assert state.wavefields is not None
    return replace(
        state,
        multipliers=ascend(state.multipliers, state.wavefields, state.model, 1 / max(state.relaxation, 1)),
    )


def update_shared(problem: Problem, state: State) -> State:
    """Lines 10-12, and the stations' terms where they are solved for."""
    settings, gridded = problem.settings, isinstance(state.survey, AcousticMedium)
    if settings.update_velocity and gridded and not settings.assimilates:
        state = _with_joint_steps(problem, state)
    elif settings.update_velocity:
        state = update_multipliers(problem, update_model(problem, update_wavefields(problem, state)))
    if problem.solves_stations(state) and (gridded or not settings.update_velocity):
        state = update_stations(problem, state)
    return state
