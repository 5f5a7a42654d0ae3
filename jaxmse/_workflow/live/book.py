"""A watch's catalogue: results of stretches go in, and the ledger, the files and the alerts follow."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from ..._files.access import atomic
from ..._files.models.profile import profile_columns
from ..._files.results.ledger import CONFIRMED, Ledger, packed
from ..._files.results.table import event_columns
from ..._files.results.terms import term_columns
from ..._files.results.watched import Publisher, entries_of, places_of, read_setting, setting_states
from ..._files.spreadsheet import table_text
from ..._signal.traces import PULSE_WIDTHS
from ..._types.findings import Findings
from ..._types.pytree import Array
from ..identities import same_events, with_serials
from ..result import Result
from .announcing import Announcer


@dataclass(frozen=True)
class Heading:
    """What all rows share: the `columns` of events.csv, the `prefix` of ids, and the magnitude from which
    relative ones count. Rows before the time `final` never change again.
    """

    columns: list[str] = field(default_factory=list)
    prefix: str = ""
    reference: float | None = None
    final: float = -math.inf


def chosen(result: Result, rows: Array) -> Result:
    """A result with some of its events."""
    return replace(result, events=result.events[rows], pulses=result.pulses[rows])


def on_clock(result: Result, zero: datetime) -> Result:
    """A stretch's result with its times counted from the watch's `zero`."""
    assert result.start is not None
    lead = (result.start - zero).total_seconds()
    events = replace(result.events, times=result.events.times + lead)
    return replace(result, events=events, start=zero, samples=result.samples + round(lead / result.dt))


class Book:
    """`setting` is the newest result, without its events. `given` are the run's options, for the record."""

    def __init__(
        self, folder: Path, ledger: Ledger, announcer: Announcer | None, given: dict[str, Any]
    ) -> None:
        self.folder, self.ledger, self.announcer, self.given = folder, ledger, announcer, given
        self.setting: Findings | None = read_setting(ledger)
        self.heading = Heading(**stored[0]) if (stored := ledger.state("heading")) else Heading()
        self.publisher = Publisher(folder, ledger)

    def _named(self, result: Result, revises: np.ndarray) -> Result:
        """Those of a result's events that are new or may replace their rows, under their lasting ids."""
        if not len(times := result.events.times):
            return result
        # A second more takes in every id that a new one could clash with.
        reach = result.events.traveltimes.max() + PULSE_WIDTHS / np.ptp(result.settings["band"]) + 1
        near = self.ledger.rows(places_of(result), times.min() - reach, times.max() + reach)
        if near is None:
            return chosen(
                with_serials(result, np.full(len(times), -1), np.zeros(0)), times >= self.heading.final
            )
        rows = same_events(result, near.events, tuple(near.stations))
        is_open = (revises | (near.statuses[rows] != CONFIRMED)) & (
            near.events.times[rows] >= self.heading.final
        )
        named = with_serials(result, rows, np.asarray(near.events.serials))
        return chosen(named, ((rows < 0) | is_open) & (times >= self.heading.final))

    def _in_terms_of(self, result: Result) -> tuple[Result, Heading]:
        """A result with the catalogue's prefix and scale of magnitudes, which the first result sets."""
        events, heading = result.events, replace(self.heading, prefix=self.heading.prefix or result.id_prefix)
        if events.magnitudes is not None and len(events) and not result.settings["calibrated"]:
            reference = float(events.magnitudes.max()) if heading.reference is None else heading.reference
            heading = replace(heading, reference=reference)
            events = replace(events, magnitudes=events.magnitudes - reference)
        if self.given.get("repeats") and events.clusters is None:
            events = replace(events, clusters=np.zeros(len(events)))
        result = replace(result, events=events, id_prefix=heading.prefix, given=self.given)
        columns = dict.fromkeys([*heading.columns, *event_columns(result), "status"])
        return result, replace(heading, columns=list(columns))

    def record(
        self, result: Result, status: str, *, revises: np.ndarray | None = None, sets: bool = True
    ) -> None:
        """Enter the events of a result on the watch's clock.

        Only an event that `revises` replaces a confirmed row. If it `sets`, the result becomes the setting.
        Call it within `changing`.
        """
        revises = np.zeros(len(result.events), bool) if revises is None else revises
        result, self.heading = self._in_terms_of(self._named(result, revises))
        self.ledger.put(entries_of(result), places_of(result), status, announced=self.announcer is None)
        if sets or self.setting is None:
            is_new = self.setting is None or self.setting.model is not result.model
            self.setting = chosen(result, np.zeros(0, int))
            self.ledger.set_states(setting_states(self.setting, with_model=is_new))

    def close_up_to(self, settled: float, final: float) -> None:
        """Note that the windows before one time are searched, and that rows before another are final."""
        self.ledger.close_preliminary(self.heading.final, settled)
        self.heading = replace(self.heading, final=max(self.heading.final, final))

    @contextlib.contextmanager
    def changing(self) -> Iterator[None]:
        """A change of the catalogue, which is made whole or not at all."""
        before = self.heading, self.setting
        try:
            with self.ledger.changing():
                yield
                self.ledger.set_states({"heading": packed(vars(self.heading))})
        except BaseException:
            self.heading, self.setting = before
            raise

    def _write(self, name: str, columns: dict[str, Any]) -> None:
        path, text = self.folder / name, table_text(columns).encode()
        if not path.exists() or path.read_bytes() != text:
            with atomic(path) as file:
                file.write(text)

    def publish(self) -> None:
        """Bring the files up to date with the ledger, and then announce the new events."""
        if (setting := self.setting) is None:
            return
        if setting.station_terms is not None:
            self._write("station_terms.csv", term_columns(setting.station_terms))
        if setting.profile is not None and setting.settings.get("profile_updated"):
            self._write("velocity.csv", profile_columns(setting.profile))
        news = self.publisher.publish(setting, self.heading.columns, self.heading.final)
        if self.announcer is not None:
            self.announcer.add(news)
