"""Compiling programs that are made of many small operations."""

import contextlib
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax

# With the first two, XLA's CPU programs for small arrays compile in half the time and run several times as
# fast. The third keeps an FFT from waiting on XLA's threads, which several at once could do for ever.
SMALL = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
}


@cache
def _options() -> dict[str, Any]:
    """Those that this version of XLA knows."""
    known = {}
    for name, value in SMALL.items():
        with contextlib.suppress(RuntimeError, ValueError):
            jax.jit(lambda x: -x, compiler_options={name: value}).lower(1.0).compile()
            known[name] = value
    return known


def small_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit` for such a program, which must not be called from inside another."""
    compiled = cache(lambda: jax.jit(function, compiler_options=_options(), **options))
    return wraps(function)(lambda *arguments, **keywords: compiled()(*arguments, **keywords))
