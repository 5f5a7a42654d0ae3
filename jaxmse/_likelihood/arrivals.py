"""O, the onsets' term of the score: the odds that some onsets are one source's arrivals, and not strays.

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
from .terms import Calibration

# The errors of time are Student's t with so many degrees of freedom, whose density at zero is the second.
FREEDOM, PEAK = 4, 3 / 8
# The log-odds that a source is heard at a station of middling traveltime. Each is as likely as the others.
LOUDNESS = np.array([-1.5, -0.5, 0.5, 1.5, 2.5])
# Those odds fall with this power of the traveltime, and by this logarithm for S on an upright channel alone.
FADING, UPRIGHT_S = 2.0, 1.5
# The share of onsets whose tilt says nothing of their phase.
ODD_TILTS = 0.15
# The onsets that are weighed for each arrival, counted from the first after its predicted time.
NEAREST = np.arange(-3, 3)
MOST_STEPS = 12
# The errors grow with the traveltime, as if each second of it added so many to the pulse width.
PATH_SHARE = 0.02


class Located(NamedTuple):
    """A source fitted to onsets. All but the first three fields are (phase, station).

    gain: the log-likelihood ratio of its onsets against strays.
    picks: which of the station's onsets is the arrival, or -1.
    residuals, sigmas: of those onsets, in s. `weights` are their precisions in the fit.
    slowness: the derivatives of the traveltimes, by each axis and then by the origin time.
    """

    position: np.ndarray
    time: float
    gain: float
    traveltimes: np.ndarray
    picks: np.ndarray
    residuals: np.ndarray
    sigmas: np.ndarray
    weights: np.ndarray
    slowness: np.ndarray

    @property
    def rows(self) -> np.ndarray:
        """`slowness`, with a row for each arrival."""
        return self.slowness.reshape(len(self.slowness), -1).T

    def information(self, medium: Medium) -> np.ndarray:
        """The curvature of O by position and time. Where it has none, the source is anywhere in the box."""
        held = np.append(12 / np.maximum(np.ptp(medium.bounds, axis=0), 1) ** 2, medium.traveltime**-2)
        return self.rows.T * self.weights.ravel() @ self.rows + np.diag(held)


@dataclass(frozen=True, eq=False)
class OnsetModel:
    """A record's onsets, and all that sources are fitted to them with. `strays` marks those of no source."""

    medium: Medium
    onsets: Onsets
    calibration: Calibration
    strays: np.ndarray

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
        return np.where(np.isfinite(self.onsets.times), by_strength * by_tilt, 0)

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

    def chances(self, traveltimes: np.ndarray, due: np.ndarray) -> np.ndarray:
        """That each arrival gives an onset, as (loudness, phase, station)."""
        onsets = self.onsets
        steps = np.clip(due / onsets.step, 0, onsets.listening.shape[1] - 1).astype(int)
        listening = onsets.listening[np.arange(len(self.strays)), steps]
        farther = np.log((traveltimes[0] + onsets.step) / (np.median(traveltimes[0]) + onsets.step))
        odds = -FADING * farther - UPRIGHT_S * np.outer([0, 1], np.isnan(onsets.tilt[:, 0]))
        return listening * expit(LOUDNESS[:, None, None] + odds)

    def weigh(self, position: np.ndarray, time: float, free: np.ndarray, blur: float = 0.0) -> Located:
        """A source as it stands, among the `free` onsets. `blur` widens its errors by so many seconds."""
        return self.weigh_moveout(position, time, *self.medium.moveout(position), free, blur)

    def weigh_moveout(
        self,
        position: np.ndarray,
        time: float,
        traveltimes: np.ndarray,
        slowness: np.ndarray,
        free: np.ndarray,
        blur: float = 0.0,
    ) -> Located:
        """The same, for any traveltimes and their derivatives."""
        due, stations = time + traveltimes + self.calibration.delays, np.arange(len(free))[:, None]
        near = self.next_after(due)[..., None] + NEAREST
        inside = (near >= 0) & (near < free.shape[1] - 1)
        near = near * inside
        chosen = np.arange(2)[:, None, None], stations, near
        odds = self.odds[chosen] * free[stations, near] * inside
        residuals = np.where(odds > 0, self.onsets.times[chosen] - due[..., None], 0)
        own, shared = self.variances(traveltimes)
        own = own[..., None] + self.onsets.sigmas[chosen] ** 2
        variance = own + shared[..., None] + blur**2
        spread = 1 + residuals**2 / (FREEDOM * variance)
        ratios = odds * PEAK / np.sqrt(variance) * spread ** (-(FREEDOM + 1) / 2)

        chances = self.chances(traveltimes, due)
        gains = np.log(1 - chances + chances * ratios.sum(axis=-1)).sum(axis=(1, 2))
        chance = chances[gains.argmax()][..., None]
        shares = chance * ratios / (1 - chance + chance * ratios.sum(axis=-1, keepdims=True))
        best = shares.argmax(axis=-1)[..., None]
        share, residual, sigma, pick, precision = (
            np.take_along_axis(values, best, -1)[..., 0]
            for values in (shares, residuals, np.sqrt(own), near, (1 + 1 / FREEDOM) / (variance * spread))
        )
        picks = np.where(share > 0.5, pick, -1)
        # One onset is not both P and S.
        picks[share.argmin(axis=0), stations[:, 0]] -= (picks[0] == picks[1]) * (picks[0] + 1)
        slowness = np.concatenate([slowness, np.ones((1, *due.shape))])
        gain = float(np.logaddexp.reduce(gains) - np.log(len(gains)))
        return Located(position, time, gain, traveltimes, picks, residual, sigma, share * precision, slowness)

    def fitted(self, position: np.ndarray, time: float, free: np.ndarray, blur: float = 0.0) -> Located:
        """The source that Gauss-Newton steps reach, while the `blur` of a rough start falls to nothing."""
        for width in (blur, blur / 2, 0.0) if blur else (0.0,):
            found, length = self.weigh(position, time, free, width), 1.0
            for _ in range(MOST_STEPS // 3 if width else MOST_STEPS):
                pull = (found.weights * found.residuals).ravel() @ found.rows
                step = length * np.linalg.solve(found.information(self.medium), pull)
                if step @ pull < 0.05:
                    break
                moved = self.medium.confined(found.position + step[:-1])
                tried = self.weigh(moved, found.time + step[-1], free, width)
                found, length = (tried, 1.0) if tried.gain > found.gain else (found, length / 3)
            position, time = found.position, found.time
        return found

    def log_odds(self, found: Located, density: float) -> float:
        """That a source is there, for a prior `density` of events in each cubic metre and second."""
        information = found.information(self.medium) / (2 * np.pi)
        return found.gain + np.log(density) - np.linalg.slogdet(information)[1] / 2
