"""The catalogue as columns."""

import itertools
import math
from typing import Any

import numpy as np

from ..._types.events import COHERENT, TERMS, Events
from ..._types.findings import Findings
from ..._types.mechanism import (
    COLUMNS,
    ROWS,
    UNKNOWN_MECHANISM,
    as_matrices,
    fault_planes,
    mechanism_sigmas,
    non_double_couple,
)
from ..._types.recording import Frame
from ..stations.geometry import to_geographic, to_true_north
from .arrivals import dated, quality_columns

# A term of a unit tensor whose standard deviation passes this is reported as unconstrained.
UNCONSTRAINED = 0.15


def _sizes(events: Events, settings: dict[str, Any], frame: Frame | None) -> dict[str, Any]:
    """The columns of an elastic run."""
    calibrated = settings.get("calibrated", True)
    by_onsets = settings.get("placed_by") == "onsets" if events.by_onsets is None else events.by_onsets > 0
    columns = {"mw": events.magnitudes if calibrated else np.full(len(events), np.nan)}
    columns |= {} if calibrated else {"relative_magnitude": events.magnitudes}
    columns |= {
        "sigma_mw": events.magnitude_sigmas,
        "corner_hz": events.corner_frequencies,
        "sigma_corner_hz": events.corner_sigmas,
    }
    tensors = events.tensors
    if frame is not None and frame.crs is not None:
        turns = to_true_north(frame, events.positions)
        tensors = (turns @ as_matrices(tensors) @ turns.mT)[:, ROWS, COLUMNS]
    angle, share = mechanism_sigmas(events.tensors, events.tensor_covariances)
    known = np.where(angle < UNKNOWN_MECHANISM, 1, np.nan)
    columns |= dict(zip(("strike", "dip", "rake"), known * fault_planes(tensors)[:, 0].T))
    # First motions are fitted with a double couple, and say nothing of the rest.
    measured = known * np.where((events.coherence > COHERENT) & np.logical_not(by_onsets), 1, np.nan)
    return columns | {
        "sigma_mechanism_deg": angle,
        "non_double_couple": measured * non_double_couple(events.tensors),
        "sigma_non_double_couple": measured * share,
    }


def _further(events: Events, axes: str) -> dict[str, Any]:
    """The columns that only some catalogues have."""
    columns: dict[str, Any] = {}
    if events.relative_covariances is not None:
        columns |= {
            f"relative_sigma_{axis}_m": np.sqrt(np.maximum(events.relative_covariances[:, index, index], 0))
            for index, axis in enumerate(axes)
        }
    if events.shots is not None and events.shots.any():
        columns["shot"] = events.shots.astype(int)
    if events.ambiguity is not None and events.ambiguity.any():
        columns["ambiguity"] = np.array(["none", "mirror", "ring"])[events.ambiguity.astype(int)]
        columns |= {
            f"other_{axis}_m": np.where(events.ambiguity > 0, values, np.nan)
            for axis, values in zip(axes, events.alternatives.T)
        }
    if events.probability is not None:
        columns["probability"] = events.probability
    return columns


def event_columns(result: Findings) -> dict[str, list[Any]]:
    """The columns of events.csv. Every text in them is made here, none by the user."""
    events, frame = result.events, result.frame
    axes = "xz" if result.model.ndim == 2 else "xyz"
    columns: dict[str, Any] = {"event": np.arange(1, len(events) + 1)}
    columns |= {f"{axis}_m": values for axis, values in zip(axes, events.positions.T)}
    columns |= {"time_s": events.times, "amplitude": events.amplitudes}
    if result.start is not None:
        columns["time_utc"] = dated(result.start, events.times)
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
    if events.magnitudes is not None:
        columns |= _sizes(events, result.settings, frame)
    columns |= _further(events, axes)
    if events.onset_residuals is not None:
        columns |= quality_columns(result)
    if events.lower_bounds is not None:
        unknown = np.full(len(events), np.nan)
        columns["mw_lower_bound"] = events.lower_bounds.astype(int)
        columns["ml"] = unknown if events.local_magnitudes is None else events.local_magnitudes
        columns["sigma_ml"] = unknown if events.local_magnitudes is None else events.local_magnitude_sigmas
    if events.on_edge is not None:
        columns["edge"] = events.on_edge.astype(int)
    if events.clusters is not None:
        columns["cluster"] = events.clusters.astype(int)
    columns["id"] = result.ids
    return {name: np.asarray(values).tolist() for name, values in columns.items()}


def rounded(columns: dict[str, list[Any]], dt: float) -> dict[str, list[Any]]:
    """Columns with no more digits than they can know, and a digit or two to spare.

    Lengths follow the smallest stated error, and times the sampling interval.
    """
    errors = [
        value
        for name in columns
        if name.startswith("sigma_") and name.endswith("_m")
        for value in columns[name]
    ]
    # Where no error is stated, it is a fraction of the way that a wave goes in one sample.
    least = min((error for error in errors if error > 0), default=100 * dt)
    metres = max(1 - math.floor(math.log10(max(least, dt))), 0)
    decimals = {"_m": metres, "_s": 1 - math.floor(math.log10(dt / 2)), "itude": metres + 5}
    whole_degrees = dict.fromkeys(("strike", "dip", "rake", "gap_deg", "sigma_mechanism_deg"), 0)
    named = (
        whole_degrees
        | dict.fromkeys(("mw", "relative_magnitude", "sigma_mw", "ml", "sigma_ml"), 2)
        | {"probability": 3, "amplitude": None}
    )

    def column(name: str, values: list[Any]) -> list[Any]:
        if not values or not isinstance(values[0], float):
            return values
        places = named.get(name, next((count for end, count in decimals.items() if name.endswith(end)), None))
        if places is not None:
            return [round(value, places) + 0.0 for value in values]
        # A covariance needs more digits than its errors do, or a thin ellipse would lose its shape.
        digits = 6 if name.startswith("cov_") else 4
        return [float(f"{value:.{digits}g}") + 0.0 for value in values]

    return {name: column(name, values) for name, values in columns.items()}
