"""What one event says about the stations' terms and the velocity, once its own unknowns are eliminated."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._types.pytree import Array
from .fitting import Fitted
from .forward import ForwardModel
from .unknowns import Fit

# The least rise of an envelope, in tiles.
RISE = 0.4
# The error, in radians, of the direction that the amplitudes of a wholly incoherent event point in.
BENDING = 0.25


class Evidence(NamedTuple):
    """J about one event's fit, as a quadratic in the changes u of each station's delays, gain and turn.

    u is flattened from (kind, station), with delays in s. `curvature` and `gradient` are those of J once the
    event has followed u, which it does by `step` + `following` u. `covariance` is its own, with u fixed.
    `kernel` gives the delays in u from the unknowns of the velocity.
    """

    curvature: np.ndarray
    gradient: np.ndarray
    step: np.ndarray
    following: np.ndarray
    covariance: np.ndarray
    kernel: np.ndarray


def _semidefinite(curvatures: Array) -> np.ndarray:
    """Gram matrices in double precision, less the negative eigenvalues that their rounding has left.

    Those are tiny, but eliminating an unknown that the traces hardly determine would blow them up.
    """
    scales = np.sqrt(np.diagonal(curvatures, axis1=-2, axis2=-1).astype(float))[..., None]
    divisors = np.where(scales > 0, scales, 1)
    values, vectors = np.linalg.eigh(curvatures / divisors / divisors.swapaxes(-1, -2))
    roots = scales * vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
    return roots @ roots.swapaxes(-1, -2)


def _with_path_errors(gradient: Array, curvature: Array, own: int, used: float, least: float) -> None:
    """Let each arrival have a delay, gain and turn of its own, as large as the misfit shows them to be.

    J takes the tiles of one arrival for independent, though one such error moves them all. Marginalising
    these, in place, leaves each station only the weight that it deserves. A delay's variance is at `least` so
    much.
    """
    for kind in range(own, gradient.shape[1]):
        pull, weight = gradient[:, kind].copy(), curvature[:, kind, kind].copy()
        heard = weight > 1e-3 * weight.max()
        if weight.max() <= 0:
            continue
        count = heard.sum()
        excess = np.sum(pull[heard] ** 2 / weight[heard]) * count / max(count - used, count / 3) - count
        variance = max(excess / weight.sum(), least * (kind == own))
        column = curvature[:, :, kind] * (variance / (1 + variance * weight))[:, None]
        gradient -= column * pull[:, None]
        curvature -= column[:, :, None] * curvature[:, None, kind]


def tilts(forward: ForwardModel) -> np.ndarray:
    """The stations' places along the array's two longest axes, in units of its size."""
    places = forward.medium.receivers[forward.medium.layout.firsts]
    places = places - places.mean(axis=0)
    axes = np.linalg.svd(places, full_matrices=False)[2][:2].T
    return places @ axes / np.sqrt(np.mean(places**2) * places.shape[1])


def _shared_errors(forward: ForwardModel, found: Fitted, size: int) -> np.ndarray:
    """Columns of the event's own unknowns and u, for errors that many stations do not average away.

    Bent rays make amplitudes point to another place than times do. Neighbouring paths share their delays, so
    each phase has a quadratic across the array, as large as its scatter. Where only energy times a phase, all
    stations share a bias of about its envelope's rise. A velocity that varies sideways accounts for such
    delays itself.
    """
    unknowns, fit, medium, interval = (
        forward.unknowns,
        found.fit,
        forward.medium,
        forward.traces.tiling.interval,
    )
    firsts = medium.layout.firsts
    bent = np.zeros((size, unknowns.ndim))
    delays = slice(unknowns.own, unknowns.own + unknowns.phases * len(firsts))
    bent[unknowns.slices["move"]] = np.eye(unknowns.ndim)
    bent[delays] = -interval * found.waves.slowness[..., firsts].reshape(unknowns.ndim, -1).T
    distance = np.median(np.linalg.norm(medium.receivers - fit.position, axis=1))
    bent *= BENDING * np.sqrt(1 - fit.coherence) * distance / medium.wavelength
    if medium.varies_sideways:
        return bent
    x, y = tilts(forward).T
    shapes = np.column_stack([1 + 0 * x, x, y, x * x + y * y - 1, x * x - y * y, 2 * x * y])
    rise, scatters = RISE * (1 - fit.coherence) ** 2, np.exp(unknowns.split(fit.unknowns)["scatter"])
    smooth = np.zeros((size, unknowns.phases * shapes.shape[1]))
    smooth[delays] = interval * block_diag(
        *(shapes * np.append(np.hypot(scatter, rise), [scatter / 2] * 5) for scatter in scatters)
    )
    return np.hstack([smooth, bent])


def unseen_delays(forward: ForwardModel, fit: Fit) -> float:
    """The variance of delays that are too large to show in the gradient, being near a quarter of a period.

    They show as lost coherence, of which the fit hides more the larger they are. The factors
    are from trials with known delays.
    """
    lost = -np.log(max(fit.coherence, 0.05)) * forward.medium.varies_sideways
    return 6 * lost * min(5 * lost, 1) / (2 * np.pi * forward.medium.frequencies.mean()) ** 2


def weigh(forward: ForwardModel, found: Fitted, length: float | None, least: float = 0.0) -> Evidence:
    """The evidence of a fitted event.

    `length` is the correlation length of velocity errors, and `least` the least variance of a path's delay.
    """
    unknowns, layout, evaluation = forward.unknowns, forward.medium.layout, found.evaluation
    own, units = unknowns.own, np.ones(unknowns.size)
    units[unknowns.slices["delay"]] = 1 / forward.traces.tiling.interval
    gradient = layout.by_station(np.pad(evaluation.pulls.T, ((0, 0), (own, 0)))) * units
    curvature = _semidefinite(layout.by_station(evaluation.curvature[:-1])) * np.outer(units, units)
    _with_path_errors(gradient, curvature, own, (unknowns.ndim + 1) / unknowns.phases, least)

    # Where the traces say nothing of a position, it is anywhere in the box.
    held = np.full(own, 1e-6)
    box = np.ptp(forward.medium.bounds, axis=0) / forward.medium.wavelength
    held[unknowns.slices["move"]] = 1e12 if found.fit.shot else 12 / np.maximum(box, 1e-3) ** 2
    stations, kinds = np.arange(len(gradient)), unknowns.size - own
    direct: np.ndarray = np.zeros((kinds, len(stations), kinds, len(stations)))
    direct[:, stations, :, stations] = curvature[:, own:, own:]
    direct, pulls = direct.reshape(kinds * len(stations), -1), gradient[:, own:].T.ravel()
    mixed = curvature[:, :own, own:].transpose(1, 2, 0).reshape(own, -1)
    whole = np.block([[curvature.sum(axis=0)[:own, :own], mixed], [mixed.T, direct]])
    # Errors that many stations share are further unknowns of the event.
    modes = _shared_errors(forward, found, len(whole))
    free = np.hstack([np.eye(len(whole), own), modes])
    inner = free.T @ whole @ free + block_diag(
        _semidefinite(evaluation.curvature[-1, :own, :own]) + np.diag(held), np.eye(modes.shape[1])
    )
    mixed, pull = (
        free.T @ whole[:, own:],
        np.append(gradient.sum(axis=0)[:own] + evaluation.gradient[:own], pulls) @ free,
    )
    covariance = np.linalg.inv(inner)
    following, step = -covariance @ mixed, -covariance @ pull
    kernel = forward.medium.delay_kernel(found.fit.position, length)[:, layout.firsts]
    return Evidence(
        direct + mixed.T @ following,
        pulls + mixed.T @ step,
        step[:own],
        following[:own],
        covariance[:own, :own],
        kernel.reshape(-1, kernel.shape[-1]),
    )
