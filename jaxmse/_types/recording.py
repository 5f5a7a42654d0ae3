"""A recording: traces on one clock, and where they were recorded."""

import dataclasses
import tempfile
from dataclasses import KW_ONLY, dataclass, field
from datetime import UTC, datetime
from typing import Any

import numpy as np

from .errors import InputError, one_of, positive
from .picks import Picks
from .pytree import Array, MaybeNone, assign, is_traced, pytree, static
from .skips import Skips, on_traces, skipped_before, was_skipped
from .streams import Stream

ACOUSTIC, STRAINS = ("pressure", "vertical"), ("strain_rate", "strain")
COMPONENTS = (*ACOUSTIC, "all", *STRAINS)
# The directions east, north and up. z is depth.
EAST_NORTH_UP = np.diag([1.0, 1.0, -1.0])
# No ground is this far from sea level, in m.
HIGHEST = 12_000.0
UPRIGHT_NOTE = (
    "The channels are marked vertical but are modelled as pressure; for geophones give --component vertical."
)
DEPTH_NOTE = "Depth counts from the stations' mean surface"


@dataclass(frozen=True)
class Frame:
    """How model coordinates lie on the map.

    `crs` is a projected coordinate system for pyproj, or None where the stations were given in metres. A
    2-D profile starts at `anchor` (east, north) and runs along the unit vector `direction`; in 3-D both are
    None, and x and y are east and north. `datum` is the elevation of z = 0, in metres above sea level.
    `convergence` is the azimuth of y among the stations, in degrees from true north. `ground` is the z of
    the stations' mean surface where the datum was given, and None where that surface is the datum.
    """

    crs: str | None = None
    datum: float = 0.0
    anchor: tuple[float, ...] | None = None
    direction: tuple[float, ...] | None = None
    convergence: float = field(default=0.0, compare=False)
    ground: float | None = None

    def to_map(self, positions: Array) -> Array:
        """East and north of model positions."""
        if self.anchor is None:
            return positions[:, :2]
        return np.array(self.anchor) + positions[:, :1] * np.array(self.direction)

    def from_map(self, places: np.ndarray) -> np.ndarray:
        """Model x, and in 3-D y, of rows of east and north."""
        return places if self.anchor is None else ((places - self.anchor) @ np.array(self.direction))[:, None]


class Unread:
    """Traces (receiver, sample) that are not in memory. Slicing gives an array of that part."""

    ndim = 2
    dtype = np.dtype(np.float32)
    shape: tuple[int, int]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        raise NotImplementedError

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype=dtype)


class DiskTraces(Unread):
    """Traces in a scratch file, for records too long for memory. Slicing reads or writes that part only."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (lives as long as the object)
        self._file.truncate(4 * shape[0] * shape[1])

    def _map(self) -> np.memmap:
        # A fresh map for each access, so that pages already read do not stay resident.
        return np.memmap(self._file, dtype=self.dtype, mode="r+", shape=self.shape)

    def __getitem__(self, index: Any) -> np.ndarray:
        return np.array(self._map()[index])

    def __setitem__(self, index: Any, values: Any) -> None:
        self._map()[index] = values


@pytree
class Recording:
    """Traces (receiver, sample), their sampling interval `dt` in s, and `receivers` as rows of (x, [y,] z).

    `component` is "pressure", or "vertical" for particle velocity, positive up. `start` dates the first
    sample. `heights` gives the ground above z = 0 at each receiver, whose z is then its depth below that
    ground. `notes` lists what a reader dropped or repaired.

    For elastic waves, `component` is "all" for particle velocity, or "strain_rate" or "strain" for a fibre
    with a `gauge_length` in m. Each trace is then one channel, with its station's name and place, and a unit
    vector in `directions`: x east, y north, z down. Traces shaped (station, 3, sample) are taken for east,
    north and up. In 2-D, directions are (x, z), and traces (station, 2, sample) are along x and up.
    `oriented` is false for a horizontal whose azimuth is only nominal. `calibrated` says that the traces are
    in SI units, so that moments can be measured.

    `nyquists` gives each trace's Nyquist frequency as it was recorded, where some were resampled upward.

    `upright` marks traces that are taken for pressure, though their files call them vertical.

    `skips` are where the traces leave out the time between files that lie far apart, and how much they have
    left out by then, both in s. `times` counts that time, and `duration` does not. `locate` fills in `picks`.

    `streams` are the codes of the traces that it was read from.

    `as_listed` has the receivers, heights and frame that the whole station list gives, where some of its
    stations did not record. A survey may have been prepared with those.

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
    heights: Array | MaybeNone = None
    frame: Frame | None = static(default=None)
    notes: tuple[str, ...] = static(default=())
    directions: Array | MaybeNone = None
    oriented: tuple[bool, ...] = static(default=())
    gauge_length: float | None = static(default=None)
    calibrated: bool = static(default=False)
    as_listed: Any = None
    nyquists: tuple[float, ...] = static(default=())
    upright: bool = static(default=False)
    skips: Skips = static(default=())
    picks: Picks | None = static(default=None)
    streams: tuple[Stream, ...] = static(default=())

    def __post_init__(self) -> None:
        traces = self.traces
        if not (is_traced(traces) or isinstance(traces, Unread)):
            traces = np.asarray(np.ma.filled(traces, 0))
        receivers = self.receivers if is_traced(self.receivers) else np.asarray(self.receivers, dtype=float)
        if self.component == "all" and traces.ndim == 3 and traces.shape[:2] == receivers.shape:
            axes = receivers.shape[1]
            each = np.repeat(self.names or np.arange(1, len(traces) + 1), axes)
            heights = None if self.heights is None else np.repeat(self.heights, axes)
            directions = np.tile(EAST_NORTH_UP[-axes:, -axes:], (len(traces), 1))
            assign(self, names=tuple(each), heights=heights, directions=directions)
            traces, receivers = traces.reshape(len(each), -1), receivers.repeat(axes, axis=0)
        if traces.dtype.kind not in "fiu" or traces.ndim != 2 or traces.shape[0] < 1 or traces.shape[1] < 2:
            raise InputError(
                f"traces are empty or unusable (shape {traces.shape}, type {traces.dtype}); give real "
                "numbers as (receiver, sample)."
            )
        finite = is_traced(receivers) or np.isfinite(receivers).all()
        if receivers.ndim != 2 or receivers.shape[1] not in (2, 3) or not finite:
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
        if self.component not in ACOUSTIC:
            self._check_channels()
        elif self.directions is not None:
            raise InputError(
                f"these channels have directions, so they are not {self.component}; read the recording again."
            )

    def _check_channels(self) -> None:
        count = len(self.receivers)
        axes = self.receivers.shape[1] if self.component == "all" else 3
        if self.receivers.shape[1] != axes or np.shape(self.directions) != (count, axes):
            raise InputError(
                f"{self.component!r} needs receivers as (x, y, z) and a direction for each trace; give "
                "directions=, or traces as (station, 3, sample). In 2-D, motion is (station, 2, sample)."
            )
        lengths = np.linalg.norm(self.directions, axis=1, keepdims=True)
        oriented = tuple(map(bool, self.oriented)) or (True,) * count
        if not (np.isfinite(lengths) & (lengths > 0)).all() or len(oriented) != count:
            raise InputError("give one finite, non-zero direction for each trace, and one value of oriented.")
        assign(self, directions=np.asarray(self.directions) / lengths, oriented=oriented)
        gauge = positive(self.gauge_length, "gauge_length") if self.component in STRAINS else None
        assign(self, gauge_length=gauge)

    def as_component(self, component: str) -> "Recording":
        """The same traces taken for another quantity, or the verticals of three components."""
        if component == "all" and self.component in STRAINS:
            return self
        if self.component != "all" or component != "vertical":
            return dataclasses.replace(self, component=component)
        rows = np.flatnonzero(np.abs(self.directions[:, -1]) > 0.98)
        traces, names = (
            np.asarray(self.traces)[rows] * -np.sign(self.directions[rows, -1:]),
            tuple(self.names[row] for row in rows),
        )
        fields: dict[str, Any] = {
            "receivers": self.receivers[rows],
            "heights": self.heights[rows],
            "directions": None,
            "oriented": (),
            "nyquists": tuple(self.nyquists[row] for row in rows if self.nyquists),
        }
        return dataclasses.replace(self, traces=traces, names=names, component=component, **fields)

    def with_datum(self, elevation: float) -> "Recording":
        """The same recording with z = 0 at an elevation, in metres above sea level."""
        if not abs(elevation) < HIGHEST:
            raise InputError(f"the datum is {elevation}; give an elevation in metres, 0 for sea level.")
        frame = self.frame or Frame()
        rise = float(elevation) - frame.datum
        return dataclasses.replace(
            self,
            heights=self.heights - rise,
            frame=dataclasses.replace(frame, datum=float(elevation), ground=self.ground + rise),
            notes=tuple(note for note in self.notes if not note.startswith(DEPTH_NOTE)),
        )

    def holds(self, elapsed: Array) -> np.ndarray:
        """Whether each of some times since the first sample was recorded."""
        times = on_traces(self.skips, elapsed)
        return (times >= 0) & (times < self.duration) & ~was_skipped(self.skips, elapsed)

    @property
    def ground(self) -> float:
        """The z of the stations' mean surface."""
        return (self.frame and self.frame.ground) or 0.0

    @property
    def duration(self) -> float:
        """Length in seconds."""
        return self.traces.shape[1] * self.dt

    @property
    def times(self) -> np.ndarray:
        """Time of each sample, from the first."""
        times = np.arange(self.traces.shape[1]) * self.dt
        return times + skipped_before(self.skips, times)


def require_finite(traces: np.ndarray, names: tuple[str, ...]) -> None:
    """Raise at the first trace that holds NaN or infinity."""
    for name, trace in zip(names, traces):
        if not np.isfinite(trace).all():
            raise InputError(
                f"trace {name} holds NaN or infinity, first at sample {np.argmin(np.isfinite(trace))}; "
                "set missing samples to zero or remove the trace."
            )
