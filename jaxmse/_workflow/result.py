"""What `locate` returns."""

import html
import os
from pathlib import Path
from typing import Any

from .._files.results.arrivals import arrival_columns
from .._files.results.result import read_result, save_result
from .._files.results.table import event_columns
from .._plots.summary import plot_summary, save_figures
from .._types.findings import Findings

# Columns that events.csv has and the printed table leaves out.
UNPRINTED = (
    "cov_",
    "sigma_m_",
    "relative_sigma",
    "sigma_strike",
    "sigma_corner",
    "moment_",
    "sigma_mech",
    "sigma_non",
)


class Result(Findings):
    """Located events and how they were found.

    events: in time order. Their covariances hold noise, the velocity and the stations' terms.
    pulses: each event's signature around its own time; `signatures` lays them out on the whole record.
    model: the final P velocity. profile: that of an elastic run, with Vs.
    model_change, model_constraint: after an update, the relative change of velocity, and the share of its
        prior variance that the events removed. They are on the model's grid, or (phase, row of the profile).
    station_terms: where they were solved for. station_names, station_places: of the stations.
    image, image_grid: the source image and its nodes.
    history: a `Record` for each search. For a long recording, those of its strongest part.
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

    def _rows(self) -> list[list[str]]:
        shown = {
            name: column
            for name, column in self.table().items()
            if not name.startswith(
                UNPRINTED + ("m_", "unconstrained", "amplitude") * (self.profile is not None)
            )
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


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Open the folder that `Result.save` or `jaxmse locate` wrote."""
    return Result(**read_result(Path(folder)))
