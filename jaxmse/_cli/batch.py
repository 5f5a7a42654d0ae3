"""Going on with `--each` where the same command was cut off."""

import argparse
from pathlib import Path

from .._files.fingerprint import digest

# This file is in the output folder from the first result until the last, and names the command.
MARK = ".jaxmse-each"
# Flags that change no result.
IDLE = ("overwrite", "quiet", "workers", "scheduler", "out")


def _command(args: argparse.Namespace) -> str:
    """A fingerprint of the flags, and of the size and age of every file that they name."""
    flags = {name: repr(value) for name, value in vars(args).items() if name not in IDLE}
    named = [
        *args.recordings,
        args.stations,
        args.velocity,
        args.prepared,
        args.shots,
        args.station_terms,
        args.fibre,
    ]
    files = [Path(name).stat() for name in named if name is not None and Path(name).is_file()]
    return digest(flags, [(file.st_size, file.st_mtime_ns) for file in files])


def _begun(args: argparse.Namespace) -> bool:
    mark = args.out / MARK
    return bool(args.each and mark.is_file() and mark.read_text() == _command(args))


def unfinished(args: argparse.Namespace, jobs: dict[Path, list[Path]]) -> dict[Path, list[Path]]:
    """The jobs whose results this very command has not yet written."""
    if not _begun(args):
        return jobs
    since, tables = (args.out / MARK).stat().st_mtime_ns, {folder: folder / "events.csv" for folder in jobs}
    done = [
        folder for folder, table in tables.items() if table.exists() and table.stat().st_mtime_ns >= since
    ]
    return {folder: paths for folder, paths in jobs.items() if folder not in done}


def begin(args: argparse.Namespace) -> None:
    if args.each and not _begun(args):
        args.out.mkdir(parents=True, exist_ok=True)
        (args.out / MARK).write_text(_command(args))


def end(args: argparse.Namespace) -> None:
    (args.out / MARK).unlink(missing_ok=True)
