"""Constant layers in Fortran's columns: VELEST, HYPO71, HYPOINVERSE and SEISAN.

A line has a layer's speed in km/s and then its top in km. Numbers that fill their fields may touch.
"""

import itertools
import re
from typing import NamedTuple

import numpy as np

from ..._types.errors import InputError
from ..._types.model import FASTEST, VelocityProfile
from .layers import KILOMETRE, NUMBER, numbers_of, of_depths

# The width and the implied decimals of a field: HYPOINVERSE's, and that of HYPO71 and SEISAN.
NARROW, WIDE = (5, 2), (7, 3)
COMMENT = r"[#!]|//"


def _fields(line: str, width: int, decimals: int, count: int) -> list[float] | None:
    """A line that is so many fixed fields, or None. A blank field is zero."""
    fields = [line[first : first + width].strip() or "0" for first in range(0, count * width, width)]
    if line[count * width :].strip() or not all(re.fullmatch(NUMBER, field) for field in fields):
        return None
    return [float(field) / (1 if "." in field else 10**decimals) for field in fields]


def _card(line: str) -> list[float] | None:
    """The speed and the top of a line that has just those, and perhaps a remark."""
    line = re.split(rf"{COMMENT}|\s[A-Za-z]", line)[0].rstrip()
    free = numbers_of(line)
    if free and len(free) == 2 and free[0] < FASTEST / KILOMETRE:
        return free
    if free and len(free) > 2:
        return None
    return (_fields(line, *NARROW, 2) or _fields(line, *WIDE, 2)) if line.strip() else None


def _unreadable(line: str) -> InputError:
    return InputError(
        f"the line {line.strip()!r} is not a layer's speed in km/s and then its top in km; correct it, or "
        "give a table."
    )


def _profile(*phases: list[list[float]]) -> VelocityProfile:
    """From the (speed, top) rows of P and perhaps of S, which may have tops of its own."""
    blocks = [KILOMETRE * np.reshape(rows, (-1, 2)).T for rows in phases]
    if any(not len(speeds) or speeds.min() <= 0 or (np.diff(own) <= 0).any() for speeds, own in blocks):
        raise InputError(
            "each layer needs its speed first and then its top, from the surface down; check the columns."
        )
    tops = np.unique(np.concatenate([own for _, own in blocks]))
    columns = [
        np.repeat(speeds[np.maximum(np.searchsorted(own, tops, "right") - 1, 0)], 2)[:-1]
        for speeds, own in blocks
    ]
    return of_depths(np.repeat(tops, 2)[1:], **dict(zip(("velocity", "vs"), columns)))


def _lines(text: str) -> list[str]:
    return [line for line in text.splitlines() if re.split(COMMENT, line)[0].strip()]


def _count(line: str) -> int | None:
    """That of VELEST's layers, which may have a remark after it."""
    found = re.fullmatch(r"\s*(\d{1,3})(\s+[^\s\d.+-].*)?\s*", line)
    return int(found[1]) if found else None


def is_velest(text: str) -> bool:
    """Whether a count of layers stands under the title, which may be blank."""
    lines = _lines(text)
    return any(
        _count(line) and _count(after) is None and re.match(rf"\s*\d*\.\d+\s+{NUMBER}", after)
        for line, after in itertools.pairwise(lines[:3])
    )


def from_velest(text: str) -> VelocityProfile:
    """A title, and for P and perhaps S a count and so many layers. A third number is a damping."""
    lines, phases = _lines(text), list[list[list[float]]]()
    lines = lines[1:] if _count(lines[1]) else lines
    while lines:
        if (count := _count(lines[0])) is None or len(phases) == 2:
            raise InputError(
                f"the line {lines[0].strip()!r} follows the layers that were announced; correct the count."
            )
        cards, lines = lines[1 : count + 1], lines[count + 1 :]
        if len(cards) < count or any(map(_count, cards)):
            raise InputError(f"it announces {count} layers and holds fewer; correct the count.")
        rows = [re.match(rf"\s*({NUMBER})[\s,]+({NUMBER})(?![^\s,])", line) for line in cards]
        if None in rows:
            raise _unreadable(cards[rows.index(None)])
        phases.append([[float(row[1]), float(row[2])] for row in rows if row])
    return _profile(*phases)


def is_cards(text: str) -> bool:
    """Whether all lines under any title are layers, from the surface down."""
    try:
        return bool(from_cards(text).depth[0] <= 0)
    except InputError:
        return False


def from_cards(text: str) -> VelocityProfile:
    """HYPO71's layers, or HYPOINVERSE's under their title. They are of P."""
    lines = _lines(text)
    # A title may begin with a number, and the first layer may have a remark.
    if lines and re.search("[A-Za-z]", lines[0]):
        first = _card(lines[0])
        is_layer = (
            first is not None and len(lines[0].split()) > 2 and "." in lines[0].split()[0] and first[1] <= 0
        )
        lines = lines if is_layer else lines[1:]
    rows = [_card(line) for line in lines]
    if None in rows:
        raise _unreadable(lines[rows.index(None)])
    return _profile([row for row in rows if row])


class Blocks(NamedTuple):
    """The lines of STATION0.HYP's `stations` and `layers`, and its `control` line."""

    stations: list[str]
    layers: list[str]
    control: str


def seisan_blocks(text: str) -> Blocks | None:
    """None unless this is SEISAN's STATION0.HYP, whose blocks are parted by blank lines."""
    groups = [
        list(lines)
        for filled, lines in itertools.groupby(text.splitlines(), lambda line: bool(line.strip()))
        if filled
    ]
    has_settings = bool(groups) and any(line.startswith("RESET TEST") for line in groups[0])
    groups = groups[has_settings:]
    has_stations = bool(groups) and bool(
        re.match(r".{6}[ \d]\d[ \d.]{5}[NS ][ \d]{3}[ \d.]{5}[EW]", groups[0][0])
    )
    if not (has_settings or has_stations):
        return None
    stations, layers, control = [*([] if has_stations else [[]]), *groups, [], [], []][:3]
    return Blocks(stations, layers, control[0] if control else "")


def _seisan_layer(line: str) -> list[float]:
    """Vp, the top, and Vs or zero. A letter that names an interface, and any density and Q, come after."""
    numbers = re.split(r"[A-Za-z*]", line)[0].rstrip()
    words = [word[0] for word in re.finditer(r"\S+", numbers) if word.start() < 3 * WIDE[0]]
    row = numbers_of(" ".join(words))
    if not row or len(row) < 2 or row[0] > FASTEST / KILOMETRE:
        row = _fields(numbers[: 3 * WIDE[0]], *WIDE, 3)
    if not row:
        raise _unreadable(line)
    return [*row, 0.0][:3]


def from_seisan(text: str) -> VelocityProfile:
    """A layer without Vs takes the Vp / Vs of the control line, which is its fourth field."""
    blocks = seisan_blocks(text)
    assert blocks is not None
    rows, control = [_seisan_layer(line) for line in blocks.layers], blocks.control
    fixed = _fields(control[:20], NARROW[0], 0, 4)
    ratio = next((row[3] for row in (numbers_of(control), fixed) if row and len(row) > 3), 0.0)
    p_layers = [row[:2] for row in rows]
    if ratio <= 1 and not all(row[2] for row in rows):
        if control or any(row[2] for row in rows):
            raise InputError(
                f"its control line, {control.strip()!r}, has no Vp / Vs in columns 16-20; give one."
            )
        return _profile(p_layers)
    return _profile(p_layers, [[vs or vp / ratio, top] for vp, top, vs in rows])
