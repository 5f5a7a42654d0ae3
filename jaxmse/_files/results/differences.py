"""Differential times, with the lists of events and stations that hypoDD and GrowClust read beside them."""

import math
import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from ..._types.findings import Findings
from ..._types.pytree import Array
from ..._types.repeats import Repeats
from ..stations.geometry import to_geographic
from .arrivals import PHASES, quality_columns
from .codes import station_codes
from .quakeml import METRES_PER_DEGREE

FILES = "dt.cc", "event.dat", "station.dat", "evlist.txt"
# In each of its groups, an event is paired with those of its nearest that share most arrivals with it.
PARTNERS, CANDIDATES = 10, 40


def station_labels(names: tuple[str, ...]) -> list[str]:
    """The stations' codes, or numbers for all if Fortran could misread any.

    GrowClust keeps five characters, and takes a code of two for a network.
    """
    codes = [station_codes(name)[1] for name in names]
    if len(set(codes)) == len(codes) and all(re.fullmatch(r"[A-Za-z0-9_]{3,5}", code) for code in codes):
        return codes
    return [f"{number + 1:05d}" for number in range(len(names))]


def _pairs(repeats: Repeats, positions: Array) -> list[tuple[int, int]]:
    """Pairs of ties to one group, in order of their events. Two events are paired in their best group."""
    from scipy.spatial import KDTree

    events, groups = repeats.ties.T
    is_timed, best = np.isfinite(repeats.traveltimes), dict[tuple[int, int], tuple[int, int, int]]()
    for group in np.unique(groups):
        ties = np.flatnonzero(groups == group)
        places = positions[events[ties]]
        nearest = ties[KDTree(places).query(places, range(1, min(CANDIDATES, len(ties)) + 1))[1]]
        for one, near in zip(ties.tolist(), nearest):
            shared = np.sum(is_timed[one] & is_timed[near], axis=(1, 2)) * (near != one)
            for row in np.argsort(-shared, kind="stable")[: min(PARTNERS, np.count_nonzero(shared))]:
                first, second = sorted((one, int(near[row])), key=events.__getitem__)
                key, pair = (events[first], events[second]), (int(shared[row]), first, second)
                best[key] = max(best.get(key, pair), pair)
    return [best[key][1:] for key in sorted(best)]


def _differences(repeats: Repeats, positions: Array, labels: list[str], dt: float) -> Iterator[str]:
    """The lines of dt.cc. A time is the first event's traveltime less the second's."""
    digits = max(3 - math.floor(math.log10(dt)), 5)
    for one, other in _pairs(repeats, positions):
        times = (repeats.traveltimes[one] - repeats.traveltimes[other]).T
        weights = np.sqrt(repeats.correlations[one] * repeats.correlations[other]).T
        yield f"# {repeats.ties[one, 0] + 1} {repeats.ties[other, 0] + 1} 0.0"
        for station, phase in np.argwhere(np.isfinite(times)):
            time, weight = times[station, phase], weights[station, phase]
            yield f"{labels[station]} {time:.{digits}f} {weight:.3f} {PHASES[phase]}"


def _on_globe(result: Findings, positions: Array) -> list[str]:
    """Latitudes and longitudes. Without a map, the stations' middle is put at zero of both."""
    if result.frame is not None and result.frame.crs is not None:
        longitudes, latitudes = to_geographic(result.frame, positions)
    else:
        longitudes, latitudes = (positions - result.station_places.mean(axis=0)).T[:2] / METRES_PER_DEGREE
    return [f"{latitude:.6f} {longitude:.6f}" for latitude, longitude in zip(latitudes, longitudes)]


def _event_lines(result: Findings) -> tuple[list[str], list[str]]:
    """Those of hypoDD's event.dat, and of GrowClust's list in its `phase` format. Lengths are in km."""
    events, start = result.events, result.start or datetime(2000, 1, 1)
    variances = np.diagonal(events.covariances, axis1=1, axis2=2)
    errors = np.sqrt([variances[:, :-1].sum(axis=1), variances[:, -1]]).T / 1e3
    local = np.nan if events.local_magnitudes is None else events.local_magnitudes
    magnitudes = np.where(np.isfinite(local), local, events.magnitudes)
    misfits = np.nan_to_num(quality_columns(result)["rms_s"])
    hypodd, growclust = [], []
    for row, place in enumerate(_on_globe(result, events.positions)):
        time, (across, down) = start + timedelta(seconds=float(events.times[row])), errors[row]
        rest = f"{place} {events.positions[row, -1] / 1e3:.4f} {magnitudes[row]:.2f}"
        rest += f" {across:.3f} {down:.3f} {misfits[row]:.3f} {row + 1}"
        hypodd.append(f"{time:%Y%m%d %H%M%S}{time.microsecond // 10_000:02d} {rest}")
        growclust.append(f"{time:%Y %m %d %H %M %S.%f} {rest}")
    return hypodd, growclust


def write_differences(result: Findings, repeats: Repeats, folder: Path) -> None:
    """All of `FILES`. Depths and elevations both count from the result's z = 0, as its model does."""
    labels, (hypodd, growclust) = station_labels(result.station_names), _event_lines(result)
    places = zip(labels, _on_globe(result, result.station_places), 0 - result.station_places[:, -1])
    stations = [f"{label} {place} {height:.1f}" for label, place, height in places]
    for name, lines in zip(
        FILES,
        (_differences(repeats, result.events.positions, labels, result.dt), hypodd, stations, growclust),
    ):
        with (folder / name).open("w", encoding="ascii", newline="\n") as file:
            file.writelines(f"{line}\n" for line in lines)
