"""`read_model`: velocity from a grid, a table or one number."""

import dataclasses
import math
import os
import re
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._types.errors import InputError, one_of, positive
from ..._types.model import (
    FASTEST,
    SLOWEST,
    VelocityModel,
    VelocityProfile,
    checked_velocity,
    stored,
    uniform_profile,
)
from ..access import MOST_ARRAY_BYTES, Archive, read_npy, reading, require_version
from ..spreadsheet import decode
from ..waveforms.segy import read_segy_grid
from ..waveforms.segy_layout import SUFFIXES
from .grids import even_spacing, layering, looks_turned
from .las import from_las
from .layers import from_layer_cards, from_nonlinloc, from_taup, is_nonlinloc
from .nonlinloc import read_grid
from .profile import depths_of, from_table, speeds_of, velocity_table

# Version 2 has Vs. A model without it is written as version 1, which every release opens.
FORMAT_VERSION = 2
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".xyz", ".las", ".in", ".nll", ".ctl")
LAYER_READERS: dict[str, Any] = {".nd": from_taup, ".tvel": partial(from_taup, headings=2)}
LAYER_READERS |= dict.fromkeys((".mod", ".crh", ".cru"), from_layer_cards)


def _from_text(text: str) -> VelocityProfile | VelocityModel:
    if re.match(r"(\s*#.*\n)*\s*~V", text, re.IGNORECASE):
        return from_las(text)
    table = velocity_table(text)
    lateral = [name for name in "xy" if name in table and np.ptp(table.lengths(name))]
    depth = depths_of(table)
    # A deviated well has a new x on each row, and is still a profile.
    if not lateral or len(np.unique(depth)) == len(depth):
        return from_table(table)
    columns = [*(table.lengths(name) for name in lateral), depth]
    axes, index = zip(*(np.unique(column.round(6), return_inverse=True) for column in columns))
    velocity = np.full(
        [len(axis) for axis in axes[::-1]] if math.prod(map(len, axes)) == len(depth) else 0, np.nan
    )
    if velocity.size:
        velocity[index[::-1]] = speeds_of(table, "velocity")
    if (
        not velocity.size
        or np.isnan(velocity).any()
        or any(len(axis) < 2 or np.ptp(np.diff(axis)) > 1e-3 * np.diff(axis).mean() for axis in axes)
    ):
        raise InputError(
            f"velocity varies with {' and '.join(lateral)}, but the rows do not fill an evenly spaced "
            "grid once "
            "each; regrid it, or remove that column for a profile."
        )
    return VelocityModel(
        *even_spacing(velocity, [np.diff(axis).mean().round(6) for axis in axes]),
        origin=tuple(axis[0] for axis in axes),
    )


def _upright(velocity: np.ndarray, order: str | None, path: Path, strict: bool = False) -> np.ndarray:
    """An array with depth first. With `order` "F" it has depth last, and with "C" it is taken as it is."""
    if order is not None:
        return velocity.T if one_of(order, ("C", "F"), "order") == "F" else velocity
    values = checked_velocity(velocity)
    if values.ndim > 1 and looks_turned(values, values.T):
        if strict:
            raise InputError(
                "velocity changes mostly along the last axis, so it looks transposed; give --order F if it "
                "is (nx, ny, nz), or --order C if it is (nz, ny, nx)."
            )
        warnings.warn(
            f"{path}: velocity changes mostly along the last axis, so it looks transposed. It was read as "
            "(nz, nx); give --order F if depth is last, or --order C if this is right.",
            stacklevel=3,
        )
    return velocity


def _from_raw(path: Path, shape: Sequence[int] | None, order: str | None) -> np.ndarray:
    if shape is None:
        raise InputError(
            "it is taken for raw binary, which needs --shape NZ [NY] NX and --spacing. A table needs the "
            "suffix .csv, .tsv, .txt, .las, .nd, .tvel, .mod or .crh."
        )
    size, count = path.stat().st_size, math.prod(shape)
    if size > MOST_ARRAY_BYTES or min(shape) < 2 or size not in (4 * count, 8 * count):
        raise InputError(
            f"its {size} bytes are not {count} floats of 4 or 8 bytes within the limit of "
            f"{MOST_ARRAY_BYTES / 1e9:g} GB; check --shape."
        )
    little = np.fromfile(path, f"<f{size // count}")
    # Swapped bytes give absurd numbers, so at most one byte order is velocity.
    with np.errstate(invalid="ignore"):
        values = max(
            (little, little.byteswap()),
            key=lambda values: np.count_nonzero((values > SLOWEST / 1e3) & (values < FASTEST)),
        )
    checked_velocity(values)
    across, down = values.reshape(shape), values.reshape(shape, order="F")
    if order is None and layering(down) > layering(across) + 1e-6:
        raise InputError(
            "it is more layered read with depth varying fastest; give --order F for that, or --order C for x "
            "fastest."
        )
    return down if one_of(order or "C", ("C", "F"), "order") == "F" else across


def read_model(
    source: str | os.PathLike[str] | float,
    *,
    spacing: float | Sequence[float] | None = None,
    shape: Sequence[int] | None = None,
    order: str | None = None,
    origin: Sequence[float] | None = None,
    free_surface: bool | None = None,
) -> Any:
    """Read velocity in m/s. A grid gives a `VelocityModel`; a table or one number gives a `VelocityProfile`.

    Grids are .npz (`velocity`, `spacing` and any `vs`), NonLinLoc's NAME.P.mod.hdr, or .npy, SEG-Y or raw
    floats with `spacing` stated: one value, or one for each of x, (y,) z. Raw floats also need `shape`,
    (nz, nx) or (nz, ny, nx). `order` is "F" if depth varies fastest, or is an array's last axis. `origin` is
    the first node's position. A table of x, z and velocity is a grid too. A LAS sonic log is a profile, as
    are the layers of NonLinLoc, TauP (.nd, .tvel), VELEST (.mod) and HYPO71 (.crh).

    >>> read_model(2500.0).velocity.tolist()
    [2500.0]
    """
    top: dict[str, Any] = {} if free_surface is None else {"free_surface": free_surface}
    if not isinstance(source, str | os.PathLike) or (
        re.fullmatch(r"[-+]?[\d.]+(e\d+)?", str(source)) and not Path(source).exists()
    ):
        return uniform_profile(positive(source, "velocity"), **top)
    path = Path(source)
    with reading(path):
        suffix, options = path.suffix.lower(), dict[str, Any]()
        if suffix in (*TEXT_SUFFIXES, *LAYER_READERS) and shape is None:
            text = decode(path)
            reader = from_nonlinloc if is_nonlinloc(text) else LAYER_READERS.get(suffix, _from_text)
            return dataclasses.replace(reader(text), **top)
        if suffix in (".hdr", ".buf") and shape is None:
            return dataclasses.replace(read_grid(path, order), **top)
        shear = None
        if suffix == ".npz":
            with Archive(path) as archive:
                shear = next((archive[name] for name in ("vs", "Vs", "velocity_s") if name in archive), None)
                require_version(archive.get("format_version", 1), FORMAT_VERSION)
                velocity, spacing = (
                    archive[next((name for name in ("velocity", "vp", "Vp") if name in archive), "velocity")],
                    archive["spacing"].tolist() if spacing is None else spacing,
                )
                if "shape" in archive:
                    velocity = np.broadcast_to(velocity, archive["shape"].tolist())
                if "format_version" not in archive:
                    velocity = _upright(velocity, order, path, strict=shear is not None)
                    shear = shear.T if shear is not None and order == "F" else shear
                options = {name: archive[name] for name in ("origin", "free_surface") if name in archive}
                options |= {"crs": str(archive["crs"])} if "crs" in archive else {}
        elif suffix == ".npy":
            velocity = _upright(read_npy(path), order, path)
        else:
            velocity = read_segy_grid(path) if suffix in SUFFIXES else _from_raw(path, shape, order)
        if spacing is None:
            raise InputError(
                "this format does not say how far apart its nodes are; give --spacing (spacing=) in metres."
            )
        if origin is not None:
            options["origin"] = origin
        if shear is not None:
            options["vs"] = even_spacing(shear, spacing)[0]
        return VelocityModel(*even_spacing(velocity, spacing), **options | top)


def model_in(archive: Archive) -> VelocityModel:
    """The model of which `model_arrays` are an archive's members."""
    members = archive.members("")
    members.pop("header", None)
    require_version(members.pop("format_version"), FORMAT_VERSION)
    velocity = members.pop("velocity")
    return VelocityModel(np.broadcast_to(velocity, members.pop("shape", velocity.shape)), **members)


def model_arrays(model: VelocityModel) -> dict[str, Any]:
    """The members of a model's .npz. A layered model that was spread from a profile stores one column."""
    arrays = {
        "velocity": stored(model.velocity),
        "spacing": model.spacing,
        "origin": model.origin,
        "free_surface": model.free_surface,
        "format_version": 1,
    }
    if model.crs is not None:
        arrays["crs"] = model.crs
    if model.vs is not None:
        arrays |= {"vs": model.vs, "format_version": FORMAT_VERSION}
    return (
        arrays
        if stored(model.velocity).shape == model.velocity.shape
        else arrays | {"shape": model.velocity.shape}
    )
