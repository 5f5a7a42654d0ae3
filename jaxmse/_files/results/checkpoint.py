"""Finished windows of a long recording, each saved under a fingerprint of everything that made it."""

import contextlib
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._types.errors import InputError
from ..._types.events import Events
from ..._types.findings import Outcome, Record
from ..._types.pytree import Array
from ..access import Archive, reading, write_archive

KIND, FORMAT_VERSION = "jaxmse window", 4
SCAN_KIND, SCAN_VERSION = "jaxmse scan", 1
ARRAYS = "pulses", "nodes", "brightness", "weights"
LATER_ARRAYS = "shared", "errors", "clocks", "distant", "spikes"


class Saved(NamedTuple):
    """An outcome, with any velocity and calibration that were learnt on the way, and from which `window`."""

    outcome: Outcome
    velocity: Array | None
    calibration: dict[str, Any]
    window: int | None = None


def read_events(archive: Archive, prefix: str = "") -> Events:
    """The events among an archive's members."""
    names = [name for name in Events.__annotations__ if prefix + name in archive]
    return Events(**{name: archive[prefix + name] for name in names})


class Checkpoint:
    """A folder of windows. One made from other traces or settings has another name, and is never found."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def _path(self, name: str) -> Path:
        return self.folder / f"window-{name[:32]}.npz"

    @cached_property
    def oldest_version(self) -> int:
        versions = [FORMAT_VERSION]
        for path in self.folder.glob("window-*.npz"):
            with contextlib.suppress(InputError), reading(path), Archive(path) as archive:
                versions.append(archive.header(KIND, FORMAT_VERSION)["format_version"])
        return min(versions)

    def save(self, name: str, saved: Saved) -> None:
        outcome = saved.outcome
        header = {"history": outcome.history, "status": outcome.status, "complete": outcome.complete}
        arrays = {name: getattr(outcome, name) for name in ARRAYS + LATER_ARRAYS} | {
            "velocity": saved.velocity
        }
        arrays |= {f"calibration_{name}": values for name, values in saved.calibration.items()}
        header["calibration"] = list(saved.calibration)
        write_archive(self._path(name), KIND, FORMAT_VERSION, header, vars(outcome.events) | arrays)

    def load(self, name: str) -> Saved | None:
        """A missing or damaged window is simply done again."""
        path = self._path(name)
        try:
            with reading(path), Archive(path) as archive:
                header = archive.header(KIND, FORMAT_VERSION)
                events = read_events(archive)
                if "by_onsets" in header and events.onset_residuals is not None:
                    # Version 3 placed all of a window's events in one way.
                    events = replace(events, by_onsets=np.full(len(events), header["by_onsets"]))
                arrays: dict[str, Any] = {name: archive[name] for name in ARRAYS}
                outcome = Outcome(
                    events=events,
                    history=tuple(Record(*row) for row in header["history"]),
                    status=header["status"],
                    complete=header.get("complete", 0),
                    **arrays,
                    **{name: archive.get(name) for name in LATER_ARRAYS},
                )
                calibration = {
                    name: archive.get(f"calibration_{name}") for name in header.get("calibration", ())
                }
                return Saved(outcome, archive.get("velocity"), calibration)
        except InputError:
            return None


class Scans(NamedTuple):
    """A folder with the matched filter's peaks in each stretch of a record, named as windows are."""

    folder: Path

    def _path(self, name: str) -> Path:
        return self.folder / f"scanned-window-{name[:32]}.npz"

    def save(self, name: str, columns: dict[str, np.ndarray]) -> None:
        write_archive(self._path(name), SCAN_KIND, SCAN_VERSION, {}, columns)

    def load(self, name: str, columns: tuple[str, ...]) -> dict[str, np.ndarray] | None:
        """A missing or damaged stretch is simply scanned again."""
        with contextlib.suppress(InputError), reading(self._path(name)), Archive(self._path(name)) as archive:
            archive.header(SCAN_KIND, SCAN_VERSION)
            return {column: archive[column] for column in columns}
        return None
