"""A band-pass filter under which no arrival seems to begin early."""

from functools import lru_cache

import numpy as np

# The upper edge keeps below this share of the sampling rate.
HIGHEST = 0.48


@lru_cache(maxsize=16)
def _sections(low: float, high: float, dt: float, order: int) -> np.ndarray:
    from scipy.signal import butter

    return butter(order, (low, min(high, HIGHEST / dt)), "bandpass", fs=1 / dt, output="sos")


def band_passed(samples: np.ndarray, band: tuple[float, float], dt: float, order: int = 2) -> np.ndarray:
    """Samples through a causal Butterworth filter, along their last axis. Each edge has that `order`."""
    # This import takes most of a second, which runs without onsets are spared.
    from scipy.signal import sosfilt

    return sosfilt(_sections(*band, dt, order), samples)
