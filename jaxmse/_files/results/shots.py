"""Sources at known places, with rough times."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from ..._types.errors import InputError
from ..._types.events import Events
from ..._types.recording import Recording
from ..access import reading
from ..spreadsheet import SECONDS, Table, Vocabulary, decode, read_table
from ..stations.geometry import from_geographic
from ..stations.tables import VOCABULARY as PLACES

VOCABULARY: Vocabulary = {name: PLACES[name] for name in ("x", "y", "latitude", "longitude")} | {
    "z": (("z", "depth", "tvd"), PLACES["z"][1]),
    "date": (("timeutc", "utc", "datetime"), {"": 1.0}),
    "time": (("time", "origintime", "t"), SECONDS),
}


def times_of(table: Table, start: datetime | None, dated: bool) -> np.ndarray:
    """The seconds since `start` of a table's dates, or else its own column of seconds."""
    if not dated:
        return table.numbers("time")
    if start is None:
        raise InputError("the recording has no date; give the column time_s, counted from its first sample.")
    times = []
    for (line, _), cell in zip(table.rows, table.text("date")):
        try:
            time = datetime.fromisoformat(cell)
        except ValueError:
            raise InputError(
                f"line {line}: the time is {cell!r}; write it as 2024-05-31T12:00:03.25."
            ) from None
        times.append((time.replace(tzinfo=time.tzinfo or UTC) - start).total_seconds())
    return np.array(times)


def read_shots(path: Path, recording: Recording) -> Events:
    """A table of shots, in the coordinates and on the clock of a recording."""
    with reading(path):
        table = read_table(
            decode(path),
            VOCABULARY,
            lambda found: (
                "z" in found
                and bool(found & {"time", "date"})
                and ("x" in found or {"latitude", "longitude"} <= found)
            ),
            "x_m, [y_m,] z_m and time_s or time_utc",
        )
        if "x" not in table:
            plan = from_geographic(recording.frame, table.numbers("longitude"), table.numbers("latitude"))
        elif "y" in table:
            plan = np.column_stack([table.lengths("x"), table.lengths("y")])
            plan = plan if recording.frame is None else recording.frame.from_map(plan)
        elif recording.receivers.shape[1] == 3:
            raise InputError("the array is 3-D, and the table has no y; add the column y_m.")
        else:
            plan = table.lengths("x")[:, None]
        places = np.column_stack([plan[:, : recording.receivers.shape[1] - 1], table.lengths("z")])
        rows = np.unique(
            np.column_stack([times_of(table, recording.start, "time" not in table), places]), axis=0
        )
        return Events(rows[:, 1:], rows[:, 0])
