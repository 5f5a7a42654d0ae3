"""Compiling programs: with products in full precision, and with options for many small operations."""

import contextlib
import ctypes
import gc
import threading
import warnings
from collections.abc import Callable, Hashable
from functools import cache, lru_cache, partial, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from .exporting import kept_program

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

# Each entry lists an option's names in successive versions of XLA. With the first two, its CPU programs for
# small arrays compile in half the time and run several times as fast. The third keeps an FFT from waiting on
# XLA's threads, which several at once could do for ever.
SMALL: tuple[dict[str, Any], ...] = (
    {"xla_cpu_use_fusion_emitters": False, "xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE"},
    {"xla_cpu_experimental_ynn_fusion_type": ""},
    {"xla_cpu_multi_thread_eigen": False},
)
# Of each such function, so many programs are held in memory.
KEPT_PROGRAMS = 32

# Programs are held for so many arrays and bands at once.
KEPT_ARRAYS = 2

_tracing = threading.RLock()
_small_programs: list[Any] = []
_arrays: set[Hashable] = set()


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


def _is_known(name: str, value: Any) -> bool:
    with contextlib.suppress(RuntimeError, ValueError):
        jit(lambda x: -x, compiler_options={name: value}).lower(1.0).compile()
        return True
    return False


@cache
def _options() -> dict[str, Any]:
    """Those of `SMALL`, as this version of XLA knows them. It warns of one that it does not."""
    known = {}
    for names in SMALL:
        if name := next((name for name, value in names.items() if _is_known(name, value)), None):
            known[name] = names[name]
        else:
            lacking = " or ".join(names)
            text = f"JAX {jax.__version__} has no option {lacking}, so runs may be slow; upgrade jaxmse."
            warnings.warn(text, RuntimeWarning, stacklevel=2)
    return known


def release_memory() -> None:
    """Give the system back what this process has freed. The GNU C library keeps it until it is asked."""
    gc.collect()
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def make_room_for(array: Hashable) -> None:
    """Drop the compiled programs once too many arrays or bands have had theirs.

    Each has shapes of its own, and JAX would hold their programs until the process ends.
    """
    with _tracing:
        if array not in _arrays and len(_arrays) >= KEPT_ARRAYS:
            _arrays.clear()
            for programs in _small_programs:
                programs.cache_clear()
            jax.clear_caches()
            release_memory()
        _arrays.add(array)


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

    _small_programs.append(program)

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
