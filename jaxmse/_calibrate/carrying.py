"""Carrying a calibration over to an array that stations have joined or left."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._likelihood.terms import Calibration
from .._physics.protocol import Medium


def _taken(old: Any, rows: np.ndarray, neutral: Any, axis: int = -1) -> np.ndarray:
    """Some `rows` of values along an axis, and the neutral value for row -1."""
    values = np.moveaxis(np.asarray(old), axis, -1)[..., rows]
    return np.moveaxis(np.where(rows >= 0, values, neutral), -1, axis)


def _flattened(stations: np.ndarray, before: int, kinds: int) -> np.ndarray:
    """The rows of stations' unknowns, which are flattened from (kind, station), among `before` stations'."""
    return np.where(stations >= 0, stations + before * np.arange(kinds)[:, None], -1).ravel()


def _root(old: Calibration, stations: np.ndarray, velocities: int) -> np.ndarray | None:
    """The square root of the covariance. A new station's delays have that of their prior."""
    phases, before = old.delays.shape
    size = (phases + 2) * before
    if old.root is None or len(old.root) != size + velocities:
        return old.root if old.root is not None and len(old.root) == velocities else None
    rows = np.append(_flattened(stations, before, phases + 2), size + np.arange(velocities))
    spreads = np.repeat(old.spreads[:-1], len(stations))
    new = np.flatnonzero(rows[: len(spreads)] < 0)
    priors = np.zeros((len(rows), len(new)))
    priors[new, np.arange(len(new))] = spreads[new]
    return np.hstack([_taken(old.root, rows, 0, axis=0), priors])


def carried(old: Calibration, medium: Medium, stations: np.ndarray, channels: np.ndarray) -> Calibration:
    """A calibration for a medium, whose `stations` and `channels` had these rows in the old one, or -1."""
    velocities = medium.delay_kernel(medium.bounds.mean(axis=0), None).shape[-1]
    by_station = {
        name: _taken(getattr(old, name), stations, 0)
        for name in ("delays", "gains", "azimuths", "level", "onset_delays")
        if getattr(old, name) is not None
    }
    if old.change is not None and len(old.change) != velocities:
        old = replace(old, change=None, centre=None)
    if old.spectral is not None:
        sites = _taken(old.spectral[:-1].reshape(2, -1), stations, 0)
        by_station["spectral"] = np.append(sites, old.spectral[-1])
    return replace(
        old,
        onset_counts=_taken(np.broadcast_to(old.onset_counts, old.delays.shape), stations, 0),
        polarity=_taken(old.polarity, channels, 1.0 * medium.layout.oriented),
        site=_taken(old.site, channels, 0, axis=1),
        root=_root(old, stations, velocities),
        **by_station,
    )


def carried_curvature(curvature: np.ndarray, old: Calibration, stations: np.ndarray) -> np.ndarray:
    """The same for a curvature in the delays."""
    rows = _flattened(stations, old.delays.shape[1], len(old.delays))
    return _taken(_taken(curvature, rows, 0), rows, 0, axis=0)
