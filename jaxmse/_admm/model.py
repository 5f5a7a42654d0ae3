"""Line 11 of Algorithm 1: the regularized, bounded update of squared slowness."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._physics.acoustic.helmholtz import Helmholtz, Stencil, mesh_slowness
from .._physics.acoustic.mesh import averaging_matrices, to_mesh
from .._regularizers.adapter import with_regularizer
from .._solvers.primal_dual import minimise_regularized
from .._types.errors import ConvergenceWarning
from .._types.model import VelocityModel
from .._types.pytree import Array, real_type
from .wavefields import Multipliers, Wavefields

# The curvature added everywhere, as a share of its mean: it holds unlit parts of the model still.
DAMPING = 2.0
# A regularizer of weight one removes detail that is smaller than about this many shortest wavelengths.
DETAIL = 0.4


def model_terms(operator: Helmholtz, wavefield: Array, source: Array) -> tuple[Array, Array]:
    """One frequency's share of the diagonal of H_k, and of g_k, on the mesh.

    With `source` = Phi s - v / lambda, |A(m) u - source|^2 / 2 is m'Hm / 2 - g'm and a constant.
    """
    slope = operator.slope * wavefield
    laplacian = operator(wavefield) - slope * operator.squared_slowness
    return jnp.abs(slope) ** 2, (jnp.conj(slope) * (source - laplacian)).real


@jax.jit
def _band_terms(
    stencils: Stencil, squared_slowness: Array, wavefields: Array, sources: Array, penalties: Array
) -> Any:
    hessian, linear = jax.vmap(
        lambda stencil, *fields: model_terms(Helmholtz(stencil, squared_slowness), *fields)
    )(stencils, wavefields, sources)
    return jnp.tensordot(penalties, hessian, 1), jnp.tensordot(
        penalties, hessian * squared_slowness - linear, 1
    )


def quadratic(
    fields: Wavefields, multipliers: Multipliers | None, model: VelocityModel
) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal of H_k and the gradient H_k m - g_k, on the model's grid.

    Each frequency's lambda is the largest eigenvalue of its G G^H, so that it counts as its data do.
    """
    hessian, gradient = np.zeros((2, *model.velocity.shape))
    largest = np.linalg.eigvalsh(fields.grams)[:, -1]
    for number, ((mesh, members), stencils, wavefields, sources) in enumerate(fields.bands):
        if multipliers is not None:
            sources = sources - multipliers.wave[number]
        penalties = (largest[members] * mesh.spacing**mesh.ndim).astype(real_type())
        terms = _band_terms(stencils, mesh_slowness(model, mesh), wavefields, sources, penalties)
        back = tuple(matrix.T for matrix in averaging_matrices(model.grid, mesh))
        hessian += to_mesh(np.asarray(terms[0]) * mesh.interior(), back)
        gradient += to_mesh(np.asarray(terms[1]) * mesh.interior(), back)
    return hessian, gradient


def _descent(
    fields: Wavefields, multipliers: Multipliers | None, model: VelocityModel, start: VelocityModel
) -> tuple[np.ndarray, np.ndarray]:
    """H_k with a mean of one, and the damped step that it gives, both for the relative change from
    `start`.
    """
    hessian, gradient = quadratic(fields, multipliers, model)
    hessian, gradient = hessian * start.velocity**-4.0, gradient * start.velocity**-2.0
    return hessian / hessian.mean(), -gradient / (hessian + DAMPING * hessian.mean())


def _lit_size(change: np.ndarray, hessian: np.ndarray) -> float:
    return float(np.sqrt(np.average(change**2, weights=hessian)))


def relaxation_of(
    fields: Wavefields, multipliers: Multipliers | None, before: VelocityModel, after: VelocityModel
) -> float:
    """How many times longer a step was than the paper's."""
    hessian, descent = _descent(fields, multipliers, before, before)
    return _lit_size((before.velocity / after.velocity) ** 2 - 1, hessian) / (
        _lit_size(descent, hessian) or 1
    )


def regularized(
    curvature: np.ndarray,
    target: np.ndarray,
    regularizer: Any,
    strength: float,
    limits: tuple[np.ndarray, ...],
) -> np.ndarray:
    """The primal-dual step: the minimiser of a diagonal quadratic and the regularizer, within limits."""
    curvature, target, low, high = (part.astype(real_type()) for part in (curvature, target, *limits))
    found = with_regularizer(
        regularizer, lambda held: minimise_regularized(curvature, target, held, float(strength), (low, high))
    )
    if not found.converged:
        warnings.warn(
            f"the model step did not converge (relative change {found.residual:.2g}); check the "
            "regularizer with check_prox, or lower its weight.",
            ConvergenceWarning,
            stacklevel=3,
        )
    return np.asarray(found.value, dtype=float)


def printed_step(
    survey: Any,
    fields: Wavefields,
    multipliers: Multipliers | None,
    start: VelocityModel,
    regularizer: Any,
    bounds: tuple[float, float],
) -> VelocityModel:
    """Minimise R + lambda (m'Hm / 2 - g'm) within velocity bounds, with the wavefields held still.

    The unknown is the relative change from the starting model, so that the regularizer defends that model
    and its weight has no units.
    """
    hessian, descent = _descent(fields, multipliers, survey.model, start)
    strength = DETAIL * survey.wavelength / start.spacing * _lit_size(descent, hessian)
    limits = tuple((start.velocity / bound) ** 2 - 1 for bound in bounds[::-1])
    target = (start.velocity / survey.model.velocity) ** 2 - 1 + descent
    change = regularized(hessian + DAMPING, target, regularizer, strength, limits)
    return start.with_velocity(np.clip(start.velocity / np.sqrt(1 + change), *bounds))
