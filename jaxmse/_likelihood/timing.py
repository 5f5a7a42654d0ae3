"""O, the onsets' term of the score: the odds that some onsets are one source's arrivals, and not strays.

Every function takes many sources at once, and weighs each without regard to the others.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._physics.protocol import Medium
from .._solvers.compiling import small_jit
from .._solvers.descent import Course, Point, descend
from .._solvers.kernels import in_blocks
from .._types.pytree import Array, real_type
from .forward import batches
from .onsets import Candidates, OnsetModel

# The errors of time are Student's t with so many degrees of freedom, whose density at zero is the second.
FREEDOM, PEAK = 4, 3 / 8
# From these log-odds a source is sure.
SURE = 8.0
# O takes errors for independent, and so overstates the difference between two places by about this factor.
OVERSTATED = 2.0
MOST_STEPS = 12
# Sources that are fitted by one call of the program.
BATCH = 8


class Located(NamedTuple):
    """A source fitted to onsets. `traveltimes` and what follows are (phase, station).

    gain: the log-likelihood ratio of its onsets against strays.
    picks: which of the station's onsets is the arrival, or -1.
    residuals, sigmas: of those onsets, in s. `weights` are their precisions in the fit.
    slowness: the derivatives of the traveltimes, by each axis and then by the origin time.
    elsewhere: its other minima, once they have been sought. Each row is a position and its probability.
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
    elsewhere: np.ndarray

    @property
    def rows(self) -> np.ndarray:
        """`slowness`, with a row for each arrival."""
        return self.slowness.reshape(len(self.slowness), -1).T

    def information(self, medium: Medium) -> np.ndarray:
        """The curvature of O by position and time. Where it has none, the source is anywhere in the box."""
        held = np.append(12 / medium.extent**2, medium.traveltime**-2)
        return self.rows.T * self.weights.ravel() @ self.rows + np.diag(held)

    def log_odds(self, medium: Medium, rate: float = 0.0) -> float:
        """That it is there, if `rate` more events than usual are expected in a cubic metre a second."""
        density = rate + 1 / medium.quiet / np.prod(medium.extent)
        return self.gain + np.log(density) - np.linalg.slogdet(self.information(medium) / (2 * np.pi))[1] / 2


def as_arrivals(odds: Array, residuals: Array, variances: Array, xp: Any = np) -> tuple[Array, Array]:
    """Onsets' `odds` times Student's density of their residuals, and their precisions as arrivals."""
    spread = 1 + residuals**2 / (FREEDOM * variances)
    ratios = odds * PEAK / xp.sqrt(variances * spread) / spread ** (FREEDOM // 2)
    return ratios, (1 + 1 / FREEDOM) / (variances * spread)


def _odds(near: Candidates, residuals: Array, xp: Any) -> tuple[Array, Array, Array]:
    """The gain, each onset's share of its arrival, and its precision if it is that arrival."""
    ratios, precisions = as_arrivals(near.odds, residuals, near.variances, xp)
    heard = 1 - near.chances + near.chances * ratios.sum(axis=-1)[..., None, :, :]
    gains = xp.log(heard).sum(axis=(-2, -1))
    highest = gains.max(axis=-1, keepdims=True)
    likelihoods = xp.exp(gains - highest)
    by_loudness = (likelihoods / likelihoods.sum(axis=-1, keepdims=True))[..., None, None]
    shares = ratios * (by_loudness * near.chances / heard).sum(axis=-3)[..., None]
    return highest[..., 0] + xp.log(likelihoods.mean(axis=-1)), shares, precisions


def weighed(
    model: OnsetModel,
    positions: np.ndarray,
    times: np.ndarray,
    free: np.ndarray,
    blur: float = 0.0,
    moveouts: tuple[np.ndarray, np.ndarray] | None = None,
) -> list[Located]:
    """Sources as they stand, among the `free` onsets. `moveouts` take the place of the medium's."""
    if not len(times):
        return []
    traveltimes, slowness = moveouts or model.medium.moveouts(positions)
    near = model.candidates(times, traveltimes, free, blur)
    gains, shares, precisions = _odds(near, near.residuals, np)
    best = shares.argmax(axis=-1)[..., None]
    share, residuals, sigmas, numbers, precisions = (
        np.take_along_axis(values, np.asarray(best), -1)[..., 0]
        for values in (shares, near.residuals, np.sqrt(near.own), near.numbers, precisions)
    )
    picks = np.where(share > 0.5, numbers, -1)
    # One onset is not both P and S.
    picks[
        (picks[:, :1] == picks[:, 1:]) & (np.arange(2)[:, None] == share.argmin(axis=1, keepdims=True))
    ] = -1
    slowness = np.concatenate([slowness, np.ones_like(slowness[:, :1])], axis=1)
    columns = traveltimes, picks, residuals, sigmas, share * precisions, slowness
    nowhere = np.zeros((len(times), 0, positions.shape[1] + 1))
    return list(map(Located, positions, times.tolist(), gains.tolist(), *columns, nowhere))


class _Onsets(NamedTuple):
    """O as an `Objective` of one source's move and shift, which are in the units of `scales`.

    Each ray is taken to run straight for its station's distance, in the direction in which it leaves.
    """

    near: Candidates
    slowness: Array
    distances: Array
    scales: Array

    def _delays(self, values: Array) -> tuple[Array, Array]:
        """How much later each arrival is, and the derivatives of that."""
        change, size = values * self.scales, jnp.sqrt(jnp.sum(self.slowness**2, axis=0)) + 1e-12
        offsets = change[:-1, None, None] + self.distances * self.slowness / size
        lengths = jnp.sqrt(jnp.sum(offsets**2, axis=0))
        slopes = jnp.concatenate([size * offsets / lengths, jnp.ones_like(size)[None]])
        return size * (lengths - self.distances) + change[-1], slopes.reshape(len(values), -1) * self.scales[
            :, None
        ]

    def evaluate(self, values: Array) -> Point:
        delays, slopes = self._delays(values)
        residuals = self.near.residuals - delays[..., None]
        gain, shares, precisions = _odds(self.near, residuals, jnp)
        weights = shares * precisions
        gradient = -slopes @ (weights * residuals).sum(axis=-1).ravel()
        return Point(values, -gain, gradient, slopes * weights.sum(axis=-1).ravel() @ slopes.T)

    def inform(self, point: Point) -> tuple[Array, None]:
        return point.details, None

    def holds_at(self, values: Array) -> Array:
        return jnp.array(True)


@small_jit
def _descended(objectives: _Onsets, courses: Course) -> Array:
    return jax.vmap(lambda *one: descend(*one).best.values)(objectives, courses)


def _moved(
    model: OnsetModel, positions: np.ndarray, times: np.ndarray, free: np.ndarray, blur: float
) -> tuple[np.ndarray, np.ndarray]:
    """Positions and times after a descent of O about their present rays."""
    medium, count = model.medium, len(times)
    traveltimes, slowness = medium.moveouts(positions)
    distances = np.linalg.norm(medium.receivers[medium.layout.firsts] - positions[:, None], axis=-1)
    distances += 0.01 * medium.wavelength
    scales = np.tile(
        np.append(np.full(positions.shape[1], medium.wavelength), 1 / medium.band[1]), (count, 1)
    )
    low, high = np.pad(medium.bounds[:, None] - positions, ((0, 0), (0, 0), (0, 1))) / scales
    low[:, -2] = np.minimum(medium.ground(positions) - positions[:, -1], 0) / medium.wavelength
    low[:, -1], high[:, -1] = -np.inf, np.inf
    # A step may go for a share of the way to the stations, or take as long.
    limits = np.median(distances, axis=1, keepdims=True) / (4 * medium.wavelength) + 0 * scales
    steps, unknown = (
        np.full(count, MOST_STEPS // 3 if blur else MOST_STEPS),
        np.nan * scales[:, None] * scales[..., None],
    )
    arguments = (
        _Onsets(model.candidates(times, traveltimes, free, blur), slowness, distances, scales),
        Course(0 * scales, low, high, limits, steps, unknown, np.zeros(count)),
    )
    changes = scales * in_blocks(
        _descended, jax.tree.map(lambda part: part.astype(real_type()), arguments), BATCH
    )
    return medium.confined(positions + changes[:, :-1]), times + changes[:, -1]


def fitted(model: OnsetModel, starts: Sequence[Any], free: np.ndarray, blur: float = 0.0) -> list[Located]:
    """The sources that the `position` and `time` of some starts lead to, as their `blur` falls to nothing."""
    if not starts:
        return []
    positions, times = np.array([one.position for one in starts]), np.array([one.time for one in starts])
    for width in (blur, blur / 2, 0.0) if blur else (0.0,):
        positions, times = _moved(model, positions, times, free, width)
    return weighed(model, positions, times, free)


def claim(free: np.ndarray, found: Located, taken: bool = True) -> None:
    """Mark a source's onsets as taken, or as free again."""
    free[np.nonzero(found.picks >= 0)[1], found.picks[found.picks >= 0]] = not taken


def has_taken(free: np.ndarray, found: Located) -> np.ndarray:
    """For each of a source's onsets, whether it is no longer free."""
    return ~free[np.nonzero(found.picks >= 0)[1], found.picks[found.picks >= 0]]


def strays_beside(model: OnsetModel, sources: Sequence[Located]) -> np.ndarray:
    """The onsets that none of some sources has taken, and that are not foreign."""
    free = np.isfinite(model.onsets.times[0]) & ~model.foreign
    for found in sources:
        claim(free, found)
    return free


def refitted(model: OnsetModel, sources: Sequence[Located], others: Sequence[Located] = ()) -> list[Located]:
    """The sources fitted again, each among the onsets that the rest and some `others` leave."""
    again = list(sources)
    for rows in batches([found.time for found in sources], model.medium.traveltime):
        free = strays_beside(model, [*others, *(found for row, found in enumerate(again) if row not in rows)])
        for row, found in zip(rows, fitted(model, [again[row] for row in rows], free)):
            again[row] = found
    return again
