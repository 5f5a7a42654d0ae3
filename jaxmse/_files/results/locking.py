"""One writer at a time in a result's folder. The system lets go of the lock when its process dies."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

import filelock

from ..._types.errors import InputError

LOCK = ".jaxmse-lock"

_held: ContextVar[frozenset[Path]] = ContextVar("held_folders", default=frozenset())


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold a folder, or raise if another run does. One made for this and left empty is removed."""
    place = folder.resolve()
    if place in _held.get():
        yield
        return
    made = [path for path in (place, *place.parents) if not path.exists()]
    place.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(place / LOCK)
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(
            f"another run is writing to {folder}; wait for it, or choose another folder."
        ) from None
    token = _held.set(_held.get() | {place})
    try:
        yield
    finally:
        _held.reset(token)
        # While it is still held, so that no run can lock a file that has lost its name.
        with contextlib.suppress(OSError):
            (place / LOCK).unlink()
        lock.release()
        with contextlib.suppress(OSError):
            for path in made:
                path.rmdir()
