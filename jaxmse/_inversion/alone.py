"""Algorithm 1 alone, behind `step`. The score takes no part in it, and only describes the events it finds."""

import math
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from .._admm.building import system_of
from .._admm.cutting import Windows, in_windows, whole
from .._admm.green import Green, factors_in, green_functions
from .._admm.loop import outer_loop
from .._admm.oracle import image_of
from .._admm.state import start
from .._admm.system import NODES_PER_WAVELENGTH, System, with_margin
from .._likelihood.catalogue import Catalogue
from .._likelihood.unknowns import Fit
from .._locate.leads import best
from .._locate.matching import matched
from .._locate.minima import same_minimum
from .._physics.acoustic.gridded import GriddedGreen
from .._physics.acoustic.mesh import design_mesh
from .._physics.acoustic.setup import Setup
from .._solvers.storage import GB, available_bytes, release, spilled
from .._types.errors import ConvergenceWarning, InputError
from .._types.findings import Record
from .._types.iterate import Iterate
from .._types.pytree import complex_type
from .wavefields import multipliers_of

if TYPE_CHECKING:
    from .problem import Problem, State

# The steps hold about so many copies of G on the lattice, and of one frequency's fields on the mesh.
TABLES, FIELDS = 4, 8
# They hold about so many copies of each window's wavefields.
WAVEFIELDS = 10


def can_run(shape: Any) -> bool:
    """Whether a physics, or its set-up, is the paper's: monopoles in an acoustic grid."""
    setup = getattr(shape, "setup", shape)
    return isinstance(setup, Setup) and not setup.layered and setup.source == "monopole"


def require_memory(table_entries: int, field_entries: int) -> None:
    """Raise if a table of G, and the receivers' fields at one frequency, would not fit in memory."""
    needed = 8 * (TABLES * table_entries + FIELDS * field_entries)
    if needed > available_bytes():
        raise InputError(
            f"Algorithm 1 alone needs about {needed / GB:.1f} GB here, and {available_bytes() / GB:.1f} GB "
            "is free; lower the band, narrow the depth or the region, or use the default algorithm."
        )


def require_affordable(setup: Setup, terms: int = 1) -> None:
    """Raise if the Green functions would not fit in memory, for sources with so many `terms`."""
    spacing = setup.model.velocity_range[0] / setup.band[1] / setup.points_per_wavelength
    lattice, mesh = with_margin(setup.search_lattice(NODES_PER_WAVELENGTH)), design_mesh(setup.model, spacing)
    columns = terms * len(setup.receivers)
    require_memory(columns * len(setup.frequencies) * lattice.size, columns * mesh.size)


def require_room_for_windows(system: System) -> None:
    """Raise if the windows' wavefields would not fit in memory together."""
    nodes = sum(len(band.stencils.omega) * math.prod(band.stencils.shape) for band in system.bands)
    needed = 8 * WAVEFIELDS * nodes * system.window_count
    if needed > available_bytes():
        raise InputError(
            f"Algorithm 1's {system.window_count} windows need about {needed / GB:.1f} GB, and "
            f"{available_bytes() / GB:.1f} GB is free; give a shorter record, or lower the band."
        )


def posed(problem: "Problem") -> System:
    """The problem's system. Dead channels are left out, loud ones turned down, and the spectra whitened."""
    survey, recording, traces = problem.survey, problem.recording, problem.traces
    weights = traces.weights / (traces.weights.max() or 1)
    record = np.asarray(recording.traces, float) * weights[:, None], recording.dt
    windows = in_windows(survey.setup, [record]) if problem.settings.cut else whole(survey.setup, *record)
    data, noise = ((values.T * traces.whitening).T for values in (windows.data, windows.noise))
    delays = survey.statics(recording) + problem.calibration.delays[0]
    gains = np.exp(problem.calibration.gains) * np.where(problem.calibration.polarity < 0, -1, 1)
    system = system_of(
        survey.setup,
        Windows(data, noise, windows.spans),
        traces.tiling.delays(delays).T * gains * weights,
        coarsen=True,
    )
    require_room_for_windows(system)
    return _on_lattices_of(system, survey.green)


def _on_lattices_of(system: System, green: GriddedGreen) -> System:
    """The system with a survey's lattices, so that one table of G serves both."""
    return replace(system, lattice=green.search, table_grid=green.lattice)


def _survey_of(kind: Any, setup: Setup, system: System, green: Green) -> Any:
    """The survey that has a G of Algorithm 1. Its table waits on disk, while the next G fills the memory."""
    return kind.from_table(setup, spilled(green.table), float(green.residual), system.lattice)


def prepared(kind: Any, setup: Setup) -> Any:
    """A survey of some `kind`, from the solves that Algorithm 1 repeats in each model, which compile once."""
    silence = np.zeros((len(setup.frequencies), len(setup.receivers)))
    system = _on_lattices_of(system_of(setup, Windows(silence), coarsen=True), GriddedGreen(setup))
    return _survey_of(kind, setup, system, green_functions(system, system.start))


def _begun(system: System, survey: Any, choices: Any) -> Iterate:
    """Lines 1-2, with the G that the survey has solved for."""
    state, weights = start(system, choices), np.asarray(system.channel_weights)
    grams = np.array([survey.green.gram(index) for index in range(len(weights))])
    grams = grams * weights[:, :, None] * weights[:, None].conj()
    for band in system.bands:
        grams[band.rows] *= band.receivers.cell
    table = jax.block_until_ready(jnp.array(survey.green.table, complex_type()))
    release(survey.green.table)
    factors = factors_in(system, state.model)
    return replace(
        state, green=Green(state.model, table, grams.astype(complex_type()), factors, survey.residual)
    )


def _described(problem: "Problem", state: "State", found: Iterate) -> Catalogue:
    """A source at each of the events' places. The record, unlike its frequencies, says in which period."""
    catalogue = problem.catalogue(replace(state, fits=(), unlisted=()))
    tiling, medium, spans = problem.traces.tiling, state.survey, problem.system.spans
    lags = np.arange(0, medium.period, tiling.interval / 4)
    peaks = lags[np.abs(tiling.delays(lags).conj() @ np.asarray(found.signatures)).argmax(axis=0)]
    spans = np.array([[0, problem.recording.duration]]) if spans is None else spans
    pulses = []
    for position, peak, (begin, end) in zip(found.positions, peaks, spans[found.windows]):
        periods = np.arange(np.floor((begin - medium.traveltime) / medium.period), end / medium.period)
        pulses.append(best([matched(catalogue, position, time) for time in peak + medium.period * periods]))
    listed: list[tuple[Fit, int]] = []
    for pulse, window in sorted(zip(pulses, found.windows), key=lambda pair: -pair[0].gain):
        # A cut through an event's arrivals leaves it in two windows.
        is_split = any(same_minimum(catalogue, pulse, other) for other, its in listed if its != window)
        if pulse.gain > 0 and not is_split:
            listed.append((pulse, window))
            catalogue.add(catalogue.fitted(pulse, 0))
    return catalogue


def brightness_of(found: Iterate, size: int) -> np.ndarray:
    """The brightest that any window's image is at each node of the lattice."""
    assert found.image is not None
    brightness = np.zeros(size)
    np.maximum.at(brightness, np.ravel(found.image.nodes), np.ravel(found.image.values))
    return brightness


def step_alone(problem: "Problem", state: "State") -> "State":
    """One turn of Algorithm 1's loop: lines 3-10 and, unless it is the last, lines 11-12."""
    system, settings, survey = problem.system, problem.settings, state.survey
    problem.progress(f"Algorithm 1: {len(state.fits)} events", state.iteration, settings.max_iterations)
    misfits = [] if state.iterate is None else [record.misfit for record in state.history]
    begun = _begun(system, survey, settings) if state.iterate is None else state.corrected
    found, status, corrected = next(outer_loop(system, begun, settings, misfits))
    if not np.isfinite(found.misfit):
        raise FloatingPointError("Algorithm 1 gave values that are not finite; test the regularizers.")
    if not (corrected or found).converged:
        message = "a solve of Algorithm 1 did not converge; raise wave_penalty_ratio or model_damping."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    assert found.green is not None and found.image is not None
    if misfits:
        model = problem.survey.model.with_velocity(np.asarray(found.velocity, float))
        survey = _survey_of(type(survey), replace(survey.setup, model=model), system, found.green)
    held = state.holding(_described(problem, replace(state, survey=survey), found))
    record = Record(state.iteration + 1, len(held.fits), float(found.misfit), problem.model_change(survey))
    return replace(
        held,
        iterate=replace(found, green=None),
        corrected=corrected and replace(corrected, converged=True),
        image=image_of(system, found.image, int(np.atleast_2d(found.image.values).max(axis=1).argmax())),
        brightness=brightness_of(found, survey.image_grid.size),
        multipliers=multipliers_of(found) if misfits else None,
        iteration=state.iteration + 1,
        history=(*state.history, record),
        status=status,
    )
