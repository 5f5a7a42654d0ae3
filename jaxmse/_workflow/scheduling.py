"""Running a function on every window: here, on an executor, or on a Dask cluster."""

import concurrent.futures
import contextlib
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from .._files.access import extra_module
from .._solvers.threads import sharing_cores
from .._types.errors import InputError, positive

# Tasks that wait at one time, for each worker. More would hold more of the record in memory.
WAITING = 3
CONNECTION_SECONDS = 20


def _is_dask(executor: Any) -> bool:
    return hasattr(executor, "scatter")


def _submit(executor: Any, *task: Any, **options: Any) -> Any:
    with warnings.catch_warnings():
        # Dask's advice is for many small tasks. These are few, and each runs for seconds.
        warnings.filterwarnings("ignore", "Sending large graph")
        return executor.submit(*task, **options)


def each(
    executor: Any, function: Callable[..., Any], common: Any, tasks: Iterable[tuple[int, Any]]
) -> Iterator[tuple[int, Any]]:
    """The number of each task, with `function(common, task)`, as they finish."""
    if executor is None:
        yield from ((number, function(common, task)) for number, task in tasks)
        return
    wait, options, workers = concurrent.futures.wait, {}, getattr(executor, "_max_workers", 2)
    if _is_dask(executor):
        # As the result of a task, and not scattered, it is made again if its worker dies.
        common = _submit(executor, tuple, _Opaque(common), pure=False)
        wait, options, workers = (
            extra_module("distributed", "cluster").wait,
            {"pure": False},
            max(len(executor.nthreads()), 1),
        )
    else:
        common = (common,)
    tasks, running = iter(tasks), dict[Any, int]()
    try:
        while True:
            for number, task in itertools.islice(tasks, WAITING * workers - len(running)):
                running[_submit(executor, _call, function, common, _Opaque(task), **options)] = number
            if not running:
                return
            with executor.as_current() if _is_dask(executor) else contextlib.nullcontext():
                finished = wait(list(running), return_when="FIRST_COMPLETED").done
            for future in finished:
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


class _Opaque:
    """Keeps Dask from taking an argument apart in search of futures."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __iter__(self) -> Iterator[Any]:
        yield self.value


def _call(function: Callable[..., Any], common: Iterable[Any], task: _Opaque) -> Any:
    with sharing_cores():
        return function(*common, *task)


def checked_cluster(executor: Any, workers: int | None, scheduler: str | None) -> None:
    """Raise unless at most one way to share the work is asked for, and it can be had."""
    if sum(choice is not None for choice in (executor, workers, scheduler)) > 1:
        raise InputError("give only one of workers, scheduler and executor.")
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError("executor must be a Dask client or a concurrent.futures executor.")
    if workers is not None and positive(workers, "workers") % 1:
        raise InputError(f"workers is {workers}; give a whole number.")
    if workers is not None or scheduler is not None:
        extra_module("distributed", "cluster")


@contextlib.contextmanager
def cluster(executor: Any, workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """The given executor, or a client of a new local cluster or of a scheduler, closed afterwards."""
    if workers is None and scheduler is None:
        yield executor
        return
    distributed = extra_module("distributed", "cluster")
    with contextlib.ExitStack() as stack:
        if workers is not None:
            # One thread each, since much of a window's work holds Python's lock.
            options = {
                "threads_per_worker": 1,
                "dashboard_address": None,
                "memory_limit": 0,
                "silence_logs": 50,
            }
            # Dask's setting would have every large array mapped afresh, which slows NumPy badly.
            untrimmed = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
            stack.enter_context(extra_module("dask", "cluster").config.set(untrimmed))
            scheduler = stack.enter_context(
                distributed.LocalCluster(n_workers=int(workers), host="127.0.0.1", **options)
            )
        try:
            client = distributed.Client(scheduler, timeout=CONNECTION_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"no Dask scheduler answers at {scheduler} ({error}); check the address."
            ) from error
        yield stack.enter_context(client)
