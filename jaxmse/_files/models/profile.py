"""A table of velocity against depth."""

import re
from typing import Any

import numpy as np

from ..._types.errors import InputError
from ..._types.model import VelocityProfile
from ..spreadsheet import FOOT, LENGTHS, NUMBER, Table, Vocabulary, read_table
from ..stations.tables import KILOMETRE_LIKE
from .layers import constant_layers

SPEEDS = {"": 1.0} | {
    length + per: factor
    for length, factor in (("m", 1.0), ("km", 1e3), ("ft", FOOT))
    for per in ("s", "ps", "pers", "sec", "s1")
}
DENSITIES = {"": 1.0, "kgm3": 1.0, "kgperm3": 1.0} | dict.fromkeys(("gcm3", "gcc", "gc3", "gpercm3"), 1e3)
VOCABULARY: Vocabulary = {
    "depth": (("depth", "z", "tvd"), LENGTHS),
    "top": (("top", "layertop", "topdepth", "depthtop"), LENGTHS),
    "ratio": (("vpvs", "vpovervs", "vpvsratio"), NUMBER),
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


def _is_complete(found: set[str]) -> bool:
    return "velocity" in found and bool(found & {"depth", "top"})


def has_header(text: str) -> bool:
    """Whether a row names a depth and a velocity. Other formats' comments and titles do so without units."""
    try:
        table = read_table(text, VOCABULARY, _is_complete, "")
    except InputError:
        return False
    if re.match(r"[\d.]", table.header[0]) or len(table.rows[0][1]) < 2:
        return False
    return not table.header[0].startswith(("#", "//", "/*")) or "top" in table or bool(table.unit("depth"))


def velocity_table(text: str) -> Table:
    first = next((line for line in text.splitlines() if line.strip() and not line.startswith("#")), "")
    if re.fullmatch(r"\s*[\d.]+(\s*[,;]\s*|\s+)[\d.]+\s*", first):
        text = re.sub(r"\s*[\d.]+(\s*[,;]\s*|\s+).*", r"depth\1velocity\n", first) + text
    return read_table(
        text,
        VOCABULARY,
        _is_complete,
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


def speeds_of(table: Table, name: str, default: float | None = None) -> np.ndarray:
    """A column of speeds in m/s. One with no unit is taken for that only if nothing beside it is in feet."""
    feet = [other for other in table.columns if VOCABULARY[other][1][table.unit(other)] == FOOT]
    if feet and not table.unit(name):
        raise InputError(
            f"{name} has no unit, and {feet[0]} is in feet; name the column {name}_m_s or {name}_ft_s."
        )
    return table.numbers(name, default)


def from_table(table: Table) -> VelocityProfile:
    """Rows that are joined by lines, or under `top` constant layers. An empty Vs stands for a fluid."""
    depth = depths_of(table)
    columns: dict[str, Any] = {"velocity": speeds_of(table, "velocity")}
    if "vs" in table and any(table.text("vs")):
        columns["vs"] = speeds_of(table, "vs", 0)
    elif "ratio" in table and any(table.text("ratio")):
        if (ratios := table.numbers("ratio", np.inf)).min() <= 1:
            raise InputError(f"Vp/Vs is {ratios.min():g}; give Vp over Vs, which is above one.")
        columns["vs"] = columns["velocity"] / ratios
    for name in "density", "qp", "qs":
        if name in table and any(table.text(name)):
            columns[name] = table.numbers(name)
    if "density" in columns and not table.unit("density") and columns["density"].max() < 20:
        columns["density"] *= 1e3
    return VelocityProfile(depth, **columns) if "depth" in table else constant_layers(depth, **columns)


def profile_columns(profile: VelocityProfile) -> dict[str, Any]:
    """A table that `read_model` reads back, with each interface's depth twice."""
    columns: dict[str, Any] = {"depth_m": profile.depth, "vp_m_s": profile.velocity, "vs_m_s": profile.vs}
    columns |= {"density_kg_m3": profile.density, "qp": profile.qp, "qs": profile.qs}
    return {name: values for name, values in columns.items() if values is not None}
