"""settings.toml, which repeats a run through --config."""

from pathlib import Path
from typing import Any

import tomli_w

from ..._types.findings import Findings
from ..access import as_text

FORMAT_VERSION = 1
# Keywords that have no flag, and one whose flag has another name.
PYTHON_ONLY = {
    "source_regularizer",
    "model_regularizer",
    "peak_finder",
    "preconditioner",
    "solver",
    "devices",
    "operator",
}
PYTHON_ONLY |= {"verify", "momentum", "active_nodes", "compensate", "accelerate"}
FLAGS = {"memory_gb": "memory"}
# What a run chooses for itself, unless it is told.
CHOSEN = "band", "depth", "region", "frequency_count"


def _text(value: Any) -> str:
    """TOML holds only UTF-8. A path with other bytes is written as a URI, which --config reads back."""
    text = str(value)
    return text if as_text(text) == text else Path(text).absolute().as_uri()


def _lines(values: dict[str, Any], prefix: str = "") -> list[str]:
    lines = []
    for name, value in values.items():
        parts = value if isinstance(value, list) else [value]
        texts = [
            tomli_w.dumps({"": part if isinstance(part, bool | int | float) else _text(part)})
            for part in parts
        ]
        joined = ", ".join(text.partition(" = ")[2].strip() for text in texts)
        key, written = FLAGS.get(name, name).replace("_", "-"), f"[{joined}]" if parts is value else joined
        lines.append(f"{prefix}{key} = {written}")
    return lines


def write_config(result: Findings, path: Path) -> None:
    given, settings = result.given, result.settings
    flags = {name: value for name, value in given.items() if name not in PYTHON_ONLY and value is not None}
    names = CHOSEN[: -1 if result.events.magnitudes is not None else None]
    chosen = {name: settings[name] for name in names if name in settings and name not in flags}
    chosen |= {"datum": result.frame.datum} if result.frame and "datum" not in flags else {}
    inputs = "" if "recordings" in flags else " RECORDING --stations FILE --velocity MODEL"
    lines = [f"# Repeat this run with: jaxmse locate{inputs} --config {path.name} --out DIR"]
    lines += _lines({"format_version": FORMAT_VERSION} | flags)
    if chosen:
        lines += ["", "# Chosen from the data. Take a # away to hold a choice.", *_lines(chosen, "# ")]
    if others := {name: value for name, value in given.items() if name in PYTHON_ONLY}:
        lines += ["", "# Given in Python. No flag repeats these.", *_lines(others, "# ")]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
