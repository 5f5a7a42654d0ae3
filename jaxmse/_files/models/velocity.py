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
from scipy.ndimage import map_coordinates

from ..._types.errors import InputError, one_of, positive
from ..._types.model import FASTEST, SLOWEST, VelocityModel, VelocityProfile, checked_velocity, stored
from ..access import MOST_ARRAY_BYTES, Archive, read_npy, reading, require_version
from ..spreadsheet import decode
from ..waveforms.segy import read_segy_grid
from ..waveforms.segy_layout import SUFFIXES
from .las import from_las
from .layers import from_layer_cards, from_nonlinloc, from_taup, is_nonlinloc
from .profile import depths_of, from_table, speeds_of, velocity_table

FORMAT_VERSION = 1
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".xyz", ".las", ".in", ".nll", ".ctl")
LAYER_READERS: dict[str, Any] = {".nd": from_taup, ".tvel": partial(from_taup, headings=2)}
LAYER_READERS |= dict.fromkeys((".mod", ".crh", ".cru"), from_layer_cards)
# A grid looks transposed if another axis explains this many times more of its variance than depth does.
TURNED = 4.0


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
        *_even_spacing(velocity, [np.diff(axis).mean().round(6) for axis in axes]),
        origin=tuple(axis[0] for axis in axes),
    )


def _upright(velocity: np.ndarray, order: str | None, path: Path) -> np.ndarray:
    """An array with depth first. With `order` "F" it has depth last, and with "C" it is taken as it is."""
    if order is not None:
        return velocity.T if one_of(order, ("C", "F"), "order") == "F" else velocity
    values = checked_velocity(velocity)
    if values.ndim > 1 and _layering(values.T) > TURNED * _layering(values) + 1e-6:
        warnings.warn(
            f"{path}: velocity changes mostly along the last axis, so it looks transposed. It was read as "
            "(nz, nx); give --order F if depth is last, or --order C if this is right.",
            stacklevel=3,
        )
    return velocity


def _layering(values: np.ndarray) -> float:
    """The variance that depth explains. Reading a model in the wrong order scrambles it away."""
    return float(values.reshape(len(values), -1).mean(axis=1, dtype=float).var())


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
    if order is None and _layering(down) > _layering(across) + 1e-6:
        raise InputError(
            "it is more layered read with depth varying fastest; give --order F for that, or --order C for x "
            "fastest."
        )
    return down if one_of(order or "C", ("C", "F"), "order") == "F" else across


def _even_spacing(velocity: np.ndarray, spacing: Any) -> tuple[np.ndarray, float]:
    """Interpolate slowness onto the finest of the spacings, which are given as x, (y,) z."""
    steps = np.array([positive(step, "spacing") for step in np.ravel(spacing)])[::-1]
    if len(steps) not in (1, velocity.ndim):
        raise InputError(
            f"spacing has {len(steps)} values for a {velocity.ndim}-D model; give one, or one for each of "
            "x, (y,) z."
        )
    if np.ptp(steps) == 0:
        return velocity, float(steps[0])
    if (
        8 * (1 + velocity.ndim) * np.prod((np.array(velocity.shape) - 1) * steps / steps.min() + 1)
        > MOST_ARRAY_BYTES
    ):
        raise InputError(
            f"on its finest spacing it would pass the limit of {MOST_ARRAY_BYTES / 1e9:g} GB; resample it."
        )
    axes = [np.arange(0, size - 1 + 1e-9, steps.min() / step) for size, step in zip(velocity.shape, steps)]
    return 1 / map_coordinates(
        1 / checked_velocity(velocity), np.meshgrid(*axes, indexing="ij"), order=1, mode="nearest"
    ), float(steps.min())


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

    Grids are .npz (`velocity` and `spacing`), or .npy, SEG-Y or raw floats with `spacing` stated: one
    value, or one for each of x, (y,) z. Raw floats also need `shape`, (nz, nx) or (nz, ny, nx). `order` is
    "F" if depth varies fastest, or is an array's last axis. `origin` is the first node's position. A table of
    x, z and velocity is a grid too. A LAS sonic log is a profile, as are the layers of NonLinLoc, TauP
    (.nd, .tvel), VELEST (.mod) and HYPO71 (.crh).

    >>> read_model(2500.0).velocity.tolist()
    [2500.0]
    """
    top: dict[str, Any] = {} if free_surface is None else {"free_surface": free_surface}
    if not isinstance(source, str | os.PathLike) or (
        re.fullmatch(r"[-+]?[\d.]+(e\d+)?", str(source)) and not Path(source).exists()
    ):
        return VelocityProfile(0.0, positive(source, "velocity"), **top)
    path = Path(source)
    with reading(path):
        suffix, options = path.suffix.lower(), dict[str, Any]()
        if suffix in (*TEXT_SUFFIXES, *LAYER_READERS) and shape is None:
            text = decode(path)
            reader = from_nonlinloc if is_nonlinloc(text) else LAYER_READERS.get(suffix, _from_text)
            return dataclasses.replace(reader(text), **top)
        if suffix == ".npz":
            with Archive(path) as archive:
                require_version(archive.get("format_version", 1), FORMAT_VERSION)
                velocity, spacing = (
                    archive["velocity"],
                    archive["spacing"].tolist() if spacing is None else spacing,
                )
                if "shape" in archive:
                    velocity = np.broadcast_to(velocity, archive["shape"].tolist())
                if "format_version" not in archive:
                    velocity = _upright(velocity, order, path)
                options = {name: archive[name] for name in ("origin", "free_surface") if name in archive}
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
        return VelocityModel(*_even_spacing(velocity, spacing), **options | top)


def model_arrays(model: VelocityModel) -> dict[str, Any]:
    """The members of a model's .npz. A layered model that was spread from a profile stores one column."""
    arrays = {
        "velocity": stored(model.velocity),
        "spacing": model.spacing,
        "origin": model.origin,
        "free_surface": model.free_surface,
        "format_version": FORMAT_VERSION,
    }
    return (
        arrays
        if stored(model.velocity).shape == model.velocity.shape
        else arrays | {"shape": model.velocity.shape}
    )
