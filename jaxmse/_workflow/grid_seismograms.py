"""Seismograms in a gridded model, from solves at many frequencies."""

import math
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.fft import next_fast_len

from .._physics.acoustic.forward import array_response
from .._physics.acoustic.helmholtz import HelmholtzSolver, require_resolved
from .._physics.acoustic.mesh import design_mesh
from .._physics.acoustic.rays import longest_traveltime
from .._physics.acoustic.wave import default_solver, factor_entries
from .._physics.operators.forward import operator_response
from .._physics.operators.operator import Operator
from .._signal.tiling import ramp
from .._solvers.storage import plan_memory
from .._types.errors import ConvergenceWarning, InputError, checked_band, positive
from .._types.events import Events, term_factors
from .._types.model import VelocityModel
from .._types.pytree import Array, MaybeNone, is_traced, known
from .._types.recording import Recording
from .preparing import check_receivers

# Each event's response is computed over this many of the model's longest traveltimes. Later coda wraps.
RESPONSE_LENGTH = 2.0
# A solve with a larger relative residual gets a warning or, under jit, gives NaN.
TOLERANCE = 1e-2


def ricker(times: Array, peak_frequency: Array | int) -> Array:
    """The Ricker wavelet, centred on time zero, with a peak of one.

    >>> float(ricker(0.0, 25.0))
    1.0
    """
    square = (np.pi * peak_frequency * times) ** 2
    return (1 - 2 * square) * (jnp if is_traced(square) else np).exp(-square)


def _top_frequency(signatures: Array, dt: float) -> float:
    """The frequency above which the signatures hold next to nothing."""
    if is_traced(signatures):
        raise InputError("the band of a traced signature cannot be measured; give max_frequency.")
    size = 8 * signatures.shape[1]
    spectrum = np.abs(np.fft.rfft(signatures, size)).max(axis=0)
    if not spectrum.max() > 0:
        raise InputError("the signatures are zero or not finite; give a wavelet for each event.")
    return float(np.fft.rfftfreq(size, dt)[np.flatnonzero(spectrum > 0.01 * spectrum.max())[-1]])


class Waves(NamedTuple):
    """A model, and how its waves are solved for. They are acoustic if there is no `operator`."""

    model: VelocityModel
    operator: Operator | None
    points_per_wavelength: float
    solver: HelmholtzSolver | None
    quality: Array

    @property
    def slowest(self) -> VelocityModel:
        """The model of the slowest waves, as it was built."""
        return self.model.original if self.operator is None else self.operator.slowest_waves(self.model)

    def response(self, array: Recording, events: Events, frequencies: np.ndarray) -> tuple[Array, Array]:
        """G Phi as (frequency, channel, event), and the worst residual of its solves."""
        model, operator, points = self.model, self.operator, self.points_per_wavelength
        tensors = (
            np.ones((len(events), 1)) if events.tensors is None else events.tensors * term_factors(model.ndim)
        )
        places, sources = model.local(array.receivers), (model.local(events.positions), tensors)
        if operator is None:
            return array_response(
                model, places, *sources, frequencies, array.component, points, self.solver, self.quality
            )
        if operator.solid == (events.tensors is None) or self.quality is not None:
            raise InputError(
                "a solid's events need tensors, and no other operator's; give any Q to the operator."
            )
        channels, points = (
            (places, array.directions, array.component),
            max(points, operator.points_per_wavelength),
        )
        return operator_response(operator, model, channels, sources, frequencies, points, self.solver)


def channels_on_grid(
    model: VelocityModel,
    receivers: Array,
    dt: float,
    component: str | None,
    directions: Array | MaybeNone,
    operator: Operator | None,
) -> Recording:
    """A recording with no samples to speak of, which says what each channel measures."""
    is_solid = operator is not None and operator.solid
    component, places = component or ("all" if is_solid else "pressure"), known(receivers)
    check_receivers(model, receivers if places is None else places, "vertical" if is_solid else component)
    directions = directions if component == "all" else None
    traces = np.zeros(
        (len(receivers), 2, 2) if component == "all" and directions is None else (len(receivers), 2)
    )
    return Recording(traces, dt, receivers, component=component, directions=directions)


def seismograms_on_grid(
    waves: Waves,
    array: Recording,
    events: Events,
    samples: int,
    peak_frequency: Array,
    signatures: Array,
    max_frequency: float | None,
) -> tuple[Array, float]:
    """The traces of an array's channels, and their top frequency."""
    model, slowest, receivers, dt = waves.model, waves.slowest, array.receivers, array.dt
    model.require_inside(events.positions, "event")
    if (peak_frequency is None) == (signatures is None) or not len(events):
        raise InputError("give one event or more, and either peak_frequency or signatures.")
    if signatures is None:
        half = math.ceil(1.5 / positive(np.min(peak_frequency), "peak_frequency") / dt)
        peaks = np.broadcast_to(peak_frequency, len(events))[:, None]
        signatures = ricker(dt * np.arange(-half, half + 1), peaks)
    if np.ndim(signatures) != 2 or len(signatures) != len(events):
        raise InputError(
            f"signatures have shape {np.shape(signatures)}; give one row for each of {len(events)} events."
        )
    signatures = signatures if is_traced(signatures) else np.asarray(signatures)
    top = (
        _top_frequency(signatures, dt) if max_frequency is None else positive(max_frequency, "max_frequency")
    )
    checked_band((top / 2, top), dt)
    spacing = slowest.velocity_range[0] / top / positive(waves.points_per_wavelength, "points_per_wavelength")
    require_resolved(slowest, top, spacing)
    mesh = design_mesh(model, spacing)
    plan_memory(
        0,
        8 * (factor_entries(mesh, waves.solver or default_solver(mesh)) + 8 * mesh.size * len(events)),
        1,
        1,
        None,
    )

    # The length comes from the model as built, so that it is the same whether or not the velocity is traced.
    width, places = signatures.shape[1], known(receivers)
    places = np.array([0, 1])[:, None] * model.grid.extent if places is None else model.local(places)
    farthest = longest_traveltime(slowest, places)
    length = next_fast_len(width + math.ceil(RESPONSE_LENGTH * farthest / dt), real=True)
    frequencies = np.fft.rfftfreq(length, dt)
    used = np.flatnonzero((frequencies > 0) & (frequencies < top))
    response, residual = waves.response(array, events, frequencies[used])
    if is_traced(residual):
        response *= jnp.where(residual < TOLERANCE, 1, jnp.nan)
    elif not residual < TOLERANCE:
        warnings.warn(
            f"the Helmholtz solver stopped at a relative residual of {residual:.2g}; allow it more "
            "iterations.",
            ConvergenceWarning,
            stacklevel=2,
        )

    # Under jit an event that is not in the model cannot be refused, and it must not pass for a silent one.
    local = jnp.concatenate([model.local(events.positions), model.local(receivers)])
    slack = 1e-4 * model.spacing
    inside = ((local >= -slack) & (local <= model.grid.extent + slack)).all() & jnp.isfinite(
        events.times
    ).all()
    xp = jnp if is_traced(events.times) else np
    begins = events.times / dt - width // 2
    first = xp.floor(jax.lax.stop_gradient(begins) if xp is jnp else begins)
    shifts = xp.exp(-2j * np.pi * dt * frequencies[used, None] * (begins - first))
    spectra = (
        jnp.fft.rfft(signatures, length)[:, used].T
        * shifts
        * events.amplitudes
        * ramp(10 * (1 - frequencies[used, None] / top))
    )
    pieces = jnp.fft.irfft(
        jnp.pad(response * spectra[:, None], ((1, len(frequencies) - 1 - len(used)), (0, 0), (0, 0))),
        length,
        axis=0,
    )
    places = first.astype(int) + np.arange(length)[:, None]
    traces = (
        jnp.zeros((samples, len(receivers)), pieces.dtype)
        .at[xp.where(places < 0, samples, places)]
        .add(pieces.swapaxes(1, 2), mode="drop")
        .T
    )
    return traces * jnp.where(inside, 1, jnp.nan), top
