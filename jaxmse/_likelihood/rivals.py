"""Other readings of a source's onsets: a wave from beyond the region, a pulse, or an event's later phase.

Each is a pattern of arrival times across the stations, with a few linear unknowns. O weighs it as it does a
source, so their log-odds can be compared.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .onsets import OnsetModel
from .timing import Located, claim, weighed

STEPS = 4
# A pattern is followed while it has this share of the gain of the source, which has two phases.
PROMISING = 0.25
# A pattern is fitted if the source has this many onsets more, in one phase, than it has unknowns.
SPARE_ONSETS = 2
# The curvatures of a distant wave that are tried, as shares of that of one from the region's edge.
CURVATURES = (0.0, 0.35, 0.7, 1.0)
# A distant source lies at least this many of the array's radii from its centre.
NEAREST = 1.5
# The chance that an event has a further phase, such as a reflection, whose onsets line up.
LATER_PHASE = 0.1
# The strongest so many onsets are tried as a distant wave's other phase. Each trial weighs every station, so
# trying them all would cost the square of a large array's size.
MOST_TRIALS = 500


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
    model: OnsetModel, found: Located, starts: list[tuple[_Pattern, Located]], free: np.ndarray
) -> list[Rival]:
    """Some patterns, each begun on some onsets. One that gains little is given up."""
    rivals, least = list[Rival](), max(PROMISING * found.gain, 0)
    for _ in range(STEPS):
        if not starts:
            return []
        patterns = [pattern for pattern, _ in starts]
        unknowns, priors = zip(*(pattern.solved(onsets) for pattern, onsets in starts))
        arrivals = np.array([pattern.rows @ values for pattern, values in zip(patterns, unknowns)])
        heard = _lone_phases(model, found, [pattern.phase for pattern in patterns], arrivals, free)
        rivals = [
            Rival(
                PlaneWave(float(values[-1]), *(pattern.slowness @ values).tolist()), (own,), own.gain + prior
            )
            for pattern, values, own, prior in zip(patterns, unknowns, heard, priors)
        ]
        starts = [(pattern, own) for pattern, own in zip(patterns, heard) if own.gain > least]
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


def _towards(wave: PlaneWave) -> np.ndarray:
    """The unit vector to where a wave comes from."""
    azimuth = np.arctan2(-wave.east, -wave.north)
    return np.array([np.sin(azimuth), np.cos(azimuth)])


def _fronts(model: OnsetModel, found: Located, towards: np.ndarray) -> list[_Pattern]:
    """Waves from some distances beyond the edge, in about one direction. None is much slower than S."""
    places, slowest = _places(model)[1], np.linalg.norm(found.slowness[:-1], axis=0).max()
    across, squares, patterns = np.array([-towards[1], towards[0]]), np.sum(places**2, axis=1), []
    for curvature in np.array(CURVATURES) / _to_the_edge(model, towards):
        further = curvature * squares - 2 * places @ towards
        further /= 1 + np.sqrt(1 + curvature * further)
        pattern = _Pattern.of(
            0, [further, places @ across, np.ones(len(places))], [slowest, slowest, model.medium.quiet]
        )
        patterns.append(pattern._replace(slowness=np.column_stack([-towards, across, np.zeros(2)])))
    return [pattern._replace(phase=phase) for pattern in patterns for phase in range(2)]


def _with_other_phase(model: OnsetModel, found: Located, front: Rival, free: np.ndarray) -> Rival:
    """A distant wave with its S after it or its P before it, if that pays.

    They are further apart than those of a source on the region's edge, and the same in shape.
    """
    (own,), medium, free, towards = front.phases, model.medium, free.copy(), _towards(front.wave)
    claim(free, own)
    phase = int((own.picks >= 0).sum(axis=1).argmax())
    edge = np.append(_places(model)[0] + towards * _to_the_edge(model, towards), found.position[-1])
    at_edge = medium.moveout(medium.confined(edge))[0].mean(axis=1)
    arrivals = own.time + own.traveltimes[phase]
    shape = (arrivals - arrivals.mean()) * at_edge[1 - phase] / at_edge[phase]
    times = (model.onsets.times[1 - phase] - shape[:, None])[free]
    lags = (times - arrivals.mean()) * (1 - 2 * phase)
    in_reach = (lags > np.ptp(at_edge)) & (lags < np.ptp(at_edge) + 2 * medium.traveltime)
    strongest = np.argsort(-model.onsets.strength[free][in_reach])[:MOST_TRIALS]
    times = times[in_reach][np.sort(strongest)]
    if not len(times):
        return front
    starts = _lone_phases(model, found, [1 - phase] * len(times), times[:, None] + shape, free)
    pattern = _Pattern.of(1 - phase, [shape, np.ones(len(shape))], [1.0, medium.traveltime])
    others = _fitted(model, found, [(pattern, max(starts, key=lambda start: start.gain))], free)
    if not others or (other := others[0]).log_odds < 0:
        return front
    first = PlaneWave(other.wave.time, *np.multiply(front.wave[1:], at_edge[0] / at_edge[1]).tolist())
    return Rival(first if phase else front.wave, (own, *other.phases), front.log_odds + other.log_odds)


def _misses(model: OnsetModel, found: Located, free: np.ndarray) -> float:
    """What a source pays for a phase that does not show. A rival with one phase must pay as much."""
    alone = _lone_phases(model, found, [0, 1], found.time + found.traveltimes, free)
    return max(0.0, *(own.gain - found.gain for own in alone))


def _single_waves(model: OnsetModel, found: Located) -> list[Located]:
    """The ways in which a source's onsets could be one wave: its P, its S, or each station's stronger onset.

    Each has that wave in the place of both phases, since the source may have mistaken its kind.
    """
    stations = np.arange(found.picks.shape[1])
    stronger = (model.onsets.strength[stations, found.picks] * (found.picks >= 0)).argmax(axis=0)
    choices = np.unique([0 * stronger, 0 * stronger + 1, stronger], axis=0)
    fields = "traveltimes", "picks", "residuals", "weights"
    return [
        found._replace(**{name: getattr(found, name)[np.array([phases] * 2), stations] for name in fields})
        for phases in choices
    ]


def from_elsewhere(model: OnsetModel, found: Located, free: np.ndarray) -> Rival | None:
    """The likeliest distant wave, or pulse on all stations, that a source's onsets lead to."""
    places, ones = _places(model)[1], np.ones(found.picks.shape[1])
    starts: list[tuple[_Pattern, Located]] = []
    for wave in _single_waves(model, found):
        count, patterns = np.sum(wave.picks[0] >= 0), list[_Pattern]()
        if count > SPARE_ONSETS:
            patterns += [_Pattern.of(phase, [ones], [model.medium.quiet]) for phase in range(2)]
        if count > SPARE_ONSETS + 2:
            plane = _Pattern.of(0, [*places.T, ones], [1.0, 1.0, model.medium.quiet])
            east, north = plane.solved(wave)[0][:2]
            patterns += _fronts(model, found, _towards(PlaneWave(0.0, east, north)))
        starts += [(pattern, wave) for pattern in patterns]
    best = max(_fitted(model, found, starts, free), key=lambda rival: rival.log_odds, default=None)
    if best is None or best.phases[0].gain < 0:
        return None
    best = _with_other_phase(model, found, best, free) if any(best.wave[1:]) else best
    return best._replace(log_odds=best.log_odds - _misses(model, found, free) * (len(best.phases) == 1))


def later_phase_odds(model: OnsetModel, found: Located, others: Sequence[Located], free: np.ndarray) -> float:
    """The log-odds that a source's onsets are a further phase of one of some `others`, with its moveout."""
    reach, ones = model.medium.traveltime, np.ones(found.picks.shape[1])
    patterns = [
        _Pattern.of(phase, [other.traveltimes[0] - other.traveltimes[0].mean(), ones], [2.0, reach / 2])
        for other in others
        if abs(other.time - found.time) < reach
        for phase in np.flatnonzero((found.picks >= 0).sum(axis=1) > SPARE_ONSETS).tolist()
    ]
    odds = [rival.log_odds for rival in _fitted(model, found, [(one, found) for one in patterns], free)]
    return max(odds) + np.log(LATER_PHASE) - _misses(model, found, free) if odds else -np.inf
