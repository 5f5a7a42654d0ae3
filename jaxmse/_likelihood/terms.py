"""What the events of a record share: the stations' terms, and the typical size of the physics' errors."""

from dataclasses import dataclass, field, replace

import numpy as np

from .._physics.layout import Layout
from .._physics.protocol import Medium
from .._signal.tiling import BANDS
from .._signal.traces import Traces
from .._types.pytree import Array, MaybeNone
from .._types.recording import Recording
from .._types.terms import StationTerms

# Before any event is seen: stations' delays as a share of the traveltime, and the spread of log gain.
DELAY_SHARE, GAIN_SPREAD = 0.015, 0.5
# The same for the errors of onsets, in the units of `OnsetModel.variances`.
ONSET_ERRORS = 0.5


@dataclass(frozen=True, eq=False)
class Calibration:
    """Unknowns of J that belong to no one event.

    delays (phase, station), in s; gains, as logarithms; azimuths, in radians clockwise from those stated.
    polarity: 1 or -1 for each channel, or 0 while its waveform cannot be predicted.
    site (phase, channel, band): the logarithm of a factor on incoherent energy.
    typical: the centre of the prior on events' errors, or None before any is seen.
    spreads: of the priors on each phase's delays, and on the gains.
    level: the centre of the prior on the gains.
    change: of the velocity from the starting model, in the unknowns of `Medium.delay_kernel`.
    centre: that of the prior on `change`, where the onsets have corrected Vp / Vs.
    root: a square root of the covariance of the stations' and the velocity's unknowns, once solved for.
    unresolved: the spread of the velocity that is added to that covariance.
    prior: the spread of the velocity that it began from, if that is not the stated uncertainty.
    places: of the events that it was learnt from. Weak events are sought around them.
    onset_errors: the size of each phase's errors in O. onset_counts (phase, station): the onsets that each
        delay was learnt from. onset_delays: the delays as those left them.
    coherence: the share of a strong event's energy that the physics predicts. None until some have shown it.
    spectral: what the events' spectra share, as `Sites` of `_measure/moment.py`.
    """

    delays: np.ndarray
    gains: np.ndarray
    azimuths: np.ndarray
    polarity: np.ndarray
    site: np.ndarray
    spreads: np.ndarray
    level: np.ndarray
    typical: np.ndarray | MaybeNone = None
    change: np.ndarray | MaybeNone = None
    root: np.ndarray | MaybeNone = None
    places: np.ndarray | MaybeNone = None
    prior: np.ndarray | MaybeNone = None
    unresolved: np.ndarray | MaybeNone = None
    onset_errors: Array = field(default_factory=lambda: np.full(2, ONSET_ERRORS))
    onset_counts: Array | float = 0
    coherence: np.ndarray | MaybeNone = None
    spectral: np.ndarray | MaybeNone = None
    centre: np.ndarray | MaybeNone = None
    onset_delays: np.ndarray | MaybeNone = None

    @classmethod
    def neutral(cls, medium: Medium) -> "Calibration":
        layout, arrivals = medium.layout, medium.traveltimes(medium.bounds.mean(axis=0)[None])[0]
        stations = len(layout.members)
        return cls(
            np.zeros((len(arrivals), stations)),
            np.zeros(stations),
            np.zeros(stations),
            1.0 * layout.oriented,
            np.zeros((*arrivals.shape, BANDS)),
            np.append(DELAY_SHARE * np.median(arrivals, axis=1), [GAIN_SPREAD]),
            np.zeros(stations),
        )


def with_noise_levels(calibration: Calibration, layout: Layout, traces: Traces) -> Calibration:
    """Gains for sensors of unknown sensitivity: a station far noisier than the rest likely has more gain."""
    working = traces.weights > 0
    if not working.any():
        return calibration
    noise = np.log(np.median(traces.noise, axis=-1)).mean(axis=1) / 2 - np.log(
        np.where(working, traces.weights, 1)
    )
    count = layout.by_station(working)
    level = layout.by_station(noise * working) / np.maximum(count, 1)
    level = (level - np.median(level[count > 0])) * (count > 0)
    level = np.sign(level) * np.maximum(np.abs(level) - GAIN_SPREAD, 0)
    return replace(calibration, gains=level, level=level)


def _stated_azimuths(layout: Layout, recording: Recording) -> np.ndarray:
    """Of each station's northward or first horizontal, in radians from true north."""
    azimuths = np.full(len(layout.members), np.nan)
    for channel in np.flatnonzero(layout.turn < 0):
        azimuths[layout.station[layout.partner[channel]]] = np.arctan2(
            *recording.directions[layout.partner[channel], :2]
        )
    return azimuths + np.radians(recording.frame.convergence if recording.frame else 0)


def as_terms(calibration: Calibration, layout: Layout, recording: Recording) -> StationTerms:
    """A calibration as users see it."""
    polarity, azimuths = calibration.polarity, _stated_azimuths(layout, recording) + calibration.azimuths
    known = layout.by_station((polarity == 0) & (layout.turn != 0)) == 0
    # Two reversed horizontals are a half turn, and so is a reversed first one with the second reversed.
    first, second = (layout.by_station((polarity < 0) & (layout.turn == side)) > 0 for side in (1, -1))
    return StationTerms(
        tuple(recording.names[channel] for channel in layout.firsts),
        calibration.delays[0],
        calibration.delays[1:2].sum(axis=0),
        np.exp(calibration.gains),
        np.where(known, np.degrees(azimuths + np.pi * first) % 360, np.nan),
        np.column_stack([layout.by_station((polarity < 0) & (layout.turn == 0)) > 0, first ^ second]),
    )


def with_terms(
    calibration: Calibration, layout: Layout, recording: Recording, terms: StationTerms
) -> Calibration:
    """A calibration that starts from given terms. Stations that they do not list keep theirs.

    Every phase after the first takes the S delay.
    """
    delays, gains = calibration.delays.copy(), calibration.gains.copy()
    azimuths, polarity = calibration.azimuths.copy(), calibration.polarity.copy()
    stated = _stated_azimuths(layout, recording)
    for station, row in enumerate(terms.rows([recording.names[channel] for channel in layout.firsts])):
        if row is None:
            continue
        mine = layout.station == station
        delays[:, station] = np.where(np.arange(len(delays)), terms.s_delays[row], terms.p_delays[row])
        gains[station] = np.log(terms.gains[row])
        polarity[mine & (layout.turn == 0)] *= -1 if terms.flipped[row, 0] else 1
        if np.isfinite(turn := np.radians(terms.azimuths[row]) - stated[station]):
            azimuths[station] = (turn + np.pi) % (2 * np.pi) - np.pi
            polarity[mine & (layout.turn > 0)], polarity[mine & (layout.turn < 0)] = (
                1,
                -1 if terms.flipped[row, 1] else 1,
            )
    return replace(calibration, delays=delays, gains=gains, level=gains, azimuths=azimuths, polarity=polarity)
