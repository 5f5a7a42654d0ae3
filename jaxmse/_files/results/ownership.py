"""Which files in a result's folder a run wrote. No other is ever replaced or removed."""

import contextlib
import hashlib
import json
from pathlib import Path

import numpy as np

# Files that a user may also give as input, or edit to do so. Ours take this prefix where theirs has the name.
INPUTS, PREFIX = ("velocity.npz", "velocity.csv", "station_terms.csv", "settings.toml"), "result."
REPORT, LEDGER = "report.html", "catalogue.sqlite"


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def is_as_written(folder: Path) -> bool:
    """Whether a result's files are unedited, as far as they are still there."""
    sums = json.loads((folder / "run.json").read_text(encoding="utf-8-sig"))["files"]
    return all(checksum(path) == sums[path.name] for path in folder.iterdir() if path.name in sums)


def is_report(path: Path) -> bool:
    """Whether a file is a page that `jaxmse report` wrote."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        return b'<meta name="generator" content="jaxmse report">' in file.read(200)
    return False


def _before_checksums(folder: Path, run: dict, names: tuple[str, ...]) -> set[str]:
    """What a run of format 1 or 2 wrote, which it did not list."""
    with np.load(folder / "result.npz") as archive:
        has_terms, updated = "terms_names" in archive, "model_change" in archive
    optional = {
        "velocity.csv": run["settings"].get("profile_updated"),
        "station_terms.csv": has_terms,
        "stations.png": has_terms,
        "velocity.png": updated,
        "events.xml": run["start"] and (run["frame"] or {}).get("crs"),
    } | dict.fromkeys(("arrivals.csv", "settings.toml"), False)
    return {name for name in names if optional.get(name, True)}


def written_by(record: Path, folder: Path, kind: str, names: tuple[str, ...]) -> set[str]:
    """The files in a folder that the run of a run.json wrote, less any input that was edited since."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        run = json.loads(record.read_text(encoding="utf-8-sig"))
        if run["format"] != kind:
            return set()
        if "files" not in run:
            return _before_checksums(folder, run, names)
        present = [
            name for name in (*names, *(PREFIX + name for name in INPUTS)) if (folder / name).is_file()
        ]
        return {record.name} | {
            name
            for name in present
            if name in run["files"]
            and ((name in names and name not in INPUTS) or checksum(folder / name) == run["files"][name])
        }
    return set()
