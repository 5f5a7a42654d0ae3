"""Threads: BLAS keeps to one, and whole pieces of work go to the cores."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import jax
import scipy.linalg  # noqa: F401 (loads the LAPACK that JAX calls, so that its threads can be limited)
from threadpoolctl import ThreadpoolController

# More would only wait for Python's lock, or for memory.
MOST_THREADS = 8

_controller = cache(ThreadpoolController)
_cores_are_shared = ContextVar("cores_are_shared", default=False)


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_cores(function: Callable[..., Any], *arguments: Iterable[Any]) -> list[Any]:
    """`map` on several cores, for work that NumPy and XLA do outside Python's lock. It must change nothing
    that another call reads, so that the result is that of one core.
    """
    tasks, double = list(zip(*arguments)), jax.config.read("jax_enable_x64")
    threads = min(core_count(), len(tasks), MOST_THREADS)
    if threads < 2 or _cores_are_shared.get():
        return [function(*task) for task in tasks]

    def in_thread(task: tuple[Any, ...]) -> Any:
        with jax.enable_x64(double):
            return function(*task)

    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(in_thread, tasks))


@contextmanager
def sharing_cores() -> Iterator[None]:
    """A context for one of several tasks that fill the cores between them. `on_cores` keeps to its thread."""
    token = _cores_are_shared.set(True)
    try:
        yield
    finally:
        _cores_are_shared.reset(token)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context, or a decorator, for work on many small matrices.

    BLAS threads wait for one another by spinning. On small matrices they gain nothing, and where another
    program wants a core they make the work over ten times slower.
    """
    with _controller().limit(limits=1):
        yield
