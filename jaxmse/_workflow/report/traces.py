"""A result's recording as the report shows it: by component and station, in the run's band."""

from dataclasses import dataclass

import numpy as np

from ..._signal.causal import band_passed
from ..._signal.onsets import UPRIGHT
from ..._types.errors import InputError
from ..._types.findings import Findings
from ..._types.recording import Recording
from ..._types.skips import on_traces

# Swell can be a thousand times a weak event, so the filter is steeper than that of the onsets.
FILTER_ORDER = 4
# The filter settles over so many of the band's longest periods, which are read first and not shown.
SETTLING = 8


def _require_same(result: Findings, recording: Recording) -> None:
    """Raise unless a result was found in this recording."""
    samples, start = recording.traces.shape[1], recording.start
    if (samples, start) != (result.samples, result.start) or not np.isclose(recording.dt, result.dt):
        raise InputError(
            f"the recording has {samples} samples from {start or 'no date'}, and the result's had "
            f"{result.samples} from {result.start or 'no date'}; give the files that were located."
        )


def _channels(recording: Recording, stations: tuple[str, ...]) -> dict[str, np.ndarray]:
    """For each component's name, each station's row of the recording, or -1."""
    table = np.full((3, len(stations)), -1)
    numbers = {name: number for number, name in enumerate(stations)}
    has_three = recording.component == "all"
    east_first = np.argsort(-np.abs(recording.directions[:, 0])) if has_three else range(len(recording.names))
    for row in east_first:
        if (station := numbers.get(recording.names[row])) is None:
            continue
        if not has_three or abs(recording.directions[row, -1]) > UPRIGHT:
            table[0, station] = row
        else:
            table[1 if table[1, station] < 0 else 2, station] = row
    names = ("Z", "E or 2", "N or 1") if has_three else (recording.component.replace("_", " "),)
    return {name: rows for name, rows in zip(names, table) if (rows >= 0).any()}


@dataclass(frozen=True)
class Traces:
    """`rows` (component, station) are the channels of the `recording`, or -1 where a station lacks one."""

    recording: Recording
    band: tuple[float, float]
    components: tuple[str, ...]
    rows: np.ndarray

    @classmethod
    def of(cls, result: Findings, recording: Recording, stations: tuple[str, ...]) -> "Traces":
        """The traces of some of a result's stations. Raises if the result is of another recording."""
        _require_same(result, recording)
        if not (channels := _channels(recording, stations)):
            raise InputError(
                "the recording has none of the result's stations; give the files that were located."
            )
        low, high = result.settings["band"]
        return cls(recording, (low, high), tuple(channels), np.array(list(channels.values())))

    @property
    def has_station(self) -> np.ndarray:
        """Whether the recording has any channel of each station."""
        return self.rows.max(axis=0) >= 0

    @property
    def pulse_width(self) -> float:
        """One over the width of the band, in s."""
        return 1 / (self.band[1] - self.band[0])

    def around(
        self, origin: float, begin: float, end: float, stations: np.ndarray | slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """The filtered samples from `begin` to `end` seconds after an `origin` time, as far as there are any.

        Returns their times after the origin, and their values as (component, station, sample). The filter is
        causal, so that onsets stand where they were picked. Gaps and absent channels are zero.
        """
        recording, rows = self.recording, self.rows[:, stations]
        origin, samples = float(on_traces(recording.skips, origin)), recording.traces.shape[1]
        first = int(np.clip((origin + begin) / recording.dt, 0, samples - 2))
        last = int(np.clip((origin + end) / recording.dt, first + 2, samples))
        lead = min(first, round(SETTLING / self.band[0] / recording.dt))
        values = np.asarray(recording.traces[:, first - lead : last], float)[rows] * (rows[..., None] >= 0)
        filtered = band_passed(values - values[..., :1], self.band, recording.dt, FILTER_ORDER)[..., lead:]
        is_recorded = np.ptp(values[..., lead:], axis=-1, keepdims=True) > 0
        return recording.dt * np.arange(first, last) - origin, filtered * is_recorded
