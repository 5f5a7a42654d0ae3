"""NonLinLoc's model grids: a header, NAME.P.mod.hdr, beside its numbers, NAME.P.mod.buf.

A value is that of a cell, whose centre is half a step past its node along each axis.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates

from ..._types.errors import InputError
from ..._types.model import FASTEST, SLOWEST, VelocityModel
from ..access import MOST_ARRAY_BYTES, reading
from .grids import even_spacing, looks_turned
from .transforms import Transform

KILOMETRE = 1e3
# From each type's numbers, and the spacing along x in km, to m/s.
SPEEDS = {
    "VELOCITY": lambda values, step: KILOMETRE * values,
    "VELOCITY_METERS": lambda values, step: values,
    "SLOWNESS": lambda values, step: KILOMETRE / values,
    "VEL2": lambda values, step: KILOMETRE * np.sqrt(values),
    "SLOW2": lambda values, step: KILOMETRE / np.sqrt(values),
    "SLOW2_METERS": lambda values, step: 1 / np.sqrt(values),
    "SLOW_LEN": lambda values, step: KILOMETRE * step / values,
}


class Header(NamedTuple):
    """Counts, first node and spacings along x, y and z, the last two in km."""

    counts: tuple[int, ...]
    origin: tuple[float, ...]
    spacings: tuple[float, ...]
    transform: Transform


def _read(path: Path, order: str | None) -> tuple[Header, np.ndarray]:
    """One grid's header, and its speeds in m/s as (z, y, x)."""
    with reading(path):
        words = path.read_text(encoding="utf-8-sig").split()
        if len(words) < 10 or words[9] not in SPEEDS:
            raise InputError(f"it is no header of a model; give one of the types {', '.join(SPEEDS)}.")
        transform = next((row for row, word in enumerate(words) if word in ("TRANSFORM", "TRANS")), None)
        numbers = tuple(map(float, words[3:9]))
        projection = Transform.of_header(["NONE"] if transform is None else words[transform + 1 :])
        header = Header(tuple(map(int, words[:3])), numbers[:3], numbers[3:], projection)
        if header.counts[0] <= 2:
            raise InputError(
                "it is a 2-D grid of a layered model; give the LAYER lines that it was made from."
            )
    with reading(path.with_suffix(".buf")):
        size, count = path.with_suffix(".buf").stat().st_size, math.prod(header.counts)
        if 8 * count > MOST_ARRAY_BYTES:
            raise InputError(f"its {count:.3g} nodes will not fit in memory; crop it, or make it coarser.")
        if size != (width := 8 if "DOUBLE" in words else 4) * count:
            raise InputError(f"it has {size} bytes, and its header says {width * count}; write both again.")
        little = np.fromfile(path.with_suffix(".buf"), f"<f{width}")
        with np.errstate(all="ignore"):
            readings = [
                SPEEDS[words[9]](one.astype(float), header.spacings[0]) for one in (little, little.byteswap())
            ]
        speeds = max(readings, key=lambda one: np.count_nonzero((one > SLOWEST) & (one < FASTEST)))
        stated, reversed_ = speeds.reshape(header.counts).T, speeds.reshape(header.counts[::-1])
        if order is None and looks_turned(stated, reversed_):
            raise InputError(
                "it looks transposed, with x varying fastest where NonLinLoc has z; give --order C if so, or "
                "--order F if it is right."
            )
    return header, reversed_ if order == "C" else stated


def _on_the_map(
    speeds: np.ndarray, spacing: float, origin: np.ndarray, transform: Transform
) -> tuple[np.ndarray, np.ndarray]:
    """A grid on nodes that run east and north, and their first. Its edges fill any new corners."""
    if transform.is_plain:
        return speeds, origin
    extent = spacing * (np.array(speeds.shape[:0:-1]) - 1)
    outline = transform.to_map(origin[:2] + np.argwhere(np.ones((3, 3))) * extent / 2)
    axes = [
        np.arange(low, high + spacing, spacing) for low, high in zip(outline.min(axis=0), outline.max(axis=0))
    ]
    nodes = np.stack(np.meshgrid(*axes), axis=-1)
    index = (transform.from_map(nodes.reshape(-1, 2)).reshape(nodes.shape) - origin[:2]) / spacing
    rows = np.moveaxis(index, -1, 0)[::-1]
    levels = [map_coordinates(level, rows, order=1, mode="nearest") for level in speeds]
    return np.array(levels), np.append(outline.min(axis=0), origin[2])


def read_grid(path: Path, order: str | None, origin: Sequence[float] | None = None) -> VelocityModel:
    """The P grid of a header or its .buf, with Vs if the S grid lies beside it.

    An `origin` moves its first node.
    """
    path = path.with_name(path.name.replace(".S.mod", ".P.mod")).with_suffix(".hdr")
    shear_path = path.with_name(path.name.replace(".P.", ".S."))
    header, *speeds = _read(path, order)
    if shear_path != path and shear_path.exists():
        shear_header, shear = _read(shear_path, order)
        if shear_header != header:
            raise InputError(
                f"{shear_path} has other nodes than the P grid; write both with one VGGRID line."
            )
        speeds.append(shear)
    if origin is not None and (header.transform.crs is not None or len(origin) != 3):
        raise InputError(
            "only a grid with the transform NONE takes an --origin, of x, y and z; leave it out."
        )
    steps = KILOMETRE * np.array(header.spacings)
    node = KILOMETRE * np.array(header.origin) if origin is None else origin
    # The first cells are repeated outward, so that the model holds all that NonLinLoc's grid does.
    evened = [even_spacing(np.pad(one, (1, 0), "edge"), steps) for one in speeds]
    spacing, first = round(evened[0][1], 9), (node - steps / 2).round(9)
    grids, origins = zip(*(_on_the_map(one, spacing, first, header.transform) for one, _ in evened))
    shear_grid = grids[1] if len(grids) > 1 else None
    return VelocityModel(grids[0], spacing, origin=tuple(origins[0]), vs=shear_grid, crs=header.transform.crs)
