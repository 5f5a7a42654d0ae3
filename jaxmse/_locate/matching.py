"""A first guess at a source's time, mechanism and size, given its place."""

import numpy as np

from .._likelihood.catalogue import Catalogue
from .._likelihood.incoherent import energies
from .._likelihood.objective import TAIL
from .._likelihood.unknowns import BEFORE, Fit
from .._signal.tiling import REDUNDANCY, phasors
from .._solvers.roots import inverse_root
from .._types.pytree import Array

# Lags that are tried in one period of the highest frequency.
LAGS = 12
# A pulse lies within this many tiles of its arrival.
PULSE_REACH = 2.5
GEIGER_STEPS = 4


def loudest_time(catalogue: Catalogue, position: np.ndarray, begin: float, end: float) -> float:
    """The origin time, to a tile, at which a pulse from one position best matches what is left."""
    tiling, gate = catalogue.forward.traces.tiling, catalogue.forward.pulse_gate
    response, timing = catalogue.forward.pulses(position, begin)
    lags = int((end - begin) / tiling.interval) + 1
    residual, variance, live = catalogue.cut_pulses(timing, lags)
    pulses = np.tensordot(response, gate.synthesis, 1)
    tiles = np.arange(gate.pulse_length)[:, None]

    def correlate(kernel: np.ndarray, values: Array) -> np.ndarray:
        """Summed over phases and channels, as (band, term, lag)."""
        products = np.einsum("apcbt,pcbs->bats", kernel, values, optimize=True)
        return products[..., tiles, tiles + np.arange(lags)].sum(axis=-2)

    matches = np.abs(correlate(pulses.conj(), live * residual / variance)) ** 2
    norms = correlate(np.abs(pulses) ** 2, live / variance)
    power = (matches / (norms + norms.mean(axis=-1, keepdims=True) / TAIL + 1e-30)).sum(axis=(0, 1))
    return begin + tiling.interval * int(power.argmax())


def matched(catalogue: Catalogue, position: np.ndarray, time: float, reach: float = 2.0) -> Fit:
    """The pulse from a position, within `reach` tiles of a time, that best matches what is left.

    Its `gain` is that of the matched filter, and its `coherence` the share that it explains of the energy on
    its arrivals.
    """
    forward, tiling = catalogue.forward, catalogue.forward.traces.tiling
    fit, gate = forward.guess(position, time), forward.pulse_gate
    response, timing = forward.pulses(position, time)
    (residual, variance, live), first, arrivals = catalogue.cut_pulses(timing), timing.first, timing.arrivals
    power = np.abs(residual) ** 2
    # No tile counts for much more than most channels' loudest does, so that a knock cannot lead the match.
    loudest = np.sort((power / variance).max(axis=(0, 2, 3)))
    precision = live / np.maximum(variance, power / (2 * max(loudest[3 * len(loudest) // 4], TAIL)))
    spectra = np.tensordot(residual * precision, gate.synthesis.conj(), ([2, 3], [1, 2]))
    weighted = (np.tensordot(response, gate.synthesis, 1) * np.sqrt(precision)).reshape(len(response), -1)
    weighted = weighted.view(precision.dtype)
    basis = inverse_root((weighted @ weighted.T).astype(float))
    shifts = np.arange(
        -reach * tiling.interval, reach * tiling.interval, 1 / (LAGS * float(tiling.frequencies[-1]))
    )
    products = basis @ (response.conj() * spectra).sum(axis=(1, 2))
    matches = phasors(np.outer(shifts / tiling.interval, gate.omega)) @ products.T
    best, energy, terms, own = forward.source.best_pulse(matches)
    tensor, parts = basis @ terms, forward.parts(fit)
    if not np.any(tensor):
        return fit._replace(arrivals=first + BEFORE + arrivals)
    for name, values in (own | {"tensor": tensor / np.linalg.norm(tensor)}).items():
        parts[name][:] = values
    arrivals = arrivals + shifts[best] / tiling.interval
    near = np.abs(np.arange(gate.pulse_length) - (arrivals - timing.starts)[..., None]) < PULSE_REACH
    return fit._replace(
        time=time + shifts[best],
        size=fit.size * float(np.linalg.norm(tensor)),
        arrivals=first + BEFORE + arrivals,
        gain=float(energy) / REDUNDANCY,
        coherence=float(energy / (np.sum(near[:, :, None] * precision * power, dtype=float) or 1)),
    )


def explained(catalogue: Catalogue, fit: Fit) -> float:
    """The share of the energy left on its arrivals that a source, which is not in the catalogue, predicts."""
    length, first = catalogue.forward.gate.length, fit.first + BEFORE
    residual, _, live = catalogue.cut(first, length)
    near = (np.abs(np.arange(length) - (fit.arrivals - first)[..., None]) < PULSE_REACH).any(axis=0)
    before, after = (
        np.sum(near[:, None] * live * np.abs(left) ** 2, dtype=float)
        for left in (residual, residual - fit.mean)
    )
    return float(1 - after / (before or 1))


def matched_between(catalogue: Catalogue, position: np.ndarray, begin: float, end: float) -> Fit:
    """The same, for any origin time between two."""
    reach = (end - begin) / 2 / catalogue.forward.traces.tiling.interval
    if reach < BEFORE:
        return matched(catalogue, position, (begin + end) / 2, reach + 1)
    return matched(catalogue, position, loudest_time(catalogue, position, begin, end))


def matched_to_arrivals(catalogue: Catalogue, position: np.ndarray, arrivals: dict[int, np.ndarray]) -> Fit:
    """The same, from where Geiger's method puts a source that has some phases arrive at given tiles."""
    forward, medium, traces = catalogue.forward, catalogue.forward.medium, catalogue.forward.traces
    phases = list(arrivals)
    times = traces.start + traces.tiling.interval * np.array([*arrivals.values()]) - forward.delays[phases]
    for _ in range(GEIGER_STEPS):
        traveltimes, slowness = medium.moveout(position)
        origins = (times[:, medium.layout.firsts] - traveltimes[phases]).ravel()
        slowness = slowness[:, phases].reshape(len(position), -1).T
        step = np.linalg.lstsq(slowness - slowness.mean(axis=0), origins - origins.mean(), rcond=0.01)[0]
        moved = np.clip(position + step, *medium.bounds)
        time, position = float(np.mean(origins - slowness @ (moved - position))), moved
    return matched(catalogue, position, time)


def by_energy(catalogue: Catalogue, position: np.ndarray, time: float, scatter: float) -> Fit:
    """A source whose arrivals are as loud as what is left there, and spread in time by `scatter` seconds."""
    forward, tiling = catalogue.forward, catalogue.forward.traces.tiling
    fit = forward.guess(position, time)
    parts = forward.parts(fit)
    parts["tensor"][:] = forward.tensor(matched(catalogue, position, time))
    parts["scatter"][:] = np.clip(np.log(scatter / tiling.interval), parts["scatter"], forward.gate.widest)
    waves, first = forward.waves(fit)
    residual, variance, live = catalogue.cut(first + BEFORE, tiling.gate)
    reach = PULSE_REACH + np.exp(parts["scatter"])[:, None, None]
    near = (np.abs(np.arange(tiling.gate) - waves.arrivals[..., None]) < reach)[:, :, None] * live
    expected = np.maximum(energies(forward.pulse_gate, waves, parts, np)[0], 0)
    noise = (near * variance).sum(axis=-1) + 1e-30
    # An arrival that is not seen could still be as large as the scatter of the noise's energy.
    excess = np.maximum((near * np.abs(residual) ** 2).sum(axis=-1) - noise, noise / (2 * TAIL))
    weights = np.sqrt(expected / noise) * near.any(axis=-1)
    if not weights.any():
        return fit
    ratio = np.quantile(excess / (expected + 1e-30), 0.5, weights=weights, method="inverted_cdf")
    return fit._replace(size=fit.size * float(np.sqrt(ratio)))
