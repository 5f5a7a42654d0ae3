"""A watch's list of stations, which may be edited while it runs."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

from ..._types.errors import InputError


class FaultyEdit(Exception):
    """A list that has served has since been changed into one that does not. It may be only half written."""


class StationList:
    """`source` is a file, an ObsPy inventory or None."""

    def __init__(self, source: Any) -> None:
        self.source = source
        self._stamp_that_served: tuple[int, ...] | None = None

    def _stamp(self) -> tuple[int, ...]:
        """What changes with the file. It is empty if there is none."""
        if isinstance(self.source, str | os.PathLike):
            with contextlib.suppress(OSError):
                status = os.stat(self.source)
                return status.st_ino, status.st_size, status.st_ctime_ns
        return ()

    @contextlib.contextmanager
    def in_use(self) -> Iterator[Any]:
        """The source, to read data with. Bad input is a `FaultyEdit` if it follows a change of the file."""
        stamp = self._stamp()
        try:
            yield self.source
        except InputError as error:
            if self._stamp_that_served in (None, self._stamp()):
                raise
            raise FaultyEdit(str(error)) from error
        self._stamp_that_served = stamp
