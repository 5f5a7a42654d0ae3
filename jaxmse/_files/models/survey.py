"""A prepared survey on disk: an uncompressed .npz, so that its table can be mapped and not read."""

import struct
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..._physics.acoustic.survey import AcousticMedium, empty_green
from ..._types.errors import InputError
from ..._types.grid import Grid
from ..._types.model import VelocityModel
from ..access import Archive, reading, write_archive
from ..fingerprint import fingerprint, setup_settings
from .velocity import model_arrays

KIND, FORMAT_VERSION = "jaxmse survey", 1


def require_new(path: Path, overwrite: bool) -> None:
    """Raise if writing would replace a file unasked."""
    if path.is_dir() or (path.exists() and not overwrite):
        raise InputError(
            f"{path} exists; choose another name, or give --overwrite (overwrite=True) to replace a file."
        )


def save_survey(survey: AcousticMedium, path: Path, overwrite: bool) -> None:
    """Write a survey with the fingerprint of its inputs."""
    require_new(path, overwrite)
    setup = survey.setup
    header = {
        "fingerprint": fingerprint(setup),
        "settings": setup_settings(setup),
        "search": vars(survey.green.search),
        "residual": survey.residual,
    }
    arrays = {
        "receivers": setup.receivers,
        "gains": survey.gains,
        "compensation": survey.compensation,
        "table": survey.green.table,
    }
    write_archive(path, KIND, FORMAT_VERSION, header, model_arrays(setup.model) | arrays)


def _map_table(archive: Archive, path: Path) -> np.ndarray:
    with archive.member("table", np.inf) as (member, shape, fortran, dtype):
        skipped = member.tell()
        # Reading to the end checks the CRC.
        while member.read(1 << 22):
            pass
    entry = archive.getinfo("table.npy")
    if entry.compress_type != zipfile.ZIP_STORED or fortran:
        return archive["table"]
    with path.open("rb") as file:
        file.seek(entry.header_offset + 26)
        offset = entry.header_offset + 30 + sum(struct.unpack("<HH", file.read(4))) + skipped
    # NumPy multiplies an unaligned array without BLAS, many times more slowly.
    return np.memmap(path, dtype, "r", offset, shape) if offset % dtype.alignment == 0 else archive["table"]


def read_survey(path: Path, rebuild: Callable[..., Any]) -> tuple[Any, ...]:
    """A survey's fields. `rebuild` makes its set-up from the model, receivers and settings in the file."""
    with reading(path), Archive(path) as archive:
        header = archive.header(KIND, FORMAT_VERSION)
        velocity = archive["velocity"]
        held = VelocityModel(
            np.broadcast_to(velocity, archive["shape"].tolist()) if "shape" in archive else velocity,
            float(archive["spacing"]),
            origin=tuple(archive["origin"]),
            free_surface=bool(archive["free_surface"]),
        )
        setup = rebuild(held, archive["receivers"], header["settings"])
        if fingerprint(setup) != header["fingerprint"]:
            raise InputError(
                "it is stale: it was prepared for another model, band or setting. Prepare it again."
            )
        search = header["search"]
        green = empty_green(setup, Grid(tuple(search["shape"]), search["spacing"], tuple(search["origin"])))
        green.table = _map_table(archive, path)
        if green.table.shape != (len(setup.frequencies), *green.layout.shape, len(green.layout.sources)):
            raise InputError("its table does not fit its header; prepare it again.")
        return setup, green, archive["gains"], archive["compensation"], header["residual"]
