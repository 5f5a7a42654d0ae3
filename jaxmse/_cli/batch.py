"""Going on from what a folder holds: where `--each` was cut off, with `--repeats`, or with more data."""

import argparse
import contextlib
from pathlib import Path
from typing import Any

from .._files.fingerprint import describe, digest
from .._files.results.ownership import is_as_written
from .._files.waveforms.sources import holds_waveforms
from .._types.errors import InputError
from .._types.recording import Recording
from .._workflow.result import Result, load_result

# This file is in the output folder from the first result until the last, and names the command.
MARK = ".jaxmse-each"
# Flags that change no result.
IDLE = ("overwrite", "quiet", "workers", "scheduler", "out")


def each_job(args: argparse.Namespace) -> dict[Path, list[Path]]:
    """For --each: the folder of every recording. A lone folder stands for what it holds."""
    paths = args.recordings
    if len(paths) == 1 and paths[0].is_dir():
        inside = [path for path in sorted(paths[0].glob("[!.]*")) if path.resolve() != args.out.resolve()]
        paths = [path for path in inside if path.is_dir() or args.fibre or holds_waveforms(path)]
        if not paths:
            raise InputError(f"{args.recordings[0]}: the folder holds no waveforms; check the path.")
    jobs = {args.out / path.stem: [path] for path in paths}
    if len(jobs) < len(paths):
        raise InputError(
            "two recordings have the same name, so --each would write them to one folder; rename one."
        )
    return jobs


def _inputs(args: argparse.Namespace) -> list[Path]:
    """Every file that the flags name, or that lies in a folder which they name."""
    others = args.stations, args.velocity, args.prepared, args.shots, args.station_terms, args.fibre
    named = [*args.recordings, *others, args.picks, args.ml_corrections]
    paths = [Path(name) for name in named if name is not None]
    paths += [file for path in paths if path.is_dir() for file in sorted(path.rglob("[!.]*"))]
    return [path for path in paths if path.is_file()]


def _command(args: argparse.Namespace) -> str:
    """A fingerprint of the flags, and of the size and age of every file that they name."""
    flags = {name: repr(value) for name, value in vars(args).items() if name not in IDLE}
    return digest(flags, [(file.stat().st_size, file.stat().st_mtime_ns) for file in _inputs(args)])


def earlier_result(folder: Path) -> Result | None:
    """The result that a run of `locate` left in a folder, if there is one that opens."""
    with contextlib.suppress(InputError):
        return load_result(folder) if (folder / "run.json").exists() else None
    return None


def is_first_search(args: argparse.Namespace, earlier: Result, folder: Path, flags: dict[str, Any]) -> bool:
    """Whether --repeats can go on from a folder's result: these `flags` made it, and no file has changed."""
    if not args.repeats or earlier.events.slowness is None:
        return False
    written = (folder / "run.json").stat().st_mtime_ns
    is_current = all(file.stat().st_mtime_ns <= written for file in _inputs(args))
    return is_current and earlier.given | {"repeats": True} == describe(flags) and is_as_written(folder)


def may_extend(earlier: Result, folder: Path, flags: dict[str, Any]) -> bool:
    """Whether a folder's result is unedited, and of these `flags` but for more files or a later end."""
    before, now = (
        {name: value for name, value in given.items() if name not in ("recordings", "end")}
        for given in (earlier.given, describe(flags))
    )
    has_files = set(earlier.given.get("recordings", [None])) <= set(flags["recordings"])
    return before == now and has_files and is_as_written(folder)


def extends(recording: Recording, earlier: Result) -> bool:
    """Whether a recording begins as that of a result did, and lasts longer."""
    is_longer = recording.traces.shape[1] > earlier.samples
    return is_longer and (recording.start, recording.dt) == (earlier.start, earlier.dt)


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
