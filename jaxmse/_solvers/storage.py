"""Memory: what a problem needs, what it may use, and arrays that spill to disk."""

import mmap
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil

from .._types.errors import InputError
from .._types.pytree import Array
from .threads import core_count

GB = 1e9
# Python, JAX, its compiler and a window of traces.
OVERHEAD = 1.1 * GB
# A prepared table of fewer bytes stays in memory once it has been read.
SMALL = 0.6 * GB


class MemoryPlan(NamedTuple):
    """How many frequencies are solved at once, with how many right-hand sides, and where the table lives."""

    workers: int
    batch: int
    on_disk: bool


def available_bytes() -> float:
    """Free memory, or the container's limit where that is less."""
    limit = Path("/sys/fs/cgroup/memory.max")
    text = limit.read_text().strip() if limit.exists() else ""
    return min(float(psutil.virtual_memory().available), float(text) if text.isdigit() else np.inf)


def plan_memory(
    table: float, factors: float, field: float, sources: int, memory_gb: float | None
) -> MemoryPlan:
    """Fit the work into memory, given the bytes of the table, of one factorisation and of one solve.

    The table goes to disk only under an explicit budget, so that a slip in the band or the units fails at
    once and does not fill a disk.
    """
    budget = 0.8 * available_bytes() if memory_gb is None else memory_gb * GB
    for on_disk in (False,) if memory_gb is None else (False, True):
        for workers in range(core_count(), 0, -1):
            room = (budget - OVERHEAD - table * (0.1 if on_disk else 1)) / workers - factors
            if room >= field * min(sources, 1 if on_disk and workers == 1 else 16):
                batches = -(-sources // int(room // field))
                return MemoryPlan(workers, -(-sources // batches), on_disk)
    least = OVERHEAD + 0.1 * table + factors + field
    raise InputError(
        f"the problem is too large: it needs about {(least + 0.9 * table) / GB:.1f} GB of memory and "
        f"{budget / GB:.1f} GB may be used. The band may be too high for a grid of this size: lower it or "
        f"crop the model, or set a budget (--memory, memory_gb=) of {least / GB + 0.1:.1f} GB or more, "
        f"which keeps {table / GB:.1f} GB of Green functions on disk."
    )


def allocate(shape: tuple[int, ...], dtype: Any, on_disk: bool) -> np.ndarray:
    """An array in memory, or mapped from a scratch file."""
    if not on_disk:
        return np.empty(shape, dtype)
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    free = psutil.disk_usage(tempfile.gettempdir()).free
    if size > free:
        raise InputError(
            f"{tempfile.gettempdir()} has {free / GB:.1f} GB free and the Green functions need "
            f"{size / GB:.1f} GB; point TMPDIR at a larger disk."
        )
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, dtype=dtype, mode="w+", shape=shape)


def release(array: np.ndarray) -> None:
    """Let go of the resident pages of a mapped array, unless it is small and read-only."""
    kept = array.nbytes < SMALL and not array.flags.writeable
    if not kept and isinstance(array.base, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        array.base.madvise(mmap.MADV_DONTNEED)


def spilled(values: Array) -> np.ndarray:
    """A copy of an array on disk, which takes memory only where it is read."""
    table = allocate(values.shape, values.dtype, True)
    for row, part in zip(table, np.asarray(values)):
        row[...] = part
        release(table)
    return table
