"""Line 11 of Algorithm 1, accelerated: the velocity step with wavefields and events following the model.

H_k holds the wavefields and the events still, and so crawls along the valley in which depth trades against
velocity. Here the curvature is that of the misfit with both eliminated. The bounds and the regularizer are
split off by ADMM into the paper's primal-dual step, whose metric is H_k.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from .._catalogue.catalogue import Catalogue
from .._physics.acoustic.mesh import to_mesh
from .._physics.acoustic.scattering import Coarse, Scattering
from .._solvers.subspace import Subspace
from .._types.model import VelocityModel
from .calibrating import GROWTH, relocated, strongest, with_posterior
from .model_update import DAMPING, quadratic, regularized
from .problem import Problem
from .reduced import Observed, Reduced, observe
from .wavefields import Wavefields

# The shares of the band that are used in turn, from its low end.
STAGES = (0.2, 0.35, 0.5, 0.7)
MOST_STEPS, MOST_EVENTS = 4, 60
# The products with the Hessian in each round of the splitting. The first three are always run.
PRODUCTS = (14, 8, 6, 2, 2, 2)
# While the two halves of the splitting are further apart than this share, its penalty is doubled.
APART = 0.3
# A step must lower the misfit of the data that were left out of it by this many standard errors, and another
# is tried if it takes this share off.
SIGNIFICANT, PROMISING = 1.5, 0.02
# A regularizer of weight one counts a jump of one spread, one correlation length long, as this much misfit.
EDGE_COST = 3.0
# The prior's spread is at least this many times the stated uncertainty, which is of a mean along paths and so
# less than a point's. A few events cannot tell their places from the velocity, so each earns half a unit.
LOOSER = 6.0


class Splitting(NamedTuple):
    """The logarithm of slowness over the start's, on the coarse nodes, and ADMM's scaled multiplier and
    penalty.
    """

    change: np.ndarray
    dual: np.ndarray
    penalty: float = 1.0


def _prior_scales(coarse: Coarse, length: float) -> np.ndarray:
    """The spread of each cosine mode of a field of unit variance, whose detail falls off as the earth's
    does.
    """
    squares = sum(
        np.meshgrid(
            *[(np.pi * np.arange(len(axis)) / axis[-1] * length) ** 2 for axis in coarse.axes], indexing="ij"
        )
    )
    power = (1 + np.asarray(squares)) ** (-(len(coarse.axes) + 1) / 2)
    return np.sqrt(power / power.mean())


def _model(problem: Problem, coarse: Coarse, change: np.ndarray) -> VelocityModel:
    start = problem.survey.model
    return start.with_velocity(
        np.clip(
            start.velocity * np.exp(-to_mesh(change, coarse.tents(Coarse.over(start.grid)))), *problem.bounds
        )
    )


def _gauss_newton(
    problem: Problem, coarse: Coarse, reduced: Reduced, now: Splitting, lit: np.ndarray
) -> Splitting:
    """Minimise the linearised misfit, a Gaussian prior about the start, and the regularizer, within
    bounds.
    """
    settings, start, setup = problem.settings, problem.survey.model, reduced.scattering.green.setup
    length = settings.correlation_length or float(np.mean(start.velocity_range)) / setup.band[1] / 2
    spread = max(
        min(LOOSER, 1 + len(reduced.positions) / 2) * settings.velocity_uncertainty,
        GROWTH * np.sqrt(np.average(now.change**2, weights=np.sqrt(lit))),
        1e-6,
    )
    scales, share = spread * _prior_scales(coarse, length), (coarse.spacing / length) ** (start.ndim - 1)
    metric, stiffness = (
        (np.minimum(lit / lit.mean(), 2 * DAMPING) + DAMPING) / (1 + DAMPING),
        share / spread**2,
    )
    speeds = to_mesh(start.velocity, Coarse.over(start.grid).tents(coarse))
    limits = tuple(np.log(speeds / bound) for bound in problem.bounds[::-1])

    def field(modes: np.ndarray) -> np.ndarray:
        return fft.idctn(scales * modes.reshape(coarse.shape), norm="ortho")

    def modes_of(values: np.ndarray) -> np.ndarray:
        return (scales * fft.dctn(values, norm="ortho")).ravel()

    system = Subspace(
        lambda modes: modes + modes_of(reduced.curvature(field(modes))),
        lambda modes: modes_of(stiffness * metric * field(modes)),
        scales.size,
    )
    (change, dual, penalty), modes = now, (fft.dctn(now.change, norm="ortho") / scales).ravel()
    pull = modes_of(reduced.descent()) - modes
    for count, products in enumerate(PRODUCTS, 1):
        tie = modes_of(penalty * stiffness * metric * (change - dual - now.change))
        free = now.change + field(system.solve(pull + tie, penalty, products))
        change = regularized(
            metric,
            free + dual,
            settings.model_regularizer,
            EDGE_COST * share / spread / stiffness / penalty,
            limits,
        )
        dual = dual + free - change
        if np.linalg.norm(free - change) > APART * np.linalg.norm(change) and penalty < 100:
            penalty, dual = 2 * penalty, dual / 2
        elif count >= 3:
            break
    return Splitting(change, dual, penalty)


def _stage(
    problem: Problem,
    coarse: Coarse,
    observed: Observed,
    count: int,
    now: Splitting,
    positions: np.ndarray,
    lit: Any,
) -> tuple[Splitting, np.ndarray]:
    """Steps at the lowest `count` frequencies, while they help the data that are left out."""

    def scattering(change: np.ndarray, places: np.ndarray) -> Scattering:
        setup = replace(
            problem.survey.setup,
            frequencies=problem.survey.frequencies[:count],
            model=_model(problem, coarse, change),
        )
        return Scattering(setup, places, coarse, problem.progress)

    reduced = Reduced(scattering(now.change, positions), observed, positions)
    for _ in range(MOST_STEPS):
        aim = _gauss_newton(
            problem, coarse, reduced, now, reduced.scattering.hessian(reduced.power) if lit is None else lit
        )
        places, before, weights = reduced.following(aim.change - now.change), reduced.misfits, reduced.weights
        del reduced
        fields = scattering(aim.change, places)
        gains = 1 - np.divide(Reduced(fields, observed, places, weights).misfits, before)
        if not (gains[0] > 0 and gains[1] > SIGNIFICANT / np.sqrt(count * np.sum(~observed.fitted))):
            break
        reduced = Reduced(fields, observed, places)
        now, positions = aim, reduced.positions
        if gains[1] < PROMISING:
            break
    return now, positions


def joint_steps(problem: Problem, catalogue: Catalogue, fields: Wavefields | None) -> Catalogue:
    """Gauss-Newton steps in the velocity and the events together, from low frequencies to high.

    The catalogue comes back as it was unless J is lower in the new model.
    """
    start, scene, fits = problem.survey.model, catalogue.scene, strongest(catalogue, MOST_EVENTS)
    survey: Any = scene.medium
    coarse, fine = Coarse.over(start.grid, survey.wavelength / 2), Coarse.over(start.grid)
    change = to_mesh(
        np.log(start.velocity / survey.model.velocity), tuple(map(np.linalg.pinv, coarse.tents(fine)))
    )
    lit = fields and to_mesh(
        quadratic(fields, None, survey.model)[0] * start.velocity**-4.0, fine.tents(coarse)
    )
    first = now = Splitting(change, 0 * change)
    observed, places = observe(catalogue, fits), np.array([fit.position for fit in fits])
    positions = places
    # A model that has been updated has its low frequencies right.
    for share in STAGES[-1:] if change.any() else STAGES:
        now, positions = _stage(
            problem, coarse, observed, max(round(share * len(survey.frequencies)), 3), now, positions, lit
        )
    if now is first:
        return catalogue
    moved = replace(scene, medium=survey.with_model(_model(problem, coarse, now.change), problem.progress))
    trial = relocated(catalogue, moved, fits, positions)
    if trial.cost() >= catalogue.cost():
        return catalogue
    return with_posterior(trial, problem.survey, problem.settings, scene.calibration.places is not None)
