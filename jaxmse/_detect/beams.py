"""The matched filter over a cloud of points, which share one pattern of radiation."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d
from scipy.spatial import KDTree

from .._likelihood.catalogue import Catalogue
from .._likelihood.coherent import coherent_share
from .._likelihood.forward import ForwardModel
from .._likelihood.objective import TAIL
from .._likelihood.unknowns import BEFORE, Excerpt, Fit
from .._signal.tiling import phasors
from .._solvers.roots import inverse_root
from .._solvers.threads import on_cores
from .._types.pytree import complex_type, real_type
from .triggers import STANDS_OUT, Search, Trigger, wanted_times

# The nodes nearest to known events are scanned: so many for each, and in all. They are taken in groups that
# are small enough to share a pattern.
NODES_OF_AN_EVENT, MOST_NODES, MOST_GROUPS = 900, 2400, 10
# Beams are formed on this lower share of the band, which needs fewer nodes.
LOWER = 0.65
# So many gates' beams stay in the processor's cache.
GATES_AT_ONCE = 4
# Origin times that a scan tries in each tile. With one, a pulse between two tiles loses half of its power.
LAGS = 2
# The radius, in nodes, of the cloud in which a source's other minima are sought.
CLOUD = 5
# Below this share of a typical event's power, its phase is too little known to be searched by.
COHERENT = 0.2

# From each channel's first tile, a gate of what is left times its precision, and that precision.
Gates = Callable[[np.ndarray], Sequence[np.ndarray]]


def _spacing(forward: ForwardModel, spread: np.ndarray) -> np.ndarray:
    """The distance that changes arrivals by a sixth of a period, for a `spread` of their slowness.

    On a coarser lattice, a source between nodes can be outshone by one of its side lobes.
    """
    medium = forward.medium
    frequency = medium.band[0] + LOWER / 2 * np.ptp(medium.band)
    return np.clip(1 / (6 * frequency * spread + 1e-30), medium.wavelength / 3, 4 * medium.wavelength)


def _slowness(forward: ForwardModel, position: np.ndarray) -> np.ndarray:
    return forward.medium.moveout(position)[1].reshape(len(position), -1)


def resolution(forward: ForwardModel, position: np.ndarray) -> np.ndarray:
    """Along each axis, the spacing of nodes at which a source between them still focuses."""
    return _spacing(forward, _slowness(forward, position).std(axis=1))


def _steps(reaches: np.ndarray) -> np.ndarray:
    """As rows, all whole steps of up to so many along each axis."""
    return np.argwhere(np.ones(2 * reaches + 1)) - reaches


def _nodes(forward: ForwardModel, events: np.ndarray) -> np.ndarray:
    spacing, (low, high) = resolution(forward, np.median(events, axis=0)), forward.medium.bounds
    cells = np.unique(np.round((events - low) / spacing), axis=0)
    count = min(NODES_OF_AN_EVENT * len(cells), MOST_NODES)
    radius = (count / len(cells) * spacing.prod()) ** (1 / len(low))
    nodes = np.clip(cells[:, None] + _steps((radius // spacing + 2).astype(int)), 0, (high - low) // spacing)
    nodes = spacing * np.unique(nodes.reshape(-1, len(low)), axis=0)
    # The distance to two events, not one, favours the inside of a cluster over the outskirts of a stray.
    distances = KDTree(spacing * cells).query(nodes, range(1, min(2, len(cells)) + 1))[0].mean(axis=1)
    return low + nodes[np.argsort(distances, kind="stable")[:count]]


def _groups(forward: ForwardModel, points: np.ndarray) -> list[np.ndarray]:
    if np.ptp(points, axis=0).max() <= 2.5 * forward.medium.reach(points.mean(axis=0)):
        return [points]
    along = points[:, np.ptp(points, axis=0).argmax()]
    lower = along < (along.min() + along.max()) / 2
    return sorted(_groups(forward, points[lower]) + _groups(forward, points[~lower]), key=len, reverse=True)


def is_coherent(forward: ForwardModel) -> bool:
    """Whether the phase of a typical event can be predicted, low in the band."""
    kept = coherent_share(forward.gate, forward.typical, np)
    known = np.abs(forward.calibration.polarity).mean()
    return bool(kept[:, int(LOWER / 2 * kept.shape[1])].max() ** 2 * known > COHERENT)


def steering(forward: ForwardModel, centre: np.ndarray, points: np.ndarray, chosen: slice) -> np.ndarray:
    """What takes the waves from a centre to those from points, as (frequency, point, phase, station)."""
    medium = forward.medium
    times = medium.traveltimes(np.vstack([centre, points]))[..., medium.layout.firsts]
    omega, lags = 2 * np.pi * medium.frequencies[chosen], times[1:] - times[0]
    turns, step = np.empty((len(omega), *lags.shape), complex_type()), phasors((omega[0] - omega[1]) * lags)
    turns[0] = phasors(-omega[0] * lags)
    # The frequencies are evenly spaced, and a product costs a fraction of a sine.
    for lower, higher in itertools.pairwise(turns):
        np.multiply(lower, step, out=higher)
    return turns


def _hop(forward: ForwardModel) -> int:
    """The origin times, in tiles, that one gate can try without its pulses wrapping round."""
    tiling = forward.traces.tiling
    return max(tiling.gate - round(forward.medium.span / tiling.interval), tiling.gate // 2)


def _loudest(excerpt: Excerpt, gate: int) -> np.ndarray:
    """At each tile, most channels' highest power within a `gate`, or that of a weak arrival if it is more."""
    residual, variance, live = excerpt
    loudest = maximum_filter1d((live * np.abs(residual) ** 2 / variance).max(axis=1), gate + 1)
    return np.maximum(np.quantile(loudest, 0.75, axis=0, method="higher"), TAIL)


def _weighed(excerpt: Excerpt, ceiling: np.ndarray | float = TAIL) -> tuple[np.ndarray, np.ndarray]:
    """What is left times its precision, and that precision.

    The precision falls above a `ceiling` of power, by default a weak arrival's, so that a knock cannot lead.
    """
    residual, variance, live = excerpt
    precision = live / np.maximum(variance, np.abs(residual) * np.sqrt(variance / ceiling))
    return residual * precision, precision


def _station_beams(
    forward: ForwardModel, gates: Gates, centre: np.ndarray, starts: np.ndarray, chosen: slice
) -> np.ndarray:
    """Cross-spectra of a centre's waves with the gates from `starts`, for terms made orthonormal in each.

    They are (frequency, phase and station, start, term).
    """
    tiling = forward.traces.tiling
    response, (first, arrivals, _, _) = forward.pulses(centre, forward.traces.start, forward.gate)
    # Each phase has a gate of its own, in whose middle the origin times that are tried put it.
    offsets = np.round(arrivals).astype(int) - (tiling.gate - _hop(forward)) // 2
    response = response[..., chosen] * tiling.rough_delays(-offsets * tiling.interval)[..., chosen]
    layout, beams, grams = forward.medium.layout, [], []
    for phase, offset in zip(response.swapaxes(0, 1), offsets):
        weighed, precision = map(np.array, zip(*(gates(first + BEFORE + offset + start) for start in starts)))
        spectra = tiling.to_spectra(weighed, chosen)
        # A product of small matrices sums over each station's channels.
        recorded, predicted = (layout.grouped(part.T.swapaxes(0, 1)) for part in (spectra.conj(), phase))
        beams.append(recorded.transpose(2, 0, 3, 1) @ predicted.transpose(2, 0, 1, 3))
        by_band = (phase[:, None] * phase.conj()).real @ tiling.windows[:, chosen].T ** 2
        grams.append(np.tensordot(precision.mean(axis=-1), by_band, ([1, 2], [-2, -1])))
    basis = inverse_root(np.sum(grams, axis=0)).astype(real_type())
    return np.einsum("fsga,gab->fsgb", np.concatenate(beams, axis=1), basis, optimize=True)


def _matches(forward: ForwardModel, turns: np.ndarray, beams: np.ndarray, lags: int) -> np.ndarray:
    """Steered beams over a hop, as (lag, point, start, term), but for a phase of each lag."""
    spectra = np.zeros((lags * forward.traces.tiling.gate, turns.shape[1], beams[0, 0].size), beams.dtype)
    np.matmul(turns, beams.reshape(*beams.shape[:2], -1), out=spectra[: len(turns)])
    matches = fft.fft(spectra, axis=0, overwrite_x=True)[: lags * _hop(forward)]
    return matches.reshape(len(matches), -1, *beams.shape[2:])


def _highest_power(
    forward: ForwardModel, gates: Gates, points: np.ndarray, starts: np.ndarray, lags: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """At each tile of a hop from each start: the best gain in units of noise, and its point.

    So many `lags` are tried in each tile.
    """
    centre, chosen = points.mean(axis=0), slice(int(LOWER * len(forward.traces.tiling.frequencies)))
    beams = _station_beams(forward, gates, centre, starts, chosen)
    turns = steering(forward, centre, points, chosen).reshape(len(beams), len(points), -1)
    gains, nodes, samples = [], [], []
    for first in range(0, len(starts), GATES_AT_ONCE):
        matches = _matches(forward, turns, beams[:, :, first : first + GATES_AT_ONCE], lags)
        parts = matches.view(real_type())
        power = np.einsum("lpgt,lpgt->lgp", parts, parts)
        node = power.argmax(axis=-1)
        best = np.take_along_axis(matches, node[:, None, :, None], axis=1)[:, 0]
        # The tensor is real, and the pulse's phase stands for a fraction of a node or a lag.
        gains.append((np.abs(best) ** 2).sum(axis=-1) + np.abs((best**2).sum(axis=-1)))
        nodes.append(node)
        samples.append(power[:: 2 * lags, :, ::CLOUD].ravel())
    some = np.concatenate(samples)
    # The median of a gamma variable is a third below its mean.
    level = np.median(some[some > 0]) / (forward.unknowns.terms - 1 / 3) if some.any() else 1
    gain, node = (np.hstack(part).T.reshape(-1, lags) for part in (gains, nodes))
    return gain.max(axis=1) / (2 * level), node[np.arange(len(node)), gain.argmax(axis=1)]


def scan_waveforms(catalogue: Catalogue, search: Search) -> list[Trigger]:
    """Peaks of the matched power near known events, the highest first."""
    forward, traces, hop = catalogue.forward, catalogue.forward.traces, _hop(catalogue.forward)
    # The first search of a record may have had no known events to scan around.
    around = search.latest if search.earlier > (forward.calibration.places is None) else None
    learnt = [] if forward.calibration.places is None else list(forward.calibration.places)
    known = [fit.position for fit in catalogue.events] + learnt
    starts = hop * np.unique(np.flatnonzero(wanted_times(forward, around)) // hop)
    if not known or not is_coherent(forward) or not len(starts):
        return []
    best, places = np.zeros(len(traces.times) + hop), np.zeros((len(traces.times) + hop, len(known[0])))
    tiles = (starts[:, None] + np.arange(hop)).ravel()
    groups = _groups(forward, _nodes(forward, np.array(known)))[:MOST_GROUPS]
    left = catalogue.cut(np.zeros(len(traces.live), int), len(traces.times))
    whole = _weighed(left, _loudest(left, traces.tiling.gate))

    def gates(first: np.ndarray) -> list[np.ndarray]:
        return [traces.cut(values, first, traces.tiling.gate) for values in whole]

    scans = on_cores(lambda points: _highest_power(forward, gates, points, starts, LAGS), groups)
    for points, (gain, node) in zip(groups, scans):
        higher = gain > best[tiles]
        best[tiles[higher]], places[tiles[higher]] = gain[higher], points[node[higher]]
    scores = best[: len(traces.times)] * STANDS_OUT / forward.price
    peaks = np.flatnonzero((scores > STANDS_OUT) & (scores == maximum_filter1d(scores, 2 * BEFORE + 1)))
    return [
        Trigger(places[peak], traces.times[peak], float(scores[peak]), 0.0, True)
        for peak in peaks[np.argsort(-scores[peaks])]
    ]


def peaks_around(catalogue: Catalogue, fit: Fit, share: float) -> list[tuple[np.ndarray, float]]:
    """Places and origin times near a source that match what is left, the best first, down to a share of it.

    The cloud is longest along the valley in which a move trades against the origin time.
    """
    forward, traces, hop = catalogue.forward, catalogue.forward.traces, _hop(catalogue.forward)
    slowness = _slowness(forward, fit.position)
    variances, axes = np.linalg.eigh(np.cov(slowness))
    steps = _steps(np.full(len(fit.position), CLOUD))
    steps = steps[np.linalg.norm(steps, axis=1) <= CLOUD]
    offsets = (steps * _spacing(forward, np.sqrt(np.abs(variances))) * 0.75) @ axes.T
    points = np.clip(fit.position + offsets, *forward.medium.bounds)
    reach = int(np.abs(offsets @ slowness.mean(axis=1)).max() / traces.tiling.interval) + 2
    starts = traces.index(fit.time) + np.arange(-reach, reach, hop)
    gain, node = _highest_power(
        forward, lambda first: _weighed(catalogue.cut(first, traces.tiling.gate)), points, starts
    )
    order = np.argsort(-gain[: 2 * reach])
    order = order[gain[order] >= share * gain[order[0]]]
    firsts = np.sort(np.unique(node[order], return_index=True)[1])
    return [
        (points[node[lag]], traces.start + (starts[0] + lag) * traces.tiling.interval)
        for lag in order[firsts]
    ]
