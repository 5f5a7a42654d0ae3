"""report.html: one page that shows a result, and needs no network."""

import json
import math
import re
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from .._files.access import atomic, extra_module
from .._files.results.ownership import is_report
from .._files.results.table import event_columns, rounded
from .._types.errors import InputError
from .._types.findings import Findings
from .._types.recording import Recording
from .sections import channels_of, noise_levels, require_same, sections_of

# The columns of the page's table, where a result has them, and the beginnings of the others that it uses.
LISTED = (
    "event",
    "time_s",
    "z_m",
    "sigma_z_m",
    "mw",
    "ml",
    "relative_magnitude",
    "probability",
    "snr",
    "arrivals",
    "gap_deg",
    "rms_s",
)
USED = (
    "x_m",
    "y_m",
    "time_utc",
    "sigma_x",
    "sigma_y",
    "cov_",
    "m_",
    "strike",
    "dip",
    "rake",
    "sigma_mechanism",
)


def _plain(values: Any) -> list[Any]:
    """A column as JSON takes it."""
    return [None if value != value else value for value in np.asarray(values).tolist()]


def _stations(result: Findings, recording: Recording | None) -> tuple[tuple[str, ...], np.ndarray]:
    """Their names and places. A result of an earlier release has them only with its station terms."""
    if result.station_places is not None:
        with_terms = result.station_terms.names if result.station_terms else ()
        return result.station_names or with_terms, np.asarray(result.station_places)
    names = recording.names if recording else tuple(str(row + 1) for row in range(len(result.receivers)))
    places = dict(zip(names, recording.receivers if recording else result.receivers))
    return tuple(places), np.array(list(places.values()))


def _station_columns(
    result: Findings, names: tuple[str, ...], places: np.ndarray, axes: str
) -> dict[str, Any]:
    finer = max(-3 - math.floor(math.log10(result.dt)), 0)
    columns = {"station": names} | {
        f"{axis}_m": values.round(1 + finer) for axis, values in zip(axes, places.T)
    }
    if (terms := result.station_terms) is not None:
        columns |= {
            "p_delay_s": terms.p_delays.round(4 + finer),
            "s_delay_s": terms.s_delays.round(4 + finer),
        }
        columns |= {"gain": terms.gains.round(2), "azimuth_deg": terms.azimuths.round()}
        columns["reversed"] = np.where(terms.flipped.any(axis=1), "yes", "")
    if result.events.onset_residuals is not None:
        columns |= dict(zip(("p_picks", "s_picks"), np.isfinite(result.events.onset_residuals).sum(axis=0)))
    return columns


def _left_out(shown: int, count: int, recording: Recording | None) -> str:
    if recording is None:
        return "This report has no traces; give the recording to jaxmse report."
    return (
        f"To keep the page small, it has the traces of {shown} of the {count} events: the strongest and the "
        "least probable. Those of the others are left out."
    )


def _content(result: Findings, recording: Recording | None) -> dict[str, Any]:
    """All that the page's script shows."""
    columns, axes = rounded(event_columns(result), result.dt), "xz" if result.model.ndim == 2 else "xyz"
    if "relative_magnitude" in columns:
        del columns["mw"]
    if result.events.local_magnitudes is None:
        columns.pop("ml", None)
    names, places = _stations(result, recording)
    stations, channels, sections = _station_columns(result, names, places, axes), {}, {}
    if recording is not None:
        require_same(result, recording)
        if not (channels := channels_of(recording, names)):
            raise InputError(
                "the recording has none of the result's stations; give the files that were located."
            )
        sections = sections_of(result, recording, places, list(channels.values()))
        noise = noise_levels(recording, result.settings["band"], next(iter(channels.values())))
        stations["noise"] = [float(f"{level:.3g}") for level in noise]
    left_out, seconds = _left_out(len(sections), len(result.events), recording), result.elapsed
    dated = f" from {result.start:%Y-%m-%d %H:%M:%S} UTC" if result.start else ""
    return {
        "summary": f"{seconds:g} s{dated}. Stations: {len(names)}. Events: {len(result.events)}.",
        "seconds": seconds,
        "axes": axes,
        "events": {
            name: _plain(values)
            for name, values in columns.items()
            if name in LISTED or name.startswith(USED)
        },
        "listed": [name for name in LISTED if name in columns],
        "magnitude": "mw" if "mw" in columns else "relative_magnitude",
        "stations": {name: _plain(values) for name, values in stations.items()},
        "components": list(channels),
        "sections": sections,
        "left_out": left_out,
        "notes": [*result.notes, *[left_out] * (len(sections) < len(result.events))],
        "station_notes": [
            note for note in result.notes if re.search("station|channel|trace for|gap|clock|clip", note, re.I)
        ],
        "settings": {
            "name": list(result.settings),
            "value": [json.dumps(one) for one in result.settings.values()],
        },
    }


def write_report(result: Findings, path: Path, recording: Recording | None) -> None:
    """Write the page. It replaces an earlier report, and no other file."""
    if path.exists() and not is_report(path):
        raise InputError(f"{path} is not a report of jaxmse, and would be lost; move it.")
    plotly, folder = extra_module("plotly.offline", "report"), files("jaxmse._plots.page")
    markup, style, script = (
        folder.joinpath(f"report.{kind}").read_text("utf-8") for kind in ("html", "css", "js")
    )
    # No name in the data can then close the element that holds it.
    data = json.dumps(_content(result, recording), separators=(",", ":"), allow_nan=False).replace(
        "<", "\\u003c"
    )
    with atomic(path) as file:
        file.write(
            Template(markup)
            .substitute(style=style, script=script, data=data, plotly=plotly.get_plotlyjs())
            .encode()
        )
