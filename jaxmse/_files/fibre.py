"""A fibre's strain or strain rate, in any format that DASCore reads, laid along its path."""

import copy
import os
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from .._types.errors import InputError, positive
from .._types.recording import STRAINS, Frame, Recording, Unread
from .access import extra_module, reading
from .segments import MOST_MEMORY_BYTES, MOST_SPARSE
from .spreadsheet import LENGTHS, Vocabulary, decode, read_table
from .stations import VOCABULARY as PLACES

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
    dascore = extra_module("dascore", "fibre")
    try:
        spool = dascore.spool(source)
        return [
            patch.transpose("distance", "time")
            for patch in (spool.select(**selection) if selection else spool)
        ]
    except Exception as error:  # Each vendor's reader raises its own.
        raise InputError(
            f"{_named(source)}DASCore cannot read it as distance against time ({error}); export it again."
        ) from error


def _named(source: Any) -> str:
    return f"{source}: " if isinstance(source, Path) else ""


def _nanoseconds(time: Any) -> int:
    time = np.asarray(time)
    return (
        int(time.astype(f"{time.dtype.kind}8[ns]").astype(np.int64))
        if time.dtype.kind in "mM"
        else round(1e9 * float(time))
    )


class FibreTraces(Unread):
    """Channels that stay in their files. `pieces` are each file's first and last time, in nanoseconds."""

    def __init__(
        self,
        pieces: list[tuple[Any, int, int]],
        start: int,
        dt: float,
        shape: tuple[int, int],
        scale: float,
        dated: bool,
    ) -> None:
        self.pieces, self.start, self.dt, self.shape, self.scale, self.dated = (
            pieces,
            start,
            dt,
            shape,
            scale,
            dated,
        )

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
        for source, *_ in part.pieces:
            for patch in _patches(source, **({"time": tuple(ends.astype("M8[ns]"))} if self.dated else {})):
                offset = round((_nanoseconds(patch.get_coord("time").min()) - part.start) * 1e-9 / self.dt)
                data = np.asarray(patch.data)[:, max(-offset, 0) : max(part.shape[1] - offset, 0)]
                if len(data) != len(self):
                    raise InputError(
                        f"{_named(source)}its channels differ from the first file's; give them separately."
                    )
                traces[:, max(offset, 0) :][:, : data.shape[1]] = np.nan_to_num(
                    data * self.scale, posinf=0, neginf=0
                )
        return traces[rows, ::step]


def _in_metres(values: Any, units: Any) -> Any:
    quantity = extra_module("dascore", "fibre").get_quantity(units)
    if quantity is not None and not quantity.check("[length]"):
        raise InputError(f"a length is given in {units}; give it in metres or feet.")
    return values * (1.0 if quantity is None else quantity.to("m").magnitude)


def _quantity(patch: Any, component: str | None) -> tuple[str, float | None]:
    """Strain or strain rate, and the factor to SI if the file gives units."""
    units, kind = (
        patch.attrs.data_units,
        component if component in STRAINS else str(patch.attrs.data_type or ""),
    )
    if units is not None and not any(word in str(units) for word in ("rad", "count")):
        quantity = extra_module("dascore", "fibre").get_quantity(units).to_base_units()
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


def read_fibre(
    sources: list[Any],
    path: Any,
    component: str | None,
    gauge_length: float | None,
    span: Any,
    crs: str | None,
) -> Recording:
    """Files or DASCore patches as one recording. `span` turns its own start and end into those wanted."""
    dascore, rows, pieces = extra_module("dascore", "fibre"), read_path(path), []
    for source in sources:
        if isinstance(source, Path):
            with reading(source):
                try:
                    summaries = dascore.scan(source, progress=None)
                except Exception as error:  # Each vendor's reader raises its own.
                    raise InputError(f"DASCore cannot read it ({error}); export it again.") from error
        else:
            summaries = [patch.attrs for patch in _patches(source)]
        if not summaries or not all({"distance", "time"} <= set(one.coords) for one in summaries):
            raise InputError(
                f"{_named(source)}DASCore finds no record of distance against time in it; check the file."
            )
        times = [
            _nanoseconds(end) for one in summaries for end in (one.coords["time"].min, one.coords["time"].max)
        ]
        pieces.append((source, min(times), max(times)))
    source, first, last = (
        min(pieces, key=lambda piece: piece[1])[0],
        min(piece[1] for piece in pieces),
        max(piece[2] for piece in pieces),
    )
    dated = abs(first) > 86400e9
    patch = _patches(source, **({"time": (None, np.datetime64(first + 10**9, "ns"))} if dated else {}))[0]
    try:
        kind, scale = _quantity(patch, component)
        stated = patch.attrs.get("gauge_length", None)
        if gauge_length is None and not (stated is not None and stated > 0):
            raise InputError("it gives no gauge length; give --gauge-length (gauge_length=) in metres.")
        gauge = positive(
            _in_metres(stated, patch.attrs.get("gauge_length_units", None))
            if gauge_length is None
            else gauge_length,
            "gauge_length",
        )
        distance, time = (
            _in_metres(patch.get_coord("distance").values, patch.get_coord("distance").units),
            patch.get_coord("time"),
        )
        if distance.min() < rows[0, 0] - gauge / 2 or distance.max() > rows[-1, 0] + gauge / 2:
            raise InputError(
                f"its channels lie from {distance.min():g} to {distance.max():g} m, and the path covers only "
                f"{rows[0, 0]:g} to {rows[-1, 0]:g} m; extend the path, or select the channels with DASCore."
            )
        if time.step is None or last - first > MOST_SPARSE * sum(piece[2] - piece[1] for piece in pieces):
            raise InputError(
                "its samples are not evenly spaced in time, or it is mostly gap; resample it, or use --each."
            )
    except InputError as error:
        raise InputError(f"{_named(source)}{error}") from None
    dt = 1e-9 * _nanoseconds(time.step)
    begin, end = (
        (np.clip(moment, first, last + 1e9 * dt) - first) * 1e-9 / dt for moment in span(first, last, dated)
    )
    traces = FibreTraces(pieces, first, dt, (len(distance), round(end)), scale or 1.0, dated).part(
        round(begin), round(end)
    )

    def at(distances: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(distances, rows[:, 0], column) for column in rows.T[1:]])

    directions = at(distance + gauge / 2) - at(distance - gauge / 2)
    if not np.linalg.norm(directions, axis=1).all():
        raise InputError(
            "part of the path stays at one place, as in a coil; select the other channels with DASCore."
        )
    plausible = scale is None and np.nanmax(np.abs(patch.data)) < LARGEST_STRAIN
    return Recording(
        traces if 4 * traces.shape[0] * traces.shape[1] > MOST_MEMORY_BYTES else traces[:],
        dt,
        at(distance),
        component=kind,
        start=datetime(1970, 1, 1, tzinfo=UTC) + timedelta(microseconds=traces.start // 1000)
        if dated
        else None,
        names=tuple(f"{value:g}" for value in distance),
        frame=Frame(crs) if crs else None,
        notes=(f"The fibre's file gives no unit for its {kind.replace('_', ' ')}; took it for SI.",)
        * bool(plausible),
        directions=directions,
        gauge_length=gauge,
        calibrated=bool(scale is not None or plausible),
    )
