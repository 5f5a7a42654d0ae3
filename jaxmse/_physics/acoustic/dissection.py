"""Batched nested dissection: a direct 2-D solver made of dense products.

The mesh is cut into equal boxes. Each level eliminates the nodes inside its boxes, keeps a dense Schur
complement on their rims, and merges neighbours. All boxes of a level have one shape, so a level is a row
of inverses and a few batched products. Work grows as N^1.5 and memory as N log N.
"""

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._solvers.dense import inverses
from ..._solvers.kernels import added
from ..._types.errors import InputError
from ..._types.pytree import Array
from .helmholtz import Helmholtz

LEAF_CELLS = range(4, 8)


def split_cells(cells: int) -> tuple[int, int]:
    """The (leaf, count) with the smallest product of at least `cells`, count being a power of two."""
    options = [(leaf, 2 ** max(math.ceil(math.log2(cells / leaf)), 0)) for leaf in LEAF_CELLS]
    return min(options, key=math.prod)


def padded_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The smallest shape, no smaller than the mesh, that halves evenly down to leaves."""
    return tuple(math.prod(split_cells(size + 1)) - 1 for size in shape)


class Level(NamedTuple):
    """Index tables of one level. A front lists a box's inner nodes, then its rim."""

    corners: np.ndarray  # (box, 2): first node of each box, the children of one parent adjacent
    front: np.ndarray  # (node, 2): offsets from the corner
    inner: int
    from_children: np.ndarray  # (child, node): place on the child's rim, or -1
    to_children: np.ndarray  # (child, rim node): place in this front
    nodes: np.ndarray  # (box, inner): flat mesh index of the nodes eliminated


@lru_cache(maxsize=32)
def plan(shape: tuple[int, ...]) -> tuple[Level, ...]:
    """Levels from the leaves to the root. Node 0 of each axis is the zero just outside the mesh."""
    leaf, counts = (np.array(column) for column in zip(*(split_cells(size + 1) for size in shape)))
    whole = leaf * counts
    sizes = [leaf]
    while (sizes[-1] < whole).any():
        sizes.append(np.minimum(2 * sizes[-1], whole))
    offsets = [np.argwhere(np.ones(big // small)) * small for small, big in itertools.pairwise(sizes)]
    corners = [np.zeros((1, 2), dtype=int)]
    for offset in offsets[::-1]:
        corners.insert(0, (corners[0][:, None] + offset).reshape(-1, 2))

    levels: list[Level] = []
    for depth, size in enumerate(sizes):
        members = np.argwhere(np.ones(size + 1))[None]
        if depth:
            members = offsets[depth - 1][:, None] + levels[-1].front[levels[-1].inner :]
        nodes = np.unique(members.reshape(-1, 2), axis=0)
        on_side = (nodes == 0) | (nodes == size)
        # A side that is the edge of the mesh for every box holds only zeros.
        rim = on_side.any(axis=1) & ~(on_side & (size == whole)).any(axis=1)
        inner = nodes[~on_side.any(axis=1)]
        front = np.concatenate([inner, nodes[rim]])
        place = np.full(size + 1, -1)
        place[tuple(front.T)] = np.arange(len(front))
        to_children = place[members[..., 0], members[..., 1]]
        from_children = np.full((len(members), len(front) + 1), -1)
        np.put_along_axis(from_children, to_children, np.arange(members.shape[1])[None], axis=1)
        eliminated = (corners[depth][:, None] + inner - 1) @ np.array([shape[1], 1])
        levels.append(
            Level(corners[depth], front, len(inner), from_children[:, :-1], to_children, eliminated)
        )
    return tuple(levels)


def _take(values: Array, index: np.ndarray, axis: int) -> Array:
    """Gather along an axis, with zeros where the index is -1."""
    taken = jnp.take(values, np.maximum(index, 0).astype(np.int32), axis=axis, mode="clip")
    if (index >= 0).all():
        return taken
    return jnp.where((index >= 0).reshape(index.shape + (1,) * (values.ndim - axis - 1)), taken, 0)


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")


def _leaf_fronts(operator: Helmholtz, level: Level) -> Array:
    # A box with fixed sides can resonate. A trace of loss keeps every front invertible.
    loss = float(np.sqrt(jnp.finfo(operator.omega.dtype).eps))
    lossy = operator.with_squared_slowness(operator.squared_slowness * (1 - 1j * loss))
    (nz, nx), shape = operator.mesh.shape, padded_shape(operator.mesh.shape)
    # Nodes that pad the mesh get the equation u = 0.
    coefficients = jnp.zeros((shape[0] + 2, shape[1] + 2, 3, 3), lossy.squared_slowness.dtype)
    coefficients = (
        coefficients.at[1:-1, 1:-1, 1, 1].set(1).at[1 : nz + 1, 1 : nx + 1].set(lossy.coefficients())
    )
    nodes = (level.corners[:, None] + level.front) @ np.array([shape[1] + 2, 1])
    rows = _take(coefficients.reshape(-1, 9), nodes, 0).reshape(len(nodes), -1)
    step = level.front[None] - level.front[:, None]
    # A link between two rim nodes is shared by neighbouring boxes, and belongs to the later one.
    leaf = np.array([split_cells(size + 1)[0] for size in shape])
    owned = (np.minimum(level.front[None], level.front[:, None]) < leaf).all(axis=-1)
    entry = 9 * np.arange(len(level.front))[:, None] + (step + 1) @ np.array([3, 1])
    return _take(rows, np.where(owned & (np.abs(step) <= 1).all(axis=-1), entry, -1), 1)


@dataclass(frozen=True)
class NestedDissection:
    """The direct solver for large 2-D meshes. It takes seconds to compile, and then scales as N^1.5."""

    def factor(self, operator: Helmholtz) -> Any:
        """Factor a 2-D operator, for `solve`."""
        if operator.mesh.ndim != 2:
            raise InputError("NestedDissection solves 2-D models; use BornSeries in 3-D.")
        factors = []
        schur: Array = jnp.zeros(0)
        for depth, level in enumerate(plan(padded_shape(operator.mesh.shape))):
            if depth == 0:
                front = _leaf_fronts(operator, level)
            else:
                children = schur.reshape(len(level.corners), -1, *schur.shape[1:])
                front = added(
                    _take(_take(children[:, child], index, 1), index, 2)
                    for child, index in enumerate(level.from_children)
                )
            inner = level.inner
            inverse = inverses(front[:, :inner, :inner])
            lower, upper = front[:, inner:, :inner], _product(inverse, front[:, :inner, inner:])
            schur = front[:, inner:, inner:] - _product(lower, upper)
            factors.append((inverse, lower, upper))
        return operator, factors

    def solve(self, factors: Any, sources: Array) -> Array:
        """The wavefields of `sources`, which have the mesh's axes and then one for the right-hand sides."""
        operator, blocks = factors

        # The second pass removes the error of the added loss, a few percent in single precision.
        def refine(_: int, field: Array) -> Array:
            return field + self._substitute(blocks, sources - operator.compact(field))

        return jax.lax.fori_loop(0, 2, refine, jnp.zeros_like(sources))

    def _substitute(self, blocks: Any, sources: Array) -> Array:
        nz, nx, count = sources.shape
        shape = padded_shape((nz, nx))
        levels = plan(shape)
        flat = jnp.pad(sources, ((0, shape[0] - nz), (0, shape[1] - nx), (0, 0))).reshape(-1, count)
        partial, carried = [], None
        for level, (inverse, lower, _) in zip(levels, blocks):
            inside = _take(flat, level.nodes, 0)
            rim: Array | int = 0
            if carried is not None:
                children = carried.reshape(len(level.corners), -1, count)
                shift = carried.shape[1] * np.arange(len(level.from_children))[:, None]
                places = np.sort(np.where(level.from_children < 0, -1, level.from_children + shift), axis=0)
                inside += sum(_take(children, index[: level.inner], 1) for index in places)
                rim = added(_take(children, index[level.inner :], 1) for index in places[-2:])
            partial.append(_product(inverse, inside))
            carried = rim - _product(lower, partial[-1])

        solved, known = [], jnp.zeros((1, 0, count), sources.dtype)
        for level, (_, _, upper), inside in zip(levels[::-1], blocks[::-1], partial[::-1]):
            solved.append(inside - _product(upper, known))
            if level is not levels[0]:
                known = jnp.asarray(_take(jnp.concatenate([solved[-1], known], axis=1), level.to_children, 1))
                known = known.reshape(-1, *known.shape[2:])
        order = np.argsort(np.concatenate([level.nodes.ravel() for level in levels[::-1]]))
        stacked = jnp.concatenate([part.reshape(-1, count) for part in solved])
        return _take(stacked, order.reshape(shape)[:nz, :nx], 0)
