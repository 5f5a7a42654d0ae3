"""What a search for repeats keeps beside its catalogue."""

from typing import NamedTuple

import numpy as np

from .events import Events


class Repeats(NamedTuple):
    """The catalogue that the search began from, and the lags that it measured.

    first: that catalogue. rows: where each of its events is now.
    ties: rows of an event's number and that of a group whose template timed it. Both count from zero.
    traveltimes (tie, phase, station): so timed, in s, or NaN. Only differences within a group are exact.
    correlations: with the template, in the same shape.
    """

    first: Events
    rows: np.ndarray
    ties: np.ndarray
    traveltimes: np.ndarray
    correlations: np.ndarray
