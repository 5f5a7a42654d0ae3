"""A system at its lower frequencies alone, which skip fewer cycles in a poor model and cost far less."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._physics.acoustic.bands import WIDE_RATIO
from .._types.grid import Grid
from .system import System, with_margin

# The lower frequencies are those under the first share of the highest, and at least the second share of all.
LOW, FEWEST = WIDE_RATIO**-2, 1 / 3


def _first_stencils(system: System, count: int) -> tuple[Any, ...]:
    """The stencils of the first `count` frequencies, for each band that has any."""

    def first(stencils: Any, rows: int) -> Any:
        return jax.tree.map(lambda values: values[:rows], stencils)

    return tuple(
        first(band.stencils, count - band.rows.start) for band in system.bands if band.rows.start < count
    )


def low_band(system: System) -> System | None:
    """The constraints at the lower frequencies, with a lattice that is as much coarser, if any are lower."""
    omega, shots = np.asarray(system.omega), system.shots
    count = int(max(np.sum(omega <= LOW * omega[-1]), np.ceil(FEWEST * len(omega)), 2))
    if count >= len(omega):
        return None
    stencils, ratio = _first_stencils(system, count), float(omega[-1] / omega[count - 1])
    stride, fine = int(ratio), system.lattice
    lattice = Grid(tuple((size - 1) // stride + 1 for size in fine.shape), stride * fine.spacing, fine.origin)
    return replace(
        system,
        stencils=stencils,
        receivers=tuple(band.receivers for band in system.bands[: len(stencils)]),
        weights=system.weights[:count],
        data=system.data[:count],
        frequencies=system.frequencies[:count],
        bandwidth=float(np.ptp(system.frequencies[:count])),
        shots=shots
        if shots is None or shots.signatures is None
        else shots._replace(signatures=shots.signatures[:count]),
        lattice=lattice,
        table_grid=with_margin(lattice),
        wavelength=ratio * system.wavelength,
        response=jnp.broadcast_to(system.response, (len(omega), 1))[:count],
        noise=None if system.noise is None else system.noise[:count],
    )
