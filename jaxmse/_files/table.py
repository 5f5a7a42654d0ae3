"""The catalogue as columns, as CSV and as QuakeML."""

import csv
import itertools
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from .._types.events import TERMS
from .._workflow.fingerprint import digest
from .._workflow.result import Result
from .access import field_module
from .geometry import to_geographic

# A term of a unit tensor whose standard deviation passes this is reported as unconstrained.
UNCONSTRAINED = 0.15
# The 90% point of chi-squared with two degrees of freedom: an ellipse's squared size in standard deviations.
ELLIPSE_90 = 4.605


def event_columns(result: Result) -> dict[str, list[Any]]:
    """The columns of events.csv. Every text in them is made here, none by the user."""
    events, frame = result.events, result.frame
    axes = "xz" if result.model.ndim == 2 else "xyz"
    columns: dict[str, Any] = {"event": np.arange(1, len(events) + 1)}
    columns |= {f"{axis}_m": values for axis, values in zip(axes, events.positions.T)}
    columns |= {"time_s": events.times, "amplitude": events.amplitudes}
    if result.start is not None:
        columns["time_utc"] = [
            (result.start + timedelta(seconds=time)).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
            for time in events.times
        ]
    if frame is not None and frame.crs is not None:
        columns["latitude"], columns["longitude"] = to_geographic(frame, events.positions)[::-1]
    elif frame is not None and frame.anchor is not None:
        columns["easting_m"], columns["northing_m"] = frame.to_map(events.positions).T
    columns |= {
        f"sigma_{axis}_m": np.sqrt(events.covariances[:, index, index]) for index, axis in enumerate(axes)
    }
    for first, second in itertools.combinations_with_replacement(range(len(axes)), 2):
        columns[f"cov_{axes[first]}{axes[second]}_m2"] = events.covariances[:, first, second]
    columns |= {"coherence": events.coherence, "snr": events.snr}
    if events.tensors is not None:
        terms, sigmas = TERMS[len(axes)], np.sqrt(np.diagonal(events.tensor_covariances, axis1=1, axis2=2))
        columns |= {f"m_{term}": values for term, values in zip(terms, events.tensors.T)}
        columns |= {f"sigma_m_{term}": values for term, values in zip(terms, sigmas.T)}
        columns["unconstrained"] = [
            " ".join(itertools.compress(terms, row > UNCONSTRAINED)) or "none" for row in sigmas
        ]
    return {name: np.asarray(values).tolist() for name, values in columns.items()}


def write_csv(result: Result, path: Path) -> None:
    """events.csv. Lengths keep millimetres at any size, and other numbers ten digits."""
    columns = event_columns(result)

    def text(name: str, value: Any) -> Any:
        return (
            value if not isinstance(value, float) else format(value, ".3f" if name.endswith("_m") else ".10g")
        )

    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        writer.writerows([text(*cell) for cell in zip(columns, row)] for row in zip(*columns.values()))


def write_quakeml(result: Result, path: Path) -> None:
    """events.xml, for a dated and geographic result. QuakeML's depth is below sea level."""
    obspy, quakeml = field_module("obspy"), field_module("obspy.core.event")
    columns, frame = event_columns(result), result.frame
    assert frame is not None
    prefix = f"smi:local/jaxmse/{digest(columns['time_utc'], result.events.positions)[:12]}"
    catalogue = quakeml.Catalog(resource_id=prefix)
    for row, event in enumerate(result.events):
        origin = quakeml.Origin(
            resource_id=f"{prefix}/origin/{row + 1}",
            time=obspy.UTCDateTime(columns["time_utc"][row]),
            latitude=columns["latitude"][row],
            longitude=columns["longitude"][row],
            depth=float(event.positions[-1] - frame.datum),
            depth_errors=quakeml.QuantityError(columns["sigma_z_m"][row]),
            evaluation_mode="automatic",
        )
        if result.model.ndim == 3:
            variances, directions = np.linalg.eigh(event.covariances[:2, :2])
            origin.origin_uncertainty = quakeml.OriginUncertainty(
                min_horizontal_uncertainty=float(np.sqrt(ELLIPSE_90 * variances[0])),
                max_horizontal_uncertainty=float(np.sqrt(ELLIPSE_90 * variances[1])),
                azimuth_max_horizontal_uncertainty=float(np.degrees(np.arctan2(*directions[:, 1])) % 180),
                preferred_description="uncertainty ellipse",
                confidence_level=90,
            )
        catalogue.append(
            quakeml.Event(
                resource_id=f"{prefix}/event/{row + 1}",
                origins=[origin],
                preferred_origin_id=origin.resource_id,
            )
        )
    catalogue.write(str(path), format="QUAKEML")
