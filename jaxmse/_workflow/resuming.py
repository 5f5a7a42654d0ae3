"""Naming saved work by everything that made it, so that a run that was cut off can go on."""

from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from .._files.fingerprint import describe, digest, fingerprint
from .._files.results.checkpoint import FORMAT_VERSION, Checkpoint, Saved
from .._inversion.settings import Settings
from .._physics.acoustic.setup import Setup
from .._physics.protocol import Linear
from .._types.recording import Recording
from .media import Choice
from .windows import Window, learning_counts, plan_windows


def identity(recording: Recording) -> Any:
    """The traces, or what stands for them while they are in their files."""
    return getattr(recording.traces, "identity", None) or np.asarray(recording.traces)


def picked(recording: Recording) -> list[Any]:
    """What names a window's picks. One without any keeps its name."""
    picks = recording.picks
    if picks is None or not len(picks.times):
        return []
    return [picks.stations.tolist(), picks.phases, picks.times, picks.events, picks.probabilities]


def changed_settings(given: dict[str, Any]) -> dict[str, Any]:
    """Only these name a run, so that a new setting renames nothing."""
    defaults = describe(vars(Settings()))
    return {
        name: value for name, value in describe(vars(Settings(**given))).items() if value != defaults[name]
    }


class Progression:
    """The windows of one run, and those of them that are saved. With no folder, nothing is saved or found.

    `given` are the keywords of `Settings`, and `others` any further inputs that change a result.
    """

    # The kinds that go on with the runs of earlier releases, by the version of their saved windows.
    older: ClassVar[dict[int, type["Progression"]]] = {}

    @classmethod
    def of(
        cls, folder: str | Path | None, choice: Choice, given: dict[str, Any], *others: Any
    ) -> "Progression":
        """The kind that serves what the folder holds."""
        checkpoint = None if folder is None else Checkpoint(Path(folder))
        version = FORMAT_VERSION if checkpoint is None else checkpoint.oldest_version
        return cls.older.get(version, cls)(checkpoint, choice, given, *others)

    def __init__(
        self, folder: Checkpoint | None, choice: Choice, given: dict[str, Any], *others: Any
    ) -> None:
        self.folder, self.given, self.others = folder, given, others
        self.choice = self.ordered(choice)
        self.windows = self.planned()
        if len(self.windows) == 1:
            self.folder = None
        self.names, self.keys = "", list[str]()
        if self.folder is not None:
            self.names = self.run_name()
            parts = (window.cut(self.choice.recording) for window in self.windows)
            self.keys = [digest(number, identity(part), *picked(part)) for number, part in enumerate(parts)]

    def ordered(self, choice: Choice) -> Choice:
        return choice.in_order_of_place()

    def planned(self) -> list[Window]:
        return plan_windows(self.choice.recording, self.choice.shape)

    def learning_counts(self) -> list[int]:
        """How many of the first windows a run may learn from, the fewest first."""
        return learning_counts(self.windows, self.choice.recording, self.choice.shape)

    def linearised(self, position: np.ndarray) -> Linear:
        return self.choice.shape.linearise(position, np.ones(self.choice.shape.terms))

    def physics_name(self) -> str:
        shape = self.choice.shape
        if isinstance(shape, Setup):
            return fingerprint(shape)
        return digest(
            self.linearised(shape.bounds.mean(axis=0)).response, shape.bounds, shape.origin, shape.receivers
        )

    def details_name(self) -> str:
        """Names what else of the physics and the array changes a result."""
        recording, shape = self.choice.recording, self.choice.shape
        channels = (
            recording.names,
            recording.oriented,
            recording.calibrated,
            recording.gauge_length,
            recording.nyquists,
        )
        array = channels, recording.receivers, recording.directions
        if isinstance(shape, Setup):
            return digest(*array)
        corners = [self.linearised(corner).response for corner in shape.bounds]
        return digest(*array, *corners, getattr(shape, "profile", None), shape.velocity, shape.moment)

    def inputs_name(self) -> str:
        recording = self.choice.recording
        return digest(
            self.physics_name(), changed_settings(self.given), recording.dt, recording.heights, *self.others
        )

    def run_name(self) -> str:
        """Names all that is the same for every window. A longer record leaves it as it is."""
        recording = self.choice.recording
        return digest(
            self.inputs_name(),
            self.details_name(),
            getattr(recording.traces, "instruments", None),
            recording.start and recording.start.timestamp(),
        )

    def _name(self, number: int | None, learnt_from: int) -> str:
        if number is None:
            return digest(self.names, self.keys[:learnt_from])
        return digest(self.names, self.keys[number], self.keys[:learnt_from] or None)

    def load(self, number: int | None, learnt_from: int, velocity: np.ndarray | None) -> Saved | None:
        """A window that was searched with what so many windows had taught or, with no number, that lesson.

        `velocity` is the one that it began from, if that is updated.
        """
        return None if self.folder is None else self.folder.load(self._name(number, learnt_from))

    def save(self, number: int | None, learnt_from: int, saved: Saved) -> None:
        if self.folder is not None:
            self.folder.save(self._name(number, learnt_from), saved)
