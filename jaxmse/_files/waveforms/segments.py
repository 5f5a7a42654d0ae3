"""Pieces of traces from any format."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..access import as_text

# Recordings larger than this stay on disk.
MOST_MEMORY_BYTES = 128e6
# A clock is taken to be wrong if the record would be this many times longer than any trace's data.
MOST_SPARSE = 50
MOST_NAMED = 12


def sliced(values: np.ndarray, first: int, last: int) -> np.ndarray:
    return values[first:last]


class Segment(NamedTuple):
    """A run of samples. `start` is in nanoseconds: since 1970 if `dated`, and else from the file's zero.

    `kind` is "vertical", "horizontal", "pressure" or "" where the file does not say. `load` gives samples
    from a first to a last, of which this segment's begin at `skip`, and which are to be multiplied by
    `scale`. `place` is what the file says of the position: (x, y, depth, elevation or NaN, whether x and y
    are degrees). `file` identifies a file from which any process can load them. The rest is as in `Entry`.
    """

    name: str
    channel: str
    kind: str
    start: int
    dated: bool
    dt: float
    samples: int
    load: Callable[[int, int], np.ndarray]
    place: tuple[float, ...] | None = None
    skip: int = 0
    scale: float = 1.0
    file: str = ""
    azimuth: float = math.nan
    first_azimuth: float = math.nan
    dip: float = math.nan
    polarity: float = 1.0
    sensitivity: float = math.nan
    order: int | None = None
    response: Any = None
    # False where a list gives the sensitivity for a unit that is not known.
    in_si: bool = True

    @property
    def end(self) -> int:
        return self.start + round(1e9 * self.samples * self.dt)

    @property
    def location(self) -> str:
        return self.channel.rpartition(".")[0]

    @property
    def code(self) -> str:
        return self.channel.rpartition(".")[2]

    def between(self, begin: float, end: float) -> "Segment":
        """The part from one time up to another, which may have no samples."""
        first, last = (
            math.ceil(min(max((time - self.start) * 1e-9 / self.dt - 1e-4, 0), self.samples))
            for time in (begin, end)
        )
        return self._replace(
            start=self.start + round(1e9 * first * self.dt),
            samples=max(last - first, 0),
            skip=self.skip + first,
        )


class Log:
    """What was dropped or repaired, gathered by cause so that each makes one note."""

    def __init__(self) -> None:
        self.causes: dict[str, dict[str, None]] = defaultdict(dict)

    def add(self, cause: str, name: str) -> None:
        self.causes[as_text(cause)][as_text(name)] = None

    def notes(self) -> list[str]:
        return [
            f"{cause}: {', '.join(list(names)[:MOST_NAMED])}"
            f"{f' and {len(names) - MOST_NAMED} more' * (len(names) > MOST_NAMED)}."
            for cause, names in self.causes.items()
        ]
