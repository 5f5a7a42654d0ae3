"""A fibre's strain or strain rate, in any format that DASCore reads, laid along its path."""

import copy
import os
from contextlib import nullcontext
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from ..._types.errors import InputError, positive
from ..._types.recording import STRAINS, Frame, Recording, Unread
from ..access import reading
from ..spreadsheet import LENGTHS, Vocabulary, decode, read_table
from ..stations.geometry import check_map, require_metres
from ..stations.tables import VOCABULARY as PLACES
from .dascore import load_dascore
from .segments import MOST_MEMORY_BYTES, MOST_SPARSE
from .sources import DAY

VOCABULARY: Vocabulary = {
    "distance": (("distance", "fibredistance", "fiberdistance", "md", "measureddepth"), LENGTHS),
    "x": PLACES["x"],
    "y": PLACES["y"],
    "z": (("z", "depth", "tvd"), LENGTHS),
}
# No rock is strained this much, nor this much in a second. Larger numbers with no unit are counts.
LARGEST_STRAIN = 1e-2


def checked_path(rows: np.ndarray) -> np.ndarray:
    """Rows of (distance, x, y, z), in order of distance."""
    if rows.ndim != 2 or rows.shape[1] != 4 or not np.isfinite(rows).all():
        raise InputError("a fibre's path is rows of finite (distance, x, y, z), in m.")
    rows = np.unique(rows, axis=0)
    steps, chords = np.diff(rows[:, 0]), np.linalg.norm(np.diff(rows[:, 1:], axis=0), axis=1)
    if len(rows) < 2 or steps.min() == 0:
        raise InputError("the path needs two rows or more, and one place for each distance; correct it.")
    if rows[:, 3].min() < 0:
        raise InputError(
            f"the path's z reaches {rows[:, 3].min():g}, like an elevation; give depth, positive down."
        )
    if chords.sum() > 1.1 * steps.sum() or chords.sum() < 0.2 * steps.sum():
        raise InputError(
            f"the path is {chords.sum():.0f} m long, and its distances span {steps.sum():.0f} m; "
            "check their units."
        )
    return rows


def read_path(source: Any) -> np.ndarray:
    if not isinstance(source, str | os.PathLike):
        return checked_path(np.asarray(source, float))
    with reading(Path(source)):
        table = read_table(
            decode(Path(source)), VOCABULARY, lambda found: len(found) == 4, "distance_m, x_m, y_m and z_m"
        )
        return checked_path(np.column_stack([table.lengths(name) for name in VOCABULARY]))


def _patches(source: Any, **selection: Any) -> list[Any]:
    dascore = load_dascore()
    try:
        spool = dascore.spool(source)
        return [
            patch.transpose("distance", "time")
            for patch in (spool.select(**selection) if selection else spool)
        ]
    except Exception as error:  # Each vendor's reader raises its own.
        raise InputError(
            f"DASCore cannot read {source if isinstance(source, Path) else 'it'} as distance against time "
            f"({error}); export it again."
        ) from error


def _named(source: Any) -> str:
    return f"{source}: " if isinstance(source, Path) else ""


def _nanoseconds(time: Any, units: Any = None) -> int:
    time = np.asarray(time)
    return (
        int(time.astype(f"{time.dtype.kind}8[ns]").astype(np.int64))
        if time.dtype.kind in "mM"
        else round(1e9 * _in_unit(float(time), units, "s"))
    )


class FibreTraces(Unread):
    """Channels that stay in their files. `pieces` are each file's first and last time, in nanoseconds, and
    the factor that takes its samples to SI.
    """

    def __init__(
        self,
        pieces: list[tuple[Any, int, int, float]],
        start: int,
        dt: float,
        shape: tuple[int, int],
        dated: bool,
    ) -> None:
        self.pieces, self.start, self.dt, self.shape, self.dated = pieces, start, dt, shape, dated

    @property
    def identity(self) -> Any:
        files = [
            (source.name, source.stat().st_size, source.stat().st_mtime_ns)
            for source, *_ in self.pieces
            if isinstance(source, Path)
        ]
        return [files, self.start, self.shape] if len(files) == len(self.pieces) else None

    def part(self, first: int, last: int) -> "FibreTraces":
        part = copy.copy(self)
        part.start, end = (self.start + round(1e9 * self.dt * sample) for sample in (first, last))
        part.pieces, part.shape = (
            [piece for piece in self.pieces if piece[1] < end and piece[2] >= part.start],
            (len(self), last - first),
        )
        return part

    def __getitem__(self, index: Any) -> np.ndarray:
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        first, last, step = columns.indices(self.shape[1])
        part = self.part(first, last)
        traces, ends = (
            np.zeros(part.shape, np.float32),
            part.start + np.round(1e9 * self.dt * np.array([-0.5, last - first - 0.5])).astype(np.int64),
        )
        # Of overlapping samples the earlier are kept, by being written last.
        for source, _, _, scale in sorted(part.pieces, key=lambda piece: -piece[1]):
            for patch in _patches(source, **({"time": tuple(ends.astype("M8[ns]"))} if self.dated else {})):
                offset = round(
                    (_nanoseconds(patch.get_coord("time").min(), patch.get_coord("time").units) - part.start)
                    * 1e-9
                    / self.dt
                )
                data = np.asarray(patch.data)[:, max(-offset, 0) : max(part.shape[1] - offset, 0)]
                if len(data) != len(self):
                    raise InputError(
                        f"{_named(source)}its channels differ from the first file's; give them separately."
                    )
                traces[:, max(offset, 0) :][:, : data.shape[1]] = np.nan_to_num(
                    data * scale, posinf=0, neginf=0
                )
        return traces[rows, ::step]


def _in_unit(values: Any, units: Any, wanted: str = "m") -> Any:
    quantity = load_dascore().get_quantity(units)
    if quantity is not None and not quantity.is_compatible_with(wanted):
        raise InputError(f"a length or a time is given in {units}; give it in {wanted}.")
    return values * (1.0 if quantity is None else quantity.to(wanted).magnitude)


def _quantity(patch: Any, component: str | None) -> tuple[str, float | None]:
    """Strain or strain rate, and the factor to SI if the file gives units."""
    units, kind = (
        patch.attrs.data_units,
        component if component in STRAINS else str(patch.attrs.data_type or ""),
    )
    if units is not None and not any(word in str(units) for word in ("rad", "count")):
        quantity = load_dascore().get_quantity(units).to_base_units()
        # Strain may be a unit of its own, or none.
        powers = {name: power for name, power in quantity.unit_items() if name != "strain"}
        found = {(): "strain", (("second", -1),): "strain_rate"}.get(tuple(powers.items()))
        if found is not None and kind in ("", found):
            return found, float(quantity.magnitude)
    elif kind in STRAINS:
        return kind, None
    raise InputError(
        f"its data type is {kind or 'not given'} and its units are {units or 'unknown'}; convert it "
        "to strain "
        "or strain rate with DASCore, or say which it is (--component)."
    )


class Header(NamedTuple):
    """What one file says of itself. Times are in nanoseconds, and `scale` is None where it has no unit."""

    first: int
    last: int
    dt: float
    distances: np.ndarray
    kind: str
    gauge: float
    scale: float | None
    largest: float


def _gauge(patch: Any) -> float:
    stated = patch.attrs.get("gauge_length", None)
    if not isinstance(stated, int | float | np.number) or not stated > 0:
        raise InputError("it gives no gauge length; give --gauge-length (gauge_length=) in metres.")
    return _in_unit(stated, patch.attrs.get("gauge_length_units", None))


def _header(source: Any, component: str | None, gauge_length: float | None) -> Header:
    """Of a file, only the first second is read."""
    if isinstance(source, Path):
        try:
            summaries = load_dascore().scan(source, progress=None)
        except Exception as error:  # Each vendor's reader raises its own.
            raise InputError(f"DASCore cannot read it ({error}); export it again.") from error
    else:
        summaries = [patch.attrs for patch in _patches(source)]
    if not summaries or not all({"distance", "time"} <= set(one.coords) for one in summaries):
        raise InputError("DASCore finds no record of distance against time in it; check the file.")
    clocks = [one.coords["time"] for one in summaries]
    times = [_nanoseconds(end, clock.units) for clock in clocks for end in (clock.min, clock.max)]
    start = {"time": (None, np.datetime64(min(times) + 10**9, "ns"))} if abs(min(times)) > DAY else {}
    patch = _patches(source, **start)[0]
    time, distance = patch.get_coord("time"), patch.get_coord("distance")
    if time.step is None:
        raise InputError("its samples are not evenly spaced in time; resample it.")
    kind, scale = _quantity(patch, component)
    gauge = positive(_gauge(patch) if gauge_length is None else gauge_length, "gauge_length")
    dt, distances = 1e-9 * _nanoseconds(time.step, time.units), _in_unit(distance.values, distance.units)
    return Header(min(times), max(times), dt, distances, kind, gauge, scale, np.nanmax(np.abs(patch.data)))


def _require_alike(header: Header, first: Header) -> None:
    same_places = header.distances.shape == first.distances.shape and np.allclose(
        header.distances, first.distances, rtol=0, atol=first.gauge / 100
    )
    alike = {
        "sampling interval": np.isclose(header.dt, first.dt, rtol=1e-6, atol=0),
        "channels' distances": same_places,
        "gauge length": np.isclose(header.gauge, first.gauge, rtol=1e-3),
        "quantity or units": header.kind == first.kind and (header.scale is None) == (first.scale is None),
    }
    for what, same in alike.items():
        if not same:
            raise InputError(
                f"it differs from the first file in its {what}; give them separately, or use --each."
            )


def _headers(
    sources: list[Any], component: str | None, gauge_length: float | None, ends: np.ndarray
) -> list[Header]:
    """Every file's, checked against the first's and against the distances at the `ends` of the path."""
    headers: list[Header] = []
    for source in sources:
        with reading(source) if isinstance(source, Path) else nullcontext():
            headers.append(header := _header(source, component, gauge_length))
            _require_alike(header, headers[0])
            near, far = header.distances.min(), header.distances.max()
            if near < ends[0] - header.gauge / 2 or far > ends[1] + header.gauge / 2:
                raise InputError(
                    f"its channels lie from {near:g} to {far:g} m, and the path covers only {ends[0]:g} to "
                    f"{ends[1]:g} m; extend the path, or select the channels with DASCore."
                )
    return headers


def read_fibre(
    sources: list[Any],
    path: Any,
    component: str | None,
    gauge_length: float | None,
    span: Any,
    crs: str | None,
) -> Recording:
    """Files or DASCore patches as one recording. `span` turns its own start and end into those wanted."""
    rows, notes = read_path(path), list[str]()
    if crs is not None:
        require_metres(crs)
        check_map(crs, rows[:, 1:3], notes)
    headers = _headers(sources, component, gauge_length, rows[[0, -1], 0])
    pieces = [(source, one.first, one.last, one.scale or 1.0) for source, one in zip(sources, headers)]
    first, last = min(one.first for one in headers), max(one.last for one in headers)
    if last - first > MOST_SPARSE * sum(one.last - one.first for one in headers):
        raise InputError(f"{_named(sources[0])}with the other files it is mostly gap; use --each.")
    (_, _, dt, distance, kind, gauge, scale, _), dated = headers[0], abs(first) > DAY
    begin, end = (
        (np.clip(moment, first, last + 1e9 * dt) - first) * 1e-9 / dt for moment in span(first, last, dated)
    )
    traces = FibreTraces(pieces, first, dt, (len(distance), round(end)), dated).part(round(begin), round(end))

    def at(distances: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(distances, rows[:, 0], column) for column in rows.T[1:]])

    directions = at(distance + gauge / 2) - at(distance - gauge / 2)
    if not np.linalg.norm(directions, axis=1).all():
        raise InputError(
            "part of the path stays at one place, as in a coil; select the other channels with DASCore."
        )
    plausible = scale is None and max(one.largest for one in headers) < LARGEST_STRAIN
    if plausible:
        notes.append(f"The fibre's file gives no unit for its {kind.replace('_', ' ')}; took it for SI.")
    return Recording(
        cast(Any, traces) if 4 * traces.shape[0] * traces.shape[1] > MOST_MEMORY_BYTES else traces[:],
        dt,
        at(distance),
        component=kind,
        start=datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=traces.start // 1000)
        if dated
        else None,
        names=tuple(f"{value:g}" for value in distance),
        frame=Frame(crs) if crs else None,
        notes=tuple(notes),
        directions=directions,
        gauge_length=gauge,
        calibrated=bool(scale is not None or plausible),
    )
