"""Algorithm 1 alone, behind `step`. The score takes no part in it, and only describes the events it finds."""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._admm.loop import correct_model, has_converged, locate_sources
from .._admm.picking import damped_signatures
from .._admm.state import NODES_PER_WAVELENGTH, Iterate, System, spectra, start, system_of
from .._likelihood.catalogue import Catalogue
from .._physics.acoustic.mesh import design_mesh
from .._physics.acoustic.setup import Setup
from .._search.leads import best
from .._search.matching import matched
from .._solvers.storage import GB, available_bytes
from .._types.errors import ConvergenceWarning, InputError
from .._types.findings import Record
from .wavefields import multipliers_of

if TYPE_CHECKING:
    from .problem import Problem, State

# The steps hold about so many copies of G on the lattice, and of one frequency's fields on the mesh.
TABLES, FIELDS = 4, 8


def can_run(shape: Any) -> bool:
    """Whether a physics, or its set-up, is the paper's: monopoles in an acoustic grid."""
    setup = getattr(shape, "setup", shape)
    return isinstance(setup, Setup) and not setup.layered and setup.source == "monopole"


def require_affordable(setup: Setup) -> None:
    """Raise if the Green functions would not fit in memory."""
    spacing = setup.model.velocity_range[0] / setup.band[1] / setup.points_per_wavelength
    lattice, mesh = setup.search_lattice(NODES_PER_WAVELENGTH), design_mesh(setup.model, spacing)
    needed = 8 * len(setup.receivers) * (TABLES * len(setup.frequencies) * lattice.size + FIELDS * mesh.size)
    if needed > available_bytes():
        raise InputError(
            f"Algorithm 1 alone needs about {needed / GB:.1f} GB here, and {available_bytes() / GB:.1f} GB "
            "is free; lower the band, narrow the depth or the region, or use the default algorithm."
        )


def posed(problem: "Problem") -> System:
    """The problem's system. Dead channels are left out, loud ones turned down, and the spectra whitened."""
    survey, recording, weights = problem.survey, problem.recording, problem.traces.weights
    data = spectra(np.asarray(recording.traces, float), recording.dt, survey.frequencies) * weights
    data *= problem.traces.whitening[:, None]
    delays = survey.statics(recording) + problem.calibration.delays[0]
    gains = np.exp(problem.calibration.gains) * np.where(problem.calibration.polarity < 0, -1, 1)
    scale = weights.max() or 1
    return system_of(
        survey.setup, data / scale, problem.traces.tiling.delays(delays).T * gains * weights / scale
    )


def _described(problem: "Problem", state: "State", found: Iterate) -> Catalogue:
    """A source at each of the events' places. The record, unlike its frequencies, says in which period."""
    catalogue = problem.catalogue(replace(state, fits=(), unlisted=()))
    signatures, tiling, medium = (
        damped_signatures(problem.system, found),
        problem.traces.tiling,
        state.survey,
    )
    lags = np.arange(0, medium.period, tiling.interval / 4)
    peaks = lags[np.abs(tiling.delays(lags).conj() @ signatures).argmax(axis=0)]
    periods = medium.period * np.arange(
        -np.ceil(medium.traveltime / medium.period), problem.recording.duration / medium.period
    )
    pulses = [
        best([matched(catalogue, position, time) for time in peak + periods])
        for position, peak in zip(np.asarray(found.positions, float), peaks)
    ]
    for pulse in sorted(pulses, key=lambda pulse: -pulse.gain):
        if pulse.gain > 0:
            catalogue.add(catalogue.fitted(pulse, 0))
    return catalogue


def _status(problem: "Problem", state: "State", found: Iterate) -> str:
    settings = problem.settings
    if not settings.update_velocity or not len(found.positions):
        return "picked the image's peaks"
    if has_converged([*(record.misfit for record in state.history), float(found.misfit)], settings):
        return "converged"
    return "reached max_iterations" if state.iteration + 1 >= settings.max_iterations else "running"


def step_alone(problem: "Problem", state: "State") -> "State":
    """One outer iteration: lines 11-12 for the events of the last one, if there was one, then lines 3-10."""
    system, settings, survey = problem.system, problem.settings, state.survey
    found = start(system) if state.iterate is None else correct_model(system, state.iterate, settings)
    problem.progress(f"Algorithm 1: {len(state.fits)} events", state.iteration, settings.max_iterations)
    found = locate_sources(system, found, settings)
    if not np.isfinite(found.misfit):
        raise FloatingPointError("Algorithm 1 gave values that are not finite; test the regularizers.")
    if not found.converged:
        message = "a solve of Algorithm 1 did not converge; raise wave_penalty_ratio or model_damping."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    velocity, first = np.asarray(found.velocity, float), problem.survey.model
    if state.iterate is not None:
        survey = survey.with_model(first.with_velocity(velocity), problem.progress)
    held = state.holding(_described(problem, replace(state, survey=survey), found))
    assert found.image is not None
    brightness = np.zeros(survey.image_grid.size)
    brightness[np.asarray(found.image.nodes)] = found.image.values
    change = float(np.sqrt(np.mean((velocity / first.velocity - 1) ** 2)))
    return replace(
        held,
        iterate=replace(found, converged=True),
        image=found.image,
        brightness=brightness,
        multipliers=None if state.iterate is None else multipliers_of(found),
        iteration=state.iteration + 1,
        history=(*state.history, Record(state.iteration + 1, len(held.fits), float(found.misfit), change)),
        status=_status(problem, state, found),
    )
