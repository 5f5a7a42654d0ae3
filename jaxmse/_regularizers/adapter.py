"""How any object with `prox` becomes an argument of a jitted function, with nothing registered."""

import enum
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from .._types.errors import InputError
from .._types.pytree import Array, pytree, static
from .smooth import Smooth
from .surroundings import Fixed, numbers_around

T = TypeVar("T")


class Form(enum.IntEnum):
    """How much of a regularizer is traced. Each form is tried only if the one before it does not compile."""

    NUMBERS = 0  # Every number, so that no weight recompiles.
    FLOATS = 1  # Integers are structure: counts, axes.
    NOTHING = 2  # The prox branches on its weights in Python.
    HOST = 3  # The prox is not written in JAX. It is called back, and cannot be differentiated.


@pytree
class _Plain:
    """A regularizer that is no pytree, as its class and its attributes."""

    attributes: dict[str, Any]
    kind: type = static()


def _is_plain(value: Any) -> bool:
    is_leaf = jax.tree_util.all_leaves([value])
    return is_leaf and hasattr(value, "prox") and type(value).__new__ is object.__new__


def _opened(tree: Any, within: tuple[int, ...] = ()) -> Any:
    """A tree in which every plain regularizer, also one inside another, has become a pytree."""

    def opened(value: Any) -> Any:
        if not _is_plain(value) or id(value) in within:
            return value
        state: Any = object.__getstate__(value)
        attributes = {**(state[0] or {}), **state[1]} if isinstance(state, tuple) else state or {}
        return _Plain(_opened(attributes, (*within, id(value))), type(value))

    return jax.tree.map(opened, tree)


def _closed(tree: Any) -> Any:
    """The inverse of `_opened`."""

    def closed(node: Any) -> Any:
        if not isinstance(node, _Plain):
            return node
        rebuilt: Any = object.__new__(node.kind)
        for name, value in _closed(node.attributes).items():
            object.__setattr__(rebuilt, name, value)
        return rebuilt

    return jax.tree.map(closed, tree, is_leaf=lambda node: isinstance(node, _Plain))


@pytree
class Held:
    """A regularizer taken apart. Each leaf is in `traced` or in `fixed`, and None in the other.

    `surroundings` are the numbers that it reads from elsewhere. It has the regularizer's attributes.
    """

    traced: list[Any]
    fixed: tuple[Fixed | None, ...] = static()
    structure: Any = static()
    surroundings: tuple[Fixed, ...] = static()
    on_host: bool = static()

    def rebuilt(self, traced: list[Any]) -> Any:
        leaves = [leaf if held is None else held.value for leaf, held in zip(traced, self.fixed)]
        return _closed(jax.tree.unflatten(self.structure, leaves))

    def prox(self, x: Array, step: Array) -> Array:
        if not self.on_host:
            return self.rebuilt(self.traced).prox(x, step)

        def in_numpy(values: Array, length: Array, traced: list[Any]) -> np.ndarray:
            prox = self.rebuilt(jax.tree.map(np.array, traced)).prox
            return np.asarray(prox(np.array(values), float(length)), values.dtype)

        like = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(in_numpy, like, x, step, self.traced, vmap_method="sequential")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or "traced" not in vars(self):
            raise AttributeError(name)
        return getattr(self.rebuilt(self.traced), name)


def _held(regularizer: Any, form: Form) -> Held:
    opened = _opened(regularizer)
    leaves, structure = jax.tree.flatten(opened)

    def traces(leaf: Any) -> bool:
        if isinstance(leaf, np.ndarray | np.generic):
            return form < Form.NOTHING and leaf.dtype.kind in "fc"
        if type(leaf) is int:
            return form == Form.NUMBERS
        return isinstance(leaf, jax.core.Tracer) or (
            form < Form.NOTHING and isinstance(leaf, float | jax.Array)
        )

    fixed = tuple(None if traces(leaf) else Fixed(leaf) for leaf in leaves)
    # A function or a class is built into the program, and so is all that it reads.
    code = [held.value for held in fixed if held is not None] + _code_in(opened)
    return Held(
        [(float(leaf) if type(leaf) is int else leaf) if traces(leaf) else None for leaf in leaves],
        fixed,
        structure,
        tuple(numbers_around(code)),
        form == Form.HOST,
    )


def _code_in(tree: Any) -> list[Any]:
    """The classes of the regularizers in an opened tree, and the functions of the smooth ones."""
    code = []
    for node in jax.tree.leaves(tree, lambda node: isinstance(node, _Plain) or hasattr(node, "prox")):
        if isinstance(node, _Plain):
            code += [node.kind, *_code_in(node.attributes)]
        elif hasattr(node, "prox"):
            code.append(node.function if isinstance(node, Smooth) else type(node))
    return code


def checked_regularizer(penalty: Any) -> Any:
    """An object with `prox`: the penalty itself, or a smooth function wrapped."""
    if isinstance(penalty, type):
        raise InputError(f"give an instance, {penalty.__name__}(), and not the class.")
    if isinstance(penalty, Held):
        return penalty.rebuilt(penalty.traced)
    if hasattr(penalty, "prox"):
        return penalty
    if callable(penalty):
        return Smooth(penalty)
    raise InputError(f"{penalty!r} is no regularizer; give an object with prox(x, step), or a function.")


def as_pytree(penalty: Any) -> Any:
    """A penalty whose floating-point numbers JAX can trace. The package's own already are such."""
    is_own = type(penalty).__module__.startswith(__package__) and not isinstance(penalty, Smooth)
    return penalty if is_own else _held(checked_regularizer(penalty), Form.FLOATS)


def with_regularizer(penalty: Any, function: Callable[[Any], T]) -> T:
    """Call a jitted function on a penalty, in the first form that compiles."""
    regularizer = checked_regularizer(penalty)
    for form in Form.NUMBERS, Form.FLOATS, Form.NOTHING:
        try:
            return function(_held(regularizer, form))
        except (TypeError, IndexError) as error:
            # Tracing is to blame for JAX's own errors. Any other is a mistake in the prox, and is passed on.
            untraceable = isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
            if form == Form.NOTHING and (not untraceable or isinstance(regularizer, Smooth)):
                raise
    return function(_held(regularizer, Form.HOST))
