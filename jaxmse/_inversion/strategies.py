"""The two ways to propose events and to correct the velocity. This is the one place that chooses."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._admm.focus import Imaging
from .._admm.model import printed_step, relaxation_of
from .._admm.multipliers import ascend, at_nodes
from .._admm.wavefields import PointSources, joint_update
from .._calibration.cycles import calibrate, refitted
from .._calibration.tomography import joint_steps
from .._physics.acoustic.survey import AcousticMedium
from .._physics.protocol import Medium
from .._search.moves import settle
from .._search.targets import Target, triggered, whole_box
from .._types.errors import InputError

if TYPE_CHECKING:
    from .problem import Problem, State


class FromArrivals:
    """For any physics: events are proposed from coarse to fine, and the velocity has a few unknowns, which
    are solved for with the stations' terms.
    """

    def targets(self, problem: "Problem", state: "State") -> Iterator[tuple[Target, Imaging | None]]:
        catalogue = problem.catalogue(state)
        latest = state.unsettled if state.searches else None
        # Waveforms are scanned around known events, so the first search of a record has none to scan.
        scanned = state.searches > (catalogue.forward.calibration.places is None)
        return triggered(catalogue, state.tried, latest, bool(scanned), problem.settings.compensate)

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

    def targets(self, problem: "Problem", state: "State") -> Iterator[tuple[Target, Imaging | None]]:
        settings, multiplier = problem.settings, None
        if state.multipliers is not None and not settings.verify:
            # As printed, the prox also sees the wave equation's multiplier.
            multiplier = at_nodes(state.multipliers, state.survey)
        catalogue = problem.catalogue(state)
        return whole_box(catalogue, settings.coupling, settings.active_nodes, settings.compensate, multiplier)

    def require_wave_equation(self) -> None:
        """This strategy's media have one."""

    def require_no_image(self) -> None:
        raise InputError("the state has no image to pick from; call image_source first.")

    def _wavefields(self, state: "State") -> Any:
        if state.wavefields is None:
            raise InputError("the state has no wavefields; call update_wavefields first.")
        return state.wavefields

    def update_wavefields(self, problem: "Problem", state: "State") -> "State":
        settings, catalogue = problem.settings, problem.catalogue(state)
        forward, fits, tiling = catalogue.forward, catalogue.fits, problem.traces.tiling
        loudest = problem.traces.weights.max()
        spectra = np.array([forward.spectrum(fit) * tiling.delays(fit.time) for fit in fits])
        sources = PointSources(
            np.array([fit.position for fit in fits]),
            np.array([forward.tensor(fit) for fit in fits]),
            spectra * state.survey.term_scale * loudest,
        )
        fields = joint_update(
            state.survey,
            catalogue.spectra(),
            forward.gains / loudest,
            sources,
            state.multipliers,
            settings.wave_penalty_ratio,
            settings.preconditioner,
            problem.progress,
        )
        return replace(state, wavefields=fields)

    def _joint_steps(self, problem: "Problem", state: "State") -> "State":
        fields, relaxation = state.wavefields, 1.0
        moved = joint_steps(problem.catalogue(state), problem.wanted(state, velocity=True), fields)
        if fields is not None:
            relaxation = relaxation_of(fields, state.multipliers, state.model, moved.forward.medium.model)
        return replace(state.holding(moved), relaxation=relaxation)

    def update_model(self, problem: "Problem", state: "State") -> "State":
        settings, catalogue, fields = problem.settings, problem.catalogue(state), self._wavefields(state)
        if settings.accelerate:
            return self._joint_steps(problem, state)
        model = printed_step(
            state.survey,
            fields,
            state.multipliers,
            problem.survey.model,
            settings.model_regularizer,
            problem.bounds,
        )
        forward = replace(catalogue.forward, medium=state.survey.with_model(model, problem.progress))
        moved = refitted(catalogue, forward, catalogue.fits, catalogue.fits, 0)
        settle(moved, moved.fits, moving=settings.verify)
        return replace(state.holding(moved), relaxation=1.0)

    def update_multipliers(self, problem: "Problem", state: "State") -> "State":
        # A model step longer than the paper's needs a dual step as much shorter.
        length = 1 / max(state.relaxation, 1)
        return replace(
            state, multipliers=ascend(state.multipliers, self._wavefields(state), state.model, length)
        )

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
