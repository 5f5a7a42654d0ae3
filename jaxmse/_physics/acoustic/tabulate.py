"""Solving for the field of every receiver at every frequency, which by reciprocity is G = P A^-1."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._solvers.storage import MemoryPlan, allocate, plan_memory, release
from ..._types.errors import ConvergenceWarning
from ..._types.model import VelocityModel
from ..._types.progress import Progress
from ..._types.pytree import Array, MaybeNone, complex_type, real_type
from .bands import Band, design_bands
from .helmholtz import Helmholtz, HelmholtzSolver, Stencil, design_stencils, mesh_slowness
from .mesh import Mesh, resample
from .points import Points, point_weights, receiver_response
from .setup import Setup
from .wave import default_solver, factor_entries

# The largest relative residual that a table may have without a warning.
TOLERANCE = 2e-2
# Copies of a wavefield that a solve and its resampling hold at once.
FIELD_COPIES = 7


class Layout(NamedTuple):
    """What to tabulate: fields of `sources` in `model`, on a lattice of `shape`.

    `resampling` gives, for a mesh, one matrix for each axis from it to the lattice. The fields of monopoles
    at `events` follow those of the sources.
    """

    model: VelocityModel
    sources: Array
    shape: tuple[int, ...]
    resampling: Callable[[Mesh], tuple[Array, ...]]
    axisymmetric: bool = False
    events: Array | MaybeNone = None

    @property
    def columns(self) -> int:
        return len(self.sources) + (0 if self.events is None else len(self.events))


def _factor(stencil: Stencil, squared_slowness: Array, solver: HelmholtzSolver) -> Any:
    return solver.factor(Helmholtz(stencil, squared_slowness))


def point_fields(
    stencil: Stencil,
    factors: Any,
    response: Array,
    squared_slowness: Array,
    points: Points,
    solver: HelmholtzSolver,
) -> tuple[Array, Array]:
    """The field of a source at each point, along a last axis, and the relative residual. It has no
    derivatives, and takes half the time of `solve_factored`.
    """
    operator = Helmholtz(stencil, squared_slowness)
    # B and 1 / S are products over the axes, so they act on the points' weights before these are spread.
    sources = Points(
        tuple(
            operator.mass_along(axis, (weights / volume).T).T
            for axis, (weights, volume) in enumerate(zip(points.weights, stencil.volumes))
        ),
        -points.cell,
    )
    fields = solver.solve(factors, sources.deltas() * response)
    # One combination of the right-hand sides checks them all for the price of one.
    mixture = np.exp(1j * np.arange(fields.shape[-1]) ** 2).astype(fields.dtype)
    target = sources.spread(mixture * response / sources.cell)
    residual = jnp.linalg.norm(operator.compact(fields @ mixture) - target) / jnp.linalg.norm(target)
    return fields, residual


def _points(setup: Setup, layout: Layout, mesh: Mesh) -> Points:
    points = point_weights(mesh, layout.sources, vertical=setup.component == "vertical")
    if layout.events is None:
        return points
    return Points(
        tuple(map(np.vstack, zip(points.weights, point_weights(mesh, layout.events).weights))), points.cell
    )


def plan_table(setup: Setup, layout: Layout) -> tuple[list[Band], MemoryPlan]:
    """The bands and the use of memory, or an error if the problem does not fit."""
    bands = design_bands(
        layout.model, setup.frequencies, setup.points_per_wavelength, axisymmetric=layout.axisymmetric
    )
    mesh, entry = bands[0].mesh, np.dtype(complex_type()).itemsize
    nodes, local = float(np.prod(layout.shape, dtype=float)), len(setup.devices.devices) / jax.process_count()
    plan = plan_memory(
        entry * nodes * layout.columns * len(setup.frequencies),
        entry * local * factor_entries(mesh, setup.solver or default_solver(mesh)),
        entry * local * (FIELD_COPIES * mesh.size + 2 * nodes),
        layout.columns,
        setup.memory_gb,
    )
    return bands, MemoryPlan(*setup.devices.agree(plan))


def tabulate(setup: Setup, layout: Layout, progress: Progress) -> tuple[np.ndarray, float]:
    """The table as (frequency, *lattice, source), and the worst relative residual of its solves."""
    bands, memory = plan_table(setup, layout)
    count, devices = layout.columns, setup.devices
    table = allocate((len(setup.frequencies), *layout.shape, count), complex_type(), memory.on_disk)
    batches = np.minimum(np.arange(-(-count // memory.batch) * memory.batch), count - 1).reshape(
        -1, memory.batch
    )
    tasks = []
    for band in bands:
        shared = (
            mesh_slowness(layout.model, band.mesh),
            _points(setup, layout, band.mesh),
            tuple(matrix.astype(real_type()) for matrix in layout.resampling(band.mesh)),
        )
        tasks.append([(band.mesh, chunk, *shared) for chunk in devices.chunks(band.members)])
    # Starting each band early lets one worker compile while another solves.
    ordered = [band[0] for band in tasks] + [task for band in tasks for task in band[1:]]

    def solve(task: Any) -> float:
        mesh, chunk, squared_slowness, points, matrices = task
        solver = setup.solver or default_solver(mesh)
        stencils = design_stencils(layout.model, mesh, setup.frequencies[chunk], setup.quality)
        factors = devices.run(_factor, (stencils,), (squared_slowness,), solver)
        responses = receiver_response(2 * np.pi * setup.frequencies[chunk], setup.component)
        split, residuals = (stencils, factors, responses.astype(complex_type())), []
        for batch in batches:
            some = Points(tuple(weights[batch] for weights in points.weights), points.cell)
            solved = devices.run(point_fields, split, (squared_slowness, some), solver)
            fields, residual = devices.fetch(solved)
            for index, values in zip(chunk, fields):
                target = table[index, ..., batch[0] : batch[-1] + 1]
                resample(values[..., : target.shape[-1]], matrices, target)
                release(table)
            residuals.append(residual.max())
        return float(np.max(residuals))

    residuals = []
    progress("Green functions", 0, len(ordered))
    for residual in devices.each(solve, ordered, memory.workers):
        residuals.append(residual)
        progress("Green functions", len(residuals), len(ordered))
    worst = float(np.max(residuals))
    if not np.isfinite(worst):
        raise FloatingPointError(
            "the Helmholtz solver broke down; smooth the model or choose another solver."
        )
    if worst > TOLERANCE:
        warnings.warn(
            f"the Helmholtz solver stopped at a relative residual of {worst:.2g}, so events may be "
            "misplaced; smooth the model, lower the band or allow the solver more iterations.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return table, worst
