"""Sources and receivers between nodes: Kaiser-windowed sinc (Hicks, 2002), and its derivatives."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._solvers.kernels import added
from ..._types.events import TERMS
from ..._types.pytree import Array, is_traced, pytree, real_type, static
from .mesh import Mesh

# With these, interpolation errs by about 0.2% down to 3.3 points a wavelength.
SINC_NODES = 5
KAISER = 6.0
# Eighth-order central differences. Differentiating the kernel instead would amplify its ripple, which
# swamps the true derivative of a long wave.
DIFFERENCES = (
    np.array([1.0]),
    np.array([3, -32, 168, -672, 0, 672, -168, 32, -3]) / 840,
    np.array([-9, 128, -1008, 8064, -14350, 8064, -1008, 128, -9]) / 5040,
)
_BESSEL = np.array([(KAISER**2 / 4) ** k / math.factorial(k) ** 2 for k in range(10, 0, -1)])


def sinc_kernel(offset: Array, xp: Any) -> Array:
    """The weight of a node that is `offset` nodes away."""
    # I0 as a series without its constant, so that the window ends at zero and compiles quickly.
    inside = xp.maximum(1 - (offset / SINC_NODES) ** 2, 0)
    window = 0.0
    for coefficient in (_BESSEL / _BESSEL.sum()).tolist():
        window = (window + coefficient) * inside
    # The series keeps derivatives exact on a node, where sin(x) / x cancels.
    angle = np.pi * offset
    near = xp.abs(angle) < 0.1
    safe = xp.where(near, 1.0, angle)
    series = 1 - angle**2 / 6 * (1 - angle**2 / 20 * (1 - angle**2 / 42 * (1 - angle**2 / 72)))
    return window * xp.where(near, series, xp.sin(safe) / safe)


def axis_weights(nodes: np.ndarray, coordinates: Array, *, order: int = 0, mirror: int = 0) -> Array:
    """Weights (..., node) that give a field, or its derivative, at coordinates on one axis.

    `mirror` is the field's parity about zero: -1 under a free surface, where the part of the kernel above
    it folds back with the opposite sign. Traced coordinates are handled by JAX and others by NumPy.
    """
    xp = jnp if is_traced(coordinates) else np
    spacing = float(nodes[1] - nodes[0])
    stencil = DIFFERENCES[order] / spacing**order
    shifts = np.arange(len(stencil)) - len(stencil) // 2
    shifted = xp.asarray(coordinates)[..., None, None] / spacing + shifts
    index = nodes[:, None] / spacing
    weights = sinc_kernel(shifted - index, xp)
    if mirror:
        weights = weights + mirror * sinc_kernel(shifted + index, xp)
    return (weights * stencil).sum(axis=-1)


def term_orders(ndim: int, tensor: bool) -> list[tuple[tuple[int, ...], float]]:
    """For each source term, the order of its derivative along each array axis, and its factor.

    Mixed terms stand twice in the tensor. Their factor is sqrt(2), and so is that of their coefficient,
    which makes the coefficients' length the Frobenius norm.
    """
    if not tensor:
        return [((0,) * ndim, 1.0)]
    axes = "zx" if ndim == 2 else "zyx"
    return [(tuple(map(term.count, axes)), 1.0 if term[0] == term[1] else 2**0.5) for term in TERMS[ndim]]


@pytree
class Points:
    """The sampling operator P, as one matrix of weights (point, node) for each array axis."""

    weights: tuple[Array, ...]
    cell: float = static()

    def sample(self, field: Array) -> Array:
        """P u: the field at each point. Further axes of the field follow the point axis."""
        values = jnp.tensordot(self.weights[0], field, (1, 0), precision="highest")
        for weights in self.weights[1:]:
            values = jnp.einsum("pn,pn...->p...", weights, values, precision="highest")
        return values

    def spread(self, values: Array) -> Array:
        """The transpose of `sample`, for values at each point. Further axes follow."""
        for weights in self.weights[:0:-1]:
            values = jnp.einsum("pn,p...->pn...", weights, values, precision="highest")
        return jnp.tensordot(self.weights[0], values, (0, 0), precision="highest")

    def deltas(self) -> Array:
        """A unit point source at each point, along a last axis."""
        field = self.weights[0].T / self.cell
        for weights in self.weights[1:]:
            field = field[..., None, :] * weights.T
        return field


def point_weights(
    mesh: Mesh, positions: Array, *, vertical: bool = False, orders: tuple[int, ...] | None = None
) -> Points:
    """P for rows of positions: the field, its derivative with depth, or a derivative of given orders."""
    orders = orders or (int(vertical),) + (0,) * (mesh.ndim - 1)
    positions = positions if is_traced(positions) else np.asarray(positions, dtype=float)
    weights = tuple(
        axis_weights(
            mesh.axis(axis), positions[:, -1 - axis], order=orders[axis], mirror=mesh.mirrors[axis]
        ).astype(real_type())
        for axis in range(mesh.ndim)
    )
    return Points(weights, 2 * np.pi * mesh.spacing**3 if mesh.axisymmetric else mesh.spacing**mesh.ndim)


def event_fields(mesh: Mesh, positions: Array, coefficients: Array) -> Array:
    """The paper's Phi: the right-hand side of each event for a unit spectrum, along a last axis.

    `coefficients` are (event, term); one term is a monopole.
    """
    return -added(
        point_weights(mesh, positions, orders=orders).deltas() * factor * coefficients[:, term]
        for term, (orders, factor) in enumerate(term_orders(mesh.ndim, coefficients.shape[1] > 1))
    )


def receiver_response(omega: Array, component: str) -> Array:
    """What turns the sampled field into the recorded quantity.

    A vertical geophone records upward particle velocity, (dp/dz) / (i omega rho). The unknown density is
    left in the signature.
    """
    return 1 / (1j * omega) if component == "vertical" else 1 + 0j * omega
