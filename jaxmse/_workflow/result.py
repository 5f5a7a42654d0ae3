"""What `locate` returns."""

import html
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .._inversion.problem import Record
from .._types.events import Events
from .._types.grid import Grid
from .._types.model import VelocityModel
from .._types.recording import Frame


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """Located events and how they were found.

    events: in time order. Their covariances hold noise and the stated velocity uncertainty.
    pulses: each event's signature around its own time; `signatures` lays them out on the whole record.
    model: the final velocity.
    image, image_grid: the source image and its nodes.
    history: a `Record` for each search. For a long recording, those of its strongest window.
    status: why the loop stopped. notes: what was dropped, repaired or chosen on the way.
    """

    events: Events
    pulses: np.ndarray
    model: VelocityModel
    image: np.ndarray
    image_grid: Grid
    history: tuple[Record, ...]
    status: str
    notes: tuple[str, ...]
    settings: dict[str, Any]
    receivers: np.ndarray
    dt: float
    samples: int
    start: datetime | None = None
    frame: Frame | None = None

    @property
    def times(self) -> np.ndarray:
        """The time of each sample of `signatures`, from the recording's first."""
        return self.dt * np.arange(self.samples)

    def signature(self, index: int) -> np.ndarray:
        """One event's w(t) over the whole record, limited to the band."""
        width, trace = self.pulses.shape[1], np.zeros(self.samples)
        places = round(self.events.times[index] / self.dt) - width // 2 + np.arange(width)
        inside = (places >= 0) & (places < self.samples)
        trace[places[inside]] = self.pulses[index, inside]
        return trace

    @cached_property
    def signatures(self) -> np.ndarray:
        """Every signature, as (event, sample). For a long record, `pulses` is far smaller."""
        return np.reshape([self.signature(index) for index in range(len(self.events))], (-1, self.samples))

    def table(self) -> dict[str, list[Any]]:
        """The columns of events.csv. `pandas.DataFrame` takes them as they are."""
        from .._files.table import event_columns

        return event_columns(self)

    def plot(self) -> Any:
        """The summary figure."""
        from .._plots.summary import plot_summary

        return plot_summary(self)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write the catalogue, signatures, model, figure and settings, which `load_result` opens."""
        from .._files.result import save_result

        save_result(self, Path(folder), overwrite)

    def _rows(self) -> list[list[str]]:
        shown = {
            name: column for name, column in self.table().items() if not name.startswith(("cov_", "sigma_m_"))
        }

        def text(name: str, value: Any) -> str:
            if not isinstance(value, float):
                return str(value)
            style = (
                ".1f"
                if name.endswith("_m")
                else {"time_s": ".4f", "latitude": ".5f", "longitude": ".5f", "snr": ".0f"}.get(name, ".3g")
            )
            return format(value, style)

        return [list(shown), *([text(*cell) for cell in zip(shown, row)] for row in zip(*shown.values()))]

    def _caption(self) -> str:
        return f"{len(self.events)} event{'' if len(self.events) == 1 else 's'} ({self.status})"

    def __repr__(self) -> str:
        rows = self._rows() if len(self.events) else []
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
