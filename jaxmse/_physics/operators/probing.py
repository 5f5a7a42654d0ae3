"""Direct solvers for an operator that is only given as a function. They read its entries off its products."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._solvers.frontal import Chain, Elimination, chained, condensed
from ..._types.errors import InputError
from ..._types.pytree import Array, complex_type, real_type
from .elements import ORDER, WEIGHTS, element_nodes
from .equation import Form, WaveOperator

# The work grows with the square of a stencil's reach, in nodes.
MOST_REACH = 4
# Factors whose refinement leaves more than this share of a residual are made again, with this much more loss.
SLOW, MORE_LOSS = 0.2, 6


def _with_loss(operator: WaveOperator, multiple: Array | float = 1) -> WaveOperator:
    """The operator with a trace of loss, or a multiple of that, which refinement takes out again.

    A part with fixed sides can resonate, and its elimination then magnifies rounding by one over the loss
    squared.
    """
    loss = multiple * float(np.finfo(real_type()).eps) ** 0.5 / 2
    return operator.at_frequency(operator.omega * (1 - 1j * loss))


@dataclass(frozen=True)
class StencilSolver:
    """For even nodes. Columns are grouped into lines as wide as the stencil reaches."""

    def factor(self, operator: WaveOperator) -> Chain:
        form, (nz, nx) = operator.stencil.form, operator.mesh.shape
        reach, count, width = form.reach, form.components, 2 * form.reach + 1
        if reach > MOST_REACH:
            raise InputError(
                f"the operator couples nodes that are {reach} apart, and the built-in solver takes "
                f"{MOST_REACH}; use a shorter stencil, or give a solver."
            )

        def colour(z: Array, x: Array, component: Array) -> Array:
            """Unknowns of one colour are so far apart that no equation holds two of them."""
            return (z % width * width + x % width) * count + component

        probes = colour(*np.indices((nz, nx, count)))[..., None] == np.arange(width**2 * count)
        products = _with_loss(operator)(probes.astype(complex_type()))
        x, z, component = np.indices((2 * reach, nz, count)).reshape(3, -1)
        coupled = (np.abs(x[:, None] - x) <= reach) & (np.abs(z[:, None] - z) <= reach)
        # The right line's own entries belong to the next strip.
        coupled &= np.minimum(x[:, None], x) < reach

        def front(first: Array) -> tuple[None, Array]:
            columns = first + x
            entries = products[z, jnp.minimum(columns, nx - 1), component][:, colour(z, columns, component)]
            # Columns that fill up the last lines get the equation u = 0.
            inside = columns < nx
            return None, jnp.where(coupled & inside[:, None] & inside, entries, 0) + jnp.diag(~inside)

        return chained(front, np.arange(0, nx, reach), len(x) // 2, products.dtype)[1]

    def solve(self, factors: Chain, sources: Array) -> Array:
        (nz, nx), count = sources.shape[:2], sources.shape[-1]
        columns = sources.swapaxes(0, 1).reshape(-1, count)
        lines, size = len(factors.lines.inverse) + 1, len(factors.last)
        loads = jnp.pad(columns, ((0, lines * size - len(columns)), (0, 0))).reshape(lines, size, count)
        solved = factors.solve(loads).reshape(-1, count)[: len(columns)]
        return solved.reshape(nx, nz, *sources.shape[2:]).swapaxes(0, 1)


class Strip(NamedTuple):
    """The numbering of a column of elements. Its unknowns are counted by x, then z, then component.

    order: an element's unknowns, with the `interior` ones first and then its rim.
    interiors: (element, unknown) in the strip.
    edges: the unknowns on the elements' tops and bottoms, then the strip's left and right lines.
    rims: (element, unknown) among those.
    """

    order: np.ndarray
    interiors: np.ndarray
    edges: np.ndarray
    rims: np.ndarray


def _strip(nz: int, components: int) -> Strip:
    x, z, _ = np.indices((ORDER + 1, nz, components)).reshape(3, -1)
    on_line, on_edge = x % ORDER == 0, z % ORDER == 0
    edges = np.concatenate([np.flatnonzero(on_edge & ~on_line), np.flatnonzero(on_line)])
    numbers = np.arange(len(x)).reshape(ORDER + 1, nz, components)
    # An element's own unknowns are counted by component, then z, then x, as the user's function has them.
    unknowns = numbers[:, element_nodes(nz)].transpose(1, 3, 2, 0).reshape(nz // ORDER, -1)
    on_rim = (on_line | on_edge)[unknowns[0]]
    among_edges = np.zeros(len(x), int)
    among_edges[edges] = np.arange(len(edges))
    order = np.argsort(on_rim, kind="stable")
    return Strip(order, unknowns[:, ~on_rim], edges, among_edges[unknowns[:, on_rim]])


class Factors(NamedTuple):
    """The eliminations of every element's interior, every strip's edges, and the lines between strips."""

    interiors: Elimination
    edges: Elimination
    chain: Chain
    scale: Array


def _element_matrix(form: Form, fields: dict[str, Array], space: Any) -> Array:
    """One element's share of A, times each node's area. The shares of all elements add up."""
    shape = form.components, ORDER + 1, ORDER + 1
    units = jnp.eye(np.prod(shape), dtype=complex_type()).reshape(-1, *shape)
    products = jax.vmap(lambda unit: form.applied(fields, unit, space))(units)
    return (products * np.outer(WEIGHTS, WEIGHTS).astype(real_type())).reshape(len(units), -1).T


@dataclass(frozen=True)
class ElementSolver:
    """For spectral elements. Only the lines between columns of elements are left to the chain."""

    def factor(self, operator: WaveOperator) -> Factors:
        """The factors, made again with more loss if a resonance has spoilt them."""

        def attempt(carry: Any) -> Any:
            factors = self._eliminated(operator, carry[1])
            return factors, MORE_LOSS * carry[1], self._refines_slowly(operator, factors)

        def is_needed(carry: Any) -> Array:
            return carry[2] & (carry[1] <= MORE_LOSS)

        shapes = jax.eval_shape(self._eliminated, operator, 1)
        blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
        return jax.lax.while_loop(is_needed, attempt, (blank, 1, True))[0]

    def _refines_slowly(self, operator: WaveOperator, factors: Factors) -> Array:
        """Tried on a random source."""

        def refine(residual: Any, _: None) -> tuple[Any, Any]:
            residual -= operator(self.solve(factors, residual))
            return residual, jnp.linalg.norm(residual)

        source = np.random.default_rng(0).normal(size=(*operator.shape, 1)).astype(complex_type())
        before, after = jax.lax.scan(refine, source, length=3)[1][1:]
        return after > SLOW * before

    def _eliminated(self, operator: WaveOperator, loss: Array) -> Factors:
        form, (nz, nx) = operator.stencil.form, operator.mesh.shape
        fields, space, strip = operator.fields, _with_loss(operator, loss).space, _strip(nz, form.components)
        line = nz * form.components

        def matrix(rows: Array, columns: Array) -> Array:
            own = {name: values[rows[:, None], columns] for name, values in fields.items()}
            coordinates = space.coordinates[0][rows], space.coordinates[1][columns]
            entries = _element_matrix(form, own, dataclasses.replace(space, coordinates=coordinates))
            return entries[strip.order][:, strip.order]

        def front(columns: Array) -> tuple[Any, Array]:
            matrices = jax.vmap(matrix, (0, None))(element_nodes(nz), columns)
            interiors, rims = jax.vmap(lambda one: condensed(one, strip.interiors.shape[1]))(matrices)
            summed = jnp.zeros((len(strip.edges),) * 2, rims.dtype)
            summed = summed.at[strip.rims[:, :, None], strip.rims[:, None]].add(rims)
            edges, on_lines = condensed(summed, len(strip.edges) - 2 * line)
            return (interiors, edges), on_lines

        (interiors, edges), chain = chained(front, element_nodes(nx), line, complex_type())
        return Factors(interiors, edges, chain, operator.scale)

    def solve(self, factors: Factors, sources: Array) -> Array:
        (nz, nx), count = sources.shape[:2], sources.shape[-1]
        scale, line = factors.scale[..., None, None], len(factors.chain.last)
        strip, inner = _strip(nz, line // nz), factors.edges.inverse.shape[-1]
        columns = (sources.reshape(nz, nx, -1, count) * scale).swapaxes(0, 1).reshape(nx, line, count)
        # Each strip with its left line. The last line is left over.
        strips = columns[:-1].reshape(-1, ORDER * line, count)

        held_interiors, on_rims = factors.interiors.forward(strips[:, strip.interiors])
        loads = jnp.zeros((len(strips), len(strip.edges), count), strips.dtype).at[:, strip.rims].add(on_rims)
        held_edges, on_lines = factors.edges.forward(loads[:, :inner] + strips[:, strip.edges[:inner]])
        left, right = jnp.split(on_lines + loads[:, inner:], 2, axis=1)
        none = jnp.zeros_like(left[:1])
        lines = factors.chain.solve(columns[::ORDER] + jnp.vstack([left, none]) + jnp.vstack([none, right]))

        sides = jnp.hstack([lines[:-1], lines[1:]])
        edges = jnp.hstack([factors.edges.backward(held_edges, sides), sides])
        interiors = factors.interiors.backward(held_interiors, edges[:, strip.rims])
        places = np.argsort(np.concatenate([strip.interiors.ravel(), strip.edges]))[: ORDER * line]
        strips = jnp.hstack([interiors.reshape(len(strips), -1, count), edges])[:, places]
        columns = jnp.vstack([strips.reshape(-1, line, count), lines[-1:]])
        return (columns.reshape(nx, nz, -1, count).swapaxes(0, 1) * scale).reshape(sources.shape)
