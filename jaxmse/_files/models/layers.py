"""Layers whose speeds may have gradients, as NonLinLoc and TauP write them. Their units are km and km/s."""

import re
from typing import Any

import numpy as np

from ..._physics.elastic.earth import gardner
from ..._types.errors import InputError
from ..._types.model import FASTEST, VelocityProfile

KILOMETRE = 1e3
NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# NonLinLoc's statements that change the model of its LAYER lines.
BODIES = "2DTO3DTRANS", "POLYGON", "POLYGON2", "VERTEX", "EDGE", "SURFACE", "SPHERE", "DISK", "ROUGH", "SOLID"
# A fluid below this depth, in km, is the core.
CORE = 1000.0


def numbers_of(line: str) -> list[float] | None:
    """Those of a line that holds nothing else, or None. A comma that may be decimal parts no numbers."""
    may_be_decimal = re.search(r"\d,\d", line) and re.search(r"\d\s+\d", line)
    words = (line if may_be_decimal else line.replace(",", " ")).split()
    return [float(word) for word in words] if all(re.fullmatch(NUMBER, word) for word in words) else None


def constant_layers(tops: np.ndarray, **columns: Any) -> VelocityProfile:
    """A profile whose values hold from each top down to the next."""
    checked = VelocityProfile(tops, **columns)
    steps: dict[str, Any] = {name: np.repeat(getattr(checked, name), 2)[:-1] for name in columns}
    return VelocityProfile(np.repeat(checked.depth, 2)[1:], **steps)


def of_depths(depth: np.ndarray, **columns: Any) -> VelocityProfile:
    """The profile of a format that has depths. All may be above sea level, and still be no elevations."""
    if depth[-1] > 0 or depth[0] == 0:
        return VelocityProfile(depth, **columns)
    rows: dict[str, Any] = {name: np.append(values, values[-1]) for name, values in columns.items()}
    return VelocityProfile(np.append(depth, -depth[0]), **rows)


def _statements(text: str) -> list[list[str]]:
    return [words for line in text.splitlines() if (words := line.split("#")[0].split())]


def is_nonlinloc(text: str) -> bool:
    return bool(re.search(r"^\s*LAYER\s+[-+.\d]", text, re.MULTILINE))


def from_nonlinloc(text: str) -> VelocityProfile:
    """LAYER lines: the top, then Vp and perhaps Vs and density, each at the top and as its gradient."""
    statements = _statements(text)
    if bodies := sorted({words[0] for words in statements} & set(BODIES)):
        raise InputError(
            f"its {', '.join(bodies)} lines change the layers; give the grid that Vel2Grid makes of it."
        )
    rows = []
    for words in (words for words in statements if words[0] == "LAYER"):
        if (row := numbers_of(" ".join(words[1:]))) is None or len(row) not in (3, 5, 7):
            raise InputError(
                f"{' '.join(words)!r} cannot be read; give the depth, then Vp and any Vs and density, each "
                "with its gradient."
            )
        rows.append(row + [0.0] * (7 - len(row)))
    layers = np.array(rows)
    tops, values, gradients = layers[:, 0], layers[:, 1::2], layers[:, 2::2]
    if (np.diff(tops) < 0).any():
        raise InputError("its LAYER lines are not in order of depth; keep one model, from the top down.")
    # The last layer's gradient goes on for as long as rock could have such a speed.
    rising = gradients[-1, :2] > 0
    last = (
        np.min((FASTEST / 2e3 - values[-1, :2][rising]) / gradients[-1, :2][rising], initial=100)
        if rising.any()
        else 1
    )
    thickness = np.diff(tops, append=tops[-1] + max(last, 1))
    vp, vs, density = (
        KILOMETRE * np.stack([values, values + gradients * thickness[:, None]], axis=1).reshape(-1, 3).T
    )
    if 0 < np.count_nonzero(values[:, 2]) < len(values):
        density = np.where(density > 0, density, gardner(vp))
    depth = KILOMETRE * np.append(np.repeat(tops, 2)[1:], tops[-1] + thickness[-1])
    return of_depths(
        depth, velocity=vp, **{name: one for name, one in (("vs", vs), ("density", density)) if one.any()}
    )


def _taup_rows(text: str, headings: int) -> list[list[float]]:
    """Without its comments, the names of its discontinuities, and any of so many first lines of text."""
    text = re.sub(
        r"/\*.*?\*/|(#|//)[^\n]*", lambda comment: "\n" * comment[0].count("\n"), text, flags=re.DOTALL
    )
    rows = []
    for number, line in enumerate(text.splitlines(), 1):
        if (row := numbers_of(line)) is not None and 3 <= len(row) <= 6:
            rows.append(row)
        elif line.strip() and number > headings and not re.fullmatch(r"\s*[A-Za-z][\w-]*\s*", line):
            raise InputError(
                f"line {number} is {line.strip()!r}; give depth in km, Vp and Vs in km/s, and any density, "
                "Qp and Qs."
            )
    return rows


def is_taup(text: str) -> bool:
    """Whether rows of three or more numbers go down in the first, with a Vp above its Vs."""
    try:
        table = np.array([row[:3] for row in _taup_rows(text, 2)]).reshape(-1, 3)
    except InputError:
        return False
    depth, vp, vs = table.T
    return bool(
        len(table) > 1
        and (np.diff(depth) >= 0).all()
        and np.ptp(depth)
        and (vs < vp).all()
        and vp.max() < FASTEST / KILOMETRE
    )


def from_taup(text: str, headings: int = 2) -> VelocityProfile:
    """A .nd file, or a .tvel under its two `headings`. It is cut off above the core.

    A row without density or Q takes that of the row before.
    """
    if not (rows := _taup_rows(text, headings)):
        raise InputError("it has no row of depth in km, then Vp and Vs in km/s; correct it, or give a table.")
    before = max(rows, key=len)
    table = np.array([before := row + before[len(row) :] for row in rows])
    table = table[: np.flatnonzero(np.append((table[:, 2] == 0) & (table[:, 0] > CORE), True))[0]]
    scales = {"velocity": KILOMETRE, "vs": KILOMETRE, "density": 1e3, "qp": 1, "qs": 1}
    columns = {name: scale * values for (name, scale), values in zip(scales.items(), table.T[1:])}
    return of_depths(
        KILOMETRE * table[:, 0], **{name: values for name, values in columns.items() if values.any()}
    )
