"""What an operator's function is told about the frequency and the mesh."""

import math

import jax.numpy as jnp
import numpy as np

from ..._types.errors import InputError
from ..._types.pytree import Array, pytree, real_type, static
from ..acoustic.mesh import Mesh
from .elements import DERIVATIVE, ORDER, WEIGHTS, ElementMesh, element_nodes, node_shares

# Nominal reflection of an absorbing layer for the fastest wave.
REFLECTION = 1e-4


def _spread(values: Array, axis: int) -> Array:
    """Values at nodes, as those of each element's own points in turn."""
    return jnp.take(values, element_nodes(values.shape[axis]).ravel(), axis=axis, mode="clip")


def _within_elements(matrix: np.ndarray, values: Array, axis: int) -> Array:
    """Multiply each element's points along an axis by a matrix."""
    lines = jnp.moveaxis(values, axis, 0)
    elements = lines.reshape(-1, ORDER + 1, *lines.shape[1:])
    product = jnp.einsum("ij,ej...->ei...", matrix.astype(real_type()), elements, precision="highest")
    return jnp.moveaxis(product.reshape(lines.shape), 0, axis)


def _assembled(values: Array, axis: int) -> Array:
    """The transpose of `_spread`, over each node's share of the axis."""
    lines = jnp.moveaxis(values, axis, -1)
    elements, others = lines.reshape(*lines.shape[:-1], -1, ORDER + 1), [(0, 0)] * (lines.ndim - 1)
    # An element's last point is the first node of the next.
    firsts = jnp.pad(elements[..., :-1], [*others, (0, 1), (0, 0)])
    lasts = jnp.pad(elements[..., -1:], [*others, (1, 0), (0, ORDER - 1)])
    nodes = (firsts + lasts).reshape(*lines.shape[:-1], -1)[..., : 1 - ORDER]
    return jnp.moveaxis(nodes / node_shares(nodes.shape[-1]).astype(real_type()), -1, axis)


@pytree
class Space:
    """One frequency on a mesh with absorbing layers. Arrays end in the axes z and x, which are 0 and 1 here.

    omega: the angular frequency. Waves go out as exp(-ikx), as NumPy's FFT has them.
    coordinates: of the nodes along z and along x, in m from the model's first node.
    """

    omega: Array
    coordinates: tuple[Array, ...]
    mesh: Mesh = static()
    fastest: float = static()

    @property
    def spacing(self) -> float:
        """Between nodes, in m. Of elements, it is the mean."""
        return self.mesh.spacing

    def stretch(self, axis: int, *, between: bool = False) -> Array:
        """The complex factor that makes the layers absorb: divide each derivative along an axis by it.

        It is shaped to broadcast with a field. With `between`, it is taken at the n + 1 points midway
        between n even nodes and beyond both ends.
        """
        place = (self.coordinates[axis] - self.mesh.origin[::-1][axis]) / self.spacing
        place = jnp.append(place, place[-1] + 1) - 0.5 if between else place
        (before, after), last = self.mesh.layers[axis], self.mesh.shape[axis] - 1
        damping = jnp.zeros_like(place)
        for nodes, depth in (before, before - place), (after, place - (last - after)):
            if nodes:
                peak = -1.5 * self.fastest * math.log(REFLECTION) / (nodes * self.spacing)
                damping += peak * (jnp.maximum(depth, 0) / nodes) ** 2
        stretch = 1 - 1j * damping / self.omega
        return stretch[:, None] if axis == 0 else stretch[None]

    def on_points(self, values: Array) -> Array:
        """Values at the nodes, at the points on which `gradient` lies: each element has its own edges."""
        if not isinstance(self.mesh, ElementMesh):
            raise InputError("gradient and divergence need spectral elements; give Operator elements=True.")
        return _spread(_spread(values, -2), -1)

    def gradient(self, field: Array) -> Array:
        """The derivatives by z and by x, along a new first axis. They are stretched in the layers."""
        points, matrix = self.on_points(field), DERIVATIVE / self.spacing
        return jnp.stack(
            [
                _within_elements(matrix, points, axis - 2) / _spread(self.stretch(axis), axis)
                for axis in range(2)
            ]
        )

    def divergence(self, flux: Array) -> Array:
        """At the nodes, of a flux that is shaped like a `gradient`. None of it leaves through the top."""
        matrix = -DERIVATIVE.T * WEIGHTS / self.spacing
        total: Array = jnp.zeros(())
        for axis in range(2):
            weighted = _within_elements(np.diag(WEIGHTS), flux[axis], -1 - axis)
            by_parts = _within_elements(matrix, weighted, axis - 2)
            total += _assembled(_assembled(by_parts, -2), -1) / self.stretch(axis)
        return total
