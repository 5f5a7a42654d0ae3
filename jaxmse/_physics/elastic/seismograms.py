"""Whole seismograms from the complete response."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy.fft import next_fast_len

from ..._signal.tiling import ramp
from ..._types.pytree import Array, known
from ..protocol import UNIT_MOMENT
from .earth import Earth, Sensors
from .wavenumber import Folding, damped_spectra, plan

# A seismogram lasts this many times as long as S takes to the farthest sensor. Later waves fold back, damped.
LENGTH = 1.8
# It begins this many periods of its top frequency early, for the precursor of its filter.
LEAD = 12
# Under `jit`, events may lie within so many widths of the array, and a seismogram has so many wavenumbers for
# each of its frequencies.
REACH, WAVENUMBERS = 4.0, 20
# A folded wave has come a long way, so its derivative by a speed is hundreds of times its size. It must be
# far weaker than a seismogram alone would need.
FOLDING = Folding(damping=5.0, periods=2.05)


def _duration(earth: Earth, sensors: Sensors, position: Array, corner: Array) -> Array:
    """How long the waves last, in s."""
    depths = sensors.points[:, 2]
    xp = (depths + position[2]).__array_namespace__()
    between = earth.crossed(xp.minimum(depths, position[2]), xp.maximum(depths, position[2]) + 1)
    slowness = between @ (1 / earth.speeds[1]) / between.sum(axis=1)
    return LENGTH * (xp.linalg.norm(sensors.points - position, axis=1) * slowness).max() + 1.5 / corner


def _guessed_duration(earth: Earth, sensors: Sensors, longest: float) -> float:
    """The same for an event whose place is traced."""
    speeds, points = known(earth.speeds), known(sensors.points)
    if speeds is None or points is None:
        return longest
    width = float(np.linalg.norm(np.ptp(points, axis=0)))
    return min(longest, max(LENGTH * REACH * width / float(speeds[1].min()), longest / REACH))


def _fading(share: np.ndarray) -> np.ndarray:
    """The filter at complex shares of the top frequency. At real ones, undamping would distort it."""
    left = 5 * (1 - share)
    return np.where((left.real > 0) & (left.real < 1), np.sin(np.pi / 2 * left) ** 2, left.real >= 1)


def seismogram(
    earth: Earth,
    sensors: Sensors,
    position: Array,
    moment: Array,
    corner: Array,
    delay: Array,
    dt: float,
    top: float,
    longest: float,
) -> tuple[Array, int]:
    """Traces of a Brune pulse `delay` seconds after a sample, and how many samples before that one they
    begin.

    `moment` has the tensor's coefficients, in N m. Frequencies fade out over the last fifth below `top`. No
    more than `longest` seconds are wanted. Under `jit` or `vmap` the sizes cannot follow the values, and an
    event that they do not suit gives NaN.
    """
    lead, fixed = math.ceil(LEAD / top / dt), known((earth, sensors, position, corner))
    # The last fifth fades out.
    longest = 1.25 * (longest + 2 * lead * dt)
    seconds = _guessed_duration(earth, sensors, longest) if fixed is None else float(_duration(*fixed))
    # Few lengths, so that few programs are compiled.
    count = next_fast_len(math.ceil(1.3 ** math.ceil(math.log(seconds / dt + 2 * lead, 1.3))), real=True)
    if fixed is None:
        held = jax.lax.stop_gradient(jax.tree.map(jnp.asarray, (earth, sensors, position)))
        wavenumbers = math.ceil(WAVENUMBERS * top * count * dt)
        grid = plan(held[0], held[1], held[2], top, count * dt, wavenumbers, folding=FOLDING)
        whole = (seconds == longest) | (_duration(held[0], held[1], held[2], corner) < count * dt)
        moment *= jnp.where(whole & (grid.limits.max() <= grid.step * grid.wavenumbers), 1, jnp.nan)
    else:
        grid = plan(*fixed[:3], top, count * dt, folding=FOLDING)
    omega = 2 * np.pi * grid.frequencies - 1j * grid.damping
    source = (
        jnp.exp(-1j * omega * (delay + lead * dt))
        / (1 + 1j * omega / (2 * np.pi * corner)) ** 2
        * _fading(omega / (2 * np.pi * top))
    )
    spectra = jnp.tensordot(moment / UNIT_MOMENT, damped_spectra(earth, sensors, position, grid), 1)
    times = np.arange(count)
    return jnp.fft.irfft(spectra * source, count) / dt * np.exp(grid.damping * dt * times) * ramp(
        5 * (1 - times / count)
    ), lead
