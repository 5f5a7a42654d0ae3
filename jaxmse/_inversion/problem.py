"""What the loop works on: a problem, which is fixed, and a state, which each step replaces."""

import math
from dataclasses import KW_ONLY, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._admm.system import System
from .._calibrate.loop import Wanted
from .._detect.targets import Target
from .._detect.triggers import Trigger
from .._likelihood.catalogue import Catalogue
from .._likelihood.forward import ForwardModel
from .._likelihood.onsets import OnsetModel
from .._likelihood.rivals import PlaneWave, Rival
from .._likelihood.terms import Calibration, with_noise_levels, with_terms
from .._likelihood.timing import Located, strays_beside
from .._likelihood.unknowns import Fit
from .._physics.protocol import Medium, Physics
from .._physics.user import UserMedium
from .._signal.noise import without_common_noise
from .._signal.onsets import Onsets, find_onsets
from .._signal.picks import with_picks
from .._signal.spikes import without_spikes
from .._signal.tiling import Tiling
from .._signal.traces import Traces, make_traces
from .._types.errors import InputError
from .._types.events import Events
from .._types.findings import Record
from .._types.image import SourceImage
from .._types.iterate import Iterate
from .._types.model import VelocityModel, stored
from .._types.progress import Progress, silent
from .._types.pytree import MaybeNone, concrete, is_traced, pytree, static
from .._types.recording import Recording
from .._types.terms import StationTerms
from .alone import can_run, posed, require_affordable
from .settings import Settings, completed
from .wavefields import Multipliers, Wavefields


def require_room(length: float | None, period: float, band: tuple[float, float]) -> None:
    """Raise unless the frequencies can hold a signature of this length."""
    if length and length > period * (1 + 1e-9):
        raise InputError(
            f"a signature_length of {length:g} s needs a frequency_count of "
            f"{math.ceil(length * (band[1] - band[0])) + 1} or more; give that too."
        )


class Criteria(NamedTuple):
    snr: float
    coherence: float


class Problem:
    """A recording, the medium that it is located in, and any `Settings` as keywords."""

    def __init__(
        self,
        survey: Medium | Physics,
        recording: Recording,
        *,
        progress: Progress = silent,
        shots: Events | None = None,
        station_terms: StationTerms | Calibration | None = None,
        **settings: Any,
    ) -> None:
        self.survey: Any = survey if isinstance(survey, Medium) else UserMedium(survey, recording)
        self.recording, self.progress = self.survey.align(recording), progress
        self._given = recording
        # Under `jax.grad` everything is worked out from the values, and `imaging` adds the derivative.
        self.traced_traces = self.recording.traces if is_traced(recording.traces) else None
        self.recording = self.recording if self.traced_traces is None else concrete(self.recording)
        traces, self.spikes = without_spikes(self.recording.traces)
        if self.spikes.any():
            self.recording = replace(self.recording, traces=traces)
        self.shots, self.station_terms = shots, station_terms
        self.settings = Settings(**completed(settings, can_run(self.survey)))
        self.bounds = self.settings.bounds(self.survey)
        require_room(self.settings.signature_length, self.survey.period, self.survey.band)
        if self.settings.update_velocity:
            self.survey.require_updatable()
        if self.settings.algorithm == "admm":
            require_affordable(self.survey.setup)  # type: ignore[attr-defined]

    @cached_property
    def given_rows(self) -> np.ndarray:
        """For each channel of `recording`, its row in the recording as it was given.

        Where channels were averaged, or silent ones added, there is no such row, and the order stays.
        """
        rows = np.arange(len(self.recording.receivers))
        if len(self._given.receivers) != len(rows):
            return rows
        numbered = replace(self._given, traces=np.column_stack([rows, rows]))
        return np.asarray(self.survey.align(numbered).traces[:, 0]).round().astype(int)

    @cached_property
    def system(self) -> System:
        """What Algorithm 1 solves when it runs alone."""
        return posed(self)

    @cached_property
    def traces(self) -> Traces:
        """The recording as the score sees it: filtered, weighted and cut into tiles."""
        survey, recording = self.survey, self.recording
        margin = survey.traveltime + 3 * (survey.period + survey.span)
        return make_traces(
            recording.traces,
            recording.dt,
            Tiling(survey.frequencies),
            margin,
            survey.statics(recording),
            common=recording.gauge_length is not None,
            rings=survey.rings,
            nyquists=recording.nyquists,
            clock=recording.start.timestamp() if recording.start else 0.0,
        )

    @cached_property
    def onsets(self) -> Onsets | None:
        """None for a physics that does not predict onsets."""
        survey, recording = self.survey, self.recording
        if survey.upward is None:
            return None
        samples = np.asarray(recording.traces)
        if recording.gauge_length is not None:
            samples = np.asarray(without_common_noise(samples.astype(float)))
        found = find_onsets(samples, recording.dt, survey.band, survey.layout.station, survey.upward)
        if recording.picks is None:
            return found
        stations = [recording.names[row] for row in survey.layout.firsts]
        return with_picks(found, recording.picks, stations, 1 / np.ptp(survey.band))

    def onset_model(self, state: "State") -> OnsetModel:
        """What the state's sources are fitted to the onsets with."""
        assert self.onsets is not None
        calibration = state.calibration or self.calibration
        model = OnsetModel(state.survey, self.onsets, calibration, np.isfinite(self.onsets.times[0]))
        own = strays_beside(model, [phase for rival in state.foreign for phase in rival.phases])
        return replace(
            model, strays=own & strays_beside(model, state.timed or ()), foreign=model.strays & ~own
        )

    def solves_stations(self, state: "State") -> bool:
        """Whether the stations' terms are solved for, on request or because the events call for them."""
        if not self.settings.may_solve_stations(self.survey):
            return self.settings.solves_stations(self.survey)
        return state.incoherent or (state.calibration is not None and state.calibration.places is not None)

    @cached_property
    def criteria(self) -> Criteria:
        """The least `snr` and `coherence` of an event."""
        price = self.forward(State(self.survey)).price
        return Criteria(self.settings.min_snr or price, self.settings.min_coherence)

    def unless_too_weak(self, fit: Fit) -> Fit:
        """A source, with no probability if it falls short of `min_snr` or of `min_coherence`."""
        passes = fit.snr >= (self.settings.min_snr or 0) and fit.coherence >= self.settings.min_coherence
        return fit if passes else fit._replace(probability=0.0)

    def wanted(self, state: "State", *, velocity: bool) -> Wanted:
        """What a calibration of the state is to solve for."""
        return Wanted(
            stations=self.solves_stations(state),
            bounds=self.bounds if velocity else None,
            start=self.survey,
            spread=self.settings.velocity_uncertainty,
            length=self.settings.correlation_length,
            regularizer=self.settings.model_regularizer,
            tolerance=self.settings.tolerance,
            progress=self.progress,
        )

    @cached_property
    def calibration(self) -> Calibration:
        """The one to start from."""
        if isinstance(self.station_terms, Calibration):
            return self.station_terms
        calibration = Calibration.neutral(self.survey)
        if self.survey.needs_station_terms and not self.recording.calibrated:
            calibration = with_noise_levels(calibration, self.survey.layout, self.traces)
        if self.station_terms is not None:
            calibration = with_terms(calibration, self.survey.layout, self.recording, self.station_terms)
        return calibration

    def model_change(self, medium: Medium) -> float:
        """The root-mean-square relative change of velocity from the start."""
        ratios = stored(medium.model.velocity) / stored(self.survey.model.velocity)
        return float(np.sqrt(np.mean((ratios - 1) ** 2)))

    def forward(self, state: "State") -> ForwardModel:
        """What the state's sources are fitted to the waveforms with."""
        length = self.settings.signature_length or state.survey.span
        calibration, highest_price = state.calibration or self.calibration, self.settings.min_snr or np.inf
        return ForwardModel(state.survey, self.traces, calibration, length, highest_price)

    def catalogue(self, state: "State") -> Catalogue:
        """A working copy of the state's events, with what they leave of the traces."""
        return Catalogue(self.forward(state), (*state.fits, *state.unlisted))


@pytree
class State:
    """Where the loop stands. `status` is "running" until `step` says why it stopped.

    `fits` are the events, which `make_result` turns into a catalogue. `unlisted` are the other sources that
    lower the score: most are echoes or noise. `calibration` holds the stations'
    terms and the typical errors. `image` is the last inner loop's answer, and `targets` has every image of
    that search. `brightness` is the source image of all searches that found something, over the search
    lattice. `tried` are the triggers already followed up, in this iteration's `searches`.
    `previous` is the state before the last update. `iterate` is that of Algorithm 1, where it runs alone,
    after line 10. Its next iteration begins with the `corrected` one.
    `timed` are the sources that the onsets show, once those have been searched, and `foreign` the distant
    waves and pulses among them. `distant` are those for which a source has been unlisted.
    Nothing reads `onsets_tried`.
    """

    survey: Any = static()
    _: KW_ONLY
    fits: tuple[Fit, ...] = ()
    image: SourceImage | None = None
    brightness: np.ndarray | MaybeNone = None
    wavefields: Wavefields | None = None
    multipliers: Multipliers | None = None
    relaxation: float = 1.0
    previous: "State | None" = None
    iteration: int = static(default=0)
    history: tuple[Record, ...] = static(default=())
    status: str = static(default="running")
    calibration: Calibration | None = static(default=None)
    targets: tuple[Target, ...] = ()
    searches: int = static(default=0)
    tried: tuple[Trigger, ...] = ()
    unlisted: tuple[Fit, ...] = ()
    iterate: Iterate | None = None
    distant: tuple[PlaneWave, ...] = static(default=())
    onsets_tried: bool = static(default=False)
    corrected: Iterate | None = None
    timed: tuple[Located, ...] | None = None
    foreign: tuple[Rival, ...] = ()

    @property
    def model(self) -> VelocityModel:
        """The velocity model, with any updates so far."""
        return self.survey.model

    @property
    def done(self) -> bool:
        """Whether the loop has stopped."""
        return self.status != "running"

    @property
    def positions(self) -> np.ndarray:
        """The events' positions in the model's coordinates."""
        return np.reshape([fit.position for fit in self.fits], (-1, self.model.ndim)) + self.model.origin

    @property
    def by_onsets(self) -> bool:
        """Whether even strong events' waveforms could not be predicted, which leaves their onsets."""
        coherence = None if self.calibration is None else self.calibration.coherence
        return coherence is not None and bool(coherence <= self.survey.least_coherence)

    @property
    def incoherent(self) -> bool:
        """Whether the physics predicts under two thirds of the events' energy."""
        return sum(fit.snr * (fit.coherence - 2 / 3) for fit in self.fits) < 0

    @property
    def unsettled(self) -> np.ndarray:
        """The times of the last search's triggers that gave an event, or that kept others waiting."""
        triggers = [target.trigger for target in self.targets if target.trigger]
        times, reach = np.array([fit.time for fit in self.fits]), self.survey.span / 2
        return np.array([one.time for one in triggers if not one.faint or any(abs(times - one.time) < reach)])

    def without_timed(self) -> "State":
        """The state without the sources that onsets have placed."""
        fits, unlisted = (
            tuple(fit for fit in some if fit.located is None) for some in (self.fits, self.unlisted)
        )
        return replace(self, fits=fits, unlisted=unlisted)

    def holding(self, catalogue: Catalogue) -> "State":
        """The state with a catalogue's sources, medium and calibration."""
        forward, events = catalogue.forward, catalogue.events
        unlisted = tuple(catalogue.without(events))
        return replace(
            self,
            survey=forward.medium,
            calibration=forward.calibration,
            fits=tuple(events),
            unlisted=unlisted,
        )
