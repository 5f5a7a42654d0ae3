"""Naming saved work by everything that made it, so that a run that was cut off can go on."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from .._files.fingerprint import describe, digest
from .._files.results.checkpoint import FORMAT_VERSION, Checkpoint, Saved
from .._inversion.settings import Settings
from .._likelihood.terms import Calibration
from .._physics.acoustic.survey import AcousticMedium
from .._physics.protocol import Medium
from .._regularizers.berhu import Berhu
from .._types.findings import Outcome
from .._types.model import VelocityModel
from .._types.recording import Recording
from .media import Choice
from .windows import Window

# Version 1 named windows by every setting of its day, whose defaults were these.
FIRST_DEFAULTS = {"inner_iterations": 15, "min_coherence": 0.25, "source_regularizer": Berhu(transition=10.0)}
LATER_SETTINGS = (
    "solve_station_terms",
    "algorithm",
    "least_signature",
    "model_damping",
    "regularize_change",
    "cut",
    "slide",
    "low_iterations",
    "step_length",
    "multiplier_damping",
    "sparse_image",
    "joint_wavefields",
)


def is_older(folder: str | Path | None) -> bool:
    """Whether an earlier release began the run in a folder. It then goes on with that release's names for its
    windows, and its order of stations.
    """
    return folder is not None and Checkpoint(Path(folder)).oldest_version < FORMAT_VERSION


def _identity(recording: Recording) -> Any:
    """The traces, or what stands for them while they are in their files."""
    return getattr(recording.traces, "identity", None) or np.asarray(recording.traces)


class Progression:
    """The saved steps of one run. With no folder, nothing is saved or found."""

    def __init__(
        self,
        folder: str | Path | None,
        choice: Choice,
        windows: list[Window],
        given: dict[str, Any],
        *others: Any,
    ) -> None:
        recording = choice.recording
        self.recording, self.windows, self.folder = (
            recording,
            windows,
            None if folder is None else Checkpoint(Path(folder)),
        )
        self.names, self.first_names = "", ""
        if folder is not None:
            physics, settings = choice.fingerprint(), vars(Settings(**given))
            # Only what differs from its default counts, so that a new setting renames nothing.
            defaults = describe(vars(Settings()))
            changed = {name: value for name, value in describe(settings).items() if value != defaults[name]}
            self.names = digest(physics, changed, recording.dt, recording.heights, *others)
            if not is_older(folder):
                self.names = digest(self.names, choice.details(), getattr(recording.traces, "details", None))
            if not any(others) and not any(changed.get(name) for name in LATER_SETTINGS):
                first = {
                    name: value
                    for name, value in (settings | FIRST_DEFAULTS | given).items()
                    if name not in LATER_SETTINGS
                }
                self.first_names = digest(physics, first, recording.dt, recording.heights)
        self.keys = (
            [digest(number, _identity(window.cut(recording))) for number, window in enumerate(windows)]
            if self.folder
            else []
        )

    def _first_version(self, number: int, velocity: np.ndarray | None) -> Saved | None:
        if self.folder is None or not self.first_names or self.folder.oldest_version > 1:
            return None
        if hasattr(self.recording.traces, "whole"):
            self.recording = dataclasses.replace(self.recording, traces=self.recording.traces.whole())
        key = digest(number, velocity, self.windows[number].cut(self.recording).traces)
        return self.folder.load(digest(self.first_names, key))

    def lead(self, model: VelocityModel, updating: bool) -> Saved | None:
        """What was learnt before the windows were searched. Version 1 learnt the velocity from one window."""
        if self.folder is None:
            return None
        saved = self.folder.load(digest(self.names, self.keys))
        for number in range(len(self.windows) * updating):
            if saved is None and (saved := self._first_version(number, model.velocity)):
                saved = saved._replace(window=number)
        return saved

    def save_lead(
        self, outcome: Outcome, medium: Medium, calibration: Calibration | None, start: Medium
    ) -> None:
        if self.folder is not None:
            gridded = medium is not start and isinstance(medium, AcousticMedium)
            learnt = {} if calibration is None else vars(calibration)
            self.folder.save(
                digest(self.names, self.keys),
                Saved(outcome, medium.model.velocity if gridded else None, learnt),
            )

    def _name(self, number: int, learnt: bool) -> str:
        # What was learnt depends on the whole record, and so then does every window.
        return digest(self.names, self.keys[number], self.keys if learnt else None)

    def window(self, number: int, learnt: bool, velocity: np.ndarray | None) -> Outcome | None:
        saved = self.folder and (
            self.folder.load(self._name(number, learnt)) or self._first_version(number, velocity)
        )
        return saved.outcome if saved else None

    def save_window(self, number: int, learnt: bool, outcome: Outcome) -> None:
        if self.folder is not None:
            self.folder.save(self._name(number, learnt), Saved(outcome, None, {}))
