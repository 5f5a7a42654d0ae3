"""From an instrument's counts to ground velocity."""

import re
from typing import Any

import numpy as np
from scipy import fft

from ..._types.errors import InputError

# A response is undone down to these shares of its peak: below the frequency of the peak, and above it.
# Beyond that the record holds little but noise, and the inverse fades out.
LOW_LEVEL, HIGH_LEVEL = 1e-3, 0.05
LENGTHS = {"M": 1.0, "CM": 1e-2, "MM": 1e-3, "UM": 1e-6, "NM": 1e-9}
ACCELERATIONS = {"G": 9.80665, "MG": 9.80665e-3, "GAL": 1e-2, "MGAL": 1e-5}
ORDERS = {"": -1, "S": 0, "S2": 1, "SS": 1}


def motion_of(units: str | None) -> tuple[int | None, float]:
    """For SEED units of motion: which time derivative of velocity they measure, and their size in SI."""
    plain = re.sub(r"[^A-Z0-9]", "", (units or "").upper().replace("SEC", "S"))
    if plain in ACCELERATIONS:
        return 1, ACCELERATIONS[plain]
    found = re.fullmatch(r"([CMUN]?M)(S|S2|SS|)", plain)
    return (ORDERS[found[2]], LENGTHS[found[1]]) if found else (None, 1.0)


def response_shape(response: Any, order: int | None, frequencies: np.ndarray) -> np.ndarray:
    """The response to velocity, over the stated sensitivity."""
    shape = np.ones(len(frequencies), complex)
    if response is not None:
        # Responses are smooth, and slow to evaluate.
        knots = np.unique(
            np.append(
                np.geomspace(frequencies[1], frequencies[-1], 600),
                np.linspace(frequencies[1], frequencies[-1], 600),
            )
        )
        try:
            values = response.get_evalresp_response_for_frequencies(
                np.append(knots, response.instrument_sensitivity.frequency or 1.0), output="DEF"
            )
        except Exception as error:  # ObsPy raises anything, plain Exception included.
            raise InputError(
                f"an instrument response cannot be evaluated ({error}); correct it, or keep only its "
                "sensitivity."
            ) from error
        # A reversed channel has a negative gain in a stage and in its sensitivity, which must count once.
        shape = (
            np.interp(frequencies, knots, values[:-1])
            / np.abs(values[-1])
            * np.sign(np.prod([stage.stage_gain or 1 for stage in response.response_stages]))
        )
    return shape * (2j * np.pi * np.maximum(frequencies, frequencies[1] / 10)) ** (order or 0)


def to_velocity(values: np.ndarray, dt: float, response: Any, order: int | None) -> np.ndarray:
    """Undo the shape of a response, and integrate acceleration or differentiate displacement."""
    if (response is None and not order) or len(values) < 8 or np.ptp(values) == 0:
        return values
    # Mirrored, fading ends leave no step for the inverse to ring on.
    edge = min(len(values) - 1, 2000)
    padded = np.pad(values - values.mean(), edge, "reflect")
    fade = np.sin(np.linspace(0, np.pi / 2, edge)) ** 2
    padded[:edge], padded[-edge:] = padded[:edge] * fade, padded[-edge:] * fade[::-1]
    length = fft.next_fast_len(len(padded) + edge, real=True)
    shape = response_shape(response, order, fft.rfftfreq(length, dt))
    size = np.abs(
        response_shape(response, max(order or 0, 0), fft.rfftfreq(length, dt)) if (order or 0) < 0 else shape
    )
    level = size.max() * np.where(np.arange(len(size)) <= size.argmax(), LOW_LEVEL, HIGH_LEVEL)
    inverse = np.minimum(size / level, 1) ** 2 / np.where(shape == 0, 1, shape)
    return fft.irfft(fft.rfft(padded, length) * inverse, length)[edge : edge + len(values)]
