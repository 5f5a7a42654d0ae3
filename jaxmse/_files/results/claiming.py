"""Claiming an event's alert in the ledger, so that it is given once.

As a script, `claiming.py LEDGER ID PROGRAM...` claims an event and then becomes the program. That process
outlives a watch that is killed, so no alert is lost or doubled between those two steps. It imports nothing
of jaxmse, and starts at once.
"""

import contextlib
import os
import signal
import sqlite3
import subprocess
import sys


def claim(ledger: str | os.PathLike[str], event_id: str) -> bool:
    """Mark an event as announced. Returns whether it was not yet, and raises sqlite3.Error on a full disk."""
    with contextlib.closing(sqlite3.connect(ledger, timeout=60)) as database, database:
        update = "UPDATE events SET announced = 1 WHERE id = ? AND announced = 0"
        return database.execute(update, (event_id,)).rowcount > 0


def _become(program: list[str]) -> None:
    if sys.platform == "win32":
        sys.exit(subprocess.call(program))
    # Python ignores these, and the program would inherit that.
    for number in signal.SIGPIPE, signal.SIGXFSZ:
        signal.signal(number, signal.SIG_DFL)
    try:
        os.execv(program[0], program)
    except OSError as error:
        sys.exit(f"{program[0]}: {error.strerror}; check its first line.")


def _announce(ledger: str, event_id: str, *program: str) -> None:
    # An alert does not wait for a full disk. The watch marks it later.
    with contextlib.suppress(sqlite3.Error):
        if not claim(ledger, event_id):
            return
    _become(list(program))


if __name__ == "__main__":
    _announce(*sys.argv[1:])
