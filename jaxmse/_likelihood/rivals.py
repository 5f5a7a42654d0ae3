"""Other readings of a source's onsets: a wave from beyond the region, a pulse, or another event's later phase.

Each is a pattern of arrival times across the stations, with a few linear unknowns. O weighs it as it does a
source, so their log-odds can be compared.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .forward import QUIET
from .onsets import OnsetModel
from .timing import Located, claim, weighed

STEPS = 4
# A pattern is fitted if the source has this many onsets more, in one phase, than it has unknowns.
SPARE_ONSETS = 2
# The curvatures of a distant wave that are tried, as shares of that of one from the region's edge.
CURVATURES = (0.0, 0.35, 0.7, 1.0)
# A distant source lies at least this many of the array's radii from its centre.
NEAREST = 1.5
# The chance that an event has a further phase, such as a reflection, whose onsets line up.
LATER_PHASE = 0.1


class PlaneWave(NamedTuple):
    """When it passed the array's centre, in s, and its slowness along x and y, in s/m. A pulse has none."""

    time: float
    east: float
    north: float


class Rival(NamedTuple):
    """What crossed the array, the onsets of each of its `phases`, and its log-odds against strays."""

    wave: PlaneWave
    phases: tuple[Located, ...]
    log_odds: float


class _Pattern(NamedTuple):
    """Arrival times of a phase, as `rows` (station, unknown) times unknowns whose priors have some `spreads`.

    The last unknown is the time. `slowness` (axis, unknown) gives that of the wave.
    """

    phase: int
    rows: np.ndarray
    spreads: np.ndarray
    slowness: np.ndarray

    @classmethod
    def of(cls, phase: int, columns: Sequence[np.ndarray], spreads: Sequence[float]) -> "_Pattern":
        return cls(phase, np.column_stack(columns), np.array(spreads), np.zeros((2, len(columns))))

    def solved(self, onsets: Located) -> tuple[np.ndarray, float]:
        """The unknowns that fit some onsets, and the logarithm of the share of their prior that is left."""
        weights, scaled = onsets.weights[self.phase], self.rows * self.spreads
        lags = onsets.traveltimes[self.phase] + onsets.residuals[self.phase]
        curvature = scaled.T * weights @ scaled + np.eye(len(self.spreads))
        unknowns = self.spreads * np.linalg.solve(curvature, (weights * lags) @ scaled)
        unknowns[-1] += onsets.time
        return unknowns, -np.linalg.slogdet(curvature)[1] / 2


def _lone_phases(
    model: OnsetModel, found: Located, phases: list[int], arrivals: np.ndarray, free: np.ndarray
) -> list[Located]:
    """For each row of `arrivals` (trial, station), the onsets of one phase. Errors are those of a source."""
    times = arrivals.mean(axis=1) - found.traveltimes[phases].mean(axis=1)
    # The other phase is put beyond the end of the record, where no station listens.
    absent = 2 * model.onsets.step * model.onsets.listening.shape[1] + model.medium.traveltime
    traveltimes = np.where(
        (np.arange(2) == np.array(phases)[:, None])[..., None],
        np.maximum(arrivals - times[:, None], 0)[:, None],
        absent,
    )
    slowness = np.broadcast_to(found.slowness[:-1], (len(times), *found.slowness[:-1].shape))
    return weighed(model, np.tile(found.position, (len(times), 1)), times, free, 0.0, (traveltimes, slowness))


def _fitted(
    model: OnsetModel, found: Located, patterns: list[_Pattern], free: np.ndarray, start: Located | None = None
) -> list[Rival]:
    """The patterns, begun on the onsets of a source or of another `start`. Most fail at once, and end there."""
    onsets, rivals = [start or found] * len(patterns), list[Rival]()
    for _ in range(STEPS * bool(patterns)):
        unknowns, priors = zip(*(pattern.solved(own) for pattern, own in zip(patterns, onsets)))
        arrivals = np.array([pattern.rows @ values for pattern, values in zip(patterns, unknowns)])
        onsets = _lone_phases(model, found, [pattern.phase for pattern in patterns], arrivals, free)
        rivals = [
            Rival(PlaneWave(float(values[-1]), *(pattern.slowness @ values).tolist()), (own,), own.gain + prior)
            for pattern, values, own, prior in zip(patterns, unknowns, onsets, priors)
        ]
        if max(own.gain for own in onsets) < 0:
            break
    return rivals


def _places(model: OnsetModel) -> tuple[np.ndarray, np.ndarray]:
    """The array's centre on the map, and the stations' places about it."""
    places = model.medium.receivers[model.medium.layout.firsts, :2]
    return places.mean(axis=0), places - places.mean(axis=0)


def _to_the_edge(model: OnsetModel, towards: np.ndarray) -> float:
    """The least distance from the array's centre, along a unit vector, at which a source is distant."""
    (centre, places), bounds = _places(model), model.medium.bounds[:, :2]
    exits = np.max((bounds - centre) / np.where(towards == 0, 1e-9, towards), axis=0)
    return max(float(exits.min()), NEAREST * float(np.linalg.norm(places, axis=1).max()))


def _fronts(model: OnsetModel, found: Located, phase: int, towards: np.ndarray) -> list[_Pattern]:
    """Waves from some distances beyond the edge, in about one direction. None is slower than the source's S."""
    places, slowest = _places(model)[1], np.linalg.norm(found.slowness[:-1], axis=0).max()
    across, squares, patterns = np.array([-towards[1], towards[0]]), np.sum(places**2, axis=1), []
    for curvature in np.array(CURVATURES) / _to_the_edge(model, towards):
        further = curvature * squares - 2 * places @ towards
        further /= 1 + np.sqrt(1 + curvature * further)
        pattern = _Pattern.of(phase, [further, places @ across, np.ones(len(places))], [slowest, slowest, QUIET])
        patterns.append(pattern._replace(slowness=np.column_stack([-towards, across, np.zeros(2)])))
    return patterns


def _with_other_phase(
    model: OnsetModel, found: Located, front: Rival, towards: np.ndarray, free: np.ndarray
) -> Rival:
    """A distant wave with its S after it or its P before it, if that pays.

    They are further apart than those of a source on the region's edge, and the same in shape.
    """
    (own,), medium, free = front.phases, model.medium, free.copy()
    claim(free, own)
    phase = int((own.picks >= 0).sum(axis=1).argmax())
    edge = np.append(_places(model)[0] + towards * _to_the_edge(model, towards), found.position[-1])
    at_edge = medium.moveout(medium.confined(edge))[0].mean(axis=1)
    arrivals = own.time + own.traveltimes[phase]
    shape = (arrivals - arrivals.mean()) * at_edge[1 - phase] / at_edge[phase]
    times = (model.onsets.times[1 - phase] - shape[:, None])[free]
    lags = (times - arrivals.mean()) * (1 - 2 * phase)
    times = times[(lags > np.ptp(at_edge)) & (lags < np.ptp(at_edge) + 2 * medium.traveltime)]
    if not len(times):
        return front
    starts = _lone_phases(model, found, [1 - phase] * len(times), times[:, None] + shape, free)
    pattern = _Pattern.of(1 - phase, [shape, np.ones(len(shape))], [1.0, medium.traveltime])
    (other,) = _fitted(model, found, [pattern], free, max(starts, key=lambda start: start.gain))
    if other.log_odds < 0:
        return front
    first = PlaneWave(other.wave.time, *np.multiply(front.wave[1:], at_edge[0] / at_edge[1]).tolist())
    return Rival(first if phase else front.wave, (own, *other.phases), front.log_odds + other.log_odds)


def from_elsewhere(model: OnsetModel, found: Located, free: np.ndarray) -> Rival | None:
    """The likeliest distant wave, or pulse on all stations, that a source's onsets lead to among `free` ones."""
    places, rivals = _places(model)[1], list[Rival]()
    for phase, count in enumerate((found.picks >= 0).sum(axis=1)):
        ones = np.ones(len(places))
        if count > SPARE_ONSETS:
            rivals += _fitted(model, found, [_Pattern.of(phase, [ones], [QUIET])], free)
        if count > SPARE_ONSETS + 2:
            slowness = _Pattern.of(phase, [*places.T, ones], [1.0, 1.0, QUIET]).solved(found)[0][:2]
            towards = -slowness / np.hypot(*slowness) if slowness.any() else np.array([1.0, 0.0])
            fronts = _fitted(model, found, _fronts(model, found, phase, towards), free)
            front = max(fronts, key=lambda rival: rival.log_odds)
            rivals.append(_with_other_phase(model, found, front, towards, free) if front.log_odds > 0 else front)
    return max(rivals, key=lambda rival: rival.log_odds, default=None)


def later_phase_odds(model: OnsetModel, found: Located, others: Sequence[Located], free: np.ndarray) -> float:
    """The log-odds that a source's onsets are a further phase of one of some `others`, with its moveout."""
    reach, ones = model.medium.traveltime, np.ones(found.picks.shape[1])
    patterns = [
        _Pattern.of(phase, [other.traveltimes[0] - other.traveltimes[0].mean(), ones], [2.0, reach / 2])
        for other in others
        if abs(other.time - found.time) < reach
        for phase in np.flatnonzero((found.picks >= 0).sum(axis=1) > SPARE_ONSETS).tolist()
    ]
    odds = [rival.log_odds for rival in _fitted(model, found, patterns, free)]
    return max(odds, default=-np.inf) + np.log(LATER_PHASE)
