"""Each station's health, from the windows of a run, and the notes that tell the user of it."""

import numpy as np

from .._types.findings import Outcome
from .._types.health import StationHealth
from .notes import listed

# A channel is loud at this many times the typical one's amplitude.
LOUD = 8.0
# Two windows agree on a clock's error if they differ by less than this share of it.
AGREED = 0.1


def clock_errors_of(main: Outcome, outcomes: list[Outcome], stations: int) -> np.ndarray:
    """How late each station's clock is, in s: as the `main` window has it, or as two others agree."""
    errors = np.zeros(stations) if main.clocks is None else np.array(main.clocks)
    by_window = np.reshape([part.clocks for part in outcomes if part.clocks is not None], (-1, stations))
    for station in np.flatnonzero(errors == 0):
        found = np.sort(by_window[by_window[:, station] != 0, station])
        agreed = found[1:][np.diff(found) < AGREED * np.abs(found[1:])]
        errors[station] = agreed[len(agreed) // 2] if len(agreed) else 0
    return errors


def health_of(
    names: np.ndarray, weights: np.ndarray, clock_errors: dict[str, float]
) -> dict[str, StationHealth]:
    """Health by station, from each channel's station name and its `weights` (window, channel)."""
    best = weights.max(axis=0)
    health = {}
    for name in dict.fromkeys(names.tolist()):
        own = best[names == name]
        dead, loud = np.sum(own == 0), np.sum((own > 0) & (own < 1 / LOUD))
        health[name] = StationHealth(len(own), int(dead), int(loud), clock_errors.get(name, 0.0))
    return health


def channel_notes(health: dict[str, StationHealth]) -> list[str]:
    """Notes on dead and loud channels."""
    dead = [name for name, own in health.items() if own.dead == own.channels]
    partly_dead = [name for name, own in health.items() if 0 < own.dead < own.channels]
    loud = [name for name, own in health.items() if own.loud]
    sentences = (
        ("Stations {} were dead, and were left out.", dead),
        ("Stations {} have dead channels; their others were used.", partly_dead),
        (f"Channels of {{}} were over {LOUD:g} times louder than most, and were turned down.", loud),
    )
    return [sentence.format(listed(names)) for sentence, names in sentences if names]


def clock_notes(health: dict[str, StationHealth]) -> list[str]:
    """A note on any clocks that are off."""
    off = [f"{name} ({own.clock_error:+.3g} s)" for name, own in health.items() if own.clock_error]
    if not off:
        return []
    return [
        f"The clocks of {listed(off)} seem to be off, so their picks and station terms mean nothing; "
        "correct their times."
    ]
