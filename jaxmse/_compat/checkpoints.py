"""Going on with a run whose saved windows are of versions 1-3, as its release cut and named them."""

import dataclasses
import math
from functools import cached_property

import numpy as np

from .._files.fingerprint import digest
from .._files.results.checkpoint import Saved
from .._inversion.settings import Settings
from .._physics.protocol import Linear, Medium
from .._regularizers.berhu import Berhu
from .._types.recording import Recording
from .._workflow.media import Choice
from .._workflow.resuming import Progression, changed_settings
from .._workflow.windows import Window, core_of, margin_of, windows_between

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


class ThirdVersion(Progression):
    """Equal windows filled the record, and all of them taught the calibration."""

    def planned(self) -> list[Window]:
        # These switches were implied by other settings, and named nothing.
        self.given = {name: value for name, value in self.given.items() if name not in LATER_SETTINGS[-2:]}
        recording, shape = self.choice.recording, self.choice.shape
        samples, margin = recording.traces.shape[1], margin_of(shape, recording.dt)
        count = max(math.ceil((samples - 2 * margin) / core_of(recording, shape)), 1)
        edges = np.linspace(margin, samples - margin, count + 1).round().astype(int).tolist()
        return windows_between(edges[1:-1], recording, shape)

    def learning_counts(self) -> list[int]:
        return [len(self.windows)]

    def linearised(self, position: np.ndarray) -> Linear:
        # The name holds the rounding of one program for all frequencies.
        return Medium.linearise(self.choice.shape, position, np.ones(self.choice.shape.terms))

    def run_name(self) -> str:
        return digest(
            self.inputs_name(), self.details_name(), getattr(self.choice.recording.traces, "details", None)
        )

    def load(self, number: int | None, learnt_from: int, velocity: np.ndarray | None) -> Saved | None:
        saved = super().load(number, learnt_from, velocity)
        if saved is not None and (by_onsets := saved.calibration.pop("by_onsets", None)) is not None:
            saved.calibration["coherence"] = 1.0 - by_onsets
        return saved


class SecondVersion(ThirdVersion):
    """Stations stayed in the order of their list, and less of the inputs was named."""

    def ordered(self, choice: Choice) -> Choice:
        return choice

    def run_name(self) -> str:
        return self.inputs_name()


class FirstVersion(SecondVersion):
    """A window was named by its samples and its velocity, which one of the windows had taught."""

    @cached_property
    def _first_name(self) -> str | None:
        if any(self.others) or any(changed_settings(self.given).get(name) for name in LATER_SETTINGS):
            return None
        settings, recording = (
            vars(Settings(**self.given)) | FIRST_DEFAULTS | self.given,
            self.choice.recording,
        )
        settings = {name: value for name, value in settings.items() if name not in LATER_SETTINGS}
        return digest(self.physics_name(), settings, recording.dt, recording.heights)

    @cached_property
    def _samples(self) -> Recording:
        recording = self.choice.recording
        whole = getattr(recording.traces, "whole", None)
        return recording if whole is None else dataclasses.replace(recording, traces=whole())

    def load(self, number: int | None, learnt_from: int, velocity: np.ndarray | None) -> Saved | None:
        saved = super().load(number, learnt_from, velocity)
        if saved or self.folder is None or self._first_name is None or (number is None and velocity is None):
            return saved
        for one in range(len(self.windows)) if number is None else [number]:
            key = digest(one, velocity, self.windows[one].cut(self._samples).traces)
            if saved := self.folder.load(digest(self._first_name, key)):
                return saved._replace(window=one)
        return None


Progression.older |= {1: FirstVersion, 2: SecondVersion, 3: ThirdVersion}
