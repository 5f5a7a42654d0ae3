"""One Gauss-Newton step of J in the stations' terms and the velocity, with every event following."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._likelihood.evidence import Evidence, tilts
from .._likelihood.forward import ForwardModel
from .._likelihood.terms import Calibration

# The spread, in radians, of the azimuth of a sensor that is said to be oriented.
AZIMUTH_SPREAD = 0.1
# Neighbouring stations stand on like ground, so their delays have trends of this share of their spread.
TREND = 0.5
# Detail that an update cannot hold also delays waves, so this share of the velocity's prior outlasts it.
UNRESOLVED = 0.5
# The most unknowns of the velocity that a dense solve takes in a second or so.
MOST_UNKNOWNS = 2000


class SharedStep(NamedTuple):
    """The new calibration, and for each event the change that this makes to its u."""

    calibration: Calibration
    changes: list[np.ndarray]


def _normal_equations(evidence: list[Evidence], spread: float) -> tuple[np.ndarray, np.ndarray]:
    """The events' curvature and gradient in (u, velocity), the latter in units of its `spread`."""
    curvature: np.ndarray | float = 0.0
    gradient: np.ndarray | float = 0.0
    for one in evidence:
        kernel, delays = spread * one.kernel, slice(len(one.kernel))
        mixed = one.curvature[:, delays] @ kernel
        curvature += np.block([[one.curvature, mixed], [mixed.T, kernel.T @ mixed[delays]]])
        gradient += np.append(one.gradient, one.gradient[delays] @ kernel)
    return np.asarray(curvature), np.asarray(gradient)


def _trends(forward: ForwardModel) -> np.ndarray:
    """Two tilts and a bowl across the array, as columns, in units of the spread of the stations' delays."""
    along = tilts(forward)
    return TREND * np.column_stack([along, (along**2).sum(axis=1) - 1])


def with_lasting_trends(forward: ForwardModel, calibration: Calibration) -> Calibration:
    """A calibration in whose covariance a share of the prior on the delays' trends outlasts the data.

    A tilt of the delays shifts all events alike. Waveforms seem to tell it from the small lags between
    events, but a sideways change of velocity, which a profile's prior lacks, gives such lags too.
    So however far they have moved all events from where the onsets' delays put them, that may be error too.
    """
    trends = np.vstack([spread * _trends(forward) for spread in calibration.spreads[:-1]])
    begun = calibration.delays if calibration.onset_delays is None else calibration.onset_delays
    lasting = np.column_stack([UNRESOLVED * trends, (calibration.delays - begun).ravel()])
    lasting = np.pad(lasting, ((0, len(calibration.root) - len(trends)), (0, 0)))
    return replace(calibration, root=np.hstack([calibration.root, lasting]))


def shared_step(
    forward: ForwardModel,
    evidence: list[Evidence],
    spread: float,
    stations: bool,
    velocity: bool,
    kept: float = 1.0,
) -> SharedStep:
    """Solve for the `stations`' terms, the `velocity` or both. `spread` is the velocity's prior.

    The priors on delays and gains take the spread that the stations turn out to have. The covariance counts
    the velocity as unknown either way, and where it is held, also the step that it would have taken. A few
    events tell less of the velocity than their curvature claims, so a share of its prior is `kept` on top.
    """
    old, layout = forward.calibration, forward.medium.layout
    count, phases = len(old.gains), len(old.delays)
    curvature, gradient = _normal_equations(evidence, spread)
    size, gains = (phases + 2) * count, slice(phases * count, (phases + 1) * count)
    # A gain common to all stations only trades against the events' sizes. Any pull on it comes from fits that
    # have not ended, and nothing would hold it back.
    weights = np.diag(curvature)[gains]
    gradient[gains] -= gradient[gains].sum() * weights / (weights.sum() or 1)
    centre = 0 if old.centre is None else old.centre
    change = np.zeros(len(gradient) - size) if old.change is None else (old.change - centre) / (spread or 1)
    # A sensor found far from its stated azimuth has no other to be drawn back to.
    known = (layout.by_station(~layout.oriented) == 0) & (np.abs(old.azimuths) < 3 * AZIMUTH_SPREAD)
    offsets = np.concatenate([old.delays.ravel(), old.gains - old.level, old.azimuths * known, change])
    spreads, first = old.spreads, Calibration.neutral(forward.medium).spreads
    for _ in range(6 if stations else 1):
        scales = np.concatenate(
            [np.repeat(spreads, count), np.where(known, AZIMUTH_SPREAD, 1), np.ones(len(change))]
        )
        scales[:size] *= 1 if stations else 1e-6
        system = curvature * np.outer(scales, scales) + np.eye(len(scales))
        pull = gradient * scales + offsets / scales * (stations | (np.arange(len(scales)) >= size))
        root = linalg.solve_triangular(linalg.cholesky(system), np.eye(len(system)))
        step = -root @ (pull @ root) * scales
        # MacKay's update: the terms' sum of squares over the number of them that the data determine.
        rows = slice((phases + 1) * count)
        squares = ((offsets + step)[rows] ** 2).reshape(-1, count).sum(axis=1)
        determined = (1 - (root[rows] ** 2).sum(axis=1)).reshape(-1, count).sum(axis=1)
        spreads = np.sqrt((squares + first**2 / 4) / (determined + 1)) if stations else spreads
    taken = step
    if not velocity:
        taken = np.zeros(len(step))
        taken[:size] = -linalg.solve(system[:size, :size], pull[:size], assume_a="pos") * scales[:size]
    # The prior takes stations for independent. What the data leave open of their trends adds to the error.
    trends = np.pad(np.tile(_trends(forward), (phases, 1)), ((0, len(scales) - phases * count), (0, 0)))
    root = np.column_stack([np.hstack([root, root @ (root.T @ trends)]) * scales[:, None], step - taken])
    root[size:] *= spread
    terms, moved = taken[:size].reshape(-1, count), spread * taken[size:]
    calibration = replace(
        old,
        delays=old.delays + terms[:phases],
        # The waves are linear in a gain, and not in its logarithm.
        gains=old.gains + np.minimum(terms[-2], np.log1p(np.abs(terms[-2]))),
        azimuths=old.azimuths + terms[-1],
        spreads=spreads,
        change=centre + spread * change + moved if velocity else old.change,
        root=root,
        unresolved=np.array(kept * spread),
    )
    return SharedStep(
        calibration, [taken[:size] + np.pad(one.kernel @ moved, (0, 2 * count)) for one in evidence]
    )


def station_step(forward: ForwardModel, evidence: list[Evidence], spread: float) -> SharedStep:
    """The same with the velocity held. Of a large grid, only what these events' paths sense is an unknown.

    The rest keeps its prior, as all of it does on top of the posterior.
    """
    kernels = np.vstack([one.kernel for one in evidence])
    if kernels.shape[1] <= max(len(kernels), MOST_UNKNOWNS):
        return shared_step(forward, evidence, spread, True, False)
    sensed = np.linalg.qr(kernels.T)[0]
    reduced = [one._replace(kernel=one.kernel @ sensed) for one in evidence]
    calibration, changes = shared_step(forward, reduced, spread, True, False)
    stations, velocity = np.split(calibration.root, [-sensed.shape[1]])
    return SharedStep(replace(calibration, root=np.vstack([stations, sensed @ velocity])), changes)
