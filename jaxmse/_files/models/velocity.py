"""`read_model`: velocity from a grid, a table or one number."""

import dataclasses
import math
import os
import re
import warnings
from collections.abc import Callable, Sequence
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
from .cards import from_cards, from_seisan, from_velest, is_cards, is_velest, seisan_blocks
from .grids import even_spacing, layering, looks_turned
from .las import from_las
from .layers import from_nonlinloc, from_taup, is_nonlinloc, is_taup
from .nonlinloc import read_grid
from .profile import depths_of, from_table, has_header, speeds_of, velocity_table

# Version 2 has Vs. A model without it is written as version 1, which every release opens.
FORMAT_VERSION = 2
TABLE_SUFFIXES = ".csv", ".tsv", ".txt", ".xyz", ".las", ".in", ".nll", ".ctl"
LAYER_READERS: dict[str, Any] = {".nd": partial(from_taup, headings=0), ".tvel": from_taup}
LAYER_READERS |= dict.fromkeys((".mod", ".crh", ".cru", ".hyp"), from_cards)
# How binary formats begin.
SIGNATURES = {b"PK\x03\x04": ".npz", b"\x93NUM": ".npy"}


def _suffix(path: Path, shape: Sequence[int] | None) -> str:
    """A file's own suffix if that is known, ".txt" for any other text, and else "" for floats."""
    suffix = path.suffix.lower()
    if suffix in (".npz", ".npy", *SUFFIXES):
        return suffix
    if shape is not None:
        return ""
    if suffix in (".hdr", ".buf", *TABLE_SUFFIXES, *LAYER_READERS):
        return suffix
    with path.open("rb") as file:
        start = file.read(4096)
    # Floats have many bytes that no text has. UTF-16 is known by its mark.
    is_text = start[:2] in (b"\xff\xfe", b"\xfe\xff") or not re.search(rb"[\0-\x08\x0e-\x19]", start)
    return SIGNATURES.get(start[:4], ".txt" if is_text and re.search(rb"\d", start) else "")


def _guessed_taup(text: str) -> VelocityProfile:
    profile = from_taup(text)
    if np.diff(profile.depth).all():
        warnings.warn(
            "The model was taken for TauP's, in km and linear between its rows. If the rows are tops of "
            "layers, head them top_km, vp_km_s and vs_km_s.",
            stacklevel=3,
        )
    return profile


def _text_reader(text: str, suffix: str) -> Callable[[str], VelocityProfile | VelocityModel]:
    """A format is known by its content, and only where that could be several by its suffix."""
    if re.match(r"(\s*#.*\n)*\s*~V", text, re.IGNORECASE):
        return from_las
    if is_nonlinloc(text):
        return from_nonlinloc
    if seisan_blocks(text):
        return from_seisan
    if has_header(text) or suffix in (".csv", ".tsv"):
        return _from_table
    if is_velest(text):
        return from_velest
    if suffix not in (".nd", ".tvel") and is_taup(text):
        return _guessed_taup
    return LAYER_READERS.get(suffix) or (from_cards if is_cards(text) else _from_table)


def _from_table(text: str) -> VelocityProfile | VelocityModel:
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
        raise InputError("it is taken for raw binary, which needs --shape NZ [NY] NX and --spacing.")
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


def _warn_unused(path: Path, **options: Any) -> None:
    for name in (name for name, value in options.items() if value is not None):
        warnings.warn(
            f"{path}: it says where its values are, so --{name} ({name}=) is not used.", stacklevel=3
        )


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
    are the layers of NonLinLoc, TauP (.nd, .tvel), VELEST, HYPO71, HYPOINVERSE and SEISAN. Text is known
    by its content.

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
        suffix, options = _suffix(path, shape), dict[str, Any]()
        if suffix in (".hdr", ".buf"):
            _warn_unused(path, spacing=spacing)
            return dataclasses.replace(read_grid(path, order, origin), **top)
        if suffix in (*TABLE_SUFFIXES, *LAYER_READERS):
            text = decode(path)
            _warn_unused(path, spacing=spacing, origin=origin)
            return dataclasses.replace(_text_reader(text, suffix)(text), **top)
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
