"""Layered models in other programs' formats: NonLinLoc, TauP, VELEST and HYPO71."""

import re
from typing import Any

import numpy as np

from ..._types.errors import InputError
from ..._types.model import FASTEST, VelocityProfile

KILOMETRE = 1e3


def _numbers(line: str) -> list[float]:
    """Those with which a line begins, before any remark."""
    numbers = []
    for word in re.split(r"#|//|/\*", line)[0].replace(",", " ").split():
        if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", word):
            break
        numbers.append(float(word))
    return numbers


def constant_layers(tops: np.ndarray, **columns: Any) -> VelocityProfile:
    """A profile whose values hold from each top down to the next."""
    checked = VelocityProfile(tops, **columns)
    steps: dict[str, Any] = {name: np.repeat(getattr(checked, name), 2)[:-1] for name in columns}
    return VelocityProfile(np.repeat(checked.depth, 2)[1:], **steps)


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


def from_taup(text: str, headings: int = 0) -> VelocityProfile:
    """Rows of depth, Vp and Vs in km and km/s, and perhaps density, Qp and Qs: a .nd file, or a .tvel
    under its two `headings`. It is cut off above a fluid core.
    """
    rows = [row for line in text.splitlines()[headings:] if (row := _numbers(line))]
    width = min(map(len, rows), default=0)
    if width < 3:
        raise InputError("each row needs depth in km, then Vp and Vs in km/s; correct it, or give a table.")
    table = np.array([row[:width] for row in rows])
    solid = table[:, 2] > 0
    table = table[: np.flatnonzero(np.append(np.maximum.accumulate(solid) & ~solid, True))[0]]
    scales = {"velocity": KILOMETRE, "vs": KILOMETRE, "density": 1e3, "qp": 1, "qs": 1}
    columns = {name: scale * values for (name, scale), values in zip(scales.items(), table.T[1:])}
    stated = {name: values for name, values in columns.items() if values.any()}
    return VelocityProfile(KILOMETRE * table[:, 0], **stated)


def _layers_in_km(rows: list[list[float]]) -> tuple[np.ndarray, np.ndarray]:
    if not rows or min(map(len, rows)) < 2:
        raise InputError(
            "each layer needs its speed in km/s and then its top in km; correct it, or give a table."
        )
    speeds, tops = KILOMETRE * np.array([row[:2] for row in rows]).T
    if speeds.min() <= 0 or (np.diff(tops) <= 0).any():
        raise InputError(
            "each layer needs its speed first and then its top, from the surface down; check the columns."
        )
    return tops, speeds


def _from_velest(rows: list[list[float]]) -> VelocityProfile:
    """For P and perhaps S: a count, and so many layers. The two may have different tops."""
    blocks: list[tuple[np.ndarray, np.ndarray]] = []
    while rows and len(blocks) < 2:
        count = int(rows[0][0])
        if len(rows) <= count:
            raise InputError(f"it announces {count} layers and holds {len(rows) - 1}; correct the count.")
        blocks.append(_layers_in_km(rows[1 : count + 1]))
        rows = rows[count + 1 :]
    tops = np.unique(np.concatenate([block[0] for block in blocks]))
    speeds = [values[np.maximum(np.searchsorted(own, tops, "right") - 1, 0)] for own, values in blocks]
    return constant_layers(tops, **dict(zip(("velocity", "vs"), speeds)))


def from_layer_cards(text: str) -> VelocityProfile:
    """VELEST's layers, under a title and a count, or HYPO71's and HYPOINVERSE's, which are of P."""
    title, *lines = text.strip("\n").splitlines() or [""]
    rows = [row for line in lines if (row := _numbers(line))]
    if rows and len(rows[0]) == 1:
        return _from_velest(rows)
    # A title may begin with a number, and a layer holds nothing else.
    first = _numbers(title)
    tops, speeds = _layers_in_km([first, *rows] if len(first) == len(title.split()) == 2 else rows)
    return constant_layers(tops, velocity=speeds)
