"""report.html: one page that shows a result, and needs no network."""

import json
from collections.abc import Iterable, Mapping
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any
from urllib.parse import quote

from ..._files.access import atomic, extra_module
from ..._files.results.ownership import is_report
from ..._types.errors import InputError
from ..._types.findings import Findings
from ..._types.recording import Recording
from .content import content_of

PAGE = files("jaxmse._plots.page")


def _as_json(value: Any) -> str:
    """JSON in which no text can close the element that holds it."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def _import_map() -> dict[str, Any]:
    """The page's scripts as data addresses, so that they import one another within the one file."""
    scripts = sorted(
        (path.name, path.read_text("utf-8")) for path in PAGE.iterdir() if path.name.endswith(".js")
    )
    prefix, unescaped = "data:text/javascript;charset=utf-8,", " :,;=(){}[]/"
    return {"imports": {f"report/{name}": prefix + quote(text, safe=unescaped) for name, text in scripts}}


def write_report(
    result: Findings,
    path: Path,
    recording: Recording | None,
    traces_of: Iterable[int | str] = (),
    statuses: Mapping[str, str] | None = None,
) -> None:
    """Write the page. It replaces an earlier report, and no other file."""
    if path.exists() and not is_report(path):
        raise InputError(f"{path} is not a report of jaxmse, and would be lost; move it.")
    plotly = extra_module("plotly.offline", "report")
    data, sections = content_of(result, recording, traces_of, statuses or {})
    page = Template(PAGE.joinpath("report.html").read_text("utf-8")).substitute(
        style=PAGE.joinpath("report.css").read_text("utf-8"),
        data=_as_json(data),
        sections="\n".join(
            f'<script class="section" id="section-{row}" type="application/json">{text}</script>'
            for row, text in sections.items()
        ),
        plotly=plotly.get_plotlyjs(),
        imports=_as_json(_import_map()),
    )
    with atomic(path) as file:
        file.write(page.encode())
