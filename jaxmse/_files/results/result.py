"""A result's folder: writing it whole or not at all, and opening it again."""

import json
import os
import shutil
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ..._types.errors import InputError
from ..._types.findings import Findings
from ..access import Archive, atomic, checked_header, reading
from ..models.profile import profile_columns
from ..models.velocity import model_arrays, read_model
from ..spreadsheet import write_blocks, write_table
from .amplitudes import amplitude_columns
from .arrivals import arrival_columns
from .config import write_config
from .contents import FORMAT_VERSION, KIND, arrays_of, fields_in_arrays, fields_in_record, record_of
from .differences import FILES as DIFFERENCES
from .differences import write_differences
from .locking import locked
from .ownership import INPUTS, LEDGER, PREFIX, REPORT, checksum, is_report, written_by
from .quakeml import has_quakeml, write_quakeml
from .signatures import write_signatures
from .table import event_columns, rounded
from .terms import term_columns

# In the order in which they are moved into place: events.csv last, as the sign of a whole result.
FILES = (
    "signatures.npz",
    "velocity.npz",
    "result.npz",
    "velocity.csv",
    "station_terms.csv",
    "arrivals.csv",
    "amplitudes.csv",
    *DIFFERENCES,
    "settings.toml",
    "summary.png",
    "stations.png",
    "velocity.png",
    "events.xml",
    "run.json",
    "events.csv",
)
# Files are written in the first folder. It takes the second name while they are moved out.
STAGING, MOVING = ".jaxmse-writing", ".jaxmse-moving"
# Tables of picks are written about so many rows at a time.
BLOCK_ROWS = 5000
# A result with more picks than this takes long to save, so its events.csv does not wait for the other files.
MANY_PICKS = 100_000


def _earlier(folder: Path) -> set[str]:
    """The files of the result in a folder, and of any that was cut off while it took that one's place."""
    records = folder / "run.json", folder / MOVING / "run.json"
    written = set().union(*(written_by(record, folder, KIND, FILES) for record in records))
    return {name for name in written if (folder / name).exists()}


def require_writable(folder: Path) -> None:
    """Raise unless a folder can be made, or written."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{nearest} is not a folder that can be written; choose another.")


def require_free(folder: Path, overwrite: bool) -> None:
    """Raise unless a result can be written here without replacing anything unasked."""
    require_writable(folder)
    if (folder / LEDGER).exists():
        raise InputError(f"{folder} holds the catalogue of jaxmse watch; choose another folder.")
    earlier = _earlier(folder)
    if earlier and not overwrite and not (folder / MOVING).exists():
        raise InputError(
            f"{folder} holds an earlier result ({min(earlier)}); choose another folder, or give --overwrite "
            "(overwrite=True)."
        )
    for name in FILES:
        place = PREFIX + name if name in INPUTS else name
        if (folder / place).exists() and place not in earlier:
            raise InputError(
                f"{folder / place} is not as a run wrote it, and would be lost; move it, or choose another "
                "folder."
            )


def _write_picks(result: Findings, columns: Callable[..., dict[str, Any]], path: Path) -> None:
    size = max(BLOCK_ROWS // (2 * len(result.station_names) + 1), 1)
    blocks = (slice(first, first + size) for first in range(0, max(len(result.events), 1), size))
    write_blocks((rounded(columns(result, block), result.dt) for block in blocks), path)


def _write_data(result: Findings, folder: Path) -> None:
    """All but events.csv, the figures and run.json."""
    write_config(result, folder / "settings.toml")
    if result.events.onset_residuals is not None:
        _write_picks(result, arrival_columns, folder / "arrivals.csv")
    if result.events.station_magnitudes is not None:
        _write_picks(result, amplitude_columns, folder / "amplitudes.csv")
    write_signatures(result, folder / "signatures.npz", FORMAT_VERSION)
    np.savez(folder / "velocity.npz", **model_arrays(result.model))
    if result.repeats is not None:
        write_differences(result, result.repeats, folder)
    if result.station_terms is not None:
        write_table(term_columns(result.station_terms), folder / "station_terms.csv")
    if result.profile is not None and result.settings.get("profile_updated"):
        write_table(profile_columns(result.profile), folder / "velocity.csv")
    np.savez_compressed(folder / "result.npz", **arrays_of(result))
    if has_quakeml(result):
        write_quakeml(result, folder / "events.xml")


def _write_run(result: Findings, files: Iterable[Path], path: Path) -> None:
    run = record_of(result) | {"files": {file.name: checksum(file) for file in sorted(files)}}
    path.write_text(json.dumps(run, indent=1), encoding="utf-8")


def _publish_early(result: Findings, table: Path, folder: Path) -> None:
    """Put the catalogue in its place at once, in a folder that is marked as unfinished."""
    (folder / MOVING).mkdir(exist_ok=True)
    _write_run(result, [table], folder / MOVING / "run.json")
    with atomic(folder / table.name) as file:
        file.write(table.read_bytes())


def _stage(result: Findings, folder: Path, draw: Callable[[Findings, Path], None]) -> None:
    """Write every file aside, or none."""
    staging, earlier = folder / STAGING, _earlier(folder)
    shutil.rmtree(staging, ignore_errors=True)
    try:
        staging.mkdir()
        write_table(rounded(event_columns(result), result.dt), staging / "events.csv")
        residuals = result.events.onset_residuals
        if not earlier and residuals is not None and np.isfinite(residuals).sum() > MANY_PICKS:
            _publish_early(result, staging / "events.csv", folder)
        _write_data(result, staging)
        draw(result, staging)
        for name in INPUTS:
            if (staging / name).exists() and (folder / name).exists() and name not in earlier:
                (staging / name).rename(staging / (PREFIX + name))
                warnings.warn(f"{folder / name} is yours, so the result's is {PREFIX}{name}.", stacklevel=4)
        _write_run(result, staging.iterdir(), staging / "run.json")
        for path in staging.iterdir():
            with path.open("rb+") as file:
                os.fsync(file.fileno())
    except BaseException:
        shutil.rmtree(staging, ignore_errors=True)
        raise


def _remove_all(folder: Path, names: list[str], was_whole: bool) -> None:
    """Remove an earlier result's files or, if another program has one locked, none of them."""
    aside, moved = folder / STAGING / "earlier", []
    aside.mkdir()
    try:
        for name in names:
            (folder / name).rename(aside / name)
            moved.append(name)
    except OSError as error:
        for name in reversed(moved):
            (aside / name).rename(folder / name)
        shutil.rmtree(folder / STAGING)
        if was_whole:
            (folder / MOVING).rmdir()
        raise InputError(
            f"{folder / names[len(moved)]} cannot be replaced ({error.strerror}), and the earlier result is "
            "kept; close the program that has it open, and run again."
        ) from error
    shutil.rmtree(aside)


def _move_in(folder: Path) -> None:
    """Let the staged files take the place of the earlier result's."""
    staging, moving, earlier = folder / STAGING, folder / MOVING, _earlier(folder)
    was_whole = not moving.exists()
    # An empty folder of this name already marks the result as unfinished.
    moving.mkdir(exist_ok=True)
    # A report shows the earlier result, and goes with it.
    names = sorted(earlier - {"run.json"}, key=lambda name: name != FILES[-1]) + [REPORT] * is_report(
        folder / REPORT
    )
    _remove_all(folder, names, was_whole)
    for path in moving.iterdir():
        path.unlink()
    for path in staging.iterdir():
        path.rename(moving / path.name)
    staging.rmdir()
    for name in *(PREFIX + name for name in INPUTS), *FILES:
        if (moving / name).exists():
            (moving / name).replace(folder / name)
    moving.rmdir()


def save_result(
    result: Findings, folder: Path, overwrite: bool, draw: Callable[[Findings, Path], None]
) -> None:
    """Write every file aside, then move them in. Other files in the folder are left alone."""
    require_writable(folder)
    with locked(folder):
        require_free(folder, overwrite)
        _stage(result, folder, draw)
        _move_in(folder)


def read_result(folder: Path) -> dict[str, Any]:
    """The fields of the `Findings` in a folder."""
    if (folder / MOVING).exists():
        raise InputError(f"{folder} was cut off while it was written; run the same command again.")
    with reading(folder / "run.json"):
        run = checked_header(
            json.loads((folder / "run.json").read_text(encoding="utf-8-sig")), KIND, FORMAT_VERSION
        )
        fields = fields_in_record(run)
    with reading(folder / "result.npz"), Archive(folder / "result.npz") as archive:
        fields |= fields_in_arrays(archive)
    prefix = PREFIX * (f"{PREFIX}velocity.npz" in run.get("files", ()))
    return fields | {"model": read_model(folder / f"{prefix}velocity.npz")}
