"""Velocity against depth: a table, a LAS sonic log, or NonLinLoc's layers."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from .._types.errors import InputError
from .._types.model import FASTEST, VelocityProfile
from .access import extra_module
from .spreadsheet import FOOT, LENGTHS, NUMBER, Table, Vocabulary, read_table, write_table
from .stations import KILOMETRE_LIKE

SPEEDS = {"": 1.0} | {
    length + per: factor
    for length, factor in (("m", 1.0), ("km", 1e3), ("ft", FOOT))
    for per in ("s", "ps", "pers", "sec", "s1")
}
DENSITIES = {"": 1.0, "kgm3": 1.0, "kgperm3": 1.0} | dict.fromkeys(("gcm3", "gcc", "gc3", "gpercm3"), 1e3)
VOCABULARY: Vocabulary = {
    "depth": (("depth", "z", "tvd"), LENGTHS),
    "top": (("top", "layertop", "topdepth", "depthtop"), LENGTHS),
    "velocity": (("vp", "velocity", "vel", "v", "pvelocity", "pwavevelocity"), SPEEDS),
    "vs": (("vs", "svelocity", "swavevelocity"), SPEEDS),
    "density": (("density", "rho", "rhob"), DENSITIES),
    "qp": (("qp",), NUMBER),
    "qs": (("qs",), NUMBER),
    "x": (("x", "easting", "distance", "offset"), LENGTHS),
    "y": (("y", "northing"), LENGTHS),
}
# A depth beside km/s that passes this is in metres: no model for small earthquakes reaches below the mantle.
DEEPEST_KM = 800.0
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


def velocity_table(text: str) -> Table:
    first = next((line for line in text.splitlines() if line.strip() and not line.startswith("#")), "")
    if re.fullmatch(r"\s*[\d.]+(\s*[,;]\s*|\s+)[\d.]+\s*", first):
        text = re.sub(r"\s*[\d.]+(\s*[,;]\s*|\s+).*", r"depth\1velocity\n", first) + text
    return read_table(
        text,
        VOCABULARY,
        lambda found: "velocity" in found and bool(found & {"depth", "top"}),
        "depth_m and vp_m_s",
    )


def depths_of(table: Table) -> np.ndarray:
    """The column of depths or tops, unless its unit is in doubt."""
    name = "depth" if "depth" in table else "top"
    depth, speed = table.lengths(name), SPEEDS[table.unit("velocity")]
    doubt = np.inf if speed == FOOT else DEEPEST_KM if speed > 1 else KILOMETRE_LIKE
    if not table.unit(name) and 0 < depth.max() < doubt:
        raise InputError(
            f"{name} has no unit, and reaches {depth.max():g}; name the column {name}_m, {name}_km or "
            f"{name}_ft."
        )
    return depth


def from_table(table: Table) -> VelocityProfile:
    """Rows that are joined by lines, or under `top` constant layers. An empty Vs stands for a fluid."""
    depth = depths_of(table)
    columns: dict[str, Any] = {"velocity": table.numbers("velocity")}
    for name in "vs", "density", "qp", "qs":
        if name in table and any(table.text(name)):
            columns[name] = table.numbers(name, 0 if name == "vs" else None)
    if "density" in columns and not table.unit("density") and columns["density"].max() < 20:
        columns["density"] *= 1e3
    profile = VelocityProfile(depth, **columns)
    if "depth" in table:
        return profile
    columns = {name: np.repeat(getattr(profile, name), 2)[:-1] for name in columns}
    return VelocityProfile(np.repeat(profile.depth, 2)[1:], **columns)


def is_nonlinloc(text: str) -> bool:
    return bool(re.search(r"^\s*LAYER\s+[-+.\d]", text, re.MULTILINE))


def from_nonlinloc(text: str) -> VelocityProfile:
    """LAYER lines: the top in km, then Vp, Vs and density, each at the top and as its gradient for a km."""
    rows = [line.split("#")[0].split()[1:] for line in text.splitlines() if line.split()[:1] == ["LAYER"]]
    if any(len(row) != 7 for row in rows):
        raise InputError(
            "a LAYER line needs seven numbers: depth, then Vp, Vs and density, each with its gradient."
        )
    layers = np.array(rows, float)
    tops, values, gradients = layers[:, 0], layers[:, 1::2], layers[:, 2::2]
    # The last layer's gradient goes on for as long as rock could have such a speed.
    last = min(100, (FASTEST / 2e3 - values[-1, 0]) / gradients[-1, 0]) if gradients[-1, 0] > 0 else 1
    thickness = np.diff(tops, append=tops[-1] + max(last, 1))
    vp, vs, density = (
        1e3 * np.stack([values, values + gradients * thickness[:, None]], axis=1).reshape(-1, 3).T
    )
    depth = 1e3 * np.append(np.repeat(tops, 2)[1:], tops[-1] + thickness[-1])
    return VelocityProfile(
        depth, vp, vs=vs if vs.max() > 0 else None, density=density if density.min() > 0 else None
    )


def _unit(text: str) -> str:
    return re.sub(r"[^a-z0-9]", "", text.lower().replace("\u03bc", "u"))


def from_las(text: str) -> VelocityProfile:
    """A well log. Depth is the TVD curve or else the index, less the rig floor's height where that is
    given.
    """
    lasio = extra_module("lasio")
    try:
        log = lasio.read(io.StringIO(text))
    except Exception as error:  # lasio raises anything.
        raise InputError(f"it is not a valid LAS log ({error}); export it again.") from error
    curves, lengths = (
        {curve.mnemonic.upper().split(":")[0]: curve for curve in log.curves[::-1]},
        LENGTHS | {"f": FOOT},
    )
    index = curves.get("TVD", log.curves[0])
    unit = _unit(index.unit or ("STRT" in log.well and log.well["STRT"].unit) or "")
    if not unit or unit not in lengths:
        raise InputError(f"the unit of {index.mnemonic} is {index.unit!r}; give depth in M or FT.")
    heights = {
        item.mnemonic: item.value * lengths.get(_unit(item.unit) or unit, 1)
        for item in (*log.well, *log.params)
        if item.mnemonic in ("EKB", "EGL") and not isinstance(item.value, str) and item.value > -999
    }
    depth, columns = (
        index.data * lengths[unit] - (heights["EKB"] - heights["EGL"] if len(heights) == 2 else 0),
        {},
    )
    order = np.argsort(depth)
    for name, mnemonics in CURVES.items():
        curve = next((curves[mnemonic] for mnemonic in mnemonics if mnemonic in curves), None)
        known = order[:0] if curve is None else order[(curve.data[order] > 0) & np.isfinite(depth[order])]
        if curve is None or not len(known):
            continue
        unit, values = _unit(curve.unit), curve.data[known]
        units = DENSITIES | {"km3": 1.0} if name == "density" else SLOWNESSES | SPEEDS | {"fs": FOOT}
        if not unit or unit not in units:
            raise InputError(
                f"the unit of {curve.mnemonic} is {curve.unit!r}; give US/M, US/F, M/S, G/C3 or K/M3."
            )
        columns[name] = depth[known], units[unit] / values if unit in SLOWNESSES else units[unit] * values
    if "velocity" not in columns:
        raise InputError(f"it has no sonic curve; name one of them {', '.join(CURVES['velocity'])}.")
    depth = columns["velocity"][0]
    return VelocityProfile(depth, **{name: np.interp(depth, *column) for name, column in columns.items()})


def write_profile(profile: VelocityProfile, path: Path) -> None:
    """A table that `read_model` reads back, with each interface's depth twice."""
    columns: dict[str, Any] = {"depth_m": profile.depth, "vp_m_s": profile.velocity, "vs_m_s": profile.vs}
    columns |= {"density_kg_m3": profile.density, "qp": profile.qp, "qs": profile.qs}
    write_table({name: values for name, values in columns.items() if values is not None}, path)
