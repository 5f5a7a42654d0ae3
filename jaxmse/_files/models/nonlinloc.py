"""NonLinLoc's model grids: a header, NAME.P.mod.hdr, beside its numbers, NAME.P.mod.buf."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.ndimage import map_coordinates

from ..._types.errors import InputError
from ..._types.model import FASTEST, SLOWEST, VelocityModel
from ..access import MOST_ARRAY_BYTES, reading
from .grids import even_spacing, looks_turned

KILOMETRE = 1e3
# From each type's numbers, and the spacing along x in km, to m/s.
SPEEDS = {
    "VELOCITY": lambda values, step: KILOMETRE * values,
    "VELOCITY_METERS": lambda values, step: values,
    "SLOWNESS": lambda values, step: KILOMETRE / values,
    "VEL2": lambda values, step: KILOMETRE * np.sqrt(values),
    "SLOW2": lambda values, step: KILOMETRE / np.sqrt(values),
    "SLOW2_METERS": lambda values, step: 1 / np.sqrt(values),
    "SLOW_LEN": lambda values, step: KILOMETRE * step / values,
}
ELLIPSOIDS = {
    "WGS-84": "WGS84",
    "GRS-80": "GRS80",
    "WGS-72": "WGS72",
    "Australian": "aust_SA",
    "Krasovsky": "krass",
    "International": "intl",
    "Hayford-1909": "intl",
    "Clarke-1880": "clrk80",
    "Clarke-1866": "clrk66",
    "Airy": "airy",
    "Bessel": "bessel",
    "Hayford-1830": "evrst30",
    "Sphere": "sphere",
}
# The sphere of the SIMPLE transform, in m.
RADIUS = 6_371_008.77


class Header(NamedTuple):
    """Counts, first node and spacings along x, y and z, the last two in km. `turn` is in radians."""

    counts: tuple[int, ...]
    origin: tuple[float, ...]
    spacings: tuple[float, ...]
    crs: str | None
    turn: float


def _projection(words: list[str]) -> tuple[str | None, float]:
    """The coordinate system of a TRANSFORM line's words, and the angle by which the grid is turned on it."""
    kind, stated = words[0], dict(zip(words[1::2], words[2::2]))
    if kind == "NONE":
        return None, 0.0
    if kind not in ("SIMPLE", "SDC", "LAMBERT", "TRANS_MERC", "AZIMUTHAL_EQUIDIST"):
        raise InputError(f"the transform {kind} is not supported; write the grid with a local projection.")
    latitude, ellipsoid = float(stated["LatOrig"]), ELLIPSOIDS[stated.get("RefEllipsoid", "WGS-84")]
    centre = f"+lon_0={float(stated['LongOrig'])} +units=m"
    if kind == "SIMPLE":
        crs = f"+proj=sinu +R={RADIUS} +y_0={-RADIUS * math.radians(latitude):.3f} {centre}"
    elif kind == "LAMBERT":
        parallels = f"+lat_1={float(stated['FirstStdParal'])} +lat_2={float(stated['SecondStdParal'])}"
        crs = f"+proj=lcc +lat_0={latitude} {parallels} +ellps={ellipsoid} {centre}"
    elif kind == "TRANS_MERC":
        easting = float(stated.get("FalseEasting", 5e5)) * bool(int(stated.get("UseFalseEasting", 0)))
        scale = float(stated.get("ScaleFactor", 1))
        crs = f"+proj=tmerc +lat_0={latitude} +k={scale} +x_0={easting} +ellps={ellipsoid} {centre}"
    else:
        # SDC, the short distance conversion, is this to within 0.1% out to 20 km.
        crs = f"+proj=aeqd +lat_0={latitude} +ellps={ellipsoid} {centre}"
    return crs, math.radians(float(stated.get("RotCW", 0)))


def _read(path: Path, order: str | None) -> tuple[Header, np.ndarray]:
    """One grid's header, and its speeds in m/s as (z, y, x)."""
    with reading(path):
        words = path.read_text(encoding="utf-8-sig").split()
        if len(words) < 10 or words[9] not in SPEEDS:
            raise InputError(f"it is no header of a model; give one of the types {', '.join(SPEEDS)}.")
        transform = next((row for row, word in enumerate(words) if word in ("TRANSFORM", "TRANS")), None)
        numbers = tuple(map(float, words[3:9]))
        projection = _projection(["NONE"] if transform is None else words[transform + 1 :])
        header = Header(tuple(map(int, words[:3])), numbers[:3], numbers[3:], *projection)
        if header.counts[0] <= 2:
            raise InputError(
                "it is a 2-D grid of a layered model; give the LAYER lines that it was made from."
            )
    with reading(path.with_suffix(".buf")):
        size, count = path.with_suffix(".buf").stat().st_size, math.prod(header.counts)
        if 8 * count > MOST_ARRAY_BYTES:
            raise InputError(f"its {count:.3g} nodes will not fit in memory; crop it, or make it coarser.")
        if size != (width := 8 if "DOUBLE" in words else 4) * count:
            raise InputError(f"it has {size} bytes, and its header says {width * count}; write both again.")
        little = np.fromfile(path.with_suffix(".buf"), f"<f{width}")
        with np.errstate(all="ignore"):
            readings = [
                SPEEDS[words[9]](one.astype(float), header.spacings[0]) for one in (little, little.byteswap())
            ]
        speeds = max(readings, key=lambda one: np.count_nonzero((one > SLOWEST) & (one < FASTEST)))
        stated, reversed_ = speeds.reshape(header.counts).T, speeds.reshape(header.counts[::-1])
        if order is None and looks_turned(stated, reversed_):
            raise InputError(
                "it looks transposed, with x varying fastest where NonLinLoc has z; give --order C if so, or "
                "--order F if it is right."
            )
    return header, reversed_ if order == "C" else stated


def _unturned(
    speeds: np.ndarray, spacing: float, origin: np.ndarray, turn: float
) -> tuple[np.ndarray, np.ndarray]:
    """A turned grid on nodes that run east and north, and their first. Its edges fill the new corners."""
    if not turn:
        return speeds, origin
    to_grid = np.array([[math.cos(turn), math.sin(turn)], [-math.sin(turn), math.cos(turn)]])
    extent = spacing * (np.array(speeds.shape[:0:-1]) - 1)
    corners = (origin[:2] + np.argwhere(np.ones((2, 2))) * extent) @ to_grid
    axes = [
        np.arange(low, high + spacing, spacing) for low, high in zip(corners.min(axis=0), corners.max(axis=0))
    ]
    index = (np.stack(np.meshgrid(*axes), axis=-1) @ to_grid.T - origin[:2]) / spacing
    rows = np.moveaxis(index, -1, 0)[::-1]
    levels = [map_coordinates(level, rows, order=1, mode="nearest") for level in speeds]
    return np.array(levels), np.append(corners.min(axis=0), origin[2])


def read_grid(path: Path, order: str | None) -> VelocityModel:
    """The P grid of a header or its .buf, with Vs if the S grid lies beside it."""
    path = path.with_name(path.name.replace(".S.mod", ".P.mod")).with_suffix(".hdr")
    shear_path = path.with_name(path.name.replace(".P.", ".S."))
    header, *speeds = _read(path, order)
    if shear_path != path and shear_path.exists():
        shear_header, shear = _read(shear_path, order)
        if shear_header != header:
            raise InputError(
                f"{shear_path} has other nodes than the P grid; write both with one VGGRID line."
            )
        speeds.append(shear)
    evened = [even_spacing(one, KILOMETRE * np.array(header.spacings)) for one in speeds]
    spacing, first = round(evened[0][1], 6), (KILOMETRE * np.array(header.origin)).round(6)
    grids, origins = zip(*(_unturned(one, spacing, first, header.turn) for one, _ in evened))
    shear_grid = grids[1] if len(grids) > 1 else None
    return VelocityModel(grids[0], spacing, origin=tuple(origins[0]), vs=shear_grid, crs=header.crs)
