"""`simulate`: time-domain recordings of events."""

import dataclasses
import math
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy.fft import next_fast_len

from .._physics.acoustic.forward import array_response
from .._physics.acoustic.helmholtz import HelmholtzSolver, require_resolved
from .._physics.acoustic.mesh import design_mesh
from .._physics.acoustic.rays import longest_traveltime
from .._physics.acoustic.wave import default_solver, factor_entries
from .._physics.elastic.earth import layered, moved, sensors_of
from .._physics.elastic.seismograms import seismogram
from .._signal.tiling import ramp
from .._solvers.storage import plan_memory
from .._solvers.threads import one_blas_thread
from .._types.errors import ConvergenceWarning, InputError, checked_band, positive
from .._types.events import Events, term_factors
from .._types.model import VelocityModel, VelocityProfile
from .._types.pytree import Array, is_traced, known, real_type
from .._types.recording import ACOUSTIC, Recording
from .preparing import check_receivers

# Each event's response is computed over this many of the model's longest traveltimes. Later coda wraps.
RESPONSE_LENGTH = 2.0
# A solve with a larger relative residual gets a warning or, under jit, gives NaN.
TOLERANCE = 1e-2


def ricker(times: Array, peak_frequency: Array) -> Array:
    """The Ricker wavelet, centred on time zero, with a peak of one.

    >>> float(ricker(0.0, 25.0))
    1.0
    """
    square = (np.pi * peak_frequency * times) ** 2
    return (1 - 2 * square) * (jnp if is_traced(square) else np).exp(-square)


def add_noise(traces: Array, dt: float, snr_db: float, band: tuple[float, float], seed: int) -> Array:
    """Add Gaussian noise in a band, `snr_db` below the traces' mean power in that band."""
    frequencies = np.fft.rfftfreq(traces.shape[1], dt)
    inside = (frequencies >= band[0]) & (frequencies <= band[1])
    spectra = (
        np.fft.rfft(np.random.default_rng(seed).standard_normal(traces.shape, dtype=real_type())) * inside
    )
    noise = np.fft.irfft(spectra, traces.shape[1]) / np.linalg.norm(spectra)
    largest = jnp.maximum(jnp.abs(traces).max(), 1e-37)
    return traces + noise * largest * jnp.linalg.norm(jnp.fft.rfft(traces / largest) * inside) * 10 ** (
        -snr_db / 20
    )


def _top_frequency(signatures: Array, dt: float) -> float:
    """The frequency above which the signatures hold next to nothing."""
    if is_traced(signatures):
        raise InputError("the band of a traced signature cannot be measured; give max_frequency.")
    size = 8 * signatures.shape[1]
    spectrum = np.abs(np.fft.rfft(signatures, size)).max(axis=0)
    if not spectrum.max() > 0:
        raise InputError("the signatures are zero or not finite; give a wavelet for each event.")
    return float(np.fft.rfftfreq(size, dt)[np.flatnonzero(spectrum > 0.01 * spectrum.max())[-1]])


@one_blas_thread()
def simulate(
    model: VelocityModel | VelocityProfile,
    receivers: Array,
    events: Events,
    *,
    dt: float,
    duration: float,
    peak_frequency: Array = None,
    signatures: Array = None,
    max_frequency: float | None = None,
    component: str | None = None,
    snr_db: float | None = None,
    noise_band: tuple[float, float] | None = None,
    seed: int = 0,
    points_per_wavelength: float = 6.0,
    solver: HelmholtzSolver | None = None,
    quality: Array = None,
    corner_frequency: Array = None,
    directions: Array = None,
    gauge_length: float | None = None,
) -> Recording:
    """Solve m u_tt - laplace(u) = sum_j amplitude_j w_j(t - time_j) delta(x - x_j), and record u.

    Give either `peak_frequency`, one or one for each event, for Ricker wavelets, or `signatures` as (event,
    sample), whose middle sample falls at the event's time. Frequencies above `max_frequency`, by default
    where the signatures fall to 1%, are left out. `snr_db` adds Gaussian noise in `noise_band`.
    `quality` is Q: a number, or an array on the model's grid.

    A `VelocityProfile` with Vs gives the complete elastic response instead, as ground velocity in m/s: east,
    north and up at each receiver. Events then have `tensors`, scalar moments in N m as `amplitudes`, and a
    Brune pulse with a `corner_frequency`. With `directions`, each receiver is one channel, and with a
    `gauge_length` too they are a fibre's strain rate.

    `grad`, `jit` and `vmap` reach the events, the receivers, `signatures` and the velocity: a profile's
    values, or those given to `model.with_velocity`. Where they hide an input that would be refused, the
    traces are NaN.
    """
    receivers = jnp.asarray(receivers) if is_traced(receivers) else np.asarray(receivers, dtype=float)
    dt = positive(dt, "dt")
    samples = round(positive(duration, "duration") / dt)
    if isinstance(model, VelocityProfile):
        if peak_frequency is not None or signatures is not None or component in ACOUSTIC:
            raise InputError(
                "a profile gives elastic waves, with a corner_frequency; for acoustic ones give a "
                "VelocityModel."
            )
        top = checked_band((1e-9, 0.25 / dt if max_frequency is None else max_frequency), dt)[1]
        array = _array(receivers, dt, directions, gauge_length, component)
        recording = _elastic(model, array, receivers, events, samples, corner_frequency, top)
    else:
        component = component or "pressure"
        places = known(receivers)
        check_receivers(model, receivers if places is None else places, component)
        traces, top = _acoustic(
            model,
            receivers,
            events,
            dt,
            samples,
            peak_frequency,
            signatures,
            max_frequency,
            component,
            points_per_wavelength,
            solver,
            quality,
        )
        recording = Recording(traces, dt, receivers, component=component)
    if snr_db is None:
        return recording
    band = (0, top) if noise_band is None else checked_band(noise_band, dt)
    return dataclasses.replace(recording, traces=add_noise(recording.traces, dt, snr_db, band, seed))


def _array(
    receivers: Array, dt: float, directions: Array, gauge_length: float | None, component: str | None
) -> Recording:
    """A recording with no samples to speak of, which says what each channel measures."""
    traces = np.zeros((len(receivers), 3, 2) if directions is None else (len(receivers), 2))
    receivers = np.zeros(receivers.shape) if known(receivers) is None else known(receivers)
    component = component or ("all" if gauge_length is None else "strain_rate")
    return Recording(
        traces,
        dt,
        receivers,
        component=component,
        directions=directions,
        gauge_length=gauge_length,
        calibrated=True,
    )


def _elastic(
    profile: VelocityProfile,
    array: Recording,
    stations: Array,
    events: Events,
    samples: int,
    corners: Array,
    top: float,
) -> Recording:
    if corners is None or events.tensors is None or events.positions.shape[1] != 3 or not len(events):
        raise InputError("give one event or more, each with (x, y, z) and a tensor, and a corner_frequency.")
    dt, xp = array.dt, jnp if is_traced(events.positions, corners) else np
    corners = xp.broadcast_to(xp.asarray(corners), len(events))
    buried = (events.positions[:, 2] > 0) | (not profile.free_surface)
    sound = xp.isfinite(events.positions).all() & buried.all() & (corners > 0).all()
    if not is_traced(sound) and not sound:
        raise InputError(
            "events must lie below the ground, at a positive z, and corner_frequency must be above zero."
        )
    places, origin = known(events.positions), np.append(array.receivers.mean(axis=0)[:2], 0)
    places = np.vstack(
        [array.receivers, np.add([0, 0, profile.depth[-1]], origin) if places is None else places]
    )
    earth = layered(profile, places[:, 2].max() + np.ptp(places, axis=0).max() / 4, (0, top))
    sensors, traces = (
        sensors_of(array, origin, profile.free_surface),
        jnp.zeros((len(array.receivers), samples)),
    )
    sensors = (
        moved(sensors, array, stations - origin, profile.free_surface) if is_traced(stations) else sensors
    )
    for event, corner in zip(events, corners):
        terms, time = event.tensors * term_factors(3), known(event.times)
        moment = 2**0.5 * event.amplitudes * terms / jnp.linalg.norm(terms) * jnp.where(sound, 1, jnp.nan)
        first = jnp.floor(jax.lax.stop_gradient(event.times) / dt) if time is None else np.floor(time / dt)
        longest, delay = samples * dt - (0 if time is None else min(time, 0)), event.times - first * dt
        piece, lead = seismogram(
            earth, sensors, event.positions - origin, moment, corner, delay, dt, top, longest
        )
        columns = first.astype(int) - lead + np.arange(piece.shape[1])
        traces = traces.at[:, jnp.where(columns < 0, samples, columns)].add(piece, mode="drop")
    receivers = stations.repeat(len(array.receivers) // len(stations), axis=0)
    return dataclasses.replace(array, traces=traces, receivers=receivers)


def _acoustic(
    model: VelocityModel,
    receivers: Array,
    events: Events,
    dt: float,
    samples: int,
    peak_frequency: Array,
    signatures: Array,
    max_frequency: float | None,
    component: str,
    points_per_wavelength: float,
    solver: HelmholtzSolver | None,
    quality: Array,
) -> tuple[Array, float]:
    """The traces, and their top frequency."""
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
    spacing = model.velocity_range[0] / top / positive(points_per_wavelength, "points_per_wavelength")
    require_resolved(model, top, spacing)
    mesh = design_mesh(model, spacing)
    plan_memory(
        0,
        8 * (factor_entries(mesh, solver or default_solver(mesh)) + 8 * mesh.size * len(events)),
        1,
        1,
        None,
    )

    # The length comes from the model as built, so that it is the same whether or not the velocity is traced.
    width, places = signatures.shape[1], known(receivers)
    places = np.array([0, 1])[:, None] * model.grid.extent if places is None else model.local(places)
    farthest = longest_traveltime(model.original, places)
    length = next_fast_len(width + math.ceil(RESPONSE_LENGTH * farthest / dt), real=True)
    frequencies = np.fft.rfftfreq(length, dt)
    used = np.flatnonzero((frequencies > 0) & (frequencies < top))
    coefficients = (
        np.ones((len(events), 1)) if events.tensors is None else events.tensors * term_factors(model.ndim)
    )
    response, residual = array_response(
        model,
        model.local(receivers),
        model.local(events.positions),
        coefficients,
        frequencies[used],
        component,
        points_per_wavelength,
        solver,
        quality,
    )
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
    inside = ((local >= -1e-3) & (local <= model.grid.extent + 1e-3)).all() & jnp.isfinite(events.times).all()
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
