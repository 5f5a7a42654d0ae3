"""The catalogue's rows: those that lags have moved, and the new ones."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._measure.local_magnitude import PER_DECADE, with_unread_from_moments
from .._measure.uncertainty import nearest_neighbours
from .._types.events import Events
from .detections import Detection
from .families import Families, in_band
from .rays import Rays
from .relocation import Tie, clusters_of, is_firm

# An arrival is listed from this correlation on, in standard deviations of noise.
MEASURED = 3.0
# A new event is sized against so many of its group's, the nearest to it in amplitude.
YARDSTICKS = 8
# A repeat has at least this share of its amplitude along its template, or it would not have been found.
LEAST_LIKENESS = 0.25
# The scatter of the logarithm to base ten of amplitudes, for events of one size in one group.
AMPLITUDE_SCATTER = 0.1


def _ties_by(ties: Sequence[Tie], field: str) -> dict[int, list[Tie]]:
    found = defaultdict(list)
    for tie in ties:
        found[getattr(tie, field)].append(tie)
    return found


def _likeness(families: Families, by_group: dict[int, list[Tie]]) -> float:
    """The share of a first event's amplitude that lies along the template of its neighbours."""
    white = in_band(families.groups, lowered=False)
    ties = [tie for number in white if len(by_group[number]) > 1 for tie in by_group[number]]
    best = [
        max(tie.lags.projection / (tie.lags.amplitude + 1e-30) for tie in own)
        for own in _ties_by(ties, "event").values()
    ]
    return min(max(float(np.median(best)), LEAST_LIKENESS), 1.0) if best else 1.0


def _magnitude(first: Events, amplitude: float, others: list[Tie]) -> tuple[float, float]:
    """That of an `amplitude` in a group, and its error. Below the corner, it grows as the moment."""
    rises = np.log10(max(amplitude, 1e-3) / np.array([other.lags.amplitude for other in others]).clip(1e-3))
    nearest = np.argsort(np.abs(rises))[:YARDSTICKS]
    rows = np.array([other.event for other in others])[nearest]
    # The others' errors are largely common to them, so they do not average out.
    sigma = np.hypot(np.median(first.magnitude_sigmas[rows]), PER_DECADE * AMPLITUDE_SCATTER)
    return float(np.median(first.magnitudes[rows] + PER_DECADE * rises[nearest])), sigma


def _new_row(
    first: Events, seed: int, tie: Tie, others: list[Tie], found: Detection, likeness: float
) -> dict[str, Any]:
    """What a new event does not share with its group's `seed`. `others` tie first events to that group."""
    rows, lags = [other.event for other in others], tie.lags
    magnitude, sigma = _magnitude(first, lags.projection / likeness, others)
    unknown = np.full(first.traveltimes.shape[-1], np.nan)
    row = {
        "magnitudes": magnitude,
        "magnitude_sigmas": sigma,
        "amplitudes": first.amplitudes[seed] * 10 ** ((magnitude - first.magnitudes[seed]) / PER_DECADE),
        "corner_frequencies": np.nan,
        "corner_sigmas": np.nan,
        "tensor_covariances": np.eye(first.tensors.shape[1]),
        "coherence": np.mean(lags.correlations**2),
        "snr": found.score**2,
        # A repeat is in the right place only if one of its group's first events is.
        "probability": found.probability * (1 - np.prod(1 - first.probability[rows])),
        "by_onsets": 1.0,
        "lower_bounds": 0.0,
    }
    if first.polarities is not None:
        row["polarities"] = 0.0
    if first.local_magnitudes is not None:
        row |= dict.fromkeys(("local_magnitudes", "local_magnitude_sigmas"), np.nan)
        row |= dict.fromkeys(("station_magnitudes", "wood_anderson", "wood_anderson_lags"), unknown)
    # The template's arrivals are as late against the onsets as they are for the group's first events.
    onsets = np.ma.masked_invalid(
        (first.traveltimes + first.onset_residuals)[rows] + first.times[rows, None, None]
    )
    late = np.ma.median(onsets - [other.aligned for other in others], axis=0).filled(0)
    errors = np.ma.masked_invalid(first.onset_sigmas[rows])
    errors = errors.min(axis=0).filled(errors.max() if errors.count() else 0)
    is_measured = np.where(lags.significance > MEASURED, 1, np.nan)
    return row | {
        "onset_residuals": is_measured * (lags.arrivals + late - first.times[seed] - first.traveltimes[seed]),
        "onset_sigmas": is_measured * np.sqrt(errors**2 + lags.variances),
    }


def with_new_rows(first: Events, families: Families, found: dict[int, Detection]) -> Events:
    """The first events, and then those `found`, each still at the place and time of its group's seed."""
    seeds = [families.groups[one.group].seed for one in found.values()]
    events = first[np.array([*range(len(first)), *seeds], int)]
    by_group = _ties_by([tie for tie in families.ties if tie.event < len(first)], "group")
    ties, likeness = {tie[:2]: tie for tie in families.ties}, _likeness(families, by_group)
    for (event, one), seed in zip(found.items(), seeds):
        row = _new_row(first, seed, ties[event, one.group], by_group[one.group], one, likeness)
        for name, value in row.items():
            getattr(events, name)[event] = value
    return with_unread_from_moments(events)


def _numbered(labels: np.ndarray, is_tied: np.ndarray) -> np.ndarray:
    """Clusters from one, the largest first. A lone event has zero."""
    sizes = np.bincount(labels, is_tied)
    return (1 + np.argsort(np.argsort(-sizes, kind="stable")))[labels] * is_tied


def _common_covariance(first: Events, rows: np.ndarray) -> np.ndarray:
    """That of a cluster's place. Its events' onsets share their errors, so it is as sure as the surest."""
    return min(np.asarray(first.covariances[rows]), key=np.trace)


def _relative_covariances(families: Families) -> np.ndarray:
    """Of each event's place, less the median of its nearest neighbours', whether lags tie them or not."""
    positions, errors = families.origins[:, :-1], families.errors[:, :-1]
    if len(positions) > 1:
        errors = errors - np.median(errors[nearest_neighbours(positions)], axis=1)
    return errors @ errors.mT / errors.shape[-1]


def moved(events: Events, first: Events, families: Families, stations: np.ndarray) -> Events:
    """Events at the origins that lags give them, but for the firm ones. Their onsets keep their times."""
    events, by_event = events[np.arange(len(events))], _ties_by(families.ties, "event")
    is_tied = np.isin(np.arange(len(events)), list(by_event))
    clusters = _numbered(clusters_of(families.ties, len(events)), is_tied)
    common = {
        number: _common_covariance(first, np.flatnonzero(clusters[: len(first)] == number))
        for number in np.unique(clusters[is_tied])
    }
    relatives = _relative_covariances(families)
    for event in by_event.keys() - np.flatnonzero(is_firm(first)).tolist():
        position, time = families.origins[event, :-1], families.origins[event, -1]
        rays, relative = Rays.of(events, event, stations), relatives[event]
        traveltimes = rays.times(position)
        onsets = events.times[event] + rays.traveltimes + events.onset_residuals[event]
        row = {
            "onset_residuals": onsets - time - traveltimes,
            "alternatives": events.alternatives[event] if events.ambiguity[event] else position,
            "positions": position,
            "times": time,
            "traveltimes": traveltimes,
            "slowness": rays.slowness_at(position),
            "relative_covariances": relative,
            "covariances": relative + common[clusters[event]],
        }
        if events.wood_anderson_lags is not None:
            row["wood_anderson_lags"] = events.wood_anderson_lags[event] + events.times[event] - time
        for name, value in row.items():
            getattr(events, name)[event] = value
    return replace(events, clusters=clusters)
