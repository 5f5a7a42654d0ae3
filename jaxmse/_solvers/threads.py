"""Keeping BLAS to one thread."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401 (loads the LAPACK that JAX calls, so that its threads can be limited)
from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context, or a decorator, for work on many small matrices.

    BLAS threads wait for one another by spinning. On small matrices they gain nothing, and where another
    program wants a core they make the work over ten times slower.
    """
    with _controller().limit(limits=1):
        yield
