"""What a run found wrong with a station."""

from typing import NamedTuple


class StationHealth(NamedTuple):
    """A station's count of `channels`, of `dead` ones, and of `loud` ones, which were turned down.

    `clock_error` is how late its clock runs, in s. It is zero unless that is far more than a delay could be.
    """

    channels: int
    dead: int
    loud: int
    clock_error: float
