"""Line 11 of Algorithm 1, accelerated: the velocity step with wavefields and events following the model.

H_k holds the wavefields and the events still, and so crawls along the valley in which depth trades against
velocity. Here the curvature is that of J with both eliminated. The bounds and the regularizer are split off
by ADMM into the paper's primal-dual step, whose metric is H_k.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, linalg

from .._catalogue.catalogue import Catalogue
from .._catalogue.lags import measure_lags
from .._physics.acoustic.kernels import Coarse, delay_kernels
from .._physics.acoustic.mesh import to_mesh
from .._types.model import VelocityModel
from .calibrating import examined, followed, strongest, with_posterior
from .model_update import DAMPING, quadratic, regularized
from .problem import Problem
from .wavefields import Wavefields

MOST_STEPS, MOST_EVENTS, SPLITTINGS, RUNS = 3, 60, 12, 8
# Spreads of the prior, in units of the stated velocity uncertainty, among which left-out events choose.
SPREADS = np.geomspace(0.125, 8, 7)
# A change is made only if it takes this share off the misfit of events that were left out of it.
WORTHWHILE = 0.1
# A regularizer of weight one counts a jump of one spread, one correlation length long, as this much of J.
EDGE_COST = 3.0
# An arrival's gain counts this much beside its phase, since sources and sensors have gains of their own.
GAIN_WEIGHT = 1.0


class Linearised(NamedTuple):
    """J about the model, as |rows x - targets|^2 / 2 in the logarithm x of slowness over the start's.

    `owners` give each row's event, and `hessian` is H_k. Each event's move and shift are the last column of its
    `following`, less the others times the change of x.
    """

    rows: np.ndarray
    targets: np.ndarray
    owners: np.ndarray
    following: np.ndarray
    hessian: np.ndarray


def _linearise(problem: Problem, catalogue: Catalogue, fits: list[Any], coarse: Coarse, change: np.ndarray) -> Linearised:
    scene, fitted = catalogue.scene, examined(catalogue, fits)
    power = np.abs([scene.coherent_source(fit)[0] * scene.heard * scene.medium.strength for fit in fits]) ** 2
    kernels, hessian = delay_kernels(scene.medium, np.array([fit.position for fit in fits]), power, coarse, problem.progress)
    rows, targets, following = [], [], []
    for found, kernel in zip(fitted, kernels):
        misfit, weight, omega = measure_lags(scene, found)
        # The event's own move and time, and its size, are eliminated.
        delays = scene.traces.tiling.interval * np.vstack([found.waves.slowness[:, 0] * (not found.fit.shot), 1 + 0 * omega])
        own = linalg.block_diag(-(omega * delays).T, np.ones((len(omega), 1)))
        root = np.sqrt(np.append(weight, GAIN_WEIGHT * weight))[:, None]
        both = root * np.column_stack([np.vstack([kernel.imag, kernel.real]), np.append(misfit.imag, misfit.real)])
        fitting = np.linalg.pinv(root * own, 1e-4) @ both
        both -= root * own @ fitting
        rows.append(both[:, :-1].astype(np.float32))
        targets.append(both[:, -1] + rows[-1] @ change)
        following.append(fitting[:-1])
    # Events are left out one at a time. Of a single event, runs of neighbouring receivers are.
    runs = np.tile(np.argsort(np.argsort(scene.medium.receivers[:, 0])) * RUNS // len(scene.medium.receivers), 2)
    owners = np.repeat(np.arange(len(fits)), len(runs)) if len(fits) > 1 else np.unique(runs, return_inverse=True)[1]
    return Linearised(np.concatenate(rows), np.concatenate(targets), owners, np.array(following), hessian)


def _prior_scales(coarse: Coarse, length: float) -> np.ndarray:
    """The spread of each cosine mode of a field of unit variance, whose detail falls off as the earth's does."""
    squares = sum(np.meshgrid(*[(np.pi * np.arange(len(axis)) / axis[-1] * length) ** 2 for axis in coarse.axes], indexing="ij"))
    power = (1 + np.ravel(squares)) ** (-(len(coarse.axes) + 1) / 2)
    return np.sqrt(power / power.mean())


def _modes(coarse: Coarse, fields: np.ndarray, transform: Any = fft.dctn) -> np.ndarray:
    """Rows of nodes as rows of cosine modes, or back."""
    return transform(fields.reshape(-1, *coarse.shape), axes=range(1, len(coarse.axes) + 1), norm="ortho").reshape(fields.shape)


def _left_out(design: np.ndarray, problem: Linearised, spreads: np.ndarray) -> np.ndarray:
    """For each spread of the prior, each event's misfit in the model that the others give."""
    values, vectors = linalg.eigh(design.T @ design if len(design) > design.shape[1] else design @ design.T, driver="evd")
    kept = values > 0.02 / spreads[-1] ** 2
    values, vectors = values[kept], vectors[:, kept]
    basis = design @ (vectors / np.sqrt(values)) if len(design) > design.shape[1] else vectors
    misfits = np.zeros((len(spreads), problem.owners.max() + 1))
    for number, spread in enumerate(spreads):
        shrunk = basis * np.sqrt(values / (values + spread**-2.0)).astype(basis.dtype)
        left = problem.targets - shrunk @ (problem.targets.astype(basis.dtype) @ shrunk)
        for event in range(misfits.shape[1]):
            mine = problem.owners == event
            misfits[number, event] = np.sum(np.linalg.solve(np.eye(mine.sum()) - shrunk[mine] @ shrunk[mine].T, left[mine]) ** 2)
    return misfits


def _solve(problem: Problem, coarse: Coarse, linear: Linearised, metric: np.ndarray, anchored: bool) -> np.ndarray | None:
    """The change from the start that minimises J, or None if left-out events do not bear one out."""
    settings, start = problem.settings, problem.survey.model
    length = settings.correlation_length or problem.survey.correlation_length
    scales, spreads = _prior_scales(coarse, length), SPREADS * (settings.velocity_uncertainty or 1e-6)
    design = _modes(coarse, linear.rows) * scales.astype(np.float32)
    # Each event counts by its own misfit, so that one poor fit cannot decide.
    shares = np.log((_left_out(design, linear, spreads) + 1e-9) / (np.bincount(linear.owners, linear.targets**2) + 1e-9)).mean(axis=1)
    if shares.min() > np.log1p(-WORTHWHILE) and not anchored:
        return None
    # Of spreads that predict nearly as well as the best, the smallest is taken.
    spread = spreads[np.argmax(shares <= shares.min() + 0.03 * abs(shares.min()))]
    # The regularizer takes over part of the prior's work.
    scales, design = 2 * spread * scales, np.float32(2 * spread) * design
    stiffness = 2 / spread**2 * (coarse.spacing / length) ** (start.ndim - 1)
    system = (design.T @ design).astype(float)
    basis = _modes(coarse, np.eye(len(scales), dtype=np.float32), fft.idctn) * scales[:, None].astype(np.float32)
    system += np.eye(len(scales)) + stiffness * _modes(coarse, basis * metric.astype(np.float32)) * scales
    factor, pull = linalg.cho_factor(system, overwrite_a=True, check_finite=False), linear.targets @ design
    axes = [start.spacing * np.arange(size) for size in start.velocity.shape]
    speeds = to_mesh(start.velocity, Coarse(tuple(axes)).tents(list(coarse.axes)))
    limits = tuple(np.log(speeds / bound) for bound in problem.bounds[::-1])
    strength = EDGE_COST / spread * (coarse.spacing / length) ** (start.ndim - 1) / stiffness
    split, dual = np.zeros((2, len(scales)))
    for count in range(SPLITTINGS):
        modes = linalg.cho_solve(factor, pull + stiffness * scales * _modes(coarse, metric * (split - dual)), check_finite=False)
        free = _modes(coarse, scales * modes, fft.idctn)
        free += 0.7 * (free - split) * (count > 0)
        split = regularized(metric.reshape(coarse.shape), (free + dual).reshape(coarse.shape), settings.model_regularizer, strength, limits).ravel()
        dual += free - split
    return split


def _model(problem: Problem, coarse: Coarse, change: np.ndarray) -> VelocityModel:
    start = problem.survey.model
    tents = coarse.tents([start.spacing * np.arange(size) for size in start.velocity.shape])
    return start.with_velocity(np.clip(start.velocity * np.exp(-to_mesh(change.reshape(coarse.shape), tents)), *problem.bounds))


def joint_steps(problem: Problem, catalogue: Catalogue, fields: Wavefields | None) -> Catalogue:
    """A few Gauss-Newton steps in the velocity and the events together. Each must lower J."""
    start, medium = problem.survey.model, catalogue.scene.medium
    coarse = Coarse.over(start.grid, medium.wavelength)
    axes = [start.spacing * np.arange(size) for size in start.velocity.shape]
    change = to_mesh(np.log(start.velocity / medium.model.velocity), tuple(np.linalg.pinv(tent) for tent in coarse.tents(axes))).ravel()
    joint = None
    if fields is not None:
        joint = to_mesh(quadratic(fields, None, medium.model)[0] * start.velocity**-4.0, tuple(tent.T for tent in coarse.tents(axes))).ravel()
    for _ in range(MOST_STEPS):
        fits, scene = strongest(catalogue, MOST_EVENTS), catalogue.scene
        linear = _linearise(problem, catalogue, fits, coarse, change)
        lit = linear.hessian if joint is None else joint
        metric = (np.minimum(lit / lit.mean(), 2 * DAMPING) + DAMPING) / (1 + DAMPING)
        aim = _solve(problem, coarse, linear, metric, any(fit.shot for fit in fits))
        if aim is None:
            break
        survey: Any = scene.medium
        moved = replace(scene, medium=survey.with_model(_model(problem, coarse, aim), problem.progress))
        trial = followed(catalogue, moved, fits, linear.following @ np.append(change - aim, 1), 15)
        gain = catalogue.cost() - trial.cost()
        if gain > 0:
            catalogue, change = trial, aim
        if gain < problem.settings.tolerance * sum(fit.gain for fit in catalogue.fits):
            break
    return catalogue if catalogue.scene.medium is medium else with_posterior(catalogue, problem.settings, problem.solves_stations)
