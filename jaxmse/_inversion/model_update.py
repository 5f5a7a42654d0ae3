"""Line 11 of Algorithm 1: the regularized, bounded update of squared slowness."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._physics.helmholtz import Helmholtz, Stencil, mesh_slowness
from .._physics.mesh import averaging_matrices, to_mesh
from .._regularizers.adapter import with_regularizer
from .._solvers.primal_dual import minimise_regularized
from .._types.errors import ConvergenceWarning
from .._types.model import VelocityModel
from .._types.pytree import Array, real_type
from .catalogue import Catalogue
from .wavefields import Multipliers, Wavefields

# The curvature added everywhere, as a share of its mean: it holds unlit parts of the model still.
DAMPING = 2.0
# A regularizer of weight one removes detail that is smaller than about this many shortest wavelengths.
DETAIL = 0.4
# The largest root-mean-square relative change of squared slowness in one step, where waves pass.
LARGEST_STEP = 0.06


class ModelStep(NamedTuple):
    """The updated model, and how many times longer the step was than the paper's."""

    model: VelocityModel
    relaxation: float


def model_terms(operator: Helmholtz, wavefield: Array, source: Array) -> tuple[Array, Array]:
    """One frequency's share of the diagonal of H_k, and of g_k, on the mesh.

    With `source` = Phi s - v / lambda, |A(m) u - source|^2 / 2 is m'Hm / 2 - g'm and a constant.
    """
    slope = operator.omega**2 * wavefield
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


def reduced_curvature(
    catalogue: Catalogue, fields: Wavefields, change: np.ndarray, penalty_ratio: float
) -> float:
    """The objective's curvature along a change of squared slowness, if wavefields and signatures follow it.

    H_k holds the wavefields still, and so overstates this many times.
    """
    green: Any = catalogue.survey.green
    total = 0.0
    for (mesh, members), stencils, wavefields, _ in fields.bands:
        on_mesh = to_mesh(change, averaging_matrices(catalogue.survey.model.grid, mesh))
        resampling = green.layout.resampling(mesh)
        for index, omega, wavefield in zip(members, stencils.omega, wavefields):
            data = fields.weights * green.radiate(index, to_mesh(omega**2 * on_mesh * wavefield, resampling))
            values, vectors = np.linalg.eigh(fields.grams[index])
            whiten = (vectors / np.sqrt(np.maximum(values / values[-1], 0) + penalty_ratio)).conj().T
            columns = whiten @ np.stack([fit.response[index] for fit in catalogue.fits], axis=1)
            data = whiten @ data
            total += np.sum(np.abs(data - columns @ np.linalg.lstsq(columns, data, rcond=1e-3)[0]) ** 2)
    return float(total)


def model_step(
    catalogue: Catalogue,
    fields: Wavefields,
    multipliers: Multipliers | None,
    start: VelocityModel,
    regularizer: Any,
    bounds: tuple[float, float],
    penalty_ratio: float,
    accelerate: bool,
) -> ModelStep:
    """Minimise R + lambda (m'Hm / 2 - g'm) within velocity bounds.

    The unknown is the relative change from the starting model, so that the regularizer defends that model
    and its weight has no units. With `accelerate`, H is scaled down to the curvature along the step.
    """
    model = catalogue.survey.model
    reference, current = start.velocity**-2.0, (start.velocity / model.velocity) ** 2 - 1
    hessian, gradient = quadratic(fields, multipliers, model)
    hessian, gradient = hessian * reference**2, gradient * reference
    unit = hessian.mean()
    curvature = hessian / unit + DAMPING
    descent = -gradient / unit / curvature

    def lit_size(change: np.ndarray) -> float:
        return float(np.sqrt(np.average(change**2, weights=hessian)))

    strength = DETAIL * catalogue.survey.setup.wavelength / model.spacing * lit_size(descent)
    limits = tuple(((start.velocity / bound) ** 2 - 1).astype(real_type()) for bound in bounds[::-1])

    def solve(origin: np.ndarray, relaxation: float) -> np.ndarray:
        target = (origin + relaxation * descent).astype(real_type())
        weights, pull = curvature.astype(real_type()), relaxation * strength
        found = with_regularizer(
            regularizer, lambda held: minimise_regularized(weights, target, held, pull, limits)
        )
        if not found.converged:
            warnings.warn(
                f"the model step did not converge (relative change {found.residual:.2g}); check the "
                "regularizer with check_prox, or lower its weight.",
                ConvergenceWarning,
                stacklevel=3,
            )
        return np.asarray(found.value, dtype=float)

    relaxation = 1.0
    if accelerate:
        direction = solve(0 * current, 1.0)
        along = reduced_curvature(catalogue, fields, direction * reference, penalty_ratio)
        if along > 0:
            relaxation = min(
                unit * np.sum(curvature * direction**2) / along, LARGEST_STEP / lit_size(direction)
            )
    velocity = np.clip(start.velocity / np.sqrt(1 + solve(current, relaxation)), *bounds)
    return ModelStep(start.with_velocity(velocity), float(relaxation))
