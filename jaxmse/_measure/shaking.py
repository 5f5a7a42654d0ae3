"""Each event's waves as its magnitudes need them: unfiltered, and apart from other events'."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._physics.protocol import Chords, Medium
from .._signal.noise import clipped
from .._signal.onsets import UPRIGHT
from .._types.recording import Recording

# Another event's arrival ends an event's waves if it has at least this share of their energy.
RIVAL = 0.25


class Motion(NamedTuple):
    """Ground velocity (channel, sample), which samples were clipped, and the channels' Nyquist limits."""

    medium: Medium
    samples: np.ndarray
    clipped: np.ndarray
    dt: float
    nyquists: np.ndarray
    calibrated: bool

    @classmethod
    def of(cls, medium: Medium, recording: Recording) -> "Motion":
        samples = np.asarray(recording.traces)
        nyquists = np.array(recording.nyquists or [0.5 / recording.dt] * len(samples))
        return cls(medium, samples, clipped(samples), recording.dt, nyquists, recording.calibrated)

    @property
    def is_level(self) -> np.ndarray:
        """Whether each channel is a horizontal."""
        return np.abs(np.asarray(self.medium.upward)) < UPRIGHT

    def excerpt(self, channels: np.ndarray, firsts: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Samples of some channels from their `firsts`, zero beyond the record, and which were clipped."""
        columns = firsts[:, None] + np.arange(count)
        inside = (columns >= 0) & (columns < self.samples.shape[1])
        cells = channels[:, None], columns * inside
        return self.samples[cells].astype(float) * inside, self.clipped[cells] & inside


class Shaking(NamedTuple):
    """One event's `arrivals` (phase, station) on the record's clock, and the time at which each station's
    waves stop being its own.
    """

    motion: Motion
    chords: Chords
    arrivals: np.ndarray
    ends: np.ndarray


def shakings(
    motion: Motion, positions: Sequence[np.ndarray], arrivals: np.ndarray, energies: np.ndarray
) -> list[Shaking]:
    """That of each of some events, whose `arrivals` are (event, phase, station)."""
    found = []
    for row, own in enumerate(arrivals):
        rivals = arrivals[(energies > RIVAL * energies[row]) & (np.arange(len(arrivals)) != row)]
        ends = np.where(rivals > own[0], rivals, np.inf).min(axis=(0, 1), initial=np.inf)
        found.append(Shaking(motion, motion.medium.chords(positions[row]), own, ends))
    return found
