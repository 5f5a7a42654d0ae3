"""What the command sets for its whole process: devices, and a cache of compiled programs."""

import argparse
import contextlib
import os
import re
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from platformdirs import user_cache_path

from .._types.errors import InputError, positive

MOST_CACHED_BYTES = 500e6


def start_devices(args: argparse.Namespace) -> None:
    if args.cpu_devices is not None:
        jax.config.update("jax_num_cpu_devices", int(positive(args.cpu_devices, "--cpu-devices")))
    if args.distributed is not None:
        address, count, rank = args.distributed
        if not (count.isdigit() and rank.isdigit() and int(rank) < int(count) and ":" in address):
            raise InputError(
                "--distributed takes HOST:PORT, the number of processes, and this one's rank from 0."
            )
        jax.distributed.initialize(address, int(count), int(rank), coordinator_bind_address=address)


def trim(folder: Path, most: float = MOST_CACHED_BYTES) -> None:
    """Remove the programs that were used longest ago, until the rest fit, and any that are empty."""
    programs = [(path.stat(), path) for path in folder.glob("*-cache")]
    for file, path in sorted(programs, key=lambda pair: -max(pair[0].st_atime, pair[0].st_mtime)):
        most -= file.st_size
        if most < 0 or not file.st_size:
            path.unlink(missing_ok=True)


def _forget_damaged(folder: Path, show: Callable[..., None]) -> Callable[..., None]:
    """What shows warnings, but removes the programs that JAX warns it could not write or read.

    JAX writes a program in place, and only once. One that a full disk cut short would stay so for good.
    """

    def shown(message: Warning | str, *details: Any, **more: Any) -> None:
        damaged = re.match(
            r"Error (?:reading|writing) persistent compilation cache entry for '(\w+)'", str(message)
        )
        if damaged is None:
            show(message, *details, **more)
            return
        with contextlib.suppress(OSError):
            for path in folder.glob(f"{damaged[1]}-*-cache"):
                path.unlink()

    return shown


def keep_compiled_programs() -> None:
    """Keep them in the user's cache folder, unless JAX has been given another. Without one, each run
    compiles.
    """
    with contextlib.suppress(OSError, RuntimeError):
        folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
        if folder is None:
            folder = user_cache_path("jaxmse") / "compiled"
            folder.mkdir(0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            trim(folder)
        warnings.filterwarnings("always", "Error (reading|writing) persistent compilation cache")
        warnings.showwarning = _forget_damaged(Path(folder), warnings.showwarning)
        for name, value in (
            ("jax_compilation_cache_dir", str(folder)),
            ("jax_persistent_cache_min_compile_time_secs", 0.0),
        ):
            jax.config.update(name, value)
            # Local workers read the environment.
            os.environ[name.upper()] = str(value)
