"""Running the user's program for each new event, in a thread that holds nothing else up."""

import contextlib
import json
import os
import queue
import shlex
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

from ..._files.live.feed import log
from ..._files.results import claiming
from ..._types.errors import InputError

# The seconds that a program has before the next is started beside it, before it is called slow, and before
# it is ended.
ITS_TURN, SLOW, TOO_SLOW = 0.5, 5.0, 120.0
# So many bytes from the end of a failed program's output are logged.
QUOTED = 300

Row = dict[str, Any]
OnEvent = str | os.PathLike[str] | Sequence[str] | Callable[[Row], Any]


def checked_program(given: OnEvent | None) -> list[str] | Callable[[Row], Any] | None:
    """A function, or a program's words. Text that names no file is split as a shell would split it."""
    if given is None or callable(given):
        return given
    if isinstance(given, os.PathLike) or (isinstance(given, str) and os.path.isfile(given)):
        given = [os.fspath(given)]
    try:
        words = shlex.split(given) if isinstance(given, str) else list(given)
    except ValueError as error:
        raise InputError(f"--on-event {given}: {error}; check its quotes.") from None
    program = words and (shutil.which(words[0]) or shutil.which(os.path.abspath(words[0])))
    if not program:
        raise InputError(f"--on-event {given}: no such program can be run; check the path, and chmod +x.")
    return [os.path.abspath(program), *words[1:]]


def _pipe_with(line: bytes) -> IO[bytes]:
    """The end of a pipe that already holds a short line, and will bring nothing more."""
    reading, writing = os.pipe()
    with open(writing, "wb") as file:
        file.write(line)
    return open(reading, "rb")


class _Running(NamedTuple):
    event: str
    process: subprocess.Popen[bytes]
    output: IO[bytes]
    started: float


class Announcer:
    """A program's own process marks its event in the ledger. A function's is marked once it has returned."""

    def __init__(self, program: list[str] | Callable[[Row], Any], ledger: Path) -> None:
        self.program, self.ledger = program, ledger
        self._rows: queue.SimpleQueue[Row | None] = queue.SimpleQueue()
        self._running: list[_Running] = []
        self._slow: set[str] = set()
        self._unmarked: list[str] = []
        self._gives_up = False
        self._thread = threading.Thread(target=self._work, daemon=True)
        self._thread.start()

    def add(self, rows: list[Row]) -> None:
        for row in rows:
            self._rows.put(row)

    def close(self, *, at_once: bool) -> None:
        """End once every program has been started or, `at_once`, leave the rest for the next run."""
        self._gives_up = at_once
        self._rows.put(None)
        self._thread.join(2 * SLOW if at_once else None)

    def _start(self, row: Row) -> None:
        if callable(self.program):
            self.program(row)
            self._unmarked.append(row["id"])
            return
        output = tempfile.TemporaryFile()  # noqa: SIM115
        command = [sys.executable, "-I", "-S", claiming.__file__, str(self.ledger), row["id"], *self.program]
        with _pipe_with(json.dumps(row).encode() + b"\n") as given:
            process = subprocess.Popen(
                command, stdin=given, stdout=output, stderr=output, start_new_session=True
            )
        self._running.append(_Running(row["id"], process, output, time.monotonic()))

    def _mark(self) -> None:
        """On a full disk this is tried again later."""
        with contextlib.suppress(sqlite3.Error):
            while self._unmarked:
                claiming.claim(self.ledger, self._unmarked[-1])
                self._unmarked.pop()

    def _has_ended(self, one: _Running) -> bool:
        """Whether a program has. A slow or a failed one is logged."""
        status, seconds = one.process.poll(), time.monotonic() - one.started
        if status is None and seconds > SLOW and one.event not in self._slow:
            log.warning("The --on-event program for %s is slow. It is ended after %g s.", one.event, TOO_SLOW)
            self._slow.add(one.event)
        if status is None:
            if seconds > TOO_SLOW:
                one.process.kill()
            return False
        with one.output:
            one.output.seek(max(one.output.seek(0, os.SEEK_END) - QUOTED, 0))
            said = " ".join(one.output.read().decode(errors="replace").split())
        if status:
            log.warning("The --on-event program for %s failed with status %d. %s", one.event, status, said)
        self._slow.discard(one.event)
        self._unmarked.append(one.event)
        return True

    def _look_after(self, is_waiting: Callable[[_Running], bool]) -> None:
        """Clear away the programs that have ended, for as long as any is waited for."""
        while True:
            self._running = [one for one in self._running if not self._has_ended(one)]
            if not any(map(is_waiting, self._running)):
                return
            time.sleep(0.01)

    def _work(self) -> None:
        while not self._gives_up:
            with contextlib.suppress(queue.Empty):
                if (row := self._rows.get(timeout=1)) is None:
                    break
                try:
                    self._start(row)
                except Exception as error:  # A user's function can raise anything.
                    log.warning("The --on-event program for %s failed: %r", row["id"], error)
                    self._unmarked.append(row["id"])
            self._mark()
            self._look_after(lambda one: time.monotonic() < one.started + ITS_TURN)
        self._look_after(lambda one: one.event not in self._slow)
        self._mark()
