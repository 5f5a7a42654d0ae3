"""What one event says about the stations' terms and the velocity, once its own unknowns are eliminated."""

from typing import NamedTuple

import numpy as np

from .fit import Fitted
from .scene import Scene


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


def _with_path_errors(gradient: np.ndarray, curvature: np.ndarray, own: int, used: float) -> None:
    """Let each arrival have a delay, gain and turn of its own, as large as the misfit shows them to be.

    J takes the tiles of one arrival for independent, though one such error moves them all. Marginalising
    these, in place, leaves each station only the weight that it deserves.
    """
    for kind in range(own, gradient.shape[1]):
        pull, weight = gradient[:, kind].copy(), curvature[:, kind, kind].copy()
        heard = weight > 1e-3 * weight.max()
        if weight.max() <= 0:
            continue
        count = heard.sum()
        excess = np.sum(pull[heard] ** 2 / weight[heard]) * count / max(count - used, count / 3) - count
        variance = max(excess, 0) / weight.sum()
        column = curvature[:, :, kind] * (variance / (1 + variance * weight))[:, None]
        gradient -= column * pull[:, None]
        curvature -= column[:, :, None] * curvature[:, None, kind]


def weigh(scene: Scene, found: Fitted, length: float | None) -> Evidence:
    """The evidence of a fitted event. `length` is the correlation length of velocity errors."""
    form, layout, evaluation = scene.form, scene.medium.layout, found.evaluation
    own, units = form.own, np.ones(form.size)
    units[form.slices["delay"]] = 1 / scene.traces.tiling.interval
    gradient = layout.by_station(np.pad(evaluation.pulls.T, ((0, 0), (own, 0)))) * units
    curvature = layout.by_station(evaluation.curvature[:-1]) * np.outer(units, units)
    _with_path_errors(gradient, curvature, own, (form.ndim + 1) / form.phases)

    # Where the traces say nothing of a position, it is anywhere in the box.
    held = np.full(own, 1e-6)
    box = np.ptp(scene.medium.bounds, axis=0) / scene.medium.wavelength
    held[form.slices["move"]] = 1e12 if found.fit.shot else 12 / np.maximum(box, 1e-3) ** 2
    covariance = np.linalg.inv(curvature.sum(axis=0)[:own, :own] + evaluation.curvature[-1, :own, :own] + np.diag(held))
    mixed = curvature[:, :own, own:].transpose(1, 2, 0).reshape(own, -1)
    pull = gradient.sum(axis=0)[:own] + evaluation.gradient[:own]
    stations, kinds = np.arange(len(gradient)), form.size - own
    direct = np.zeros((kinds, len(stations), kinds, len(stations)))
    direct[:, stations, :, stations] = curvature[:, own:, own:]
    following, step = -covariance @ mixed, -covariance @ pull
    kernel = scene.medium.delay_kernel(found.fit.position, length)[:, layout.members.argmax(axis=1)]
    return Evidence(
        direct.reshape(mixed.shape[1], -1) + mixed.T @ following,
        gradient[:, own:].T.ravel() + mixed.T @ step,
        step,
        following,
        covariance,
        kernel.reshape(-1, kernel.shape[-1]),
    )
