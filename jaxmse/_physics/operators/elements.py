"""A mesh of spectral elements: polynomials on Gauss-Lobatto-Legendre nodes, which crowd at the edges."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

from ..._types.grid import Grid
from ..._types.model import VelocityModel
from ..._types.pytree import Array, is_traced
from ..acoustic.mesh import GUARD_NODES, Mesh

# The polynomials' degree. A higher one is more exact and leaves fewer lines to eliminate, until the
# elements' own matrices cost more than that saves.
ORDER = 6
ABSORBING_NODES = 2 * ORDER

_LEGENDRE = legendre.Legendre.basis(ORDER)
# One element's nodes, from -1 to 1, and their quadrature weights in mean spacings.
NODES = np.concatenate([[-1], _LEGENDRE.deriv().roots().real, [1]])
WEIGHTS = 1 / ((ORDER + 1) * _LEGENDRE(NODES) ** 2)
# Each node's Lagrange polynomial, as (power, node), and its derivative by distance in mean spacings.
POLYNOMIALS = np.linalg.inv(np.vander(NODES, increasing=True))
SLOPES = np.eye(ORDER + 1, k=1) * np.arange(ORDER + 1) @ POLYNOMIALS * 2 / ORDER
# From the values at an element's nodes to the derivatives there.
DERIVATIVE = np.vander(NODES, increasing=True) @ SLOPES


def element_nodes(size: int) -> np.ndarray:
    """For an axis of `size` nodes, the numbers (element, node). Neighbours share a node."""
    return np.arange(0, size - 1, ORDER)[:, None] + np.arange(ORDER + 1)


def node_shares(size: int) -> np.ndarray:
    """The length, in mean spacings, that each node of an axis stands for."""
    nodes = element_nodes(size)
    return np.bincount(nodes.ravel(), np.tile(WEIGHTS, len(nodes)))


@dataclass(frozen=True)
class ElementMesh(Mesh):
    """`spacing` is the mean of the nodes'. Every end has nodes, and so has a free surface."""

    def axis(self, index: int) -> np.ndarray:
        element, node = np.divmod(np.arange(self.shape[index]), ORDER)
        return self.origin[::-1][index] + ORDER * self.spacing * (element + (NODES[node] + 1) / 2)

    def weights(self, axis: int, coordinates: Array, order: int = 0) -> Array:
        """Weights (point, node) that give a field, or its first derivative, at coordinates on one axis."""
        xp, size = jnp if is_traced(coordinates) else np, self.shape[axis]
        place = (coordinates - self.origin[::-1][axis]) / (ORDER * self.spacing)
        element = xp.floor(jax.lax.stop_gradient(place) if xp is jnp else place)
        element = xp.clip(element, 0, size // ORDER - 1)
        within = 2 * (place - element) - 1
        powers = xp.stack([within**power for power in range(ORDER + 1)], axis=1)
        local = powers @ (SLOPES / self.spacing if order else POLYNOMIALS)
        is_node = (ORDER * element[:, None] + np.arange(ORDER + 1))[..., None] == np.arange(size)
        return (local[..., None] * is_node).sum(axis=1)

    def interpolated(self, stored: np.ndarray, grid: Grid) -> np.ndarray:
        """At a grid's nodes, a field that is stored times the root of each node's share of the area."""
        down, across = (
            self.weights(axis, grid.axis(axis)) / np.sqrt(node_shares(self.shape[axis])) for axis in range(2)
        )
        return down @ stored @ across.T


def design_elements(model: VelocityModel, spacing: float) -> ElementMesh:
    """Elements that cover a 2-D model. What is left of the last ones thickens the absorbing layers."""
    shape, origin, layers = [], [], []
    for axis, length in enumerate(model.grid.extent[::-1]):
        before, guard = (0, 0) if axis == 0 and model.free_surface else (ABSORBING_NODES, GUARD_NODES)
        inner = before + guard + math.ceil(length / spacing - 1e-9) + GUARD_NODES
        cells = ORDER * math.ceil((inner + ABSORBING_NODES) / ORDER)
        shape.append(cells + 1)
        origin.append(-(before + guard) * spacing)
        layers.append((before, cells - inner))
    return ElementMesh(tuple(shape), spacing, tuple(origin[::-1]), tuple(layers), model.free_surface)
