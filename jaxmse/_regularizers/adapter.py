"""How any object with `prox` becomes an argument of a jitted function, with nothing registered."""

import contextlib
import enum
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from .._types.errors import InputError
from .._types.pytree import Array, pytree, static
from .smooth import Smooth

T = TypeVar("T")


class Form(enum.IntEnum):
    """How much of a regularizer is traced. Each form is tried only if the one before it does not compile."""

    NUMBERS = 0  # Every number, so that no weight recompiles.
    FLOATS = 1  # Integers are structure: counts, axes.
    NOTHING = 2  # The prox branches on its weights in Python.
    HOST = 3  # The prox is not written in JAX. It is called back, and cannot be differentiated.


_FORMS: weakref.WeakKeyDictionary[type, Form] = weakref.WeakKeyDictionary()


class _Fixed:
    """Makes any value hashable: by content where it can be, and else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self.key: tuple[Any, ...] = (type(value), id(value))
        if isinstance(value, np.ndarray | jax.Array):
            self.key = (value.shape, str(value.dtype), np.asarray(value).tobytes())
        else:
            with contextlib.suppress(TypeError):
                self.key = (type(value), hash(value), value)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and self.key == other.key


@pytree
class _Held:
    """A regularizer taken apart. Each leaf is in `traced` or in `fixed`, and None in the other."""

    traced: list[Any]
    fixed: tuple[_Fixed | None, ...] = static()
    structure: Any = static()
    # The class of a plain object, whose attributes the leaves are.
    kind: type | None = static()
    on_host: bool = static()

    def _rebuilt(self) -> Any:
        leaves = [leaf if held is None else held.value for leaf, held in zip(self.traced, self.fixed)]
        tree = jax.tree.unflatten(self.structure, leaves)
        if self.kind is None:
            return tree
        rebuilt: Any = object.__new__(self.kind)
        for name, value in tree.items():
            object.__setattr__(rebuilt, name, value)
        return rebuilt

    def prox(self, x: Array, step: Array) -> Array:
        prox = self._rebuilt().prox
        if not self.on_host:
            return prox(x, step)
        return jax.pure_callback(
            lambda values, length: np.asarray(prox(np.array(values), float(length)), values.dtype),
            jax.ShapeDtypeStruct(x.shape, x.dtype),
            x,
            step,
            vmap_method="sequential",
        )

    def __getattr__(self, name: str) -> Any:
        if name not in ("transform", "extra_fields"):
            raise AttributeError(name)
        return getattr(self._rebuilt(), name)


def _hold(regularizer: Any, form: Form) -> _Held:
    kind, tree = type(regularizer), regularizer
    plain = jax.tree_util.all_leaves([regularizer]) and kind.__new__ is object.__new__
    if plain:
        state: Any = object.__getstate__(regularizer)
        tree = {**(state[0] or {}), **state[1]} if isinstance(state, tuple) else state or {}
    leaves, structure = jax.tree.flatten(tree)

    def traces(leaf: Any) -> bool:
        if isinstance(leaf, np.ndarray | np.generic):
            return form < Form.NOTHING and leaf.dtype.kind in "fc"
        if type(leaf) is int:
            return form == Form.NUMBERS
        return isinstance(leaf, jax.core.Tracer) or (
            form < Form.NOTHING and isinstance(leaf, float | jax.Array)
        )

    return _Held(
        [(float(leaf) if type(leaf) is int else leaf) if traces(leaf) else None for leaf in leaves],
        tuple(None if traces(leaf) else _Fixed(leaf) for leaf in leaves),
        structure,
        kind if plain else None,
        form == Form.HOST,
    )


def checked_regularizer(penalty: Any) -> Any:
    """An object with `prox`: the penalty itself, or a smooth function wrapped."""
    if isinstance(penalty, type):
        raise InputError(f"give an instance, {penalty.__name__}(), and not the class.")
    if hasattr(penalty, "prox"):
        return penalty
    if callable(penalty):
        return Smooth(penalty)
    raise InputError(f"{penalty!r} is no regularizer; give an object with prox(x, step), or a function.")


def with_regularizer(penalty: Any, function: Callable[[Any], T]) -> T:
    """Call a jitted function on a penalty, in the first form that compiles."""
    regularizer = checked_regularizer(penalty)
    kind = type(regularizer)
    form = _FORMS.get(kind, Form.NUMBERS)
    while True:
        try:
            answer = function(_hold(regularizer, form))
        except (TypeError, IndexError) as error:
            # Tracing is to blame for JAX's own errors. Any other is a mistake in the prox, and is passed on.
            untraceable = isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
            if form == Form.HOST or (form == Form.NOTHING and (not untraceable or kind is Smooth)):
                raise
            form = Form(form + 1)
        else:
            if kind is not Smooth:
                _FORMS[kind] = form
            return answer
