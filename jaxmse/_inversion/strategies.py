"""The two ways to propose events and to correct the velocity. This is the one place that chooses."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._admm.focus import Imaging
from .._admm.model import fit_model
from .._admm.multipliers import ascend
from .._admm.quadratic import quadratic
from .._calibration.cycles import calibrate, refitted
from .._calibration.tomography import joint_steps
from .._physics.acoustic.survey import AcousticMedium
from .._physics.protocol import Medium
from .._search.moves import settle
from .._search.patches import imaged_around, posed_around
from .._search.targets import Target, triggers, whole_box
from .._types.errors import InputError
from .._types.pytree import Array
from .wavefields import (
    in_model,
    multiplier_on_lattice,
    multipliers_of,
    relaxation_of,
    warn_unless_converged,
    wavefields_of,
)

if TYPE_CHECKING:
    from .problem import Problem, State

Targets = Iterator[tuple[Target, Imaging | None]]


class FromArrivals:
    """For any physics: events are proposed from coarse to fine, and the velocity has a few unknowns, which
    are solved for with the stations' terms.
    """

    def targets(self, problem: "Problem", state: "State", posed: bool, change: Array = None) -> Targets:
        """Each target with its back-projection or, if that is to be `posed`, the inner loop's problem."""
        catalogue, compensate = problem.catalogue(state), problem.settings.compensate
        latest = state.unsettled if state.searches else None
        # Waveforms are scanned around known events, so the first search of a record has none to scan.
        scanned = state.searches > (catalogue.forward.calibration.places is None)
        found = triggers(catalogue, state.tried, latest, bool(scanned))
        if posed:
            return (posed_around(catalogue, trigger, compensate, change) for trigger in found)
        return ((target, None) for target in imaged_around(catalogue, found, compensate))

    def require_wave_equation(self) -> None:
        raise InputError("projected_misfit and refine need an acoustic survey; use DifferentiableFit.")

    def require_no_image(self) -> None:
        """A search with no trigger has no image."""

    def update_wavefields(self, problem: "Problem", state: "State") -> "State":
        return state

    def update_model(self, problem: "Problem", state: "State") -> "State":
        return state.holding(calibrate(problem.catalogue(state), problem.wanted(state, velocity=True)))

    def update_multipliers(self, problem: "Problem", state: "State") -> "State":
        return state

    def update_velocity(self, problem: "Problem", state: "State") -> "State":
        """All that `update_velocity` asks for, with the stations' terms where they are solved for."""
        return self.update_model(problem, state)


class FromWavefields:
    """For Green functions that are tabulated on a grid: the whole box is imaged, and the grid corrected."""

    def targets(self, problem: "Problem", state: "State", posed: bool, change: Array = None) -> Targets:
        settings, multiplier = problem.settings, None
        if state.multipliers is not None and not settings.verify:
            # As printed, the prox also sees the wave equation's multiplier.
            multiplier = multiplier_on_lattice(state.multipliers, state.survey)
        catalogue = problem.catalogue(state)
        return whole_box(catalogue, settings, multiplier, change)

    def require_wave_equation(self) -> None:
        """This strategy's media have one."""

    def require_no_image(self) -> None:
        raise InputError("the state has no image to pick from; call image_source first.")

    def _wavefields(self, state: "State") -> Any:
        if state.wavefields is None:
            raise InputError("the state has no wavefields; call update_wavefields first.")
        return state.wavefields

    def update_wavefields(self, problem: "Problem", state: "State") -> "State":
        fields = wavefields_of(problem.catalogue(state), problem.survey, state.multipliers, problem.settings)
        return replace(state, wavefields=fields)

    def _joint_steps(self, problem: "Problem", state: "State") -> "State":
        fields, relaxation = state.wavefields, 1.0
        hessian = fields and np.asarray(quadratic(fields.system, fields.iterate)[0], float)
        moved = joint_steps(problem.catalogue(state), problem.wanted(state, velocity=True), hessian)
        if fields is not None:
            damping = problem.settings.model_damping
            relaxation = relaxation_of(fields, state.model, moved.forward.medium.model, damping)
        return replace(state.holding(moved), relaxation=relaxation)

    def update_model(self, problem: "Problem", state: "State") -> "State":
        settings, catalogue, fields = problem.settings, problem.catalogue(state), self._wavefields(state)
        if settings.accelerate:
            return self._joint_steps(problem, state)
        stepped = fit_model(fields.system, in_model(fields, state.model), replace(settings, step_length=1.0))
        warn_unless_converged(stepped, "the model step", "test the regularizer, or lower its weight")
        velocity = np.clip(np.asarray(stepped.velocity, float), *problem.bounds)
        model = problem.survey.model.with_velocity(velocity)
        forward = replace(catalogue.forward, medium=state.survey.with_model(model, problem.progress))
        moved = refitted(catalogue, forward, catalogue.fits, catalogue.fits, 0)
        settle(moved, moved.fits, moving=settings.verify)
        return replace(state.holding(moved), relaxation=1.0)

    def update_multipliers(self, problem: "Problem", state: "State") -> "State":
        # A model step longer than the paper's needs a dual step as much shorter.
        fields, length = self._wavefields(state), 1 / max(state.relaxation, 1)
        raised = ascend(fields.system, in_model(fields, state.model), length=length)
        return replace(state, multipliers=multipliers_of(raised))

    def update_velocity(self, problem: "Problem", state: "State") -> "State":
        if problem.settings.assimilates:
            state = self.update_model(problem, self.update_wavefields(problem, state))
            state = self.update_multipliers(problem, state)
        else:
            state = self._joint_steps(problem, state)
        if problem.solves_stations(state):
            state = state.holding(calibrate(problem.catalogue(state), problem.wanted(state, velocity=False)))
        return state


def strategy_for(medium: Medium) -> FromArrivals | FromWavefields:
    return FromWavefields() if isinstance(medium, AcousticMedium) else FromArrivals()
