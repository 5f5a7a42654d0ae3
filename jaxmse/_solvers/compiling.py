"""Compiling programs: with products in full precision, and with options for many small operations."""

import contextlib
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

# With the first two, XLA's CPU programs for small arrays compile in half the time and run several times as
# fast. The third keeps an FFT from waiting on XLA's threads, which several at once could do for ever.
SMALL = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
}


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


def small_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jit` for a program of many small operations, which must not be called from inside another."""
    compiled = cache(lambda: jit(function, compiler_options=_options(), **options))
    return wraps(function)(lambda *arguments, **keywords: compiled()(*arguments, **keywords))
