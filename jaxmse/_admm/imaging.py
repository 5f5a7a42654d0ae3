"""Lines 3 and 5-8 as one step of the state: G for its model, and the inner loop on the brightest nodes."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from .._solvers.cg import unit_scale
from .._types.pytree import Array, is_traced
from .choices import Choices
from .focus import Imaging, focus_with
from .green import green_functions, on_lattice
from .shrinkage import magnitudes
from .state import Iterate, System


def _screened(system: System, state: Iterate, columns: Array, choices: Choices) -> tuple[Array, ...]:
    """The active nodes, and their columns, data and multiplier, each frequency's G scaled to about one."""
    columns = columns / unit_scale(columns)
    power = columns.real**2 + columns.imag**2
    gains = jnp.sqrt(power.mean(axis=(1, 2)))
    # Without compensation for their illumination, the brightest nodes are those beside the receivers.
    scaling = jax.lax.rsqrt((power.sum(axis=2) / gains[:, None] ** 2).mean(axis=0) + 1e-30)
    scaling = scaling if choices.compensate else jnp.ones_like(scaling)
    data = system.data / gains[:, None]
    nodes = jnp.arange(system.lattice.size)
    if choices.active_nodes and choices.active_nodes < len(nodes):
        back_projection = jnp.conj(columns @ jnp.conj(data / unit_scale(data))[..., None])
        brightness = scaling * magnitudes(back_projection / gains[:, None, None], choices.coupling)
        nodes = jnp.sort(jax.lax.top_k(brightness, int(choices.active_nodes))[1])
    cell = system.lattice.spacing**system.lattice.ndim
    multiplier = -cell * on_lattice(system, jnp.moveaxis(state.wave_multiplier, 0, -1))[nodes].T
    active = columns[:, nodes] * (scaling[nodes, None] / gains[:, None, None])
    return nodes, active[:, :, None], data, (multiplier / scaling[nodes])[..., None]


def focus(system: System, state: Iterate, choices: Choices = Choices()) -> Iterate:  # noqa: B008
    """Lines 3 and 5-8: the sparse source `image`, from the source-free wavefield."""
    green = green_functions(system, state.model)
    nodes, columns, data, multiplier = _screened(system, state, green.columns, choices)
    points = system.lattice.points(np.arange(system.lattice.size)) + system.grid.origin
    points = jnp.asarray(points)[nodes] if is_traced(nodes) else points[nodes]
    imaging = Imaging(columns, data / unit_scale(green.columns), nodes, points, multiplier)
    converged = state.converged & green.converged.all()
    return replace(state, image=focus_with(imaging, choices), gram=green.gram, converged=converged)
