"""Immutable dataclasses that JAX can trace."""

import dataclasses
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import numpy as np

from .errors import InputError

T = TypeVar("T")

# A NumPy array, a JAX array or a tracer: most of the package takes any of them.
Array: TypeAlias = jax.Array | np.ndarray
# In a union, a None that the code has ruled out by the time that it reads the value. The name is typeshed's.
MaybeNone: TypeAlias = Any


def static(**options: Any) -> Any:
    """Mark a field as structure: it is not traced, and changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


def cached() -> Any:
    """Mark a field as work that is kept, and that can be done again: JAX leaves it behind as None."""
    return dataclasses.field(default=None, repr=False, metadata={"cached": True})


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field, static))
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass and register it with JAX.

    JAX rebuilds pytrees around tracers and placeholders, so rebuilding skips `__post_init__`: a class
    validates what a user gives it, once.
    """
    built: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    fixed = [field.name for field in dataclasses.fields(built) if field.metadata.get("static")]
    traced = [field.name for field in dataclasses.fields(built) if not field.metadata]

    def flatten(node: Any) -> tuple[list[Any], tuple[Any, ...]]:
        stored = vars(node)
        return [stored[name] for name in traced], tuple(stored[name] for name in fixed)

    def unflatten(structure: tuple[Any, ...], leaves: Any) -> Any:
        node = object.__new__(built)
        node.__dict__.update(zip(fixed + traced, (*structure, *leaves)))
        return node

    jax.tree_util.register_pytree_node(built, flatten, unflatten)
    return built


def assign(node: Any, **values: Any) -> None:
    """Store normalised values in a frozen dataclass, from its `__post_init__`."""
    node.__dict__.update(values)


def is_traced(*values: Any) -> bool:
    """Whether any leaf is a tracer, whose numbers cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def real_type() -> Any:
    """float32, or float64 where the user has enabled it."""
    return jax.dtypes.canonicalize_dtype(float)


def complex_type() -> Any:
    """complex64, or complex128 where the user has enabled it."""
    return jax.dtypes.canonicalize_dtype(complex)


def known(tree: T) -> T | None:
    """A tree with its values in the place of tracers, as under `jax.grad`. None under `jit` or `vmap`."""
    if not is_traced(tree):
        return tree
    tree = jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)
    if is_traced(tree):
        return None
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, tree)


def concrete(tree: T) -> T:
    """`known`, for choices that need the values and that no derivative depends on."""
    values = known(tree)
    if values is None:
        raise InputError(
            "this step makes choices from its inputs' values, so it runs under jax.grad, but not under jit "
            "or vmap; the steps of jaxmse.admm and DifferentiableFit run under all three."
        )
    return values
