"""`simulate`: time-domain recordings of events."""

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
from .._signal.tiling import ramp
from .._solvers.storage import plan_memory
from .._solvers.threads import one_blas_thread
from .._types.errors import ConvergenceWarning, InputError, checked_band, positive
from .._types.events import Events, term_factors
from .._types.model import VelocityModel
from .._types.pytree import Array, is_traced, real_type
from .._types.recording import Recording
from .preparing import check_receivers

# Each event's response is computed over this many of the model's longest traveltimes. Later coda wraps.
RESPONSE_LENGTH = 2.0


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
    model: VelocityModel,
    receivers: Array,
    events: Events,
    *,
    dt: float,
    duration: float,
    peak_frequency: Array = None,
    signatures: Array = None,
    max_frequency: float | None = None,
    component: str = "pressure",
    snr_db: float | None = None,
    noise_band: tuple[float, float] | None = None,
    seed: int = 0,
    points_per_wavelength: float = 6.0,
    solver: HelmholtzSolver | None = None,
) -> Recording:
    """Solve m u_tt - laplace(u) = sum_j amplitude_j w_j(t - time_j) delta(x - x_j), and record u.

    Give either `peak_frequency`, one or one for each event, for Ricker wavelets, or `signatures` as (event,
    sample), whose middle sample falls at the event's time. Frequencies above `max_frequency`, by default
    where the signatures fall to 1%, are left out. `snr_db` adds Gaussian noise in `noise_band`.

    JAX can differentiate the traces with respect to the model's velocity (see `with_velocity`), the events
    and `signatures`.
    """
    receivers, dt = np.asarray(receivers, dtype=float), positive(dt, "dt")
    samples = round(positive(duration, "duration") / dt)
    check_receivers(model, receivers, component)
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
    width = signatures.shape[1]
    length = next_fast_len(
        width + math.ceil(RESPONSE_LENGTH * longest_traveltime(model.original, model.local(receivers)) / dt),
        real=True,
    )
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
    )
    if not is_traced(residual) and not residual < 1e-2:
        warnings.warn(
            f"the Helmholtz solver stopped at a relative residual of {residual:.2g}; allow it more "
            "iterations.",
            ConvergenceWarning,
            stacklevel=2,
        )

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
    if snr_db is not None:
        traces = add_noise(
            traces, dt, snr_db, (0, top) if noise_band is None else checked_band(noise_band, dt), seed
        )
    return Recording(traces, dt, receivers, component=component)
