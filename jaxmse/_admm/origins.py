"""From the spectrum of a signature to its origin time and its pulse."""

import math
from typing import NamedTuple

import numpy as np

from .._signal.tiling import Tiling, ramp
from .._types.pytree import Array

# The envelope's peak is sought on so many times for each frequency.
FINE = 200


class Origin(NamedTuple):
    """The `time` and the signed height of the envelope's peak, and the `pulse` about the nearest sample."""

    time: float
    amplitude: float
    pulse: np.ndarray


def in_time(frequencies: Array, spectra: Array, times: np.ndarray) -> np.ndarray:
    """The analytic signals (time, ...) of spectra at evenly spaced frequencies. They repeat every period."""
    tiling = Tiling(frequencies)
    return 2 / tiling.period * (tiling.delays(times).conj() * tiling.taper(frequencies)) @ spectra


def origin_of(
    frequencies: Array,
    signature: Array,
    responses: Array,
    arrivals: Array,
    traces: np.ndarray,
    dt: float,
    span: tuple[float, float],
) -> Origin:
    """Of an event in some `span` of the traces (receiver, sample), with rough `arrivals` (phase, receiver).

    Its spectra give its time only within a period. The traces say in which one: that in which they match
    its waves, from just before the first arrival to just after the last.
    """
    period = Tiling(frequencies).period
    lags = period * np.arange(FINE * len(frequencies)) / (FINE * len(frequencies))
    envelope = in_time(frequencies, signature, lags)
    peak = np.abs(envelope).argmax()

    samples = np.arange(round(span[0] / dt), min(round(span[1] / dt), traces.shape[1]))
    waves = in_time(frequencies, responses * signature[:, None], dt * samples).real.T
    products = waves * (traces[:, samples] - traces[:, samples].mean(axis=1, keepdims=True))
    first, last = arrivals.min(axis=0)[:, None] - period / 4, arrivals.max(axis=0)[:, None] + period / 4
    times = lags[peak] + period * np.arange(math.floor((span[0] - last.max()) / period), span[1] / period)
    matches = [products[(time + first < dt * samples) & (dt * samples < time + last)].sum() for time in times]
    time = float(times[np.argmax(matches)])

    half = math.ceil(period / 2 / dt)
    about = (round(time / dt) + np.arange(-half, half + 1)) * dt
    fading = np.minimum(4 * ramp(2 - 4 * np.abs(about - time) / period), 1)
    height = in_time(frequencies, signature, np.array([time]))[0]
    return Origin(
        time, math.copysign(abs(height), height.real), fading * in_time(frequencies, signature, about).real
    )
