"""The fine search: a matched filter around the events found so far, for others too weak to show in envelopes."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from .._catalogue.catalogue import Catalogue
from .._catalogue.objective import BEFORE, coherent_share
from .._catalogue.price import chance_price
from .._catalogue.scene import Scene
from .._types.pytree import complex_type
from .envelopes import Trigger

# The nodes nearest to known events are scanned, in groups that share their gates.
MOST_NODES, GROUP = 2000, 250
# The scan runs on this lower share of the band, which needs fewer nodes.
LOWER = 0.65


def resolution(scene: Scene, position: np.ndarray) -> np.ndarray:
    """Along each axis, the spacing of nodes at which a source between them still focuses."""
    medium = scene.medium
    slowness = medium.linearise(position, np.ones(scene.form.terms)).slowness
    frequency = medium.band[0] + LOWER / 2 * np.ptp(medium.band)
    spread = slowness.reshape(len(position), -1).std(axis=1)
    return np.clip(0.25 / (frequency * spread + 1e-30), medium.wavelength / 2, 6 * medium.wavelength)


def _nodes(scene: Scene, events: np.ndarray) -> np.ndarray:
    from scipy.spatial import KDTree

    spacing, low = resolution(scene, np.median(events, axis=0)), scene.medium.bounds[0]
    cells, last = np.unique(np.round((events - low) / spacing), axis=0), np.ptp(scene.medium.bounds, axis=0) // spacing
    reach = int((4 * MOST_NODES / len(cells)) ** (1 / len(low)) / 2) + 2
    around = np.argwhere(np.ones((2 * reach + 1,) * len(low))) - reach
    nodes = np.unique(np.clip(cells[:, None] + around, 0, last).reshape(-1, len(low)), axis=0)
    # The distance to a few events, not one, favours the inside of a cluster over the outskirts of a stray.
    distances = KDTree(cells).query(nodes, range(1, min(3, len(cells)) + 1))[0].mean(axis=1)
    return low + spacing * nodes[np.argsort(distances, kind="stable")[:MOST_NODES]]


def _groups(points: np.ndarray) -> list[np.ndarray]:
    if len(points) <= GROUP:
        return [points]
    order = np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")
    return [group for half in np.array_split(points[order], 2) for group in _groups(half)]


def is_coherent(scene: Scene) -> bool:
    """Whether a typical event keeps enough of its waveform, low in the band, for phase to be of use."""
    kept = coherent_share(scene.frame, scene.form.split(scene.guess(scene.medium.bounds[0], 0.0).unknowns), np)
    return bool(kept[:, int(LOWER / 2 * kept.shape[1])].max() ** 2 * np.abs(scene.calibration.polarity).mean() > 0.2)


def source_factors(scene: Scene, time: float, first: np.ndarray) -> np.ndarray:
    """From the medium's responses to a typical event's coherent spectra in a gate."""
    guess = scene.guess(scene.medium.bounds[0], time)
    source = scene.signature(guess) * coherent_share(scene.frame, scene.form.split(guess.unknowns), np)
    return scene.factors(time, first)[0] * source[:, None] * (scene.unit_size * np.abs(scene.calibration.polarity)[:, None])


def columns_at(scene: Scene, points: np.ndarray, chosen: range, factors: np.ndarray) -> np.ndarray:
    """G with the stations' terms, as (frequency, point, term, channel)."""
    medium, signs = scene.medium, np.where(scene.gains == 0, 1, scene.gains)
    # Sensors are turned before each channel takes its own gain.
    columns = medium.columns(points, chosen, factors / signs[:, None] * np.abs(signs).max())
    columns = np.ascontiguousarray(np.moveaxis(columns, -1, 0))
    return medium.layout.turned(columns, scene.calibration.azimuths, -1) * (signs / np.abs(signs).max()).astype(columns.real.dtype)


def scan_waveforms(catalogue: Catalogue) -> list[Trigger]:
    """Peaks of the matched power, the highest first."""
    scene, traces, tiling = catalogue.scene, catalogue.scene.traces, catalogue.scene.traces.tiling
    known = [fit.position for fit in catalogue.fits] + ([] if scene.calibration.places is None else list(scene.calibration.places))
    if not known or not is_coherent(scene):
        return []
    # Power above that of a weak event's arrival is turned down, which silences knocks.
    precision = (traces.live[:, None] / np.maximum(catalogue.variance, np.abs(catalogue.residual) ** 2 / 4)).astype(np.float32)
    weighted, chosen = catalogue.residual * precision, range(int(LOWER * len(tiling.frequencies)))
    typical = np.sqrt(precision.sum(axis=-1) / np.maximum(traces.live.sum(axis=1), 1)[:, None] @ tiling.windows**2)
    typical = typical[:, chosen].T.astype(np.float32)
    best, places = np.zeros(len(traces.times)), np.zeros((len(traces.times), scene.form.ndim))
    for points in _groups(_nodes(scene, np.array(known))):
        arrivals = scene.medium.traveltimes(points.mean(axis=0)[None])[0]
        first = scene.open_gate(traces.start, arrivals)
        hop = max(tiling.gate - int((np.ptp(arrivals, axis=0).max() + scene.medium.span) / tiling.interval), tiling.gate // 4)
        starts = np.arange(0, len(best), hop)
        gates = np.stack([weighted[traces.places(first + BEFORE + start, tiling.gate)] for start in starts])
        data = tiling.to_spectra(gates, chosen).transpose(2, 1, 0).conj()
        columns = columns_at(scene, points, chosen, source_factors(scene, traces.start, first))
        parts = np.moveaxis(columns[::4] * typical[::4, None, None], 0, 2).reshape(*columns.shape[1:3], -1).view(columns.real.dtype)
        values, vectors = np.linalg.eigh((parts @ parts.mT).astype(float))
        basis = (vectors / np.sqrt(np.maximum(values, 1e-3 * values[:, -1:] + 1e-300))[:, None]).mT.astype(np.float32)
        matched = (columns.reshape(len(columns), -1, columns.shape[-1]) @ data).reshape(*columns.shape[:3], -1)
        lags = np.arange(2 * hop) / 2
        delays = tiling.delays(lags * tiling.interval)[:, chosen].astype(complex_type())
        matched = np.tensordot(delays, (basis @ matched.view(columns.real.dtype)).view(columns.dtype), 1)
        # The tensor is real, and the pulse's phase stands for a fraction of a node or a lag.
        power = (matched.real**2 + matched.imag**2).sum(axis=2)
        level = np.median(power[::4, ::8][power[::4, ::8] > 0]) / (scene.form.terms - 1 / 3) if power.any() else 1
        power = (power + np.abs((matched**2).sum(axis=2))) / (2 * level)
        power = np.maximum(power[::2], power[1::2])
        highest, node = (part.T.ravel()[: len(best)] for part in (power.max(axis=1), power.argmax(axis=1)))
        places[highest > best], best = points[node[highest > best]], np.maximum(best, highest)
    peaks = np.flatnonzero((best > 0.65 * chance_price(scene, scene.form.terms)) & (best == maximum_filter1d(best, 9)))
    return [Trigger(places[peak], traces.times[peak], float(best[peak]), 0.0, True) for peak in peaks[np.argsort(-best[peaks])]]
