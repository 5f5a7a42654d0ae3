"""A prepared elastic survey on disk."""

from pathlib import Path
from typing import Any

import numpy as np

from ..._physics.elastic.tables import RayTables
from ..._types.model import VelocityModel, VelocityProfile
from ..._types.recording import Frame
from ..access import Archive, reading, write_archive
from .survey import require_new

KIND, FORMAT_VERSION = "jaxmse elastic survey", 1
GRID_FIELDS = "velocity", "spacing", "origin", "free_surface", "vs", "crs"


def save_rays(
    path: Path,
    overwrite: bool,
    model: VelocityModel | VelocityProfile,
    band: tuple[float, float],
    box: np.ndarray,
    frame: Frame | None,
    tables: RayTables | None,
) -> None:
    require_new(path, overwrite)
    names = GRID_FIELDS if isinstance(model, VelocityModel) else vars(model)
    arrays = {f"model_{name}": getattr(model, name) for name in names}
    arrays |= {f"tables_{name}": values for name, values in (tables._asdict() if tables else {}).items()}
    header = {"band": band, "box": box.tolist(), "frame": frame and vars(frame)}
    write_archive(path, KIND, FORMAT_VERSION, header, arrays)


def holds_rays(path: Path) -> bool:
    """Whether a prepared survey is an elastic one."""
    with reading(path), Archive(path) as archive:
        return "model_vs" in archive


def read_rays(path: Path) -> dict[str, Any]:
    """What `save_rays` was given."""
    with reading(path), Archive(path) as archive:
        header = archive.header(KIND, FORMAT_VERSION)
        model, tables = archive.members("model_"), archive.members("tables_")
        return {
            "model": VelocityModel(**model) if tables else VelocityProfile(**model),
            "band": tuple(header["band"]),
            "box": np.array(header["box"]),
            "frame": header["frame"] and Frame(**header["frame"]),
            "tables": RayTables(**tables) if tables else None,
        }
