"""A watch's folder: from results to the ledger's entries, from those to files, and back to a result."""

import contextlib
import dataclasses
import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._types.errors import InputError
from ..._types.findings import Findings
from ..access import atomic, checked_header
from ..models.velocity import model_arrays, model_in
from ..spreadsheet import table_text
from .amplitudes import amplitude_columns
from .arrivals import arrival_columns
from .contents import FORMAT_VERSION, KIND, arrays_of, fields_in_arrays, fields_in_record, record_of
from .ledger import Entry, Ledger, Rows, packed
from .ownership import LEDGER
from .quakeml import has_quakeml, quakeml_document, quakeml_events
from .swapping import SwappedFile
from .table import event_columns, rounded

QUAKEML, STATUS = "quakeml", "status.json"
# The tables of picks, by the ledger's columns: what makes each, and the field of `Events` that it needs.
PICKS = {
    "arrivals": (arrival_columns, "onset_residuals"),
    "amplitudes": (amplitude_columns, "station_magnitudes"),
}
# All that a watch writes beside its ledger.
WATCHED_FILES = (
    "events.csv",
    "arrivals.csv",
    "amplitudes.csv",
    "station_terms.csv",
    "velocity.csv",
    STATUS,
    QUAKEML,
)


def places_of(result: Findings) -> dict[str, list[float]]:
    """Each station's place, by name."""
    return dict(zip(result.station_names, np.asarray(result.station_places).tolist()))


def _pick_lines(result: Findings, table: str, row: int) -> str:
    """An event's lines of a table of picks. They lack the first cell, since its number may change."""
    columns_of, needed = PICKS[table]
    if getattr(result.events, needed) is None:
        return ""
    columns = rounded(columns_of(result, slice(row, row + 1)), result.dt)
    return table_text(columns | {"event": [""] * len(columns["event"])}, heading=False)


def entries_of(result: Findings) -> list[Entry]:
    """A result's events as the ledger holds them."""
    columns, entries = rounded(event_columns(result), result.dt), []
    for row, event in enumerate(result.events):
        cells = {
            name: None if values[row] != values[row] else values[row] for name, values in columns.items()
        }
        fields = {name: np.asarray(values) for name, values in vars(event).items() if values is not None}
        arrivals, amplitudes = (_pick_lines(result, table, row) for table in PICKS)
        entries.append(Entry(cells, arrivals, amplitudes, fields | {"pulses": result.pulses[row]}))
    return entries


def setting_states(result: Findings, *, with_model: bool) -> dict[str, bytes]:
    """The ledger's states that hold all of a result but its events."""
    blank = dataclasses.replace(result, events=result.events[:0], pulses=result.pulses[:0], repeats=None)
    states = {"result": packed(record_of(blank), arrays_of(blank))}
    return states | {"model": packed({}, model_arrays(result.model))} if with_model else states


def read_setting(ledger: Ledger) -> Findings | None:
    """The stored result without its events, or None if nothing has been searched yet."""
    result, model = ledger.state("result"), ledger.state("model")
    if result is None or model is None:
        return None
    record = checked_header(result[0], KIND, FORMAT_VERSION)
    return Findings(**fields_in_record(record), **fields_in_arrays(result[1]), model=model_in(model[1]))


def with_rows(setting: Findings, rows: Rows | None) -> Findings:
    """A result with some of the ledger's events."""
    if rows is None:
        return setting
    names, terms = tuple(rows.stations), setting.station_terms
    return dataclasses.replace(
        setting,
        events=rows.events,
        pulses=rows.pulses,
        station_names=names,
        station_places=np.array(list(rows.stations.values())),
        station_terms=terms if names == setting.station_names else None,
    )


def read_watched(folder: Path) -> Findings:
    """All that a watch has listed so far. It may be running."""
    with contextlib.closing(Ledger(folder / LEDGER)) as ledger, ledger.transaction():
        setting = read_setting(ledger)
        if setting is None:
            raise InputError(f"the watch in {folder} has searched nothing yet; see its {STATUS}.")
        return with_rows(setting, ledger.rows(places_of(setting)))


def read_statuses(folder: Path) -> dict[str, str]:
    """The status of each of a watch's events, by id. Any other folder has none."""
    if not (folder / LEDGER).exists():
        return {}
    with contextlib.closing(Ledger(folder / LEDGER)) as ledger:
        return ledger.statuses()


class Publisher:
    """Writes a folder's tables and QuakeML from its ledger. `count` is the number of events written."""

    def __init__(self, folder: Path, ledger: Ledger) -> None:
        self.folder, self.ledger, self.count = folder, ledger, 0
        self._files = {table: SwappedFile(folder / f"{table}.csv") for table in ("events", *PICKS)}
        # The rows of events.csv that no program has been run for, by id.
        self._news: dict[str, dict[str, Any]] = {}
        self._handed_on: set[str] = set()
        self._is_current = False

    def _event_lines(
        self, names: list[str], kept: set[str], begin: float, end: float, before: int
    ) -> Iterator[str]:
        for number, (text, status) in enumerate(self.ledger.texts("row", begin, end), before + 1):
            cells = json.loads(text) | {"event": number, "status": status}
            row = {name: cells.get(name) for name in names}
            if row["id"] in kept:
                self._news[row["id"]] = row
            yield table_text({name: [value] for name, value in row.items()}, heading=False)

    def _pick_texts(self, table: str, begin: float, end: float, before: int) -> Iterator[str]:
        for number, (text, _) in enumerate(self.ledger.texts(table, begin, end), before + 1):
            yield "".join(f"{number}{line}\r\n" for line in text.split("\r\n")[:-1])

    def _write_quakeml(self, setting: Findings, since: float) -> None:
        result = with_rows(setting, self.ledger.rows(places_of(setting), since))
        for name, event in zip(result.ids, quakeml_events(result)):
            day = name.split("-")[1][:8]
            with atomic(self.folder / QUAKEML / day / f"{name}.xml") as file:
                file.write("".join(quakeml_document(result, name, [event])).encode())

    def publish(self, setting: Findings, names: list[str], final: float) -> list[dict[str, Any]]:
        """Write what has changed. Returns the rows that still need an alert, each only once.

        `names` are the columns of events.csv. Events before the time `final` will not change again.
        """
        since = self.ledger.first_unpublished()
        if since is None and self._is_current:
            return []
        unannounced = self.ledger.unannounced()
        self._handed_on &= unannounced
        waiting = unannounced - self._handed_on
        if since is not None and has_quakeml(setting):
            self._write_quakeml(setting, since)
        for table, (columns_of, needed) in PICKS.items():
            if getattr(setting.events, needed) is not None:
                self._files[table].write(
                    table_text(columns_of(setting)), partial(self._pick_texts, table), final
                )
        heading = table_text({name: [] for name in names})
        self.count = self._files["events"].write(heading, partial(self._event_lines, names, waiting), final)
        with self.ledger.changing():
            self.ledger.mark_published()
        self._is_current = True
        news, self._news = self._news, {}
        self._handed_on |= news.keys()
        return list(news.values())
