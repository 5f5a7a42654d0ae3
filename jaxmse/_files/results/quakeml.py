"""The catalogue as QuakeML, whose depths are below sea level and whose directions count from true north."""

from pathlib import Path
from typing import Any

import numpy as np

from ..._types.events import ELLIPSE_90
from ..._types.findings import Findings
from ..._types.mechanism import COLUMNS, ROWS, as_matrices, fault_planes
from ..access import extra_module
from ..fingerprint import digest
from ..stations.geometry import to_true_north
from .arrivals import PHASES
from .table import event_columns

# From east, north and down to QuakeML's up, south and east.
UP_SOUTH_EAST = np.array([[0, 0, -1], [0, -1, 0], [1, 0, 0]])
METRES_PER_DEGREE = 111_195.0
EDGE = "Held by the edge of the region searched: the event may lie beyond it."
BOUND = "A lower bound: the records are clipped, or lack the frequencies below the corner."


def _size(
    quakeml: Any, event: Any, row: dict[str, Any], turn: np.ndarray, name: str, origin: Any
) -> dict[str, Any]:
    """The magnitude and the mechanism, as fields of an event."""
    known = np.isfinite(row["mw"])
    magnitude = quakeml.Magnitude(
        resource_id=name.format("magnitude"),
        mag=float(event.magnitudes),
        mag_errors=quakeml.QuantityError(float(event.magnitude_sigmas)),
        magnitude_type="Mw" if known else "Mrel",
        origin_id=origin.resource_id,
    )
    fields = {"magnitudes": [magnitude], "preferred_magnitude_id": magnitude.resource_id}
    if np.isnan(row["strike"]):
        return fields
    tensor = turn @ as_matrices(event.tensors) @ turn.T
    planes = [quakeml.NodalPlane(*map(float, plane)) for plane in fault_planes(tensor[ROWS, COLUMNS])]
    mechanism = quakeml.FocalMechanism(
        resource_id=name.format("mechanism"),
        triggering_origin_id=origin.resource_id,
        nodal_planes=quakeml.NodalPlanes(*planes),
    )
    if known and np.isfinite(row["non_double_couple"]):
        terms = (2**0.5 * event.amplitudes * UP_SOUTH_EAST @ tensor @ UP_SOUTH_EAST.T)[ROWS, COLUMNS]
        mechanism.moment_tensor = quakeml.MomentTensor(
            resource_id=name.format("tensor"),
            derived_origin_id=origin.resource_id,
            moment_magnitude_id=magnitude.resource_id,
            scalar_moment=float(event.amplitudes),
            tensor=quakeml.Tensor(
                **dict(zip(("m_rr", "m_tt", "m_pp", "m_rt", "m_rp", "m_tp"), terms.tolist()))
            ),
            double_couple=1 - row["non_double_couple"],
        )
    return fields | {
        "focal_mechanisms": [mechanism],
        "preferred_focal_mechanism_id": mechanism.resource_id,
    }


def _picks(
    quakeml: Any, result: Findings, number: int, turn: np.ndarray, name: str, origin: Any
) -> list[Any]:
    """An event's picks. Its origin gets their arrivals."""
    event, picks = result.events[number], list[Any]()
    offsets = np.pad(result.station_places[:, :2] - event.positions[:2], ((0, 0), (0, 1))) @ turn.T
    for phase, station in np.argwhere(np.isfinite(event.onset_residuals)):
        residual, (east, north, _) = float(event.onset_residuals[phase, station]), offsets[station]
        picks.append(
            quakeml.Pick(
                resource_id=f"{name.format('pick')}/{len(picks) + 1}",
                time=origin.time + float(event.traveltimes[phase, station]) + residual,
                time_errors=quakeml.QuantityError(float(event.onset_sigmas[phase, station])),
                waveform_id=quakeml.WaveformStreamID(*station_codes(result.station_names[station])),
                phase_hint=PHASES[phase],
                evaluation_mode="automatic",
            )
        )
        origin.arrivals.append(
            quakeml.Arrival(
                resource_id=f"{name.format('arrival')}/{len(picks)}",
                pick_id=picks[-1].resource_id,
                phase=PHASES[phase],
                time_residual=residual,
                azimuth=float(np.degrees(np.arctan2(east, north)) % 360),
                distance=float(np.hypot(east, north) / METRES_PER_DEGREE),
            )
        )
    return picks


def _local_magnitude(
    quakeml: Any, result: Findings, number: int, name: str, origin: Any
) -> tuple[Any, dict[str, list[Any]]]:
    """An event's ML, and its amplitudes and station magnitudes as fields of an event."""
    event, amplitudes, by_station = result.events[number], list[Any](), list[Any]()
    magnitude = quakeml.Magnitude(
        resource_id=name.format("local-magnitude"),
        mag=float(event.local_magnitudes),
        mag_errors=quakeml.QuantityError(float(event.local_magnitude_sigmas)),
        magnitude_type="ML",
        origin_id=origin.resource_id,
        station_count=int(np.isfinite(event.station_magnitudes).sum()),
    )
    for count, station in enumerate(np.flatnonzero(np.isfinite(event.station_magnitudes)), 1):
        stream, value = (
            quakeml.WaveformStreamID(*station_codes(result.station_names[station])),
            event.station_magnitudes[station],
        )
        amplitudes.append(
            quakeml.Amplitude(
                resource_id=f"{name.format('amplitude')}/{count}",
                generic_amplitude=1e-9 * float(event.wood_anderson[station]),
                type="AML",
                unit="m",
                magnitude_hint="ML",
                scaling_time=origin.time + float(event.wood_anderson_lags[station]),
                waveform_id=stream,
                evaluation_mode="automatic",
            )
        )
        by_station.append(
            quakeml.StationMagnitude(
                resource_id=f"{name.format('station-magnitude')}/{count}",
                origin_id=origin.resource_id,
                mag=float(value),
                station_magnitude_type="ML",
                amplitude_id=amplitudes[-1].resource_id,
                waveform_id=stream,
            )
        )
        magnitude.station_magnitude_contributions.append(
            quakeml.StationMagnitudeContribution(by_station[-1].resource_id, float(value) - magnitude.mag)
        )
    return magnitude, {"amplitudes": amplitudes, "station_magnitudes": by_station}


def station_codes(name: str) -> tuple[str, str]:
    """The network and the station in a name, without the characters that XML cannot hold."""
    parts = "".join(filter(str.isprintable, name)).split(".")
    has_network = len(parts) > 1 and len(parts[0]) <= 2
    return (parts[0], parts[1]) if has_network else ("", parts[0])


def write_quakeml(result: Findings, path: Path) -> None:
    """events.xml, for a dated and geographic result."""
    obspy, quakeml = extra_module("obspy"), extra_module("obspy.core.event")
    columns, frame = event_columns(result), result.frame
    assert frame is not None
    origins = [columns[name] for name in ("time_utc", "latitude", "longitude", "z_m")]
    prefix = f"smi:local/jaxmse/{digest(origins, frame.datum)[:12]}"
    catalogue = quakeml.Catalog(resource_id=prefix)
    if not frame.datum:
        text = "The ground's elevation is unknown or zero, so it was taken for sea level."
        catalogue.comments.append(quakeml.Comment(text=text, resource_id=f"{prefix}/datum"))
    turns = to_true_north(frame, result.events.positions)
    for number, (event, turn) in enumerate(zip(result.events, turns)):
        row, name = {key: values[number] for key, values in columns.items()}, f"{prefix}/{{}}/{number + 1}"
        origin = quakeml.Origin(
            resource_id=name.format("origin"),
            time=obspy.UTCDateTime(row["time_utc"]),
            latitude=row["latitude"],
            longitude=row["longitude"],
            depth=float(event.positions[-1] - frame.datum),
            depth_errors=quakeml.QuantityError(row["sigma_z_m"]),
            evaluation_mode="automatic",
        )
        if result.model.ndim == 3:
            variances, directions = np.linalg.eigh((turn @ event.covariances @ turn.T)[:2, :2])
            origin.origin_uncertainty = quakeml.OriginUncertainty(
                min_horizontal_uncertainty=float(np.sqrt(ELLIPSE_90 * max(variances[0], 0))),
                max_horizontal_uncertainty=float(np.sqrt(ELLIPSE_90 * variances[1])),
                azimuth_max_horizontal_uncertainty=float(np.degrees(np.arctan2(*directions[:, 1])) % 180),
                preferred_description="uncertainty ellipse",
                confidence_level=90,
            )
        more = _size(quakeml, event, row, turn, name, origin) if "mw" in row else {}
        if np.isfinite(row.get("ml", np.nan)):
            magnitude, readings = _local_magnitude(quakeml, result, number, name, origin)
            more |= readings | {"magnitudes": [*more["magnitudes"], magnitude]}
        if row.get("mw_lower_bound"):
            more["magnitudes"][0].comments.append(
                quakeml.Comment(text=BOUND, resource_id=name.format("bound"))
            )
        if row.get("edge"):
            origin.comments.append(quakeml.Comment(text=EDGE, resource_id=name.format("edge")))
        if row.get("arrivals"):
            more["picks"] = _picks(quakeml, result, number, turn, name, origin)
            origin.quality = quakeml.OriginQuality(
                used_phase_count=row["arrivals"],
                used_station_count=row["stations"],
                standard_error=row["rms_s"],
                azimuthal_gap=row["gap_deg"],
            )
        more |= {"event_type": "controlled explosion"} if row.get("shot") else {}
        catalogue.append(
            quakeml.Event(
                resource_id=name.format("event"),
                origins=[origin],
                preferred_origin_id=origin.resource_id,
                **more,
            )
        )
    catalogue.write(str(path), format="QUAKEML")
