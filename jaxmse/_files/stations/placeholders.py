"""Numbers that stand for an unknown elevation, depth or place."""

import numpy as np

from ..._types.errors import InputError
from ..._types.pytree import Array
from ..spreadsheet import FOOT

# No ground is higher or lower than this, and no sensor is deeper below it, in m.
HIGHEST, LOWEST, DEEPEST = 8900.0, -11_000.0, 12_300.0
# These are never measured, in metres or in feet. The second could be, so they count only far from all others.
NEVER, SELDOM = (
    (9999.0, -9999.0, 9999.9, -9999.9, 9999.99, -9999.99, -12345.0, -999.25),
    (-999.0, -999.9, -999.99),
)
FAR = 500.0


def _is_among(values: Array | float, numbers: tuple[float, ...]) -> np.ndarray:
    return (np.abs(np.asarray(values)[..., None, None] - np.outer(numbers, [1, FOOT])) < 1e-3).any(
        axis=(-2, -1)
    )


def is_unknown_depth(metres: Array | float) -> np.ndarray:
    """Whether each of some sensors' depths is a placeholder."""
    return _is_among(metres, NEVER + SELDOM) | ~(np.abs(metres) < DEEPEST)


def is_unknown_elevation(metres: Array | float) -> np.ndarray:
    """Whether each of some elevations is a placeholder, judged by itself."""
    return _is_among(metres, NEVER) | ~((np.asarray(metres) < HIGHEST) & (np.asarray(metres) > LOWEST))


def known_heights(
    names: list[str], places: np.ndarray, depths: np.ndarray, elevations: np.ndarray | None, notes: list[str]
) -> tuple[np.ndarray, np.ndarray | None]:
    """Depths and elevations without placeholders. A sensor is put on the ground of its nearest neighbour."""

    def named(rows: np.ndarray) -> str:
        return ", ".join(dict.fromkeys(np.array(names)[rows]))

    if (lacks_depth := is_unknown_depth(depths)).any():
        notes.append(f"Took a placeholder of depth for zero, at: {named(lacks_depth)}. Give the real one.")
    depths = np.where(lacks_depth, 0.0, depths)
    if elevations is None:
        return depths, None
    unknown, doubtful = is_unknown_elevation(elevations), _is_among(elevations, SELDOM)
    others = elevations[~unknown & ~doubtful]
    unknown |= doubtful & (np.abs(elevations[:, None] - others).min(axis=1, initial=np.inf) > FAR)
    if unknown.all():
        notes.append("Every elevation is a placeholder, so the ground was taken for flat, at sea level.")
        return depths, None
    elevations = elevations.copy()
    if unknown.any():
        nearest = np.linalg.norm(places[unknown, None] - places[~unknown], axis=-1).argmin(axis=1)
        elevations[unknown] = elevations[~unknown][nearest]
        notes.append(
            f"Took the nearest station's elevation for a placeholder, at: {named(unknown)}. Give the real "
            "one."
        )
    return depths, elevations


def require_places(names: list[str], degrees: np.ndarray) -> None:
    """Raise for a station at latitude and longitude zero, unless the others are near there too."""
    is_zero = ~degrees.any(axis=1)
    if is_zero.any() and np.abs(degrees[~is_zero]).max(axis=1).min(initial=360) > 5:
        raise InputError(
            f"station {names[is_zero.argmax()]} is at latitude and longitude 0, which stands for unknown; "
            "give its place, or leave it out."
        )
