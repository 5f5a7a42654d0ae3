"""The peak finder of line 9."""

from collections.abc import Callable

import numpy as np

from .._types.image import SourceImage

PeakFinder = Callable[[SourceImage, float], np.ndarray]


def find_peaks(image: SourceImage, wavelength: float, *, floor: float = 0.05, limit: int = 16) -> np.ndarray:
    """Positions of the image's local maxima, the strongest first.

    A peak has nothing higher within half of `wavelength`, the shortest at the depths searched, nor on a
    neighbouring node. It reaches `floor` times the strongest. At most `limit` are returned.
    """
    values, points = np.asarray(image.values), image.points
    order = np.argsort(-values, kind="stable")[: np.count_nonzero(values > floor * values.max())]
    peaks = []
    for rank, node in enumerate(order):
        if not (np.abs(points[order[:rank]] - points[node]).max(axis=1) < wavelength / 2).any():
            peaks.append(node)
        if len(peaks) == limit:
            break
    return points[peaks]
