"""Moment tensors and faults. x is east, y north and z down, and angles are Aki and Richards', in degrees."""

from typing import Any

import numpy as np

from .pytree import Array

ROWS, COLUMNS = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]
# Strike, dip and rake are left empty from this error on, in degrees.
UNKNOWN_MECHANISM = 35.0
# The errors of so many events are drawn at once, in 30 kB each.
DRAWN_AT_ONCE = 1000


def as_matrices(tensors: Array) -> np.ndarray:
    """Symmetric matrices from rows of (xx, yy, zz, xy, xz, yz)."""
    return np.asarray(tensors, float)[..., [[0, 3, 4], [3, 1, 5], [4, 5, 2]]]


def double_couple(strike: Array, dip: Array, rake: Array) -> np.ndarray:
    """The terms (xx, yy, zz, xy, xz, yz) of slip on a fault, with a Frobenius norm of one.

    >>> (double_couple(0, 90, 0).round(3) + 0).tolist()
    [0.0, 0.0, 0.0, 0.707, 0.0, 0.0]
    """
    strike, dip, rake = np.radians(np.broadcast_arrays(strike, dip, rake))
    along = np.stack([np.sin(strike), np.cos(strike), 0 * strike], axis=-1)
    normal = np.stack([np.sin(dip) * np.cos(strike), -np.sin(dip) * np.sin(strike), -np.cos(dip)], axis=-1)
    slip = np.cos(rake)[..., None] * along + np.sin(rake)[..., None] * np.cross(along, normal)
    return (normal[..., ROWS] * slip[..., COLUMNS] + normal[..., COLUMNS] * slip[..., ROWS]) / 2**0.5


def fault_planes(tensors: Array) -> np.ndarray:
    """The two planes of the best double couple, the steeper first, as (..., plane, strike dip rake)."""
    axes = np.linalg.eigh(as_matrices(tensors))[1]
    normal = np.stack([axes[..., 2] + axes[..., 0], axes[..., 2] - axes[..., 0]], axis=-2) / 2**0.5
    normal = np.take_along_axis(normal, np.argsort(np.abs(normal[..., 2:]), axis=-2), axis=-2)
    upward = np.where(normal[..., 2:] > 0, -1, 1)
    normal, slip = normal * upward, normal[..., ::-1, :] * upward
    strike = np.arctan2(-normal[..., 1], normal[..., 0])
    along = np.stack([np.sin(strike), np.cos(strike), 0 * strike], axis=-1)
    rake = np.arctan2((slip * np.cross(along, normal)).sum(axis=-1), (slip * along).sum(axis=-1))
    return np.degrees(
        np.stack([strike % (2 * np.pi), np.arccos(np.minimum(-normal[..., 2], 1)), rake], axis=-1)
    )


def non_double_couple(tensors: Array) -> np.ndarray:
    """The isotropic and CLVD shares together, from 0 to 1 (Vavrycuk, 2015)."""
    low, middle, high = np.moveaxis(np.linalg.eigvalsh(as_matrices(tensors)), -1, 0)
    couple = (high - low - np.abs(high + low - 2 * middle)) / 2
    return 1 - couple / (np.abs(low + middle + high) / 3 + 2 / 3 * np.abs(high + low - 2 * middle) + couple)


def mechanism_sigmas(tensors: Array, covariances: Array) -> tuple[np.ndarray, np.ndarray]:
    """The root-mean-square errors of the double couple, as an angle, and of the share that is none."""
    if len(tensors) > DRAWN_AT_ONCE:
        blocks = [slice(first, first + DRAWN_AT_ONCE) for first in range(0, len(tensors), DRAWN_AT_ONCE)]
        angles, shares = np.hstack([mechanism_sigmas(tensors[rows], covariances[rows]) for rows in blocks])
        return angles, shares
    variances, axes = np.linalg.eigh(covariances)
    normal = np.random.default_rng(0).standard_normal((64, 6))
    drawn = tensors[:, None] + normal @ (axes * np.sqrt(np.maximum(variances, 0))[:, None]).mT
    best, others = (
        as_matrices(double_couple(*np.moveaxis(fault_planes(part)[..., 0, :], -1, 0)))
        for part in (tensors[:, None], drawn)
    )
    angles = np.degrees(np.arccos(np.clip((best * others).sum(axis=(-2, -1)), -1, 1)))
    shares = non_double_couple(drawn) - non_double_couple(tensors)[:, None]
    return np.sqrt(np.mean(angles**2, axis=1)), np.sqrt(np.mean(shares**2, axis=1))


def moment_magnitude(moment: Any) -> Any:
    """Mw for a scalar moment in N m."""
    return (np.log10(moment, dtype=float) - 9.1) / 1.5
