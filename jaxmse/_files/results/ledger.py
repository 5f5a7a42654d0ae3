"""catalogue.sqlite: a watch's events, and the state that it resumes from. Each change is a transaction."""

import contextlib
import errno
import io
import json
import math
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._types.errors import InputError
from ..._types.events import Events, joined, on_stations
from ..access import Archive, require_version

FORMAT_VERSION = 1
SCHEMA = f"""
    BEGIN;
    CREATE TABLE state (name TEXT PRIMARY KEY, archive BLOB);
    CREATE TABLE layouts (layout INTEGER PRIMARY KEY, description TEXT UNIQUE);
    CREATE TABLE events (
        id TEXT PRIMARY KEY, time_s REAL, status TEXT, published INTEGER, announced INTEGER,
        layout INTEGER, row TEXT, arrivals TEXT, amplitudes TEXT, numbers BLOB
    );
    CREATE INDEX by_time ON events (time_s);
    CREATE INDEX unpublished ON events (time_s) WHERE published = 0;
    CREATE INDEX unannounced ON events (time_s) WHERE announced = 0;
    PRAGMA user_version = {FORMAT_VERSION};
    COMMIT;
"""
# An event is preliminary until its whole window has been searched, which finds it again or does not.
PRELIMINARY, CONFIRMED, UNCONFIRMED = "preliminary", "confirmed", "unconfirmed"


class Entry(NamedTuple):
    """An event as it is stored: its `row` of events.csv, its lines of two more tables, and its `fields`."""

    row: dict[str, Any]
    arrivals: str
    amplitudes: str
    fields: dict[str, np.ndarray]


class Rows(NamedTuple):
    """Stored events in time order. `stations` name their columns, and give those stations' places."""

    events: Events
    pulses: np.ndarray
    statuses: np.ndarray
    stations: dict[str, list[float]]


def packed(header: dict[str, Any], arrays: dict[str, Any] | None = None) -> bytes:
    """JSON values and arrays as the bytes of an .npz. Arrays that are None are left out."""
    file, arrays = io.BytesIO(), {name: one for name, one in (arrays or {}).items() if one is not None}
    np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    return file.getvalue()


def _decoded(layout: dict[str, Any], numbers: list[bytes]) -> dict[str, np.ndarray]:
    """The fields of events that share a layout."""
    table = np.frombuffer(b"".join(numbers), "<f8").reshape(len(numbers), -1)
    shapes = layout["fields"]
    parts = np.split(table, np.cumsum([math.prod(shape) for shape in shapes.values()])[:-1], axis=1)
    return {name: part.reshape(-1, *shape) for (name, shape), part in zip(shapes.items(), parts)}


def _centred(pulses: np.ndarray, width: int) -> np.ndarray:
    before = width // 2 - pulses.shape[1] // 2
    return np.pad(pulses, ((0, 0), (before, width - before - pulses.shape[1])))


class Ledger:
    """One thread's connection. A full disk, or any other failure to write, raises OSError."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._named_errors():
            self._database = sqlite3.connect(path, timeout=60)
            (version,) = self._database.execute("PRAGMA user_version").fetchone()
            if not version and not self._database.execute("SELECT 1 FROM sqlite_master").fetchone():
                # Readers then never hold the writer up.
                self._database.execute("PRAGMA journal_mode = WAL")
                self._database.executescript(SCHEMA)
            else:
                require_version(version, FORMAT_VERSION)

    @contextlib.contextmanager
    def _named_errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise OSError(errno.EIO, str(error), str(self.path)) from error
        except sqlite3.DatabaseError as error:
            raise InputError(
                f"{self.path}: it is damaged ({error}); restore it, or choose another folder."
            ) from error
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None

    def _query(self, text: str, *values: Any) -> Iterator[Any]:
        with self._named_errors():
            yield from self._database.execute(text, values)

    @contextlib.contextmanager
    def transaction(self) -> Iterator[None]:
        """Read one consistent snapshot, whatever other processes write meanwhile."""
        with self._named_errors(), self._database:
            self._database.execute("BEGIN")
            yield

    @contextlib.contextmanager
    def changing(self) -> Iterator[None]:
        """A transaction that waits its turn to write."""
        with self._named_errors(), self._database:
            self._database.execute("BEGIN IMMEDIATE")
            yield

    def close(self) -> None:
        self._database.close()

    def state(self, name: str) -> tuple[dict[str, Any], Archive] | None:
        """What was `packed` under a name."""
        for (stored,) in list(self._query("SELECT archive FROM state WHERE name = ?", name)):
            archive = Archive(io.BytesIO(stored))
            return json.loads(archive["header"].tobytes()), archive
        return None

    def set_states(self, states: dict[str, bytes]) -> None:
        self._database.executemany("REPLACE INTO state VALUES (?, ?)", states.items())

    def put(
        self, entries: list[Entry], stations: dict[str, list[float]], status: str, announced: bool
    ) -> None:
        """Add events, or replace those that have their ids. One that was announced stays so."""
        for entry in entries:
            shapes = {name: values.shape for name, values in entry.fields.items()}
            description = json.dumps({"stations": stations, "fields": shapes})
            self._database.execute("INSERT OR IGNORE INTO layouts (description) VALUES (?)", (description,))
            self._database.execute(
                """REPLACE INTO events VALUES (
                    :id, :time, :status, 0,
                    COALESCE((SELECT announced FROM events WHERE id = :id), :announced),
                    (SELECT layout FROM layouts WHERE description = :description),
                    :row, :arrivals, :amplitudes, :numbers
                )""",
                entry._asdict()
                | {"id": entry.row["id"], "time": float(entry.fields["times"]), "row": json.dumps(entry.row)}
                | {"status": status, "announced": announced, "description": description}
                | {
                    "numbers": np.concatenate(
                        [np.ravel(one) for one in entry.fields.values()], dtype="<f8"
                    ).tobytes()
                },
            )

    def close_preliminary(self, begin: float, end: float) -> None:
        """Mark the events between two times that their window has not found again."""
        self._database.execute(
            "UPDATE events SET status = ?, published = 0 WHERE time_s >= ? AND time_s < ? AND status = ?",
            (UNCONFIRMED, begin, end, PRELIMINARY),
        )

    def mark_published(self) -> None:
        self._database.execute("UPDATE events SET published = 1 WHERE published = 0")

    def unannounced(self) -> set[str]:
        """The ids of the events that still need an alert."""
        return {
            name
            for (name,) in self._query("SELECT id FROM events INDEXED BY unannounced WHERE announced = 0")
        }

    def statuses(self) -> dict[str, str]:
        """Each event's status, by id."""
        return dict(self._query("SELECT id, status FROM events"))

    def first_unpublished(self) -> float | None:
        """The time of the earliest event that has changed since the files were written."""
        return next(self._query("SELECT MIN(time_s) FROM events WHERE published = 0"))[0]

    def texts(self, column: str, begin: float, end: float) -> Iterator[tuple[str, str]]:
        """The `row`, `arrivals` or `amplitudes` of each event between two times, and its status."""
        query = f"SELECT {column}, status FROM events WHERE time_s >= ? AND time_s < ? ORDER BY time_s, id"
        return self._query(query, begin, end)

    def rows(
        self, stations: dict[str, list[float]], begin: float = -math.inf, end: float = math.inf
    ) -> Rows | None:
        """The events between two times, if any, on some `stations` and then on any others that they have."""
        groups, stations = dict[int, list[tuple[str, bytes]]](), dict(stations)
        query = (
            "SELECT layout, status, numbers FROM events WHERE time_s >= ? AND time_s < ? ORDER BY time_s, id"
        )
        for number, status, numbers in self._query(query, begin, end):
            groups.setdefault(number, []).append((status, numbers))
        if not groups:
            return None
        query = "SELECT description FROM layouts WHERE layout = ?"
        layouts = [json.loads(next(self._query(query, number))[0]) for number in groups]
        for layout in layouts:
            stations |= {name: place for name, place in layout["stations"].items() if name not in stations}
        parts, pulses, statuses = [], [], list[str]()
        for layout, group in zip(layouts, groups.values()):
            fields = _decoded(layout, [numbers for _, numbers in group])
            columns = {name: column for column, name in enumerate(layout["stations"])}
            pulses.append(fields.pop("pulses"))
            parts.append(on_stations(Events(**fields), [columns.get(name, -1) for name in stations]))
            statuses += [status for status, _ in group]
        events, width = joined(parts), max(part.shape[1] for part in pulses)
        order = np.argsort(events.times, kind="stable")
        centred = np.concatenate([_centred(part, width) for part in pulses])
        return Rows(events[order], centred[order], np.array(statuses)[order], stations)
