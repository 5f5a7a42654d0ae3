"""What a run found, as plain data."""

from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .events import Events
from .grid import Grid
from .health import StationHealth
from .ids import id_of, new_serials, prefix_of
from .model import VelocityModel, VelocityProfile
from .pytree import Array, MaybeNone
from .recording import Frame
from .repeats import Repeats
from .skips import Skips, on_traces, skipped_before
from .streams import Stream
from .terms import StationTerms


class Record(NamedTuple):
    """One line of the history, written after each search for events.

    `misfit` is the share of the weighted traces' energy that the events leave, noise included.
    `model_change` is the root-mean-square relative change of velocity from the start.
    """

    iteration: int
    events: int
    misfit: float
    model_change: float


class Tally(NamedTuple):
    """What a window's events say of the stations' delays, for a step of recursive least squares.

    curvature, gradient: of the score, by the delays.
    shift: the change of the events' summed positions with the delays.
    onsets, events: how many went into it.
    """

    curvature: np.ndarray
    gradient: np.ndarray
    shift: np.ndarray
    onsets: np.ndarray
    events: int


class Outcome(NamedTuple):
    """What one window of a recording gives.

    events: in time order.
    pulses: (event, sample), each signature centred on the sample nearest its event's time.
    nodes, brightness: the source image, as the flat indices and values of its nodes that are not zero.
    weights: of the channels, from 0 for a dead one to 1.
    shared: (event, axis, unknown), the change of each position with the errors that events have in common.
    complete: the count of events that were fitted with the complete elastic response.
    errors: the typical scatter of delays, incoherent share, coda share and coda decay.
    clocks: how late each station's clock is, in s, or zero if it is right.
    distant: the time and the slowness of each distant wave or pulse.
    spectral: the stations' amplification and loss, which are saved with the `Calibration`.
    spikes: each channel's count of bad samples.
    tally: made on request, and not saved.
    """

    events: Events
    pulses: np.ndarray
    nodes: np.ndarray
    brightness: Array
    weights: np.ndarray
    history: tuple[Record, ...]
    status: str
    shared: Array | MaybeNone = None
    complete: int = 0
    errors: Array | MaybeNone = None
    clocks: Array | MaybeNone = None
    distant: Array | MaybeNone = None
    spectral: np.ndarray | None = None
    spikes: Array | MaybeNone = None
    tally: Tally | None = None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Findings:
    """The data of a `Result`."""

    events: Events
    pulses: np.ndarray
    model: VelocityModel
    image: np.ndarray
    image_grid: Grid
    history: tuple[Record, ...]
    status: str
    notes: tuple[str, ...]
    settings: dict[str, Any]
    receivers: np.ndarray
    dt: float
    samples: int
    start: datetime | None = None
    frame: Frame | None = None
    profile: VelocityProfile | None = None
    station_terms: StationTerms | None = None
    station_names: tuple[str, ...] = ()
    station_places: Array | MaybeNone = None
    station_health: dict[str, StationHealth] = field(default_factory=dict)
    model_change: Array | MaybeNone = None
    model_constraint: Array | MaybeNone = None
    given: dict[str, Any] = field(default_factory=dict)
    skips: Skips = ()
    repeats: Repeats | None = None
    id_prefix: str = ""
    streams: tuple[Stream, ...] = ()

    @cached_property
    def ids(self) -> tuple[str, ...]:
        """Each event's id, as in events.csv. Results of earlier releases get theirs when they are opened."""
        serials = self.events.serials
        serials = new_serials(self.events.times, self.start) if serials is None else serials
        prefix = self.id_prefix or prefix_of(
            self.receivers, self.frame, () if self.start else self.pulses[:1]
        )
        return tuple(id_of(prefix, serial, self.start) for serial in serials.tolist())

    @property
    def times(self) -> np.ndarray:
        """The time of each sample of `signatures`, from the recording's first."""
        times = self.dt * np.arange(self.samples)
        return times + skipped_before(self.skips, times)

    @property
    def elapsed(self) -> float:
        """The seconds from the first sample to the end of the last."""
        return self.dt * self.samples + float(skipped_before(self.skips, np.inf))

    def signature(self, index: int) -> np.ndarray:
        """One event's w(t) over the whole record, limited to the band."""
        width, trace = self.pulses.shape[1], np.zeros(self.samples)
        places = (
            round(on_traces(self.skips, self.events.times[index]) / self.dt) - width // 2 + np.arange(width)
        )
        inside = (places >= 0) & (places < self.samples)
        trace[places[inside]] = self.pulses[index, inside]
        return trace

    @cached_property
    def signatures(self) -> np.ndarray:
        """Every signature, as (event, sample). For a long record, `pulses` is far smaller."""
        return np.reshape([self.signature(index) for index in range(len(self.events))], (-1, self.samples))
