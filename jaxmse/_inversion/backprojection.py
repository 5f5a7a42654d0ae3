"""The fine search: a matched filter around the events found so far, for others too weak to show in
envelopes.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.spatial import KDTree

from .._catalogue.catalogue import Catalogue
from .._catalogue.objective import BEFORE, coherent_share
from .._catalogue.price import chance_price
from .._catalogue.scene import Scene
from .._solvers.roots import inverse_root
from .._types.pytree import Array, complex_type, real_type
from .envelopes import STANDS_OUT, Trigger, wanted_times

# The nodes nearest to known events are scanned, in groups that share one pattern of radiation.
MOST_NODES, MOST_GROUPS = 1200, 10
# The scan runs on this lower share of the band, which needs fewer nodes.
LOWER = 0.65
# A peak is tried if it has this share of the power that noise reaches at the false-alarm rate.
MARGINAL = 0.8


def resolution(scene: Scene, position: np.ndarray) -> np.ndarray:
    """Along each axis, the spacing of nodes at which a source between them still focuses."""
    medium = scene.medium
    slowness = medium.linearise(position, np.ones(scene.form.terms)).slowness
    frequency = medium.band[0] + LOWER / 2 * np.ptp(medium.band)
    spread = slowness.reshape(len(position), -1).std(axis=1)
    return np.clip(0.25 / (frequency * spread + 1e-30), medium.wavelength / 2, 6 * medium.wavelength)


def _nodes(scene: Scene, events: np.ndarray) -> np.ndarray:
    spacing, low = resolution(scene, np.median(events, axis=0)), scene.medium.bounds[0]
    cells, last = (
        np.unique(np.round((events - low) / spacing), axis=0),
        np.ptp(scene.medium.bounds, axis=0) // spacing,
    )
    reach = int((4 * MOST_NODES / len(cells)) ** (1 / len(low)) / 2) + 2
    around = np.argwhere(np.ones((2 * reach + 1,) * len(low))) - reach
    nodes = np.unique(np.clip(cells[:, None] + around, 0, last).reshape(-1, len(low)), axis=0)
    # The distance to a few events, not one, favours the inside of a cluster over the outskirts of a stray.
    distances = KDTree(cells).query(nodes, range(1, min(2, len(cells)) + 1))[0].mean(axis=1)
    return low + spacing * nodes[np.argsort(distances, kind="stable")[:MOST_NODES]]


def _groups(scene: Scene, points: np.ndarray) -> list[np.ndarray]:
    if np.ptp(points, axis=0).max() <= 2.5 * scene.medium.reach(points.mean(axis=0)):
        return [points]
    along = points[:, np.ptp(points, axis=0).argmax()]
    lower = along < (along.min() + along.max()) / 2
    return sorted(_groups(scene, points[lower]) + _groups(scene, points[~lower]), key=len, reverse=True)


def typical_coherence(scene: Scene) -> float:
    """The share of a typical event's power, low in the band, whose phase can be predicted."""
    kept = coherent_share(
        scene.frame, scene.form.split(scene.guess(scene.medium.bounds[0], 0.0).unknowns), np
    )
    return float(
        kept[:, int(LOWER / 2 * kept.shape[1])].max() ** 2 * np.abs(scene.calibration.polarity).mean()
    )


def is_coherent(scene: Scene) -> bool:
    return typical_coherence(scene) > 0.2


def steering(scene: Scene, centre: np.ndarray, points: np.ndarray, chosen: Array) -> np.ndarray:
    """What takes the waves from a centre to those from nearby points, as (frequency, point, phase,
    station).
    """
    times = scene.medium.traveltimes(np.vstack([centre, points]))[
        ..., scene.medium.layout.members.argmax(axis=1)
    ]
    angle = np.multiply.outer(
        (-2 * np.pi * scene.medium.frequencies[chosen]).astype(real_type()), times[1:] - times[0]
    )
    phases = np.empty(angle.shape, complex_type())
    phases.real, phases.imag = np.cos(angle), np.sin(angle)
    return phases


def _matched_power(
    scene: Scene, weighted: np.ndarray, typical: np.ndarray, points: np.ndarray, starts: np.ndarray, hop: int
) -> tuple[np.ndarray, np.ndarray]:
    """The highest at each origin time, for `hop` tiles from each start, and the point that has it."""
    tiling, layout, chosen = scene.traces.tiling, scene.medium.layout, slice(len(typical.T))
    response, arrivals, first = scene.pulses(points.mean(axis=0), scene.traces.start)
    response = response[..., chosen]
    parts = (response * typical.astype(real_type())).reshape(len(response), -1).view(response.real.dtype)
    basis = inverse_root((parts @ parts.T).astype(float))
    # Each phase has a gate of its own, in whose middle the origin times that are tried put it.
    offsets = np.round(arrivals).astype(int) - (tiling.gate - hop) // 2
    response = np.tensordot(basis.astype(real_type()), response, 1) * tiling.delays(
        -offsets * tiling.interval
    )[..., chosen].astype(response.dtype)
    beams = []
    for phase, offset in zip(response.swapaxes(0, 1), offsets):
        data = tiling.to_spectra(
            np.stack(
                [
                    weighted[scene.traces.places(first + BEFORE + offset + start, tiling.gate)]
                    for start in starts
                ]
            ),
            chosen,
        )
        products = np.ascontiguousarray(phase.T[..., None] * data.T.conj()[:, :, None])
        beams.append(
            layout.members.astype(real_type())
            @ products.reshape(*products.shape[:2], -1).view(products.real.dtype)
        )
    turns = steering(scene, points.mean(axis=0), points, chosen)
    matched = turns.reshape(*turns.shape[:2], -1) @ np.concatenate(beams, axis=1).view(turns.dtype)
    delays = tiling.delays(np.arange(2 * hop) / 2 * tiling.interval)[:, chosen].astype(complex_type())
    matched = (delays @ matched.reshape(len(matched), -1)).reshape(2 * hop, len(points), len(basis), -1)
    parts = matched.view(real_type())
    power = np.einsum("lptg,lptg->lpg", parts, parts)
    power = power[..., ::2] + power[..., 1::2]
    some, node = power[::4, ::8], power.argmax(axis=1)
    level = np.median(some[some > 0]) / (scene.form.terms - 1 / 3) if some.any() else 1
    best = np.take_along_axis(matched, node[:, None, None], axis=1)[:, 0]
    # The tensor is real, and the pulse's phase stands for a fraction of a node or a lag.
    power = (((np.abs(best) ** 2).sum(axis=1) + np.abs((best**2).sum(axis=1))) / (2 * level)).T.reshape(-1, 2)
    return power.max(axis=1), node.T.reshape(-1, 2)[np.arange(len(power)), power.argmax(axis=1)]


def scan_waveforms(catalogue: Catalogue, around: np.ndarray | None) -> list[Trigger]:
    """Peaks of the matched power, the highest first: at any time, or `around` some."""
    scene, traces, tiling = catalogue.scene, catalogue.scene.traces, catalogue.scene.traces.tiling
    known = [fit.position for fit in catalogue.fits] + (
        [] if scene.calibration.places is None else list(scene.calibration.places)
    )
    hop = max(tiling.gate - round(1.2 * scene.medium.span / tiling.interval), tiling.gate // 3)
    starts = hop * np.unique(np.flatnonzero(wanted_times(scene, around)) // hop)
    if not known or not is_coherent(scene) or not len(starts):
        return []
    # Power above that of a weak event's arrival is turned down, which silences knocks.
    precision = (
        traces.live[:, None] / np.maximum(catalogue.variance, np.abs(catalogue.residual) ** 2 / 4)
    ).astype(real_type())
    typical = np.sqrt(
        precision.sum(axis=-1) / np.maximum(traces.live.sum(axis=1), 1)[:, None] @ tiling.windows**2
    )
    weighted, typical = catalogue.residual * precision, typical[:, : int(LOWER * len(tiling.frequencies))]
    best, places = np.zeros(len(traces.times) + hop), np.zeros((len(traces.times) + hop, scene.form.ndim))
    tiles = (starts[:, None] + np.arange(hop)).ravel()
    for points in _groups(scene, _nodes(scene, np.array(known)))[:MOST_GROUPS]:
        power, node = _matched_power(scene, weighted, typical, points, starts, hop)
        higher = power > best[tiles]
        best[tiles[higher]], places[tiles[higher]] = power[higher], points[node[higher]]
    best = best[: len(traces.times)] * STANDS_OUT / (MARGINAL * chance_price(scene, scene.form.terms))
    peaks = np.flatnonzero((best > STANDS_OUT) & (best == maximum_filter1d(best, 9)))
    return [
        Trigger(places[peak], traces.times[peak], float(best[peak]), 0.0, True)
        for peak in peaks[np.argsort(-best[peaks])]
    ]
