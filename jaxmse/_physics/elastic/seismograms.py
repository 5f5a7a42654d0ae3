"""Whole seismograms from the complete response."""

import math

import jax.numpy as jnp
import numpy as np
from scipy.fft import next_fast_len

from ..._signal.tiling import ramp
from ..._types.pytree import Array, concrete
from ..protocol import UNIT_MOMENT
from .earth import Earth, Sensors
from .wavenumber import damped_spectra, plan

# A seismogram lasts this many times as long as S takes to the farthest sensor. Later waves fold back, damped.
LENGTH = 1.8
# It begins this many periods of its top frequency early, for the precursor of its filter.
LEAD = 12


def seismogram(
    earth: Earth,
    sensors: Sensors,
    position: Array,
    moment: Array,
    corner: Array,
    delay: Array,
    dt: float,
    top: float,
) -> tuple[Array, int]:
    """Traces of a Brune pulse `delay` seconds after a sample, and how many samples before that one they
    begin.

    `moment` has the tensor's coefficients, in N m. Frequencies fade out over the last fifth below `top`.
    """
    fixed, place = concrete((earth, position))
    apart = sensors.points - place
    between = fixed.crossed(
        np.minimum(sensors.points[:, 2], place[2]), np.maximum(sensors.points[:, 2], place[2]) + 1
    )
    slowness = between @ (1 / fixed.speeds[1]) / between.sum(axis=1)
    lead = math.ceil(LEAD / top / dt)
    seconds = (
        LENGTH * float((np.linalg.norm(apart, axis=1) * slowness).max())
        + 1.5 / float(concrete(corner))
        + 2 * lead * dt
    )
    # Few lengths, so that few programs are compiled.
    count = next_fast_len(math.ceil(1.3 ** math.ceil(math.log(seconds / dt, 1.3))), real=True)
    grid = plan(fixed, sensors, place, top, count * dt)
    omega = 2 * np.pi * grid.frequencies - 1j * grid.damping
    source = (
        jnp.exp(-1j * omega * (delay + lead * dt))
        / (1 + 1j * omega / (2 * np.pi * corner)) ** 2
        * ramp(5 * (1 - grid.frequencies / top))
    )
    spectra = jnp.tensordot(moment / UNIT_MOMENT, damped_spectra(earth, sensors, position, grid), 1)
    times = np.arange(count)
    return jnp.fft.irfft(spectra * source, count) / dt * np.exp(grid.damping * dt * times) * ramp(
        5 * (1 - times / count)
    ), lead
