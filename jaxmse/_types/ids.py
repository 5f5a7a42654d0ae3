"""Events' ids, such as jx3fa29c07-20240305T102030: a prefix for the array, and the second of the origin.

A further event in that second ends in -2, -3... An id is a name: it stays when its event is placed again.
"""

import hashlib
import math
from collections import Counter
from collections.abc import Iterable
from datetime import datetime, timedelta

import numpy as np

from .pytree import Array
from .recording import Frame

# A serial is an event's whole second times this, plus its rank in that second. Seconds count from the one in
# which the record starts.
RANKS = 2**16


def new_serials(times: Array, start: datetime | None, taken: Iterable[float] = ()) -> np.ndarray:
    """Serials for events at some `times`, in s from a record's `start`, that are not yet `taken`."""
    used, serials = Counter[int](), np.zeros(len(times))
    for serial in taken:
        second, rank = divmod(int(serial), RANKS)
        used[second] = max(used[second], rank + 1)
    for row in np.argsort(times, kind="stable"):
        second = math.floor(float(times[row]) + (start.microsecond / 1e6 if start else 0))
        serials[row] = second * RANKS + used[second]
        used[second] += 1
    return serials


def recounted(serials: Array, old: datetime | None, new: datetime | None) -> np.ndarray:
    """The serials of a record with an `old` start, as those that give the same ids in one with a `new`."""
    lead = (old.replace(microsecond=0) - new.replace(microsecond=0)).total_seconds() if old and new else 0
    return np.asarray(serials) + RANKS * lead


def prefix_of(receivers: Array, frame: Frame | None, traces: Iterable[Array]) -> str:
    """The prefix for an array. The first samples of some `traces` tell undated records of it apart.

    It does not depend on the order of the channels, nor on their gains.
    """
    places = sorted({" ".join(f"{value + 0.0:.4g}" for value in place[:-1]) for place in receivers})
    steepest = sorted(int(np.abs(np.diff(trace)).argmax()) for trace in traces)
    text = repr((places, frame and frame.crs, steepest))
    return "jx" + hashlib.sha256(text.encode()).hexdigest()[:8]


def id_of(prefix: str, serial: float, start: datetime | None) -> str:
    """The text of an id. Without a date, it has the seconds from the record's start."""
    second, rank = divmod(int(serial), RANKS)
    when = f"{start + timedelta(seconds=second):%Y%m%dT%H%M%S}" if start else f"{second:06d}"
    return f"{prefix}-{when}-{rank + 1}" if rank else f"{prefix}-{when}"
