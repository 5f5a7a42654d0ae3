"""What the sources of the onsets say of the stations' delays, the velocity and the size of their errors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._likelihood.evidence import Evidence
from .._likelihood.forward import ForwardModel
from .._likelihood.onsets import OnsetModel
from .._likelihood.terms import ONSET_ERRORS, Calibration
from .._likelihood.timing import FREEDOM, SURE, Located, refitted
from .._physics.protocol import Medium
from .loop import Wanted, calibrated

MOST_SOURCES = 100
# The first guess at the errors' size counts for so many residuals.
FIRST_GUESS = 10


def onset_evidence(model: OnsetModel, found: Located, length: float | None) -> Evidence:
    """What a source's onsets say of the stations' delays. Its own unknowns are its position and time."""
    medium, stations = model.medium, found.picks.shape[1]
    # The stations' delays are unknowns here, so they are no part of an arrival's error.
    shared = model.variances(found.traveltimes)[1]
    found = found._replace(weights=found.weights * (1 + shared / found.sigmas**2))
    weights, covariance = found.weights.ravel(), np.linalg.inv(found.information(medium))
    mixed, pulls = found.rows.T * weights, -weights * found.residuals.ravel()
    following, step = -covariance @ mixed, -covariance @ (pulls @ found.rows)
    kernel = medium.delay_kernel(found.position, length)[:, medium.layout.firsts]
    # Onsets say nothing of gains or azimuths.
    others = (0, 2 * stations)
    return Evidence(
        np.pad(np.diag(weights) + mixed.T @ following, others),
        np.pad(pulls + mixed.T @ step, others),
        step,
        np.pad(following, ((0, 0), others)),
        covariance,
        kernel.reshape(-1, kernel.shape[-1]),
    )


def _errors(model: OnsetModel, sources: list[Located], stations: bool) -> np.ndarray:
    """Each phase's `onset_errors`, scaled so that the residuals have the spread that they are said to.

    An onset counts for the share of its variance that is the path's, so a vague one says nothing.
    """
    picked = np.array([found.picks >= 0 for found in sources])
    shares = picked * np.array([model.variances(found.traveltimes)[0] / found.sigmas**2 for found in sources])
    squares = np.array([(found.residuals / found.sigmas) ** 2 for found in sources])
    squares = (shares * squares * (FREEDOM + 1) / (FREEDOM + squares)).sum(axis=(0, 2))
    counts = picked.sum(axis=(0, 2))
    fitted = len(sources) * len(sources[0].slowness) * counts / counts.sum()
    fitted += stations * picked.any(axis=0).sum(axis=1)
    spare = shares.sum(axis=(0, 2)) * np.maximum(1 - fitted / np.maximum(counts, 1), 0)
    now = model.calibration.onset_errors
    return np.sqrt((squares * now**2 + FIRST_GUESS * ONSET_ERRORS**2) / (spare + FIRST_GUESS))


class _Onsets(NamedTuple):
    """O as a `Term`: its sure `sources`, and the `others`, which keep their onsets."""

    forward: ForwardModel
    model: OnsetModel
    sources: list[Located]
    others: list[Located]

    @property
    def score(self) -> float:
        return -sum(found.gain for found in self.sources)

    def realigned(self, wanted: Wanted) -> "_Onsets":
        return self

    def evidence(self, wanted: Wanted) -> list[Evidence]:
        return [onset_evidence(self.model, found, wanted.length) for found in self.sources]

    def following(
        self, medium: Medium, calibration: Calibration, steps: list[np.ndarray], wanted: Wanted
    ) -> "_Onsets":
        calibration = replace(
            calibration,
            onset_errors=_errors(self.model, self.sources, wanted.stations),
            onset_counts=np.sum([found.picks >= 0 for found in self.sources], axis=0) * wanted.stations,
            onset_delays=calibration.delays,
            places=np.array([found.position for found in self.sources]),
        )
        starts = [
            found._replace(position=medium.confined(found.position + step[:-1]), time=found.time + step[-1])
            for found, step in zip(self.sources, steps)
        ]
        forward = replace(self.forward, medium=medium, calibration=calibration)
        model = replace(self.model, medium=medium, calibration=calibration)
        return _Onsets(forward, model, refitted(model, starts, self.others), self.others)


def calibrate_onsets(
    forward: ForwardModel, model: OnsetModel, sources: Sequence[Located], wanted: Wanted
) -> tuple[ForwardModel, list[Located]]:
    """The forward model with what is wanted solved for by the sure sources, and all sources."""
    sure = [row for row, found in enumerate(sources) if found.log_odds(model.medium) > SURE][:MOST_SOURCES]
    if not (sure and (wanted.stations or wanted.bounds)):
        return forward, list(sources)
    others = [found for row, found in enumerate(sources) if row not in sure]
    term = calibrated(_Onsets(forward, model, [sources[row] for row in sure], others), wanted)
    return term.forward, [*term.sources, *others]
