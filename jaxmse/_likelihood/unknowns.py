"""An event's unknowns, and the arrays that the objective takes beside them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._signal.tiling import BANDS, one_in
from .._types.pytree import Array, MaybeNone, complex_type, pytree, static

# Tiles kept before a gate, for the precursors of the filter.
BEFORE = 4
# No physics here gets a radiation pattern right to better than this, whatever the noise.
PATTERN_ERROR = 0.05

Parts = dict[str, Array]


@dataclass(frozen=True)
class Unknowns:
    """The layout of an event's unknowns, which stand in one vector.

    move, shift: changes of position and of origin time, in wavelengths and in tiles.
    tensor: coefficients of the source terms.
    pulses, corner, phase, balance, fade, tail: those of the `source`'s kind. The other kind's are empty.
    scatter: the logarithm of each phase's spread of arrival times, in tiles.
    share: the logit of the share of its energy that is incoherent even so.
    coda, decay: the logarithms of its coda's energy, over its own, and duration, in tiles.
    colour: the logarithm of a further factor on the incoherent energy, for each phase and band.
    delay, gain, turn: changes to all stations' terms. They stay zero, and serve for their derivatives.
    """

    ndim: int
    terms: int
    phases: int
    source: Any

    @cached_property
    def slices(self) -> dict[str, slice]:
        phases = self.phases
        sizes = {"move": self.ndim, "shift": 1, "tensor": self.terms}
        sizes |= dict.fromkeys(("pulses", "corner", "phase", "balance", "fade"), 0)
        sizes |= dict.fromkeys(("scatter", "share", "coda", "decay"), phases)
        sizes |= {"tail": 0, "colour": phases * BANDS, "delay": phases, "gain": 1, "turn": 1}
        sizes |= self.source.sizes(phases)
        ends = np.cumsum(list(sizes.values())).tolist()
        return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends)}

    @property
    def own(self) -> int:
        """How many unknowns are the event's own. The stations' follow them."""
        return self.slices["delay"].start

    @property
    def size(self) -> int:
        return self.slices["turn"].stop

    @property
    def errors(self) -> slice:
        """The unknowns whose prior is centred on what is typical of the record."""
        return slice(self.slices["corner"].start, self.own)

    def split(self, values: Array) -> Parts:
        return {name: values[part] for name, part in self.slices.items()}


class Fit(NamedTuple):
    """A source as the inversion holds it. `position` counts from the medium's origin."""

    position: np.ndarray
    time: float
    size: float
    unknowns: np.ndarray
    shot: bool = False
    # `Medium.remainder`, where it serves this event, and the place for which it was worked out.
    remainder: np.ndarray | MaybeNone = None
    anchor: np.ndarray | MaybeNone = None
    # What it adds to the tiles' mean and variance, from each channel's tile `first`. Arrivals are in tiles.
    first: np.ndarray | MaybeNone = None
    arrivals: np.ndarray | MaybeNone = None
    mean: np.ndarray | MaybeNone = None
    variance: np.ndarray | MaybeNone = None
    # The root of its share of its energy at each channel and time of that stretch.
    footprint: np.ndarray | MaybeNone = None
    # What it took from J when it was fitted, less its prior.
    gain: float = 0.0
    # The share of the prior's variance that the record has removed, for each of the errors' unknowns.
    learnt: np.ndarray | MaybeNone = None
    # Its energy over the noise in one independent sample, and the share of that whose waveform it predicts.
    snr: float = 0.0
    coherence: float = 0.0
    # Its energy over the least variance that J allows. Neighbours share that, where they may not the noise.
    energy: float = 0.0
    # That it is an event of its own, and not noise, a disturbance at one site or another event's echo.
    probability: float = 1.0
    # The curvature of J by its own unknowns, from which its next fit begins.
    curvature: np.ndarray | MaybeNone = None
    # Its fit to the onsets, where those and not its waveforms place it.
    located: Any = None


class Measured(NamedTuple):
    """A source's time and size as `fields` of `Events`, its signature's spectrum, and its tensor's sign."""

    fields: dict[str, Any]
    spectrum: Array
    sign: float = 1.0


def among(fit: Fit, fits: Iterable[Fit]) -> bool:
    """Whether this very fit is one of them. Fits hold arrays, which `in` cannot compare."""
    return any(fit is other for other in fits)


def apart_from(fits: Iterable[Fit], others: Iterable[Fit]) -> list[Fit]:
    """Those fits that are not `among` some others."""
    left_out = set(map(id, others))
    return [fit for fit in fits if id(fit) not in left_out]


@pytree
class Gate:
    """What is the same for every event of a record. Times are in tiles, and `omega` in radians a tile.

    An event's waves lie in a gate of `length` tiles, and its coda in a `stretch` around that. Short pulses
    need only one in `step` of the frequencies, and as small a share of the gate about each arrival.
    `synthesis` (frequency, band, tile) takes their spectra to those tiles, through the bands' `windows`.
    `split_synthesis` is the same as a real matrix, and `sparse_synthesis` that of the source's `support`.
    `advances` (tile, frequency) bring a spectrum so many tiles forward.
    `top` is the band's upper end, and `partner` and `turn` are the layout's. `centre` and `spread` are the
    prior of the errors, which rises steeply beyond the `widest` scatter.
    """

    omega: Array
    top: Array
    windows: Array
    synthesis: Array
    split_synthesis: Array
    sparse_synthesis: Array
    advances: Array
    centre: Array
    spread: Array
    widest: Array
    partner: Array | MaybeNone
    turn: Array | MaybeNone
    # The spectra of the source's pulses, and their expected sizes.
    basis: Array
    room: Array
    unknowns: Unknowns = static()
    length: int = static()
    stretch: int = static()
    step: int = static()

    @property
    def kept(self) -> slice:
        """Its frequencies among the physics'."""
        return one_in(self.step)

    @property
    def pulse_length(self) -> int:
        """The tiles that each phase's pulse has."""
        return self.length // self.step

    @property
    def tiles(self) -> slice:
        """The gate's place in the stretch."""
        return slice(BEFORE, BEFORE + self.length)

    @property
    def source(self) -> Any:
        return self.unknowns.source


@pytree
class Waves:
    """An event's waves about its present place, scaled to its size.

    `terms` are the `response` and then the `slopes` of `Linear`, with real and imaginary parts in turn. Like
    `slowness`, they are for a move in wavelengths. `arrivals` are in tiles from the start of each channel's
    gate, and so are the `starts` that each phase is timed from. `energy` (phase, channel, band, term, term)
    is a quadratic form in the tensor, and `weights` (phase, band, frequency) say how the signature's power
    enters it. `coherent` is zero for channels whose waveform cannot be predicted.
    """

    terms: Array
    slowness: Array
    arrivals: Array
    starts: Array
    energy: Array
    weights: Array
    coherent: Array
    shot: Array

    @property
    def response(self) -> Array:
        """The spectra (term, phase, channel, frequency) of the tensor's terms."""
        return self.terms[: -len(self.slowness)].view(complex_type())


class Excerpt(NamedTuple):
    """A stretch of tiles without one event: what the others leave, its variance, and what was recorded."""

    residual: Array
    variance: Array
    live: Array
