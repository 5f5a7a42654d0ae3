"""The coarse search: where and when does energy arrive at all stations as a source's would?"""

from functools import lru_cache

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, uniform_filter1d

from .._likelihood.catalogue import Catalogue
from .._physics.protocol import Medium
from .._solvers.threads import on_cores
from .cells import Stack, cell_counts, lattice
from .triggers import STANDS_OUT, Search, Trigger, wanted_times

# The most cells, and the most of cells times stations times phases.
MOST_CELLS, MOST_SUMS = 20_000, 600_000
# Steps that are stacked at once.
BLOCK = 64


@lru_cache(maxsize=2)
def _cells(medium: Medium, interval: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cells no finer than a tile can resolve: their centres, their size, and traveltimes to each station."""
    finest = 1.5 * interval * medium.wavelength * medium.band[1]
    counts, _ = cell_counts(medium, finest, MOST_CELLS, MOST_SUMS)
    points = lattice(medium.bounds[0], medium.bounds[1], counts)
    traveltimes = medium.traveltimes(points)[..., medium.layout.firsts]
    return points, np.ptp(medium.bounds, axis=0) / counts, traveltimes


def _onsets(catalogue: Catalogue, blur: np.ndarray) -> np.ndarray:
    """For each phase and station, the logarithm of unexplained power over that just before.

    Channels and bands count by the share of that phase that they are expected to hold. `blur` is in tiles.
    """
    forward, layout = catalogue.forward, catalogue.forward.medium.layout
    traces, medium = forward.traces, forward.medium
    power = np.where(traces.live[:, None], np.abs(catalogue.residual) ** 2 / catalogue.variance, 1).astype(
        np.float32
    )
    expected = 0.0
    for place in lattice(
        medium.bounds[0], medium.bounds[1], np.array([2] * (forward.unknowns.ndim - 1) + [1])
    ):
        guess = forward.guess(place, 0.0)
        energy = np.trace(forward.waves(guess)[0].energy, axis1=-2, axis2=-1) / np.median(
            traces.noise, axis=-1
        )
        expected += energy / (energy.sum(axis=-1) @ layout.members.T + 1e-30)[:, layout.station, None]
    weights = np.sqrt(expected) * traces.live.any(axis=1).reshape(-1, 1)
    weights /= (weights.sum(axis=-1) @ layout.members.T + 1e-30)[:, layout.station, None]
    onsets = []
    for phase, width in zip(weights, blur):
        level = layout.by_station(np.einsum("ck,ckt->ct", phase.astype(np.float32), power))
        now, past = gaussian_filter1d(level, width, mode="nearest"), round(8 * width)
        before = uniform_filter1d(np.log1p(level), past, mode="nearest")
        before = np.expm1(np.roll(before, past // 2 + round(3 * width), axis=1))
        onsets.append(np.log(np.maximum(now / np.maximum(before, 1), 1)))
    return np.array(onsets, np.float32)


def _stack(onsets: np.ndarray, lags: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each wanted time, the highest sum over rows of `onsets` delayed by any row of `lags`, and which."""
    padded, steps = np.pad(onsets, ((0, 0), (0, 1))), np.flatnonzero(wanted)
    highest, cells = np.full(onsets.shape[1], np.nan), np.zeros(onsets.shape[1], int)
    blocks, stack = np.array_split(steps, -(-len(steps) // BLOCK)), Stack(lags)
    for block, found in zip(blocks, on_cores(lambda block: stack.highest(padded, block), blocks)):
        highest[block], cells[block] = found
    return highest, cells


def scan_envelopes(catalogue: Catalogue, search: Search) -> list[Trigger]:
    """Peaks of the stack over the whole box, the highest first."""
    around = search.latest if search.earlier else None
    forward, traces = catalogue.forward, catalogue.forward.traces
    medium, interval, delays = forward.medium, traces.tiling.interval, forward.calibration.delays
    points, size, times = _cells(medium, interval)
    middle = np.median(times, axis=(0, 2))
    crossing = 0.3 * size.max() / (medium.wavelength * medium.band[1]) * middle / middle.max()
    scatter = np.exp(forward.typical["scatter"])
    blur = np.sqrt(0.3 + (crossing / interval) ** 2 + scatter**2)
    skip = max(int(blur.min()), 1)
    onsets = _onsets(catalogue, blur).reshape(times[0].size, -1)[:, ::skip]
    lags = (
        np.round(np.maximum(times + delays, 0) / (skip * interval)).astype(np.int32).reshape(len(points), -1)
    )
    recorded, wanted = (
        np.flatnonzero(traces.live[:, ::skip].any(axis=0)),
        wanted_times(forward, around)[::skip],
    )
    if not wanted.any():
        return []
    usual = np.arange(recorded[0], max(recorded[-1] - int(np.median(lags)), recorded[0] + 1))
    # A few stretches from all over the record show what is usual.
    usual = usual[usual // BLOCK % max(len(usual) // (3 * BLOCK), 1) == 0] if around is not None else usual
    stack, cells = _stack(onsets, lags, wanted | np.isin(np.arange(len(wanted)), usual))
    low, centre = np.quantile(stack[usual], [0.1, 0.4])
    deviation = max(centre - low, 1e-3 * np.nanmax(stack), 1e-9)
    scores = np.where(wanted, (stack - centre) / deviation, 0)
    peaks = np.flatnonzero(
        (scores > STANDS_OUT) & (scores == maximum_filter1d(scores, round(8 * blur.max() / skip)))
    )
    triggers = []
    for peak in peaks:
        arrivals = np.minimum(peak + lags[cells[peak]], onsets.shape[1] - 1)
        by_station = onsets[np.arange(len(onsets)), arrivals].reshape(times[0].shape).sum(axis=0)
        # One station may have been knocked, so the loudest counts as an average one.
        score = float(scores[peak] - (by_station.max() - by_station.mean()) / deviation)
        if score > STANDS_OUT:
            time = traces.times[peak * skip]
            triggers.append(Trigger(points[cells[peak]], time, score, float(blur.min() * interval)))
    return sorted(triggers, key=lambda trigger: -trigger.score)
