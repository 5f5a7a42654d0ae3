"""What `locate` returns."""

import dataclasses
import html
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .._files.results.arrivals import arrival_columns
from .._files.results.ownership import LEDGER
from .._files.results.result import read_result, save_result
from .._files.results.table import event_columns, rounded
from .._files.results.watched import read_watched
from .._plots.summary import plot_summary, save_figures
from .._types.findings import Findings
from .._types.recording import Recording
from .notes import event_notes
from .report.page import write_report

# The columns of the printed table, the most telling first. It has as many as fit in so many characters.
PRINTED = "event", "time_utc", "time_s", "x_m", "y_m", "z_m", "mw", "ml", "relative_magnitude", "probability"
PRINTED_LATER = "sigma_x_m", "sigma_y_m", "sigma_z_m", "ambiguity", "shot", "coherence", "snr", "amplitude"
WIDTH = 100
SHORT = {"relative_magnitude": "rel_mag", "probability": "prob"}


def _aligned(values: list[Any]) -> list[str]:
    """A column as text, its numbers with the same decimals."""
    numbers = [f"{value:.12g}" for value in values if isinstance(value, float) and not math.isnan(value)]
    decimals = min(max((len(text.partition(".")[2]) for text in numbers), default=0), 9)
    style = ".3g" if any("e" in text for text in numbers) else f".{decimals}f"
    return [format(value, style if isinstance(value, float) else "") * (value == value) for value in values]


class Result(Findings):
    """Located events and how they were found.

    events: in time order. Their covariances hold noise, the velocity and the stations' terms.
    ids: a name for each event, which no event of another array or time has.
    pulses: each event's signature around its own time; `signatures` lays them out on the whole record.
    model: the final P velocity. profile: that of an elastic run, with Vs.
    model_change, model_constraint: after an update, the relative change of velocity, and the share of its
        prior variance that the events removed. They are on the model's grid, or (phase, row of the profile).
    station_terms: the stations' delays, gains and azimuths, where they were solved for.
    station_names, station_places: a name, and a position in m, for each station.
    station_health: by name, its counts of `channels`, `dead` and `loud` ones, and its `clock_error` in s.
    image, image_grid: the source image and its nodes.
    history: a `Record` for each search. For a long recording, those of its strongest part.
    settings: all that the run used. given: the options that it was given.
    repeats: after a search for repeats, the `first` catalogue and the lags.
    status: why the loop stopped. notes: what was dropped, repaired or chosen on the way.
    """

    def table(self) -> dict[str, list[Any]]:
        """The columns of events.csv. `pandas.DataFrame` takes them as they are."""
        return event_columns(self)

    def arrivals(self) -> dict[str, list[Any]]:
        """The columns of arrivals.csv: the P and S onsets that were measured. Acoustic runs have none."""
        return arrival_columns(self)

    def plot(self) -> Any:
        """The summary figure."""
        return plot_summary(self)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write the catalogue, signatures, model, figure and settings, which `load_result` opens."""
        save_result(self, Path(folder), overwrite, save_figures)

    def report(
        self, path: str | Path, *, recording: Recording | None = None, traces_of: Iterable[int | str] = ()
    ) -> None:
        """Write one HTML page on which to judge and review the events. It needs the `report` extra.

        With the `recording` that was located, it shows as many events' traces as fit. Those that
        `traces_of` names, by id or number, are always among them, on all stations.
        """
        write_report(self, Path(path), recording, traces_of)

    def _rows(self, width: float = math.inf) -> list[list[str]]:
        table, columns = rounded(self.table(), self.dt), list[list[str]]()
        if "time_utc" in table:
            del table["time_s"]
            table["time_utc"] = [time[:-4] for time in table["time_utc"]]
        for name in (name for name in PRINTED + PRINTED_LATER if name in table):
            cells = _aligned(table[name])
            column = [SHORT.get(name, name.replace("sigma_", "+-")), *cells]
            if any(cells) and sum(max(map(len, one)) + 2 for one in [*columns, column]) <= width + 2:
                columns.append(column)
        return list(map(list, zip(*columns)))

    def _caption(self) -> str:
        return f"{len(self.events)} event{'' if len(self.events) == 1 else 's'} ({self.status})"

    def __repr__(self) -> str:
        rows = self._rows(WIDTH)
        widths = [max(map(len, column)) for column in zip(*rows)]
        return "\n".join([self._caption(), *("  ".join(map(str.rjust, row, widths)) for row in rows)])

    def _repr_html_(self) -> str:
        rows = (
            "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for tag, row in zip(["th"] + ["td"] * len(self.events), self._rows())
        )
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        return (
            f"<table><caption>{html.escape(self._caption())}</caption>{''.join(rows)}</table><ul>{notes}</ul>"
        )


def as_result(findings: Findings) -> Result:
    return Result(**{field.name: getattr(findings, field.name) for field in dataclasses.fields(findings)})


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Open the folder that `Result.save` or `jaxmse locate` wrote, or that `jaxmse watch` is writing."""
    if not (Path(folder) / LEDGER).exists():
        return Result(**read_result(Path(folder)))
    watched = read_watched(Path(folder))
    return dataclasses.replace(as_result(watched), notes=(*watched.notes, *event_notes(watched.events)))
