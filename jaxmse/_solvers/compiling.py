"""Compiling programs: with products in full precision, and with options for many small operations."""

import contextlib
import threading
from collections.abc import Callable
from functools import cache, lru_cache, partial, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from .exporting import kept_program

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

# With the first two, XLA's CPU programs for small arrays compile in half the time and run several times as
# fast. The third keeps an FFT from waiting on XLA's threads, which several at once could do for ever.
SMALL = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
}
# Of each such function, so many programs are held in memory.
KEPT_PROGRAMS = 32

_tracing = threading.RLock()


def full_precision(function: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Make every matrix product of a function keep all the digits of its type.

    By default a GPU rounds the factors to about three digits, which is too few for a wave solve.
    """

    @wraps(function)
    def precise(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Answer:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return precise


def jit(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` in `full_precision`. The package compiles nothing in any other way."""
    return jax.jit(full_precision(function), **options)  # noqa: TID251


@cache
def _options() -> dict[str, Any]:
    """Those that this version of XLA knows."""
    known = {}
    for name, value in SMALL.items():
        with contextlib.suppress(RuntimeError, ValueError):
            jit(lambda x: -x, compiler_options={name: value}).lower(1.0).compile()
            known[name] = value
    return known


def small_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jit` for a program of many small operations, which must not be called from inside another.

    It takes arrays and pytrees of them, by position.
    """

    @lru_cache(KEPT_PROGRAMS)
    def program(structure: Any, shapes: tuple[Any, ...], _double: bool) -> Callable[..., Any]:
        leaves = [
            jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype)) for shape, dtype in shapes
        ]
        return kept_program(function, structure, leaves, partial(jit, compiler_options=_options()))

    @wraps(function)
    def compiled(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        # Threads wait for one of them to trace a program.
        with _tracing:
            found = program(structure, shapes, jax.config.read("jax_enable_x64"))
        return found(*leaves)

    return compiled
