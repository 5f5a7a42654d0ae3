"""Line 10 of Algorithm 1 over all frequencies: the joint update of wavefields and signatures."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from .._physics.acoustic.assimilation import Preconditioner, assimilate
from .._physics.acoustic.bands import Band, design_bands
from .._physics.acoustic.forward import event_fields
from .._physics.acoustic.gridded import GriddedGreen
from .._physics.acoustic.helmholtz import Helmholtz, Stencil, design_stencils, mesh_slowness
from .._physics.acoustic.points import point_weights, receiver_response
from .._physics.acoustic.survey import AcousticMedium
from .._physics.acoustic.tabulate import plan_table
from .._types.errors import ConvergenceWarning, InputError
from .._types.progress import Progress
from .._types.pytree import Array, complex_type, real_type

# The wavefields only give a direction for the model step, which a loose solve does as well as a tight one.
TOLERANCE = 0.02
# Events are padded to a multiple of this, so that one more seldom recompiles.
EVENT_BLOCK = 6


class PointSources(NamedTuple):
    """The paper's Phi and s: rows of positions, of their terms' coefficients and of their spectra."""

    positions: np.ndarray
    tensors: np.ndarray
    signatures: np.ndarray


class BandFields(NamedTuple):
    """One band's stencils, and its wavefields u and event sources Phi s as (frequency, *mesh)."""

    band: Band
    stencils: Stencil
    wavefields: np.ndarray
    sources: np.ndarray


class Wavefields(NamedTuple):
    """The joint update's answer. `data` and `recorded`, which is P u, are (frequency, receiver), weighted.

    `weights` turn a sampled field into those data. `grams` are the weighted G G^H over the model, for a
    cell of unit size.
    """

    bands: tuple[BandFields, ...]
    data: np.ndarray
    recorded: np.ndarray
    weights: np.ndarray
    grams: np.ndarray
    residual: float


class Multipliers(NamedTuple):
    """The scaled multipliers: v / lambda for each band as (frequency, *mesh), and w / mu like the data."""

    wave: tuple[np.ndarray, ...]
    data: np.ndarray


def _joint(
    stencil: Stencil,
    arrays: dict[str, Array],
    squared_slowness: Array,
    receivers: Any,
    events: Array,
    preconditioner: Preconditioner,
    solver: Any,
) -> Any:
    operator = Helmholtz(stencil, squared_slowness)
    found = assimilate(
        operator,
        receivers,
        arrays["data"],
        source=events @ arrays["signatures"] - arrays["multiplier"],
        events=events,
        penalty=arrays["penalty"],
        weights=arrays["weights"],
        region=operator.mesh.interior(),
        gram=arrays["gram"],
        preconditioner=preconditioner,
        solver=solver,
        tolerance=TOLERANCE,
    )
    return (
        found,
        events @ (arrays["signatures"] + found.signatures),
        arrays["weights"] * receivers.sample(found.wavefield),
    )


def joint_update(
    survey: AcousticMedium,
    data: np.ndarray,
    channels: np.ndarray,
    sources: PointSources,
    multipliers: Multipliers | None,
    penalty_ratio: float,
    preconditioner: Preconditioner,
    progress: Progress,
) -> Wavefields:
    """Data-assimilated wavefields for some sources, with their signatures left free.

    `data` are spectra (frequency, receiver), which have been multiplied by the weights in `channels`.
    """
    setup, green, devices = survey.setup, survey.green, survey.setup.devices
    if not isinstance(green, GriddedGreen):
        raise InputError(
            "a layered survey has no 3-D wavefields to update the velocity with; prepare it with "
            "layered=False."
        )
    response = receiver_response(2 * np.pi * setup.frequencies, setup.component)
    grams = np.array([green.gram(index) * np.outer(channels, channels) for index in range(len(data))])
    largest = np.linalg.eigvalsh(grams)[:, -1]
    padding = -len(sources.positions) % EVENT_BLOCK
    signatures = np.pad(sources.signatures, ((0, padding), (0, 0))).T

    bands, tasks = design_bands(setup.model, setup.frequencies, setup.points_per_wavelength), []
    for number, (mesh, members) in enumerate(bands):
        events = event_fields(mesh, sources.positions, sources.tensors)
        shared = (
            mesh_slowness(setup.model, mesh),
            point_weights(mesh, setup.local_receivers, vertical=setup.component == "vertical"),
            np.pad(events, [(0, 0)] * mesh.ndim + [(0, padding)]).astype(real_type()),
        )
        tasks += [(number, chunk, shared) for chunk in devices.chunks(members)]

    def solve(task: Any) -> Any:
        number, chunk, shared = task
        mesh, members = bands[number]
        cell, rows = mesh.spacing**mesh.ndim, [members.index(index) for index in chunk]
        arrays = {
            "data": data[chunk] - (0 if multipliers is None else multipliers.data[chunk]),
            "signatures": signatures[chunk],
            "multiplier": np.zeros((len(chunk), *mesh.shape))
            if multipliers is None
            else multipliers.wave[number][rows],
            "weights": np.outer(response[chunk], channels),
            "gram": cell * grams[chunk],
        }
        arrays = {name: values.astype(complex_type()) for name, values in arrays.items()}
        arrays["penalty"] = (penalty_ratio * cell * largest[chunk]).astype(real_type())
        stencils = design_stencils(mesh, setup.frequencies[chunk], setup.model.velocity_range, setup.quality)
        return devices.fetch(devices.run(_joint, (stencils, arrays), shared, preconditioner, setup.solver))

    solved: dict[int, Any] = {}
    residual, converged = 0.0, True
    workers = plan_table(setup, green.layout)[1].workers
    for (_, chunk, _), (found, placed, recorded) in zip(tasks, devices.each(solve, tasks, workers)):
        solved.update(zip(chunk, zip(found.wavefield, placed, recorded)))
        residual, converged = max(residual, float(found.residual.max())), converged and found.converged.all()
        progress("Wavefields", len(solved), len(data))
    if not converged:
        warnings.warn(
            f"the wavefield solve did not converge (relative residual {residual:.2g}); raise "
            "wave_penalty_ratio or use a stronger preconditioner.",
            ConvergenceWarning,
            stacklevel=2,
        )
    fields = tuple(
        BandFields(
            band,
            design_stencils(
                band.mesh, setup.frequencies[band.members], setup.model.velocity_range, setup.quality
            ),
            np.array([solved[index][0] for index in band.members]),
            np.array([solved[index][1] for index in band.members]),
        )
        for band in bands
    )
    return Wavefields(
        fields, data, np.array([solved[index][2] for index in range(len(data))]), channels, grams, residual
    )
