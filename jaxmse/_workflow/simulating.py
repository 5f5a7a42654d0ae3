"""`simulate`: time-domain recordings of events."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from .._physics.acoustic.helmholtz import HelmholtzSolver
from .._physics.elastic.earth import layered, moved, sensors_of
from .._physics.elastic.seismograms import seismogram
from .._physics.operators.operator import Operator
from .._physics.operators.solid import elastic_operator
from .._solvers.compiling import full_precision
from .._solvers.threads import one_blas_thread
from .._types.errors import InputError, checked_band, positive
from .._types.events import Events, term_factors
from .._types.model import VelocityModel, VelocityProfile
from .._types.pytree import Array, MaybeNone, is_traced, known, real_type
from .._types.recording import ACOUSTIC, Recording
from .grid_seismograms import Waves, channels_on_grid, seismograms_on_grid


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


@one_blas_thread()
@full_precision
def simulate(
    model: VelocityModel | VelocityProfile,
    receivers: Array,
    events: Events,
    *,
    dt: float,
    duration: float,
    peak_frequency: Array | MaybeNone = None,
    signatures: Array | MaybeNone = None,
    max_frequency: float | None = None,
    component: str | None = None,
    snr_db: float | None = None,
    noise_band: tuple[float, float] | None = None,
    seed: int = 0,
    points_per_wavelength: float = 6.0,
    solver: HelmholtzSolver | None = None,
    quality: Array | MaybeNone = None,
    corner_frequency: Array | MaybeNone = None,
    directions: Array | MaybeNone = None,
    gauge_length: float | None = None,
    operator: Operator | None = None,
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

    In a 2-D grid, an `operator` takes the place of that equation. With Vs, `component="all"` gives P-SV
    waves, as ground velocity along x and up. The wavelets are then moment rates, in N m/s for each metre.

    `grad`, `jit` and `vmap` reach the events, the receivers, `signatures`, `quality`, an operator's fields
    and the velocity: a profile's values, or those given to `model.with_velocity`. Where they hide an input
    that would be refused, the traces are NaN.
    """
    receivers = jnp.asarray(receivers) if is_traced(receivers) else np.asarray(receivers, dtype=float)
    dt = positive(dt, "dt")
    samples = round(positive(duration, "duration") / dt)
    if isinstance(model, VelocityProfile):
        if (
            any(given is not None for given in (peak_frequency, signatures, operator))
            or component in ACOUSTIC
        ):
            raise InputError(
                "a profile gives elastic waves, with a corner_frequency; for acoustic ones give a "
                "VelocityModel."
            )
        top = checked_band((1e-9, 0.25 / dt if max_frequency is None else max_frequency), dt)[1]
        array = _array(receivers, dt, directions, gauge_length, component)
        recording = _elastic(model, array, receivers, events, samples, corner_frequency, top)
    else:
        operator = elastic_operator(model) if operator is None and component == "all" else operator
        array = channels_on_grid(model, receivers, dt, component, directions, operator)
        waves = Waves(model, operator, points_per_wavelength, solver, quality)
        traces, top = seismograms_on_grid(
            waves, array, events, samples, peak_frequency, signatures, max_frequency
        )
        recording = dataclasses.replace(array, traces=traces)
    if snr_db is None:
        return recording
    band = (0, top) if noise_band is None else checked_band(noise_band, dt)
    return dataclasses.replace(recording, traces=add_noise(recording.traces, dt, snr_db, band, seed))


def _array(
    receivers: Array, dt: float, directions: Array, gauge_length: float | None, component: str | None
) -> Recording:
    """A recording with no samples to speak of, which says what each channel measures."""
    traces = np.zeros((len(receivers), 3, 2) if directions is None else (len(receivers), 2))
    receivers = np.zeros(receivers.shape) if (places := known(receivers)) is None else places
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
        [array.receivers, np.add([0, 0, float(profile.depth[-1])], origin) if places is None else places]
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
