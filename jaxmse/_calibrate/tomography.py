"""Line 11 of Algorithm 1, accelerated: the velocity step with wavefields and events following the model.

H_k holds the wavefields and the events still, and so crawls along the valley in which depth trades against
velocity. Here the curvature is that of the misfit with both eliminated. The bounds and the regularizer are
split off by ADMM into the paper's primal-dual step, whose metric is H_k.
"""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import fft

from .._admm.model import primal_dual
from .._likelihood.catalogue import Catalogue
from .._likelihood.evidence import unseen_delays, weigh
from .._likelihood.forward import ForwardModel
from .._likelihood.unknowns import BEFORE, Fit
from .._locate.matching import matched
from .._locate.moves import falls, prune, settle
from .._physics.acoustic.mesh import to_mesh
from .._physics.acoustic.scattering import Coarse, Scattering
from .._physics.protocol import Medium
from .._regularizers.smooth import Smooth
from .._solvers.subspace import Subspace
from .._types.errors import ConvergenceWarning
from .._types.model import VelocityModel
from .._types.pytree import Array, real_type
from .errors import with_typical_errors
from .loop import Wanted
from .reduced import Observed, Reduced, observe
from .shared import UNRESOLVED, shared_step
from .waveforms import strongest

# The shares of the band that are used in turn, from its low end.
STAGES = (0.2, 0.35, 0.5, 0.7)
MOST_STEPS, MOST_EVENTS = 4, 60
# The products with the Hessian in each round of the splitting. The first three are always run.
PRODUCTS = (14, 8, 6, 2, 2, 2)
# While the two halves of the splitting are further apart than this share, its penalty is doubled.
APART = 0.3
# A first step must lower the misfit of the data that were left out of it by this many standard errors.
# Another is tried after one that takes this share off the misfit.
SIGNIFICANT, PROMISING = 1.5, 0.02
# A regularizer of weight one counts a jump of one spread, one correlation length long, as this much misfit.
EDGE_COST = 3.0
# The prior's spread is at least this many times the stated uncertainty, which is of a mean along paths and so
# less than a point's. A few events cannot tell their places from the velocity, so each earns half a unit.
LOOSER = 6.0
# An update recovers only part of a model's error. The whole is taken to be this many times the change.
GROWTH = 1.5
# What is added to H_k, as a share of its mean, in the metric of the splitting.
DAMPING = 2.0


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


def _model(wanted: Wanted, coarse: Coarse, change: np.ndarray) -> VelocityModel:
    start = wanted.start.model
    return start.with_velocity(
        np.clip(
            start.velocity * np.exp(-to_mesh(change, coarse.tents(Coarse.over(start.grid)))), *wanted.bounds
        )
    )


def _suits_any_grid(regularizer: Any) -> bool:
    """Whether a regularizer is one of ours with plain weights. Any other may know the model's own nodes."""
    ours = type(regularizer).__module__.startswith("jaxmse.") and not isinstance(regularizer, Smooth)
    return ours and not any(map(np.ndim, jax.tree.leaves(regularizer)))


def _regularized(metric: Array, target: Array, regularizer: Any, strength: float, limits: Any) -> np.ndarray:
    metric, target, low, high = (part.astype(real_type()) for part in (metric, target, *limits))
    found = primal_dual(metric, target, regularizer, strength=float(strength), bounds=(low, high))
    if not found.converged:
        warnings.warn(
            f"the model step did not converge (relative change {found.residual:.2g}); check the "
            "regularizer with check_prox, or lower its weight.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return np.asarray(found.value, dtype=float)


def _gauss_newton(wanted: Wanted, coarse: Coarse, reduced: Reduced, now: Splitting, lit: Array) -> Splitting:
    """Minimise the linearised misfit, a Gaussian prior about the start, and the regularizer, within
    bounds.
    """
    start, setup = wanted.start.model, reduced.scattering.green.setup
    length = wanted.length or float(np.mean(start.velocity_range)) / setup.band[1] / 2
    spread = max(
        min(LOOSER, 1 + len(reduced.positions) / 2) * wanted.spread,
        GROWTH * np.sqrt(np.average(now.change**2, weights=np.sqrt(lit))),
        1e-6,
    )
    scales, share = spread * _prior_scales(coarse, length), (coarse.spacing / length) ** (start.ndim - 1)
    metric, stiffness = (
        (np.minimum(lit / lit.mean(), 2 * DAMPING) + DAMPING) / (1 + DAMPING),
        share / spread**2,
    )
    speeds = to_mesh(start.velocity, Coarse.over(start.grid).tents(coarse))
    limits = tuple(np.log(speeds / bound) for bound in wanted.bounds[::-1])

    def field(modes: np.ndarray) -> np.ndarray:
        return fft.idctn(scales * modes.reshape(coarse.shape), norm="ortho")

    def modes_of(values: Array) -> np.ndarray:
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
        change = _regularized(
            metric,
            free + dual,
            wanted.regularizer,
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
    wanted: Wanted,
    coarse: Coarse,
    observed: Observed,
    count: int,
    now: Splitting,
    positions: np.ndarray,
    lit: Any,
) -> tuple[Splitting, np.ndarray]:
    """Steps at the lowest `count` frequencies. While any data are left out, a step must help those too."""

    def scattering(change: np.ndarray, places: np.ndarray) -> Scattering:
        setup = replace(
            wanted.start.setup,
            frequencies=wanted.start.frequencies[:count],
            model=_model(wanted, coarse, change),
        )
        return Scattering(setup, places, coarse, wanted.progress)

    reduced = Reduced(scattering(now.change, positions), observed, positions)
    for _ in range(MOST_STEPS):
        aim = _gauss_newton(
            wanted, coarse, reduced, now, reduced.scattering.hessian(reduced.power) if lit is None else lit
        )
        places, before, weights = reduced.following(aim.change - now.change), reduced.misfits, reduced.weights
        del reduced
        fields = scattering(aim.change, places)
        after = Reduced(fields, observed, places, weights).misfits
        gain, checked = 1 - after[0] / before[0], count * np.sum(~observed.fitted)
        if not gain > 0 or (checked and not 1 - after[1] / before[1] > SIGNIFICANT / np.sqrt(checked)):
            break
        observed = observed.whole()
        reduced = Reduced(fields, observed, places)
        now, positions = aim, reduced.positions
        if gain < PROMISING:
            break
    return now, positions


def _relocated(
    catalogue: Catalogue, forward: ForwardModel, fits: list[Fit], positions: np.ndarray
) -> Catalogue:
    """The sources fitted afresh where traveltimes are others. Some `fits` start from new positions."""
    starts = {id(fit): position for fit, position in zip(fits, positions)}
    moved = catalogue.under(forward)
    for fit in sorted(catalogue.fits, key=lambda fit: -fit.gain):
        moved.remove(fit)
        start = matched(moved, starts.get(id(fit), fit.position), fit.time, BEFORE)
        moved.add(moved.fitted(start._replace(shot=fit.shot, probability=fit.probability)))
    settle(moved, moved.fits, sweeps=2)
    prune(moved, moved.fits)
    return moved


def _with_posterior(catalogue: Catalogue, start: Medium, spread: float, length: float | None) -> Catalogue:
    """The catalogue with the covariance of the shared unknowns.

    The prior's `spread` grows with the delays that the update has made to the arrivals, since they show how
    wrong the `start` was.
    """
    forward, fits = with_typical_errors(catalogue), strongest(catalogue)
    evidence = [weigh(forward, catalogue.examined(fit), length, unseen_delays(forward, fit)) for fit in fits]
    places = np.array([fit.position for fit in fits])
    delayed = np.mean((forward.medium.traveltimes(places) - start.traveltimes(places)) ** 2)
    expected = np.mean([np.sum(one.kernel**2, axis=1) for one in evidence])
    spread = max(spread, GROWTH * float(np.sqrt(delayed / expected)))
    stations = forward.calibration.places is not None
    solved = shared_step(forward, evidence, spread, stations, False, UNRESOLVED).calibration
    calibration = replace(
        forward.calibration, root=solved.root, unresolved=solved.unresolved, prior=np.array(spread)
    )
    return catalogue.under(replace(forward, calibration=calibration))


def joint_steps(catalogue: Catalogue, wanted: Wanted, hessian: np.ndarray | None) -> Catalogue:
    """Gauss-Newton steps in the velocity and the events together, from low frequencies to high.

    `hessian` is H_k on the model's grid. Without it, each event's own wavefield gives one. The catalogue
    comes back as it was unless the score is lower in the new model.
    """
    start, forward, fits = wanted.start.model, catalogue.forward, strongest(catalogue, MOST_EVENTS)
    survey: Any = forward.medium
    coarse = fine = Coarse.over(start.grid)
    change = np.log(start.velocity / survey.model.velocity)
    if _suits_any_grid(wanted.regularizer):
        coarse = Coarse.over(start.grid, survey.wavelength / 2)
        change = to_mesh(change, tuple(map(np.linalg.pinv, coarse.tents(fine))))
    lit = None if hessian is None else to_mesh(hessian, fine.tents(coarse))
    first = now = Splitting(change, 0 * change)
    observed, places = observe(catalogue, fits), np.array([fit.position for fit in fits])
    positions = places
    # A model that has been updated has its low frequencies right.
    for share in STAGES[-1:] if change.any() else STAGES:
        now, positions = _stage(
            wanted, coarse, observed, max(round(share * len(survey.frequencies)), 3), now, positions, lit
        )
        # Once a step has passed its check, all data count: a left-out path may be a region's only one.
        observed = observed if now is first else observed.whole()
    if now is first:
        return catalogue
    moved = replace(forward, medium=survey.with_model(_model(wanted, coarse, now.change), wanted.progress))
    trial = _relocated(catalogue, moved, fits, positions)
    if not falls(catalogue.score, trial.score):
        return catalogue
    return _with_posterior(trial, wanted.start, wanted.spread, wanted.length)
