"""Making a `System`: of the acoustic equation, of any operator, or of a physics that has none."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._physics.acoustic.bands import WIDE_RATIO, design_bands
from .._physics.acoustic.helmholtz import design_stencils
from .._physics.acoustic.points import point_weights, receiver_response
from .._physics.acoustic.setup import Setup
from .._physics.operators.operator import Operator
from .._physics.protocol import Medium
from .._types.grid import Grid
from .._types.iterate import slots_for
from .._types.model import VelocityModel
from .._types.pytree import Array, complex_type, real_type
from .cutting import Windows
from .system import NODES_PER_WAVELENGTH, System, with_margin

# A state has room for so many events for each window, on average. Line 10 solves once for each.
EVENTS_PER_WINDOW = 2


def _of_windows(
    windows: Windows, frequencies: Array, weights: Array | float, response: Array
) -> dict[str, Any]:
    """The fields of a system that follow from its data."""
    data, noise, spans = windows
    return {
        "data": data.astype(complex_type()),
        "weights": np.broadcast_to(response * weights, data.shape[:2]).astype(complex_type()),
        "response": response.astype(complex_type()),
        "noise": None if noise is None else noise.astype(real_type()),
        "spans": spans,
        "frequencies": frequencies,
        "slot_count": slots_for(EVENTS_PER_WINDOW * int(np.prod(data.shape[2:]))),
    }


def _bands(setup: Setup, frequencies: Array, coarsen: bool) -> list[tuple[Any, np.ndarray]]:
    """Meshes for the set-up's waves, with their frequencies, from the lowest up."""
    ratio = WIDE_RATIO if coarsen else np.inf
    bands = design_bands(setup.model, np.asarray(frequencies), setup.points_per_wavelength, ratio=ratio)[::-1]
    return [(band.mesh, np.sort(frequencies[band.members])) for band in bands]


def _system(setup: Setup, stencils: list[Any], receivers: list[Any], coarsen: bool, **fields: Any) -> System:
    return System(
        tuple(stencils) if coarsen else stencils[0],
        tuple(receivers) if coarsen else receivers[0],
        grid=setup.model.grid,
        lattice=setup.search_lattice(NODES_PER_WAVELENGTH),
        wavelength=setup.wavelength,
        solver=setup.solver,
        **fields,
    )


def system_of(
    setup: Setup,
    windows: Windows,
    weights: Array | float = 1.0,
    *,
    coarsen: bool = False,
    frequencies: Array | None = None,
) -> System:
    """The acoustic system of a set-up. The data are its receivers' spectra times their `weights`.

    With `coarsen`, lower frequencies get coarser meshes. `frequencies` take the place of the set-up's.
    """
    model, frequencies = setup.model, setup.frequencies if frequencies is None else frequencies
    bands, vertical = _bands(setup, frequencies, coarsen), setup.component == "vertical"
    response = receiver_response(2 * np.pi * frequencies, setup.component)[:, None]
    return _system(
        setup,
        [design_stencils(model, mesh, own, setup.quality) for mesh, own in bands],
        [point_weights(mesh, setup.local_receivers, vertical=vertical) for mesh, _ in bands],
        coarsen,
        start=(model.velocity**-2.0).astype(real_type()),
        velocity_range=model.velocity_range,
        **_of_windows(windows, frequencies, weights, response),
    )


def operator_system(
    setup: Setup,
    model: VelocityModel,
    operator: Operator,
    windows: Windows,
    weights: Array | float,
    *,
    directions: Array,
    coarsen: bool,
    frequencies: Array,
) -> System:
    """The system of an operator in a model. The set-up is that of its slowest waves."""
    equations = [
        operator.equations(model, operator.mesh_for(model, mesh.spacing), own)
        for mesh, own in _bands(setup, frequencies, coarsen)
    ]
    response = operator.response(frequencies, setup.component)[:, None]
    return _system(
        setup,
        equations,
        [
            equation.form.receivers(setup.local_receivers, directions, setup.component)
            for equation in equations
        ],
        coarsen,
        start=operator.start_in(model),
        velocity_range=model.velocity_range,
        unknowns=operator.unknowns,
        limits=operator.bounds,
        terms=len(equations[0].form.terms),
        **_of_windows(windows, frequencies, weights, response),
    )


def physics_lattice(medium: Medium) -> Grid:
    """Nodes that fill a physics' box."""
    spacing, (low, high) = medium.wavelength / NODES_PER_WAVELENGTH, medium.bounds
    counts = ((high - low) / spacing).astype(int) + 1
    origin = (low + high - (counts - 1) * spacing) / 2
    return Grid(tuple(counts[::-1].tolist()), spacing, tuple(origin.tolist()))


def physics_system(medium: Medium, windows: Windows, weights: Array | float) -> System:
    """The system of a physics, whose G is its response to each node."""
    lattice, frequencies = physics_lattice(medium), medium.frequencies
    nodes = with_margin(lattice)
    points = nodes.points(np.arange(nodes.size)).astype(real_type()).reshape(nodes.shape[0], -1, nodes.ndim)
    heard = jax.lax.map(jax.vmap(lambda point: medium.response(point).sum(axis=1)), points)
    # The margin may reach a receiver, where a response is infinite.
    heard = jnp.where(jnp.isfinite(heard), heard, 0).astype(complex_type())
    return System(
        (),
        (),
        start=(medium.model.velocity**-2.0).astype(real_type()),
        grid=medium.model.grid,
        velocity_range=medium.model.velocity_range,
        lattice=lattice,
        wavelength=medium.wavelength,
        terms=medium.terms,
        table=jnp.moveaxis(heard, -1, 0).reshape(len(frequencies), *nodes.shape, -1),
        **_of_windows(windows, frequencies, weights, np.ones((len(frequencies), 1))),
    )
