"""The catalogue as QuakeML 1.2, whose depths are below sea level and whose directions count from true north.

It is written an event at a time.
"""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._types.events import ELLIPSE_90, Events
from ..._types.findings import Findings
from ..._types.mechanism import COLUMNS, ROWS, as_matrices, fault_planes
from ..._types.streams import likeliest
from ..fingerprint import digest
from ..markup import element, fields
from ..stations.geometry import to_true_north
from .arrivals import PHASES, dated
from .codes import shortened, streams_by_station
from .table import event_columns

# From east, north and down to QuakeML's up, south and east.
UP_SOUTH_EAST = np.array([[0, 0, -1], [0, -1, 0], [1, 0, 0]])
METRES_PER_DEGREE = 111_195.0
AUTHORITY = "smi:local/jaxmse"
OPENING = (
    '<?xml version="1.0" encoding="utf-8"?>\n'
    '<q:quakeml xmlns="http://quakeml.org/xmlns/bed/1.2" xmlns:q="http://quakeml.org/xmlns/quakeml/1.2">\n'
)
CODES = "networkCode", "stationCode", "locationCode", "channelCode"
POLARITIES = {1: "positive", -1: "negative", 0: "undecidable"}
# The confidence, in per cent, of one standard deviation.
ONE_SIGMA = 68.3
EDGE = "Held by the edge of the region searched: the event may lie beyond it."
BOUND = "A lower bound: the records are clipped, or lack the frequencies below the corner."
NO_DATUM = "The ground's elevation is unknown or zero, so it was taken for sea level."


class _Traces:
    """The waveformID of each pick of a result."""

    def __init__(self, result: Findings) -> None:
        assert result.start is not None
        self._start, self._streams = result.start.timestamp(), streams_by_station(result)
        short = shortened(self._streams)
        self._elements = {
            stream.codes: element(
                "waveformID", **{name: short.get(code, code) for name, code in zip(CODES, stream.codes)}
            )
            for own in self._streams
            for stream in own
        }

    def at(self, station: int, time: float, *, upright: bool) -> str:
        """That of a station's upright or level channel, at a time in s from the result's start."""
        return self._elements[likeliest(self._streams[station], self._start + time, upright=upright).codes]


class _Entry(NamedTuple):
    """One `event` of a `result`, its `row` of events.csv, and the `turn` from the map's axes to true ones."""

    result: Findings
    event: Events
    row: dict[str, Any]
    turn: np.ndarray
    traces: _Traces

    def name(self, kind: str, number: int | None = None) -> str:
        """The publicID of the event, or of one of its parts."""
        return f"{AUTHORITY}/{kind}/{self.row['id']}" + ("" if number is None else f"/{number}")


def _quantity(tag: str, value: Any, uncertainty: float | None = None) -> str:
    """A value, with any standard deviation."""
    level = None if uncertainty is None or uncertainty != uncertainty else ONE_SIGMA
    return element(tag, fields(value=value, uncertainty=uncertainty, confidenceLevel=level))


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


def _local_magnitude(entry: _Entry) -> list[str]:
    """An event's ML, with its amplitudes and station magnitudes."""
    event, row, origin = entry.event, entry.row, entry.name("origin")
    stations = np.flatnonzero(np.isfinite(event.station_magnitudes))
    times = dated(entry.result.start, event.times + event.wood_anderson_lags[stations])
    readings, contributions = [], []
    for number, (station, time) in enumerate(zip(stations.tolist(), times), 1):
        amplitude, magnitude = entry.name("amplitude", number), entry.name("station-magnitude", number)
        value = float(event.station_magnitudes[station])
        trace = entry.traces.at(station, row["time_s"] + event.wood_anderson_lags[station], upright=False)
        readings += [
            element(
                "amplitude",
                _quantity("genericAmplitude", 1e-9 * float(event.wood_anderson[station])),
                fields(type="AML", unit="m", magnitudeHint="ML", evaluationMode="automatic"),
                _quantity("scalingTime", time),
                trace,
                publicID=amplitude,
            ),
            element(
                "stationMagnitude",
                _quantity("mag", value),
                fields(originID=origin, type="ML", amplitudeID=amplitude),
                trace,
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


def _delays(entry: _Entry) -> np.ndarray:
    """The stations' delays (phase, station) in an event's traveltimes, or NaN where they are not known."""
    event, terms = entry.event, entry.result.station_terms
    if event.station_delays is not None:
        return np.asarray(event.station_delays)
    if terms is not None and terms.names == entry.result.station_names:
        return np.array([terms.p_delays, terms.s_delays])
    return np.full(event.traveltimes.shape, np.nan)


def _arrivals(entry: _Entry, phases: np.ndarray, stations: np.ndarray) -> list[str]:
    """What ties some picks to their origin. A take-off angle counts from straight down."""
    event, cells = entry.event, (phases, stations)
    east, north = entry.turn[:2, :2] @ (entry.result.station_places[stations, :2] - event.positions[:2]).T
    # A ray leaves against the gradient of its traveltime.
    rays = np.full((len(phases), 3), np.nan) if event.slowness is None else -event.slowness[cells]
    takeoffs = np.degrees(np.arctan2(np.linalg.norm(rays[:, :-1], axis=1), rays[:, -1])).round(1)
    columns = {
        "timeCorrection": _delays(entry)[cells].round(9),
        "timeResidual": event.onset_residuals[cells].round(9),
        "azimuth": (np.degrees(np.arctan2(east, north)) % 360).round(3),
        "distance": (np.hypot(east, north) / METRES_PER_DEGREE).round(10),
    }
    rows = zip(phases, takeoffs.tolist(), np.transpose(list(columns.values())).tolist())
    return [
        element(
            "arrival",
            fields(pickID=entry.name("pick", number), phase=PHASES[phase], **dict(zip(columns, values))),
            "" if math.isnan(takeoff) else _quantity("takeoffAngle", takeoff),
            publicID=entry.name("arrival", number),
        )
        for number, (phase, takeoff, values) in enumerate(rows, 1)
    ]


def _picks(entry: _Entry) -> tuple[list[str], list[str]]:
    """An event's picks, and their arrivals. P is on a station's upright channel, and S on a level one."""
    event, picks = entry.event, []
    cells = phases, stations = np.nonzero(np.isfinite(event.onset_residuals))
    seconds = event.times + (event.traveltimes + event.onset_residuals)[cells]
    rows = zip(
        phases.tolist(), stations.tolist(), seconds.tolist(), event.onset_sigmas[cells].round(9).tolist()
    )
    for number, ((phase, station, second, sigma), time) in enumerate(
        zip(rows, dated(entry.result.start, seconds)), 1
    ):
        polarity = None if phase or event.polarities is None else POLARITIES[int(event.polarities[station])]
        picks.append(
            element(
                "pick",
                _quantity("time", time, sigma),
                entry.traces.at(station, second, upright=not phase),
                fields(phaseHint=PHASES[phase], polarity=polarity, evaluationMode="automatic"),
                publicID=entry.name("pick", number),
            )
        )
    return picks, _arrivals(entry, phases, stations)


def _ellipse(covariance: np.ndarray) -> str:
    variances, directions = np.linalg.eigh(covariance)
    shortest, longest = np.sqrt(ELLIPSE_90 * np.maximum(variances, 0)).tolist()
    ellipse = fields(
        horizontalUncertainty=longest,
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
    # In 2-D the error is along the profile.
    axes = np.eye(2, 3) if entry.result.model.ndim == 3 else np.outer(frame.direction or (1, 0), [1, 0])
    axes = entry.turn[:2, :2] @ axes
    covariance = axes @ entry.event.covariances @ axes.T
    east, north = (np.sqrt(np.diag(covariance)) / METRES_PER_DEGREE).tolist()
    parts = [
        _quantity("time", row["time_utc"]),
        _quantity("latitude", row["latitude"], north),
        _quantity("longitude", row["longitude"], east / math.cos(math.radians(row["latitude"]))),
        _quantity("depth", row["z_m"] - frame.datum, row["sigma_z_m"]),
        fields(evaluationMode="automatic"),
    ]
    if entry.result.model.ndim == 3:
        parts.append(_ellipse(covariance))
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


def _event(entry: _Entry) -> str:
    row = entry.row
    picks, arrivals = _picks(entry) if row.get("arrivals") else ([], [])
    kind = "controlled explosion" if row.get("shot") else None
    parts = [fields(preferredOriginID=entry.name("origin"), type=kind), _origin(entry, arrivals)]
    if "mw" in row:
        parts += [fields(preferredMagnitudeID=entry.name("magnitude")), _moment_magnitude(entry)]
    if np.isfinite(row.get("ml", np.nan)):
        parts += _local_magnitude(entry)
    if np.isfinite(row.get("strike", np.nan)):
        parts += [fields(preferredFocalMechanismID=entry.name("mechanism")), _mechanism(entry)]
    return element("event", *(f"\n{part}" for part in (*parts, *picks)), publicID=entry.name("event")) + "\n"


def has_quakeml(result: Findings) -> bool:
    """Whether a result is dated and tied to the globe, as QuakeML needs."""
    return result.start is not None and result.frame is not None and result.frame.crs is not None


def quakeml_events(result: Findings) -> Iterator[str]:
    """Each event's element."""
    assert result.frame is not None
    columns, traces = event_columns(result), _Traces(result)
    turns = to_true_north(result.frame, result.events.positions)
    for number, (event, turn) in enumerate(zip(result.events, turns)):
        row = {name: values[number] for name, values in columns.items()}
        yield _event(_Entry(result, event, row, turn, traces))


def quakeml_document(result: Findings, name: str, events: Iterable[str]) -> Iterator[str]:
    """The pieces of a file with some of a result's `events`, as the catalogue of a `name`."""
    yield f'{OPENING}<eventParameters publicID="{AUTHORITY}/catalogue/{name}">\n'
    if result.frame is not None and not result.frame.datum:
        yield _comment(NO_DATUM, f"{AUTHORITY}/datum/{name}")
    if short := shortened(streams_by_station(result)):
        text = "Codes were shortened: " + ", ".join(f"{long!a} to {code!a}" for long, code in short.items())
        yield _comment(text, f"{AUTHORITY}/codes/{name}")
    yield from events
    yield "</eventParameters>\n</q:quakeml>\n"


def write_quakeml(result: Findings, path: Path) -> None:
    """events.xml."""
    with path.open("w", encoding="utf-8") as file:
        file.writelines(quakeml_document(result, digest(*result.ids)[:12], quakeml_events(result)))
