"""Compiling programs that are made of many small operations."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax

# With these, XLA's CPU programs for small arrays compile in half the time and run several times as fast.
SMALL = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}


@cache
def _options() -> dict[str, Any]:
    """Those that this version of XLA knows."""
    try:
        jax.jit(lambda x: -x, compiler_options=SMALL).lower(1.0).compile()
    except (RuntimeError, ValueError):
        return {}
    return SMALL


def small_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit` for such a program, which must not be called from inside another."""
    compiled = cache(lambda: jax.jit(function, compiler_options=_options(), **options))
    return wraps(function)(lambda *arguments, **keywords: compiled()(*arguments, **keywords))
