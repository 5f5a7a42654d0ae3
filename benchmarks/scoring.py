"""A catalogue against a table of true events, paired one to one."""

import csv
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.stats import chi2

import jaxmse
from jaxmse._files.stations.geometry import from_geographic


class Match(NamedTuple):
    """The paired events, their rows of the table, and their errors of position and of time."""

    events: jaxmse.Events
    truth: dict[str, np.ndarray]
    errors: np.ndarray
    lags: np.ndarray
    listed: int
    extra: int

    @property
    def metres(self) -> np.ndarray:
        return np.linalg.norm(self.errors, axis=1)

    @property
    def covered(self) -> float:
        """The share that lie inside their 90% ellipsoids. Any errors that the table states count too."""
        stated = np.column_stack(
            [self.truth.get(f"sigma_{axis}_m", 0 * self.lags) for axis in "xyz"[-self.errors.shape[1] :]]
        )
        spreads = (
            self.events.covariances
            + stated[:, None] ** 2 * np.eye(stated.shape[1])
            + 1e-9 * np.eye(stated.shape[1])
        )
        squares = np.einsum("ea,eab,eb->e", self.errors, np.linalg.inv(spreads), self.errors)
        return float(np.mean(squares < chi2.ppf(0.9, self.errors.shape[1])))


def match(result: jaxmse.Result, path: Path, metres: float, seconds: float) -> Match:
    with path.open() as file:
        reader = csv.DictReader(file)
        rows, events = list(reader), result.events
    truth = {
        name: np.array([float(row[name] or "nan") for row in rows])
        for name in reader.fieldnames
        if name != "time_utc"
    }
    if "time_s" in truth:
        places = np.column_stack([truth[name] for name in ("x_m", "y_m", "z_m") if name in truth])
    else:
        truth["time_s"] = np.array(
            [(datetime.fromisoformat(row["time_utc"]) - result.start).total_seconds() for row in rows]
        )
        places = np.column_stack(
            [from_geographic(result.frame, truth["longitude"], truth["latitude"]), truth["z_m"]]
        )
    errors, lags = events.positions[:, None] - places, events.times[:, None] - truth["time_s"]
    costs = np.maximum(np.linalg.norm(errors, axis=-1) / metres, np.abs(lags) / seconds)
    pairs = np.array(linear_sum_assignment(np.where(costs <= 1, costs, 1e6)))
    found, true = pairs[:, costs[tuple(pairs)] <= 1]
    listed = int(np.sum((truth["time_s"] > 0) & (truth["time_s"] < result.elapsed)))
    paired = {name: column[true] for name, column in truth.items()} | {"row": found}
    return Match(
        events[found], paired, errors[found, true], lags[found, true], listed, len(events) - len(found)
    )


def local_errors(places: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Each error less the median of its five nearest neighbours'."""
    nearest = np.argsort(np.linalg.norm(places[:, None] - places, axis=-1), axis=1)[:, 1:6]
    return errors - np.median(errors[nearest], axis=1)
