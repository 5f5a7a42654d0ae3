"""Threads: BLAS keeps to one, and whole pieces of work go to the cores."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401 (loads the LAPACK that JAX calls, so that its threads can be limited)
from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_cores(function: Callable[..., Any], *arguments: Iterable[Any]) -> list[Any]:
    """`map` on every core, for NumPy's work on large arrays."""
    with ThreadPoolExecutor(core_count()) as pool:
        return list(pool.map(function, *arguments))


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context, or a decorator, for work on many small matrices.

    BLAS threads wait for one another by spinning. On small matrices they gain nothing, and where another
    program wants a core they make the work over ten times slower.
    """
    with _controller().limit(limits=1):
        yield
