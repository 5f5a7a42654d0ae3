"""A result's folder: writing it whole or not at all, and opening it again."""

import contextlib
import json
import os
import platform
import shutil
import warnings
import zipfile
from collections.abc import Callable
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ..._types.errors import InputError
from ..._types.findings import Findings, Record
from ..._types.grid import Grid
from ..._types.model import VelocityProfile
from ..._types.recording import Frame
from ..._types.repeats import Repeats
from ..._types.terms import StationTerms
from ..access import Archive, checked_header, reading
from ..models.profile import write_profile
from ..models.velocity import model_arrays, read_model
from ..spreadsheet import write_table
from .amplitudes import amplitude_columns
from .arrivals import arrival_columns
from .checkpoint import read_events
from .config import write_config
from .differences import FILES as DIFFERENCES
from .differences import write_differences
from .ownership import INPUTS, PREFIX, REPORT, checksum, is_report, written_by
from .quakeml import write_quakeml
from .table import event_columns, rounded
from .terms import write_station_terms

KIND, FORMAT_VERSION = "jaxmse result", 4
GRIDS = "station_places", "model_change", "model_constraint"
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


def _earlier(folder: Path) -> set[str]:
    """The files of the result in a folder, and of any that was cut off while it took that one's place."""
    records = folder / "run.json", folder / MOVING / "run.json"
    written = set().union(*(written_by(record, folder, KIND, FILES) for record in records))
    return {name for name in written if (folder / name).exists()}


def require_free(folder: Path, overwrite: bool) -> None:
    """Raise unless a result can be written here without replacing anything unasked."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{nearest} is not a folder that can be written; choose another.")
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


def _write_signatures(result: Findings, path: Path) -> None:
    # Row by row: a long record's signatures are mostly zeros, too many to hold in memory.
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, values in ("time_s", result.times), ("format_version", np.array(FORMAT_VERSION)):
            with archive.open(f"{name}.npy", "w", force_zip64=True) as file:
                np.lib.format.write_array(file, values)
        with archive.open("signatures.npy", "w", force_zip64=True) as file:
            np.lib.format.write_array_header_1_0(
                file, {"descr": "<f8", "fortran_order": False, "shape": (len(result.events), result.samples)}
            )
            for index in range(len(result.events)):
                file.write(result.signature(index).astype("<f8").tobytes())


def _write_data(result: Findings, folder: Path) -> None:
    write_config(result, folder / "settings.toml")
    write_table(rounded(event_columns(result), result.dt), folder / "events.csv")
    if result.events.onset_residuals is not None:
        write_table(rounded(arrival_columns(result), result.dt), folder / "arrivals.csv")
    if result.events.station_magnitudes is not None:
        write_table(rounded(amplitude_columns(result), result.dt), folder / "amplitudes.csv")
    _write_signatures(result, folder / "signatures.npz")
    np.savez(folder / "velocity.npz", **model_arrays(result.model))
    arrays = {name: values for name, values in vars(result.events).items() if values is not None}
    arrays |= {name: getattr(result, name) for name in GRIDS if getattr(result, name) is not None}
    first = None
    if result.repeats is not None:
        write_differences(result, result.repeats, folder)
        first = result.repeats.first
        arrays |= {f"repeats_{name}": getattr(result.repeats, name) for name in Repeats._fields[1:]}
    for prefix, part in ("profile", result.profile), ("terms", result.station_terms), ("first", first):
        arrays |= {
            f"{prefix}_{name}": values
            for name, values in ({} if part is None else vars(part)).items()
            if values is not None
        }
    if result.station_terms is not None:
        write_station_terms(result.station_terms, folder / "station_terms.csv")
    if result.profile is not None and result.settings.get("profile_updated"):
        write_profile(result.profile, folder / "velocity.csv")
    np.savez_compressed(
        folder / "result.npz",
        pulses=result.pulses,
        image=result.image,
        receivers=result.receivers,
        format_version=FORMAT_VERSION,
        **arrays,
    )
    if result.start is not None and result.frame is not None and result.frame.crs is not None:
        write_quakeml(result, folder / "events.xml")


def _write_run(result: Findings, folder: Path) -> None:
    run = {
        "format": KIND,
        "format_version": FORMAT_VERSION,
        "versions": {
            "python": platform.python_version(),
            **{name: version(name) for name in ("jaxmse", "jax", "numpy")},
        },
        "files": {path.name: checksum(path) for path in sorted(folder.iterdir())},
        "status": result.status,
        "notes": result.notes,
        "settings": result.settings,
        "given": result.given,
        "history": [record._asdict() for record in result.history],
        "dt": result.dt,
        "samples": result.samples,
        "skips": result.skips,
        "start": result.start and result.start.isoformat(),
        "station_names": result.station_names,
        "frame": result.frame and vars(result.frame),
        "image_grid": vars(result.image_grid),
    }
    (folder / "run.json").write_text(json.dumps(run, indent=1), encoding="utf-8")


def save_result(
    result: Findings, folder: Path, overwrite: bool, draw: Callable[[Findings, Path], None]
) -> None:
    """Write every file aside, then move them in. Other files in the folder are left alone."""
    require_free(folder, overwrite)
    existed, staging, moving = folder.exists(), folder / STAGING, folder / MOVING
    earlier = _earlier(folder)
    shutil.rmtree(staging, ignore_errors=True)
    try:
        staging.mkdir(parents=True)
        _write_data(result, staging)
        draw(result, staging)
        for name in INPUTS:
            if (staging / name).exists() and (folder / name).exists() and name not in earlier:
                (staging / name).rename(staging / (PREFIX + name))
                warnings.warn(f"{folder / name} is yours, so the result's is {PREFIX}{name}.", stacklevel=3)
        _write_run(result, staging)
        for path in staging.iterdir():
            with path.open("rb+") as file:
                os.fsync(file.fileno())
    except BaseException:
        shutil.rmtree(staging, ignore_errors=True)
        if not existed:
            with contextlib.suppress(OSError):
                folder.rmdir()
        raise
    # An empty folder of this name already marks the result as unfinished.
    moving.mkdir(exist_ok=True)
    for name in sorted(earlier - {"run.json"}, key=lambda name: name != FILES[-1]):
        (folder / name).unlink()
    if is_report(folder / REPORT):
        # It shows the earlier result.
        (folder / REPORT).unlink()
    for path in moving.iterdir():
        path.unlink()
    for path in staging.iterdir():
        path.rename(moving / path.name)
    staging.rmdir()
    for name in *(PREFIX + name for name in INPUTS), *FILES:
        if (moving / name).exists():
            (moving / name).replace(folder / name)
    moving.rmdir()


def _tuples(fields: dict[str, object]) -> dict:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()}


def read_result(folder: Path) -> dict[str, Any]:
    """The fields of the `Findings` in a folder."""
    if (folder / MOVING).exists():
        raise InputError(f"{folder} was cut off while it was written; run the same command again.")
    with reading(folder / "run.json"):
        run = checked_header(
            json.loads((folder / "run.json").read_text(encoding="utf-8-sig")), KIND, FORMAT_VERSION
        )
        fields = {
            "image_grid": Grid(**_tuples(run["image_grid"])),
            "history": tuple(Record(**record) for record in run["history"]),
            "notes": tuple(run["notes"]),
            "skips": tuple(map(tuple, run.get("skips", ()))),
            "given": run.get("given", {}),
            "station_names": tuple(run.get("station_names", ())),
            "start": run["start"] and datetime.fromisoformat(run["start"]),
            "frame": run["frame"] and Frame(**_tuples(run["frame"])),
            **{name: run[name] for name in ("status", "settings", "dt", "samples")},
        }
    with reading(folder / "result.npz"), Archive(folder / "result.npz") as archive:
        fields |= {
            "events": read_events(archive),
            **{name: archive[name] for name in ("pulses", "image", "receivers")},
            **{name: archive.get(name) for name in GRIDS},
        }
        profile, terms = archive.members("profile_"), archive.members("terms_")
        repeats = archive.members("repeats_")
        fields |= {
            "repeats": Repeats(read_events(archive, "first_"), **repeats) if repeats else None,
            "profile": VelocityProfile(**profile) if profile else None,
            "station_terms": StationTerms(**terms) if terms else None,
        }
    prefix = PREFIX * (f"{PREFIX}velocity.npz" in run.get("files", ()))
    return fields | {"model": read_model(folder / f"{prefix}velocity.npz")}
