"""The catalogue as QuakeML 1.2, whose depths are below sea level and whose directions count from true north.

It is written an event at a time.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._types.events import ELLIPSE_90, Events
from ..._types.findings import Findings
from ..._types.mechanism import COLUMNS, ROWS, as_matrices, fault_planes
from ..fingerprint import digest
from ..markup import element, fields
from ..stations.geometry import to_true_north
from .arrivals import PHASES, dated
from .table import event_columns

# From east, north and down to QuakeML's up, south and east.
UP_SOUTH_EAST = np.array([[0, 0, -1], [0, -1, 0], [1, 0, 0]])
METRES_PER_DEGREE = 111_195.0
AUTHORITY = "smi:local/jaxmse"
OPENING = (
    '<?xml version="1.0" encoding="utf-8"?>\n'
    '<q:quakeml xmlns="http://quakeml.org/xmlns/bed/1.2" xmlns:q="http://quakeml.org/xmlns/quakeml/1.2">\n'
)
EDGE = "Held by the edge of the region searched: the event may lie beyond it."
BOUND = "A lower bound: the records are clipped, or lack the frequencies below the corner."
NO_DATUM = "The ground's elevation is unknown or zero, so it was taken for sea level."


class _Entry(NamedTuple):
    """One `event` of a `result`, its `row` of events.csv, and the `turn` from the map's axes to true ones."""

    result: Findings
    event: Events
    row: dict[str, Any]
    turn: np.ndarray

    def name(self, kind: str, number: int | None = None) -> str:
        """The publicID of the event, or of one of its parts."""
        return f"{AUTHORITY}/{kind}/{self.row['id']}" + ("" if number is None else f"/{number}")


def station_codes(name: str) -> tuple[str, str]:
    """The network and the station in a name, without the characters that XML cannot hold."""
    parts = "".join(filter(str.isprintable, name)).split(".")
    has_network = len(parts) > 1 and len(parts[0]) <= 2
    return (parts[0], parts[1]) if has_network else ("", parts[0])


def _streams(result: Findings) -> list[str]:
    """Each station's waveformID."""
    codes = map(station_codes, result.station_names)
    return [element("waveformID", networkCode=network, stationCode=station) for network, station in codes]


def _quantity(tag: str, value: Any, uncertainty: float | None = None) -> str:
    return element(tag, fields(value=value, uncertainty=uncertainty))


def _comment(text: str, name: str) -> str:
    return element("comment", fields(text=text), id=name)


def _mechanism(entry: _Entry) -> str:
    event, row = entry.event, entry.row
    tensor = entry.turn @ as_matrices(event.tensors) @ entry.turn.T
    planes = [
        element(f"nodalPlane{number}", *map(_quantity, ("strike", "dip", "rake"), plane))
        for number, plane in enumerate(fault_planes(tensor[ROWS, COLUMNS]).tolist(), 1)
    ]
    parts = [fields(triggeringOriginID=entry.name("origin")), element("nodalPlanes", *planes)]
    if np.isfinite(row["mw"]) and np.isfinite(row["non_double_couple"]):
        terms = (2**0.5 * event.amplitudes * UP_SOUTH_EAST @ tensor @ UP_SOUTH_EAST.T)[ROWS, COLUMNS]
        moment_tensor = element(
            "momentTensor",
            fields(derivedOriginID=entry.name("origin"), momentMagnitudeID=entry.name("magnitude")),
            _quantity("scalarMoment", row["amplitude"]),
            element("tensor", *map(_quantity, ("Mrr", "Mtt", "Mpp", "Mrt", "Mrp", "Mtp"), terms.tolist())),
            fields(doubleCouple=1 - row["non_double_couple"]),
            publicID=entry.name("tensor"),
        )
        parts.append(moment_tensor)
    return element("focalMechanism", *parts, publicID=entry.name("mechanism"))


def _moment_magnitude(entry: _Entry) -> str:
    event, row = entry.event, entry.row
    return element(
        "magnitude",
        _quantity("mag", float(event.magnitudes), row["sigma_mw"]),
        fields(type="Mw" if np.isfinite(row["mw"]) else "Mrel", originID=entry.name("origin")),
        _comment(BOUND, entry.name("bound")) if row.get("mw_lower_bound") else "",
        publicID=entry.name("magnitude"),
    )


def _local_magnitude(entry: _Entry, streams: list[str]) -> list[str]:
    """An event's ML, with its amplitudes and station magnitudes."""
    event, row, origin = entry.event, entry.row, entry.name("origin")
    stations = np.flatnonzero(np.isfinite(event.station_magnitudes))
    times = dated(entry.result.start, event.times + event.wood_anderson_lags[stations])
    readings, contributions = [], []
    for number, (station, time) in enumerate(zip(stations, times), 1):
        amplitude, magnitude = entry.name("amplitude", number), entry.name("station-magnitude", number)
        value = float(event.station_magnitudes[station])
        readings += [
            element(
                "amplitude",
                _quantity("genericAmplitude", 1e-9 * float(event.wood_anderson[station])),
                fields(type="AML", unit="m", magnitudeHint="ML", evaluationMode="automatic"),
                _quantity("scalingTime", time),
                streams[station],
                publicID=amplitude,
            ),
            element(
                "stationMagnitude",
                _quantity("mag", value),
                fields(originID=origin, type="ML", amplitudeID=amplitude),
                streams[station],
                publicID=magnitude,
            ),
        ]
        share = fields(stationMagnitudeID=magnitude, residual=value - row["ml"])
        contributions.append(element("stationMagnitudeContribution", share))
    median = element(
        "magnitude",
        _quantity("mag", row["ml"], row["sigma_ml"]),
        fields(type="ML", originID=origin, stationCount=len(stations)),
        *contributions,
        publicID=entry.name("local-magnitude"),
    )
    return [median, *readings]


def _picks(entry: _Entry, streams: list[str]) -> tuple[list[str], list[str]]:
    """An event's picks, and the arrivals that tie them to its origin."""
    event, picks, arrivals = entry.event, [], []
    cells = phases, stations = np.nonzero(np.isfinite(event.onset_residuals))
    east, north = entry.turn[:2, :2] @ (entry.result.station_places[stations, :2] - event.positions[:2]).T
    columns = (
        event.onset_sigmas[cells].round(9),
        event.onset_residuals[cells].round(9),
        (np.degrees(np.arctan2(east, north)) % 360).round(3),
        (np.hypot(east, north) / METRES_PER_DEGREE).round(10),
    )
    times = dated(entry.result.start, event.times + (event.traveltimes + event.onset_residuals)[cells])
    rows = zip(phases, stations, times, np.transpose(columns).tolist())
    for number, (phase, station, time, (sigma, residual, azimuth, distance)) in enumerate(rows, 1):
        name = entry.name("pick", number)
        hint = fields(phaseHint=PHASES[phase], evaluationMode="automatic")
        picks.append(element("pick", _quantity("time", time, sigma), streams[station], hint, publicID=name))
        ray = fields(
            pickID=name, phase=PHASES[phase], timeResidual=residual, azimuth=azimuth, distance=distance
        )
        arrivals.append(element("arrival", ray, publicID=entry.name("arrival", number)))
    return picks, arrivals


def _ellipse(covariance: np.ndarray) -> str:
    variances, directions = np.linalg.eigh(covariance[:2, :2])
    shortest, longest = np.sqrt(ELLIPSE_90 * np.maximum(variances, 0)).tolist()
    ellipse = fields(
        minHorizontalUncertainty=shortest,
        maxHorizontalUncertainty=longest,
        azimuthMaxHorizontalUncertainty=float(np.degrees(np.arctan2(*directions[:, 1])) % 180),
        preferredDescription="uncertainty ellipse",
        confidenceLevel=90,
    )
    return element("originUncertainty", ellipse)


def _origin(entry: _Entry, arrivals: list[str]) -> str:
    row, frame = entry.row, entry.result.frame
    assert frame is not None
    parts = [
        _quantity("time", row["time_utc"]),
        _quantity("latitude", row["latitude"]),
        _quantity("longitude", row["longitude"]),
        _quantity("depth", row["z_m"] - frame.datum, row["sigma_z_m"]),
        fields(evaluationMode="automatic"),
    ]
    if entry.result.model.ndim == 3:
        parts.append(_ellipse(entry.turn @ entry.event.covariances @ entry.turn.T))
    if row.get("edge"):
        parts.append(_comment(EDGE, entry.name("edge")))
    if arrivals:
        quality = fields(
            usedPhaseCount=row["arrivals"],
            usedStationCount=row["stations"],
            standardError=row["rms_s"],
            azimuthalGap=row["gap_deg"],
        )
        parts.append(element("quality", quality))
    return element("origin", *parts, *(f"\n{arrival}" for arrival in arrivals), publicID=entry.name("origin"))


def _event(entry: _Entry, streams: list[str]) -> str:
    row = entry.row
    picks, arrivals = _picks(entry, streams) if row.get("arrivals") else ([], [])
    kind = "controlled explosion" if row.get("shot") else None
    parts = [fields(preferredOriginID=entry.name("origin"), type=kind), _origin(entry, arrivals)]
    if "mw" in row:
        parts += [fields(preferredMagnitudeID=entry.name("magnitude")), _moment_magnitude(entry)]
    if np.isfinite(row.get("ml", np.nan)):
        parts += _local_magnitude(entry, streams)
    if np.isfinite(row.get("strike", np.nan)):
        parts += [fields(preferredFocalMechanismID=entry.name("mechanism")), _mechanism(entry)]
    return element("event", *(f"\n{part}" for part in (*parts, *picks)), publicID=entry.name("event")) + "\n"


def has_quakeml(result: Findings) -> bool:
    """Whether a result is dated and tied to the globe, as QuakeML needs."""
    return result.start is not None and result.frame is not None and result.frame.crs is not None


def quakeml_events(result: Findings) -> Iterator[str]:
    """Each event's element."""
    assert result.frame is not None
    columns, streams = event_columns(result), _streams(result)
    turns = to_true_north(result.frame, result.events.positions)
    for number, (event, turn) in enumerate(zip(result.events, turns)):
        row = {name: values[number] for name, values in columns.items()}
        yield _event(_Entry(result, event, row, turn), streams)


def quakeml_document(result: Findings, name: str, events: Iterable[str]) -> Iterator[str]:
    """The pieces of a file with some of a result's `events`, as the catalogue of a `name`."""
    yield f'{OPENING}<eventParameters publicID="{AUTHORITY}/catalogue/{name}">\n'
    if result.frame is not None and not result.frame.datum:
        yield _comment(NO_DATUM, f"{AUTHORITY}/datum/{name}")
    yield from events
    yield "</eventParameters>\n</q:quakeml>\n"


def write_quakeml(result: Findings, path: Path) -> None:
    """events.xml."""
    with path.open("w", encoding="utf-8") as file:
        file.writelines(quakeml_document(result, digest(*result.ids)[:12], quakeml_events(result)))
