"""Finished windows of a long recording, each saved under a fingerprint of everything that made it."""

from pathlib import Path

import numpy as np

from .._inversion.problem import Record
from .._inversion.report import Report
from .._types.errors import InputError
from .._types.events import Events
from .._workflow.fingerprint import digest
from .._workflow.locating import Outcome
from .access import Archive, reading, write_archive

KIND, FORMAT_VERSION = "jaxmse window", 1


def read_events(archive: Archive) -> Events:
    """The events among an archive's members."""
    return Events(**{name: archive[name] for name in Events.__annotations__ if name in archive})


class Checkpoint:
    """A folder of windows. One made from other traces or settings has another name, and is never found."""

    def __init__(self, folder: Path, settings: str) -> None:
        self.folder, self.settings = folder, settings

    def _path(self, key: str) -> Path:
        return self.folder / f"window-{digest(self.settings, key)[:32]}.npz"

    def save(self, key: str, outcome: Outcome, velocity: np.ndarray | None) -> None:
        arrays = {
            "pulses": outcome.report.pulses,
            "nodes": outcome.nodes,
            "brightness": outcome.brightness,
            "weights": outcome.weights,
            "velocity": velocity,
        }
        write_archive(
            self._path(key),
            KIND,
            FORMAT_VERSION,
            {"history": outcome.history, "status": outcome.status},
            vars(outcome.report.events) | arrays,
        )

    def load(self, key: str) -> tuple[Outcome, np.ndarray | None] | None:
        """A saved window and any velocity that it updated. A missing or damaged one is simply done again."""
        path = self._path(key)
        try:
            with reading(path), Archive(path) as archive:
                header = archive.header(KIND, FORMAT_VERSION)
                report, history = (
                    Report(read_events(archive), archive["pulses"]),
                    tuple(Record(*row) for row in header["history"]),
                )
                outcome = Outcome(
                    report,
                    archive["nodes"],
                    archive["brightness"],
                    archive["weights"],
                    history,
                    header["status"],
                )
                return outcome, archive.get("velocity")
        except InputError:
            return None
