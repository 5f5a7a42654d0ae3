"""A recording: traces on one clock, and where they were recorded."""

import tempfile
from dataclasses import KW_ONLY, dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np

from .errors import InputError, one_of, positive
from .pytree import Array, assign, is_traced, pytree, static

COMPONENTS = ("pressure", "vertical")


@dataclass(frozen=True)
class Frame:
    """How model coordinates lie on the map.

    `crs` is a projected coordinate system for pyproj, or None where the stations were given in metres. A
    2-D profile starts at `anchor` (east, north) and runs along the unit vector `direction`; in 3-D both are
    None, and x and y are east and north. `datum` is the elevation of z = 0, in metres above sea level.
    """

    crs: str | None = None
    datum: float = 0.0
    anchor: tuple[float, ...] | None = None
    direction: tuple[float, ...] | None = None

    def to_map(self, positions: np.ndarray) -> np.ndarray:
        """East and north of model positions."""
        if self.anchor is None:
            return positions[:, :2]
        return np.array(self.anchor) + positions[:, :1] * np.array(self.direction)


class DiskTraces:
    """Traces in a scratch file, for records too long for memory. Slicing reads or writes that part only."""

    ndim = 2
    dtype = np.dtype(np.float32)

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (lives as long as the object)
        self._file.truncate(4 * shape[0] * shape[1])

    def _map(self) -> np.memmap:
        # A fresh map for each access, so that pages already read do not stay resident.
        return np.memmap(self._file, dtype=self.dtype, mode="r+", shape=self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.array(self._map()[index])

    def __setitem__(self, index: Any, values: Any) -> None:
        self._map()[index] = values

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype=dtype)


@pytree
class Recording:
    """Traces (receiver, sample), their sampling interval `dt` in s, and `receivers` as rows of (x, [y,] z).

    `component` is "pressure", or "vertical" for particle velocity, positive up. `start` dates the first
    sample. `heights` gives the ground above z = 0 at each receiver, whose z is then its depth below that
    ground. `notes` lists what a reader dropped or repaired.

    >>> Recording(np.ones((3, 500)), 0.002, [[0, 10], [20, 10], [40, 10]]).duration
    1.0
    """

    traces: Array
    dt: float = static()
    receivers: Array
    _: KW_ONLY
    component: str = static(default="pressure")
    start: datetime | None = static(default=None)
    names: tuple[str, ...] = static(default=())
    heights: Array = None
    frame: Frame | None = static(default=None)
    notes: tuple[str, ...] = static(default=())

    def __post_init__(self) -> None:
        traces = self.traces
        if not (is_traced(traces) or isinstance(traces, DiskTraces)):
            traces = np.asarray(np.ma.filled(traces, 0))
        receivers = np.asarray(self.receivers, dtype=float)
        if traces.dtype.kind not in "fiu" or traces.ndim != 2 or traces.shape[0] < 1 or traces.shape[1] < 2:
            raise InputError(
                f"traces are empty or unusable (shape {traces.shape}, type {traces.dtype}); give real "
                "numbers as (receiver, sample)."
            )
        if receivers.ndim != 2 or receivers.shape[1] not in (2, 3) or not np.isfinite(receivers).all():
            raise InputError(
                f"receivers (shape {receivers.shape}) must be finite rows of (x, z) or (x, y, z)."
            )
        if len(receivers) != len(traces):
            remedy = "transpose the traces" if traces.shape[1] == len(receivers) else "give one for each"
            raise InputError(f"there are {len(traces)} traces but {len(receivers)} receivers; {remedy}.")
        names = tuple(map(str, self.names)) or tuple(str(row + 1) for row in range(len(receivers)))
        heights = np.zeros(len(receivers)) if self.heights is None else np.asarray(self.heights, dtype=float)
        if (
            len(names) != len(receivers)
            or heights.shape != (len(receivers),)
            or not np.isfinite(heights).all()
        ):
            raise InputError("give one name and one finite height for each receiver.")
        if isinstance(traces, np.ndarray):
            require_finite(traces, names)
        start = self.start
        if start is not None:
            start = start.replace(tzinfo=UTC) if start.tzinfo is None else start.astimezone(UTC)
        one_of(self.component, COMPONENTS, "component")
        assign(self, traces=traces, receivers=receivers, names=names, heights=heights, start=start)
        assign(self, dt=positive(self.dt, "dt"), notes=tuple(self.notes))

    @property
    def duration(self) -> float:
        """Length in seconds."""
        return self.traces.shape[1] * self.dt

    @property
    def times(self) -> np.ndarray:
        """Time of each sample, from the first."""
        return np.arange(self.traces.shape[1]) * self.dt


def require_finite(traces: np.ndarray, names: tuple[str, ...]) -> None:
    """Raise at the first trace that holds NaN or infinity."""
    for name, trace in zip(names, traces):
        if not np.isfinite(trace).all():
            raise InputError(
                f"trace {name} holds NaN or infinity, first at sample {np.argmin(np.isfinite(trace))}; "
                "set missing samples to zero or remove the trace."
            )
