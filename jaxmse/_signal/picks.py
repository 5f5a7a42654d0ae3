"""A user's picks, joined to the onsets that were found in the traces."""

from typing import Any, NamedTuple

import numpy as np

from .._types.picks import Picks
from .onsets import APART, LEAST_STRENGTH, Onsets


class _Onset(NamedTuple):
    """One entry of each of the arrays of `Onsets`. The defaults fill up a station's row."""

    times: tuple[float, ...] = (np.inf, np.inf)
    sigmas: tuple[float, ...] = (0.0, 0.0)
    strength: float = 0.0
    tilt: float = np.nan
    first_motion: float = 0.0
    phases: int = -1
    events: int = -1


def _at_station(
    onsets: Onsets, station: int, picks: Picks, strengths: np.ndarray, width: float
) -> list[_Onset]:
    """A station's picks, and those of its onsets that lie clear of them, in time order."""
    columns = (getattr(onsets, name)[..., station, :].T for name in _Onset._fields)
    own = [_Onset(*values) for values in zip(*columns) if np.isfinite(values[0][0])]
    own_times, is_clear, picked = (
        np.reshape([one.times for one in own], (-1, 2)),
        np.ones(len(own), bool),
        list[_Onset](),
    )
    for row in np.lexsort((-strengths, picks.events < 0)):
        time, phase = picks.times[row], picks.phases[row]
        # A pick that is given twice, as on two channels, counts once.
        if any(one.phases == phase and abs(one.times[0] - time) < APART * width for one in picked):
            continue
        near = np.flatnonzero(np.abs(own_times[:, phase] - time) < APART * width)
        seen = max((own[number] for number in near), key=lambda one: one.strength, default=_Onset())
        strength, is_clear[near] = max(strengths[row], seen.strength), False
        picked.append(
            _Onset(
                (time, time), (width, width), strength, np.nan, seen.first_motion, phase, picks.events[row]
            )
        )
    return sorted(
        [*picked, *(one for one, clear in zip(own, is_clear) if clear)], key=lambda one: min(one.times)
    )


def with_picks(onsets: Onsets, picks: Picks, stations: list[str], width: float) -> Onsets:
    """Onsets in which each pick takes the place of any that lies within a few pulse `width`s of it.

    A pick is as strong as its probability ranks it among the onsets, so a certain one passes them all.
    """
    found = onsets.strength[onsets.strength > 0]
    strengths = (
        np.quantile(found if len(found) else [LEAST_STRENGTH], picks.probabilities) + picks.probabilities
    )
    rows = []
    for number, name in enumerate(stations):
        here = picks.stations == name
        rows.append(_at_station(onsets, number, picks[here], strengths[here], width))
    most = max(map(len, rows)) + 1
    rows = [row + [_Onset()] * (most - len(row)) for row in rows]
    arrays: dict[str, Any] = {
        name: np.array([[getattr(one, name) for one in row] for row in rows]) for name in _Onset._fields
    }
    return onsets._replace(
        **arrays | {name: np.moveaxis(arrays[name], -1, 0) for name in ("times", "sigmas")}
    )
