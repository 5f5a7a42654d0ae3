"""Lines 10-12 for the search's events: its state, put in the terms of Algorithm 1 and back."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._admm import imaging
from .._admm.building import system_of
from .._admm.cutting import Windows
from .._admm.model import fit_model, lit_size
from .._admm.multipliers import ascend
from .._admm.quadratic import quadratic
from .._admm.state import start
from .._admm.system import System
from .._admm.wavefields import fit_wavefields
from .._calibrate.waveforms import refitted
from .._locate.moves import settle
from .._physics.acoustic.bands import Band
from .._physics.acoustic.gridded import GriddedGreen
from .._physics.acoustic.helmholtz import Stencil
from .._types.errors import ConvergenceWarning, InputError
from .._types.iterate import Iterate
from .._types.model import VelocityModel
from .._types.pytree import Array, complex_type, real_type

if TYPE_CHECKING:
    from .problem import Problem, State


class BandFields(NamedTuple):
    """A mesh and its stencils, and the wavefields u and event sources Phi s on it, as (frequency, *mesh)."""

    band: Band
    stencils: Stencil
    wavefields: Array
    sources: Array


class Wavefields(NamedTuple):
    """Line 10's answer: the `system` that it solved, and the `iterate` that it gave."""

    system: System
    iterate: Iterate

    @property
    def bands(self) -> tuple[BandFields, ...]:
        """The fields of each mesh. All frequencies share one."""
        band = Band(self.system.mesh, list(range(len(self.data))))
        return (BandFields(band, self.system.stencils, self.iterate.wavefields, self.iterate.source),)

    @property
    def data(self) -> Array:
        return self.system.data

    @property
    def recorded(self) -> Array:
        """P u, like the data."""
        sampled = [self.system.receivers.sample(field) for field in self.iterate.wavefields]
        return self.system.weights * np.array(sampled)


class Multipliers(NamedTuple):
    """The scaled multipliers: v / lambda for each mesh as (frequency, *mesh), and w / mu like the data."""

    wave: tuple[Array, ...]
    data: Array


def multipliers_of(iterate: Iterate) -> Multipliers:
    wave = iterate.wave_multiplier
    return Multipliers(wave if isinstance(wave, tuple) else (wave,), iterate.data_multiplier)


def _in_model(fields: Wavefields, model: VelocityModel) -> Iterate:
    """The wavefields' state, in another model."""
    return replace(fields.iterate, model=(model.velocity**-2.0).astype(real_type()))


def _warn_unless_converged(iterate: Iterate, solve: str, remedy: str) -> None:
    if not iterate.converged:
        warnings.warn(f"{solve} did not converge; {remedy}.", ConvergenceWarning, stacklevel=3)


def with_wavefields(problem: "Problem", state: "State") -> "State":
    """Line 10 for the state's sources."""
    catalogue, multipliers = problem.catalogue(state), state.multipliers
    forward, survey = catalogue.forward, catalogue.forward.medium
    green = getattr(survey, "green", None)
    if not isinstance(green, GriddedGreen):
        raise InputError(
            "a layered survey has no 3-D wavefields to update the velocity with; prepare it with "
            "layered=False."
        )
    weights = forward.gains / forward.traces.weights.max()
    system = system_of(problem.survey.setup, Windows(catalogue.spectra()), weights)
    grams = np.array([green.gram(index) for index in range(len(system.data))]) * np.outer(weights, weights)
    iterate = replace(
        start(system),
        model=(survey.model.velocity**-2.0).astype(real_type()),
        positions=np.array([fit.position for fit in catalogue.fits]),
        tensors=np.array([forward.tensor(fit) for fit in catalogue.fits]),
        gram=(system.receivers.cell * grams).astype(complex_type()),
    )
    if multipliers is not None:
        iterate = replace(iterate, wave_multiplier=multipliers.wave[0], data_multiplier=multipliers.data)
    iterate = fit_wavefields(system, iterate, problem.settings)
    remedy = "raise wave_penalty_ratio or use a stronger preconditioner"
    _warn_unless_converged(iterate, "the wavefield solve", remedy)
    return replace(state, wavefields=Wavefields(system, replace(iterate, converged=True)))


def wavefields_in(state: "State") -> Wavefields:
    if state.wavefields is None:
        raise InputError("the state has no wavefields; call update_wavefields first.")
    return state.wavefields


def with_paper_step(problem: "Problem", state: "State") -> "State":
    """Line 11 with the wavefields held still. The sources are then fitted in the new model."""
    settings, catalogue, fields = problem.settings, problem.catalogue(state), wavefields_in(state)
    stepped = fit_model(fields.system, _in_model(fields, state.model), replace(settings, step_length=1.0))
    _warn_unless_converged(stepped, "the model step", "test the regularizer, or lower its weight")
    model = problem.survey.model.with_velocity(np.clip(np.asarray(stepped.velocity, float), *problem.bounds))
    forward = replace(catalogue.forward, medium=state.survey.with_model(model, problem.progress))
    moved = refitted(catalogue, forward, catalogue.fits, catalogue.fits, 0)
    settle(moved, moved.fits, moving=settings.verify)
    return replace(state.holding(moved), relaxation=1.0)


def with_multipliers(state: "State") -> "State":
    """Line 12. A model step longer than the paper's needs a dual step as much shorter."""
    fields, length = wavefields_in(state), 1 / max(state.relaxation, 1)
    raised = ascend(fields.system, _in_model(fields, state.model), length=length)
    return replace(state, multipliers=multipliers_of(raised))


def relaxation_of(fields: Wavefields, before: VelocityModel, after: VelocityModel, damping: float) -> float:
    """How many times longer a step of the model was than line 11's."""
    hessian, gradient = quadratic(fields.system, fields.iterate)
    taken = (before.velocity / after.velocity) ** 2 - 1
    return float(lit_size(taken, hessian) / lit_size(gradient / (hessian + damping + 1e-9), hessian))


def multiplier_on_lattice(multipliers: Multipliers, survey: Any) -> np.ndarray:
    """v / lambda at the nodes of a survey's search, as the spectra (frequency, node) of monopoles."""
    search = survey.green.search
    system = replace(system_of(survey.setup, Windows(multipliers.data)), lattice=search)
    return np.asarray(imaging.multiplier_on_lattice(system, multipliers.wave[0])[..., 0])
