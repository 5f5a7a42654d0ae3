"""A profile from a LAS well log."""

import io
import re
from typing import Any

import numpy as np

from ..._types.errors import InputError
from ..._types.model import VelocityProfile
from ..access import extra_module
from ..spreadsheet import FOOT, LENGTHS
from .layers import NUMBER
from .profile import DENSITIES, SPEEDS

DEPTHS = LENGTHS | {"f": FOOT}
SLOWNESSES = {
    f"{time}{length}": 1e6 * factor
    for time in ("us", "usec")
    for length, factor in (("m", 1), ("f", FOOT), ("ft", FOOT))
}
CURVES = {
    "velocity": ("DT", "DTC", "DTCO", "DTP", "DT4P", "AC", "SONIC", "VP", "VEL", "VELP"),
    "vs": ("DTS", "DTSM", "DTSH", "DT4S", "ACS", "VS", "VELS"),
    "density": ("RHOB", "RHOZ", "DEN", "DENS", "ZDEN"),
}
# No rig floor stands higher than this above the ground, in m.
HIGHEST_RIG = 60.0
# What logs write for a missing value, whatever their header says.
NULLS = -999.25, -999.0, -9999.0, -9999.25, -99999.0, 9999.0, 9999.25, 99999.0


def _unit(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", text.lower().replace("\u03bc", "u"))


def _is_null(log: Any, values: Any) -> np.ndarray:
    """Whether numbers are the log's own NULL, or a usual one."""
    own = log.well["NULL"].value if "NULL" in log.well else ""
    return np.isin(values, [*NULLS, *([] if isinstance(own, str) or not own else [own])])


def _values(log: Any, curve: Any) -> np.ndarray:
    """A curve's numbers. A null is missing, and so is a cell with none, such as an overflow's asterisks."""
    if curve.data.dtype.kind in "fiu":
        values = curve.data.astype(float)
    else:
        values = np.array(
            [float(cell) if re.fullmatch(NUMBER, cell) else np.nan for cell in map(str, curve.data)]
        )
    return np.where(_is_null(log, values), np.nan, values)


def _named(log: Any, mnemonics: tuple[str, ...]) -> list[Any]:
    return [one for name in mnemonics for one in log.curves if one.mnemonic.upper().split(":")[0] == name]


def _rig_height(log: Any, unit: str) -> float:
    """How far above the ground the depths count from, in m."""
    items = {item.mnemonic.upper(): item for item in (*log.well, *log.params)}
    measured_from = re.sub(r"[^A-Z]", "", str(items["LMF"].value).upper()) if "LMF" in items else ""
    heights = {
        name: item.value * DEPTHS.get(_unit(item.unit) or unit, 1)
        for name, item in items.items()
        if name in ("EKB", "EGL") and not isinstance(item.value, str) and not _is_null(log, item.value)
    }
    if len(heights) < 2 or measured_from.startswith(("GL", "GROUND")):
        return 0.0
    height = heights["EKB"] - heights["EGL"]
    if not 0 <= height <= HIGHEST_RIG and 0 in heights.values():
        # A zero is one that nobody filled in.
        return 0.0
    if not 0 <= height <= HIGHEST_RIG:
        raise InputError(
            f"EKB is {height:g} m above EGL, which is no rig floor; correct them, or remove one."
        )
    return height


def _quantity(log: Any, name: str) -> np.ndarray:
    """In SI units, or NaN. Where one curve has no value, the next that measures the same fills in."""
    merged = np.full(len(log.curves[0].data), np.nan)
    units = DENSITIES | {"km3": 1.0} if name == "density" else SLOWNESSES | SPEEDS | {"fs": FOOT}
    for curve in _named(log, CURVES[name]):
        values, unit = _values(log, curve), _unit(curve.unit)
        fills = (values > 0) & np.isnan(merged)
        if fills.any() and (not unit or unit not in units):
            raise InputError(
                f"the unit of {curve.mnemonic} is {curve.unit!r}; give US/M, US/F, M/S, G/C3 or K/M3."
            )
        if fills.any():
            merged[fills] = units[unit] / values[fills] if unit in SLOWNESSES else units[unit] * values[fills]
    return merged


def from_las(text: str) -> VelocityProfile:
    """Depth is the TVD curve or else the index, less the rig floor's height where that is given."""
    lasio = extra_module("lasio")
    try:
        log = lasio.read(io.StringIO(text))
    except Exception as error:  # lasio raises anything.
        raise InputError(f"it is not a valid LAS log ({error}); export it again.") from error
    index = next(
        (one for one in _named(log, ("TVD",)) if np.isfinite(_values(log, one)).any()), log.curves[0]
    )
    unit = _unit(index.unit or ("STRT" in log.well and log.well["STRT"].unit) or "")
    if not unit or unit not in DEPTHS:
        raise InputError(f"the unit of {index.mnemonic} is {index.unit!r}; give depth in M or FT.")
    depth = _values(log, index) * DEPTHS[unit] - _rig_height(log, unit)
    order = np.argsort(depth)[: np.isfinite(depth).sum()]
    depth, (vp, vs, density) = depth[order], (_quantity(log, name)[order] for name in CURVES)
    if np.isnan(vp).all():
        raise InputError(f"it has no sonic curve; name one of them {', '.join(CURVES['velocity'])}.")

    def filled(values: np.ndarray) -> np.ndarray:
        known = np.isfinite(values)
        return np.interp(depth, depth[known], values[known]) if known.any() else values

    # Where shear was not logged, it keeps the ratio to Vp that it has where it was.
    columns = {"velocity": vp, "vs": vp * filled(vs / filled(vp)), "density": filled(density)}
    logged = {name: values[np.isfinite(vp)] for name, values in columns.items() if np.isfinite(values).any()}
    return VelocityProfile(depth[np.isfinite(vp)], **logged)
