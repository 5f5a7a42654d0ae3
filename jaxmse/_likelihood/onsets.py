"""A record's onsets as O sees them: how often strays come, and the candidates for a source's arrivals.

Strays come as often as the record shows, so a strong onset is worth more than a weak one. An arrival lies
about its predicted time with a heavy tail, or is missed. docs/method.md has the formulas.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .._physics.protocol import Medium
from .._signal.onsets import Onsets
from .._types.pytree import Array
from .terms import Calibration

# The log-odds that a source is heard at a station of middling traveltime. Each is as likely as the others.
LOUDNESS = np.array([-1.5, -0.5, 0.5, 1.5, 2.5])
# Those odds fall with this power of the traveltime, and by this logarithm for S on an upright channel alone.
FADING, UPRIGHT_S = 2.0, 1.5
# The share of onsets whose tilt says nothing of their phase.
ODD_TILTS = 0.15
# The onsets that are weighed for each arrival, counted from the first after its predicted time.
NEAREST = np.arange(-3, 3)
# The errors grow with the traveltime, as if each second of it added so many to the pulse width.
PATH_SHARE = 0.02


class Candidates(NamedTuple):
    """The onsets near some sources' arrivals, as (source, phase, station, onset).

    numbers: which of the station's onsets each is. odds: as in `OnsetModel`, and zero for one that is taken.
    residuals: how much later than predicted each is, in s.
    own, variances: its error's variance without and with that of the station's delay and any blur.
    chances: that the arrival gives an onset at all, as (source, loudness, phase, station).
    """

    numbers: Array
    odds: Array
    residuals: Array
    own: Array
    variances: Array
    chances: Array


@dataclass(frozen=True, eq=False)
class OnsetModel:
    """A record's onsets, and all that sources are fitted to them with.

    `strays` marks those that nothing explains. `foreign` marks those of distant waves and of pulses.
    """

    medium: Medium
    onsets: Onsets
    calibration: Calibration
    strays: np.ndarray
    foreign: np.ndarray | np.bool_ = np.False_

    @cached_property
    def seconds(self) -> np.ndarray:
        """How long each station listened."""
        return self.onsets.step * np.maximum(self.onsets.listening.sum(axis=1), 1)

    @cached_property
    def rates(self) -> np.ndarray:
        """For each onset, the rate of strays at least as strong: the mean of its station's and of any."""
        strength, stations = self.onsets.strength, len(self.strays)
        order = np.argsort(-strength, axis=1, kind="stable")
        running = np.cumsum(np.take_along_axis(self.strays, order, 1), axis=1)
        own = np.take_along_axis(running, np.argsort(order, axis=1), 1) - self.strays
        pooled = np.sort(strength[self.strays])
        anywhere = (len(pooled) - np.searchsorted(pooled, strength, "right")) / stations
        return ((own + anywhere) / 2 + self._fewest) / self.seconds[:, None]

    @cached_property
    def _fewest(self) -> np.ndarray:
        """What each onset's count of strays starts from: one for all stations together.

        It is one for its own station in the wake of a stronger onset, which lasts for the longest traveltime.
        """
        times, strength = np.nan_to_num(self.onsets.times[0], posinf=-np.inf), self.onsets.strength
        found = np.zeros(times.shape, bool)
        for back in range(1, times.shape[1]):
            near = (times[:, back:] < times[:, :-back] + self.medium.traveltime) & (strength[:, back:] > 0)
            if not near.any():
                break
            found[:, back:] |= near & (strength[:, :-back] > strength[:, back:])
        return np.where(found, 1, 1 / len(found))

    @cached_property
    def odds(self) -> np.ndarray:
        """How much likelier each onset's strength and tilt are for an arrival, (phase, station, onset), in s.

        The logarithm of an arrival's rate is uniform, up to that of the weakest onset.
        """
        by_strength = 1 / (self.rates * np.log((2 + self.strays.sum(axis=1, keepdims=True)) / self._fewest))
        upright = np.nan_to_num(expit(2 * self.onsets.tilt), nan=0.5)
        by_tilt = ODD_TILTS + 2 * (1 - ODD_TILTS) * np.array([upright, 1 - upright])
        # A pick has its phase. One that names an event is a stray only once in a quiet spell.
        by_phase = np.where(
            self.onsets.phases < 0, by_tilt, 2 * (self.onsets.phases == np.arange(2)[:, None, None])
        )
        by_strength = np.where(
            self.onsets.events < 0, by_strength, np.maximum(by_strength, self.medium.quiet)
        )
        return np.where(np.isfinite(self.onsets.times), by_strength * by_phase, 0)

    @cached_property
    def _keys(self) -> tuple[np.ndarray, np.ndarray]:
        """All stations' onsets on one rising line, and where each station's begin on it."""
        length = self.onsets.step * self.onsets.listening.shape[1] + 4 * self.medium.traveltime
        begins = 2 * length * np.arange(len(self.strays))
        times = np.maximum.accumulate(np.minimum(self.onsets.times.min(axis=0), length), axis=1)
        return (times + begins[:, None]).ravel(), begins

    def next_after(self, times: np.ndarray) -> np.ndarray:
        """For times whose last axis is the stations', the number of each one's next onset."""
        keys, begins = self._keys
        return np.searchsorted(keys, times + begins) - self.strays.shape[1] * np.arange(len(begins))

    def variances(self, traveltimes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of arrivals (phase, station) about their predicted times: their own, and their delays'."""
        calibration, width = self.calibration, 1 / np.ptp(self.medium.band)
        own = calibration.onset_errors[:, None] ** 2 * (width**2 + (PATH_SHARE * traveltimes) ** 2)
        return own, calibration.spreads[:-1, None] ** 2 / (1 + calibration.onset_counts)

    def _chances(self, traveltimes: np.ndarray, due: np.ndarray) -> np.ndarray:
        onsets = self.onsets
        listening = onsets.is_listening(np.arange(len(self.strays)), due)
        first = traveltimes[:, :1] + onsets.step
        farther = np.log(first / np.median(first, axis=-1, keepdims=True))
        odds = -FADING * farther - UPRIGHT_S * np.outer([0, 1], onsets.upright_only)
        return listening[:, None] * expit(LOUDNESS[:, None, None] + odds[:, None])

    def candidates(
        self, times: np.ndarray, traveltimes: np.ndarray, free: np.ndarray, blur: float
    ) -> Candidates:
        """Among the `free` onsets, for some origin times and traveltimes (source, phase, station).

        `blur` widens the errors by so many seconds.
        """
        due, stations = (
            times[:, None, None] + traveltimes + self.calibration.delays,
            np.arange(len(free))[:, None],
        )
        numbers = self.next_after(due)[..., None] + NEAREST
        inside = (numbers >= 0) & (numbers < free.shape[1] - 1)
        numbers = numbers * inside
        chosen = np.arange(2)[:, None, None], stations, numbers
        odds = self.odds[chosen] * free[stations, numbers] * inside
        residuals = np.where(odds > 0, self.onsets.times[chosen] - due[..., None], 0)
        own, shared = self.variances(traveltimes)
        own = own[..., None] + self.onsets.sigmas[chosen] ** 2
        variances = own + shared[..., None] + blur**2
        return Candidates(numbers, odds, residuals, own, variances, self._chances(traveltimes, due))
