"""A first guess at an event's time, mechanism and size, given its place."""

import numpy as np

from .._signal.tiling import REDUNDANCY
from .._solvers.roots import inverse_root
from .catalogue import Catalogue
from .objective import BEFORE, energies
from .scene import Fit


def loudest_time(catalogue: Catalogue, position: np.ndarray, begin: float, end: float) -> float:
    """The origin time, to a tile, at which a pulse from one position best matches what is left."""
    scene, gate = catalogue.scene, catalogue.scene.traces.tiling.gate
    response, _, first = scene.pulses(position, begin)
    lags = int((end - begin) / scene.traces.tiling.interval) + 1
    residual, variance, live = catalogue.cut(first + BEFORE, gate + lags)
    pulses = scene.traces.tiling.to_gate(response.sum(axis=1)).transpose(2, 0, 3, 1)
    diagonal = np.arange(gate)[:, None], np.arange(gate)[:, None] + np.arange(lags)

    def correlate(kernel: np.ndarray, values: np.ndarray) -> np.ndarray:
        return (kernel @ values.swapaxes(0, 1)[:, None])[..., *diagonal].sum(axis=-2)

    matched = np.abs(correlate(pulses.conj(), live * residual / variance)) ** 2
    norms = correlate(np.abs(pulses) ** 2, live / variance)
    power = (matched / (norms + 0.1 * norms.max(axis=-1, keepdims=True) + 1e-30)).sum(axis=(0, 1))
    return begin + scene.traces.tiling.interval * int(power.argmax())


def matched(catalogue: Catalogue, position: np.ndarray, time: float, reach: float = 2.0) -> Fit:
    """The pulse from a position, within `reach` tiles of a time, that best matches what is left.

    Its `gain` is what it would take from J if the physics were exact.
    """
    scene, tiling = catalogue.scene, catalogue.scene.traces.tiling
    fit, (response, arrivals, first) = scene.guess(position, time), scene.pulses(position, time)
    residual, variance, live = catalogue.cut(first + BEFORE, tiling.gate)
    # No channel counts for more than its own power allows, so that a knock cannot lead the match.
    precision = live / np.maximum(variance, np.abs(residual) ** 2 / (10 * _typical_peak(residual, variance)))
    response = response.sum(axis=1)
    spectra = tiling.to_spectra(residual * precision) / (tiling.interval * tiling.period)
    weighted = (tiling.to_gate(response) * np.sqrt(precision)).reshape(len(response), -1)
    basis = inverse_root((weighted.conj() @ weighted.T).real.astype(float))
    shifts = tiling.interval * np.arange(-reach, reach, 1 / (12 * tiling.frequencies[-1] * tiling.interval))
    match = tiling.delays(shifts).conj() @ (basis @ (response.conj() * spectra).sum(axis=1)).T
    if scene.form.pulses:
        values, vectors = np.linalg.eigh(np.einsum("ta,tb->tab", match, match.conj()).real)
        best = int(values[:, -1].argmax())
        power, direction = values[best, -1], vectors[best, :, -1]
        amplitude = direction @ match[best]
    else:
        best = int((match.real**2).sum(axis=1).argmax())
        power, direction, amplitude = np.sum(match[best].real ** 2), match[best].real, 1.0
    tensor, parts = basis @ direction, scene.form.split(fit.unknowns)
    if not np.any(tensor * amplitude):
        return fit
    parts["tensor"][:] = tensor / np.linalg.norm(tensor)
    parts["pulses"].reshape(2, -1)[:, scene.form.pulses // 2 :][:, :1] = np.array(
        [[np.real(amplitude)], [np.imag(amplitude)]]
    ) / abs(amplitude)
    size = fit.size * abs(amplitude) * float(np.linalg.norm(tensor))
    near = np.abs(np.arange(tiling.gate) - shifts[best] / tiling.interval - arrivals[..., None]) < 2.5
    there = np.sum(near.any(axis=0)[:, None] * precision * np.abs(residual) ** 2, dtype=float)
    return fit._replace(
        time=time + shifts[best],
        size=size,
        arrivals=first + BEFORE + arrivals + shifts[best] / tiling.interval,
        gain=float(power) / REDUNDANCY,
        explained=float(power / (there or 1)),
    )


def _typical_peak(residual: np.ndarray, variance: np.ndarray) -> float:
    """The highest power, over its variance, that a quarter of the channels reach."""
    return max(float(np.quantile((np.abs(residual) ** 2 / variance).max(axis=(1, 2)), 0.75)) / 5, 1.0)


def by_energy(catalogue: Catalogue, position: np.ndarray, time: float, scatter: float) -> Fit:
    """An event whose arrivals are as loud as what is left there, and spread in time by `scatter` seconds."""
    scene, tiling = catalogue.scene, catalogue.scene.traces.tiling
    fit = scene.guess(position, time)
    scene.tensor(fit)[:] = scene.tensor(matched(catalogue, position, time))
    parts = scene.form.split(fit.unknowns)
    parts["scatter"][:] = np.clip(np.log(scatter / tiling.interval), parts["scatter"], scene.frame.widest)
    waves, first = scene.waves(fit)
    residual, variance, live = catalogue.cut(first + BEFORE, tiling.gate)
    half = 1.5 + 1.5 * np.exp(parts["scatter"])[:, None, None]
    near = (np.abs(np.arange(tiling.gate) - waves.arrivals[..., None]) < half)[:, :, None] * live
    expected = np.maximum(energies(scene.frame, waves, parts, np)[0], 0)
    noise = (near * variance).sum(axis=-1) + 1e-30
    ratios = (
        np.maximum((near * np.abs(residual) ** 2).sum(axis=-1) / noise - 1, 0.1) * noise / (expected + 1e-30)
    )
    weights = np.sqrt(expected / noise) * near.any(axis=-1)
    if not weights.any():
        return fit
    order = np.argsort(ratios, axis=None)
    middle = np.searchsorted(np.cumsum(weights.ravel()[order]), 0.6 * weights.sum())
    return fit._replace(size=fit.size * float(np.sqrt(ratios.ravel()[order[middle]])))
