"""A fibre has far more channels than its band needs. Neighbours are averaged."""

import dataclasses

import numpy as np

from ..._types.recording import Recording

# An average spans at most this share of the shortest wavelength, over which it loses a tenth of a wave
# that runs along the fibre at the top of the band.
SPAN = 0.25
# Beyond this many averages only some are kept: an event's few unknowns are long since fixed.
MOST_CHANNELS = 200


def _groups(recording: Recording, wavelength: float) -> np.ndarray:
    count = len(recording.receivers)
    spacing = np.median(np.linalg.norm(np.diff(recording.receivers, axis=0), axis=1))
    size = int(np.clip(SPAN * wavelength / max(spacing, 1e-9), 1, max(count // 20, 1)))
    groups = np.arange(count - count % size).reshape(-1, size)
    return groups[np.unique(np.linspace(0, len(groups) - 1, MOST_CHANNELS).round().astype(int))]


def averaged(recording: Recording, groups: np.ndarray) -> Recording:
    """A recording with one channel for each row of `groups`. Dead channels do not count."""
    traces = np.asarray(recording.traces)[groups]
    return dataclasses.replace(
        recording,
        traces=traces.sum(axis=1) / np.maximum(traces.any(axis=2).sum(axis=1), 1)[:, None],
        receivers=recording.receivers[groups].mean(axis=1),
        directions=recording.directions[groups].mean(axis=1),
        heights=recording.heights[groups].mean(axis=1),
        names=tuple(recording.names[group[len(group) // 2]] for group in groups),
        oriented=(),
    )


def thinned(recording: Recording, wavelength: float) -> tuple[Recording, np.ndarray | None]:
    """The channels that waves of this length need, and which each averages. Only a fibre is changed."""
    if recording.gauge_length is None:
        return recording, None
    groups = _groups(recording, wavelength)
    return averaged(recording, groups), groups
