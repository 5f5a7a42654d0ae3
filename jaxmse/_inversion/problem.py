"""What the loop works on: a problem, which is fixed, and a state, which each step replaces."""

import math
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._regularizers.adapter import checked_regularizer
from .._regularizers.berhu import Berhu
from .._regularizers.protocols import Penalty, require_weights
from .._regularizers.total_variation import TotalVariation
from .._types.errors import InputError, one_of, positive
from .._types.model import VelocityModel
from .._types.pytree import Array, pytree, static
from .._types.recording import Recording
from .assimilation import Preconditioner, gram_preconditioner
from .catalogue import Catalogue
from .coupling import COUPLINGS
from .fit import Fit
from .focus import SourceImage
from .peaks import PeakFinder, find_peaks
from .selection import Criteria, default_snr
from .setup import Progress, silent
from .survey import Survey
from .traces import Traces, make_traces
from .wavefields import Multipliers, Wavefields


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """The choices of the inversion, which `Problem` and `locate` take as keywords. See docs/settings.md."""

    source_regularizer: Penalty = field(default_factory=Berhu)
    coupling: str = "time"
    threshold: float = 0.3
    penalty_ratio: float = 0.2
    inner_iterations: int = 15
    momentum: bool = True
    active_nodes: int | None = 1500
    compensate: bool = True
    peak_finder: PeakFinder = find_peaks
    verify: bool = True
    min_snr: float | None = None
    min_coherence: float = 0.25
    max_searches: int = 20
    signature_length: float | None = None
    update_velocity: bool = False
    model_regularizer: Penalty = field(default_factory=TotalVariation)
    velocity_bounds: tuple[float, float] | None = None
    wave_penalty_ratio: float = 0.1
    preconditioner: Preconditioner = gram_preconditioner
    accelerate: bool = True
    max_iterations: int = 12
    tolerance: float = 0.02
    velocity_uncertainty: float = 0.02
    correlation_length: float | None = None

    def __post_init__(self) -> None:
        one_of(self.coupling, COUPLINGS, "coupling")
        checked_regularizer(self.source_regularizer)
        checked_regularizer(self.model_regularizer)
        require_weights(
            threshold=self.threshold, tolerance=self.tolerance, velocity_uncertainty=self.velocity_uncertainty
        )
        for name in (
            "penalty_ratio",
            "inner_iterations",
            "active_nodes",
            "min_snr",
            "min_coherence",
            "max_searches",
            "signature_length",
            "wave_penalty_ratio",
            "max_iterations",
            "correlation_length",
        ):
            if getattr(self, name) is not None:
                positive(getattr(self, name), name)
        for name in "velocity_uncertainty", "min_coherence":
            if getattr(self, name) >= 1:
                raise InputError(f"{name} is {getattr(self, name)}; give a fraction, such as 0.05 for 5%.")

    def bounds(self, model: VelocityModel) -> tuple[float, float]:
        """The velocity bounds. By default they reach a fifth beyond the starting model's range."""
        slowest, fastest = model.velocity_range
        low, high = self.velocity_bounds or (slowest / 1.2, fastest * 1.2)
        if not 0 < low <= slowest <= fastest <= high:
            raise InputError(
                f"velocity bounds {low:g}-{high:g} m/s must hold the model's {slowest:g}-{fastest:g}; widen "
                "them."
            )
        return low, high


# The choices that give Algorithm 1 as the paper prints it, its slips of sign and factor aside.
AS_PRINTED: dict[str, Any] = {
    "coupling": "mean",
    "inner_iterations": 10,
    "penalty_ratio": 0.01,
    "momentum": False,
    "active_nodes": None,
    "compensate": False,
    "verify": False,
    "accelerate": False,
    "wave_penalty_ratio": 0.01,
    "max_iterations": 5,
    "tolerance": 0.0,
}


class Problem:
    """A recording, the survey that it is located in, and any `Settings` as keywords."""

    def __init__(
        self, survey: Survey, recording: Recording, *, progress: Progress = silent, **settings: Any
    ) -> None:
        self.survey, self.recording, self.progress = survey, survey.align(recording), progress
        self.settings = Settings(**settings)
        self.bounds = self.settings.bounds(survey.model)
        length, band = self.settings.signature_length or 0, survey.setup.band
        if length > survey.setup.period * (1 + 1e-9):
            raise InputError(
                f"a signature_length of {length:g} s needs a frequency_count of "
                f"{math.ceil(length * (band[1] - band[0])) + 1} or more; give that too."
            )

    @cached_property
    def traces(self) -> Traces:
        return make_traces(self.recording, self.survey.setup, self.settings.signature_length)

    @cached_property
    def criteria(self) -> Criteria:
        return Criteria(
            self.settings.min_snr or default_snr(self.survey, self.traces), self.settings.min_coherence
        )

    def catalogue(self, state: "State") -> Catalogue:
        """A working copy of the state's events, with what they leave of the traces."""
        return Catalogue(state.survey, self.traces, state.fits)


class Record(NamedTuple):
    """One line of the history, written after each search for events.

    `misfit` is the share of the weighted traces' energy that the events leave, noise included.
    `model_change` is the root-mean-square relative change of velocity from the start.
    """

    iteration: int
    events: int
    misfit: float
    model_change: float


@pytree
class State:
    """Where the loop stands. `status` is "running" until `step` says why it stopped.

    `fits` are the events, which `make_result` turns into a catalogue. `image` is the last inner
    loop's answer, and `brightness` the source image, over the search lattice, of every search that found
    something. `previous` is the state before the last velocity update, kept in case that made things worse.
    """

    survey: Survey = static()
    _: KW_ONLY
    fits: tuple[Fit, ...] = ()
    image: SourceImage | None = None
    brightness: Array = None
    wavefields: Wavefields | None = None
    multipliers: Multipliers | None = None
    relaxation: float = 1.0
    previous: "State | None" = None
    iteration: int = static(default=0)
    history: tuple[Record, ...] = static(default=())
    status: str = static(default="running")

    @property
    def model(self) -> VelocityModel:
        return self.survey.model

    @property
    def done(self) -> bool:
        return self.status != "running"

    @property
    def positions(self) -> np.ndarray:
        """The events' positions in the model's coordinates."""
        return np.reshape([fit.position for fit in self.fits], (-1, self.model.ndim)) + self.model.origin
