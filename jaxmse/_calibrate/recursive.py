"""Going on learning the stations' delays from window after window, by recursive least squares."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from .._likelihood.evidence import Evidence
from .._likelihood.terms import Calibration
from .._types.findings import Tally

# What has been learnt fades by e over so many events, so that the delays can follow a slow change.
MEMORY = 1000


def tallied(
    calibration: Calibration, evidence: list[Evidence], move: slice, onsets: np.ndarray | int
) -> Tally:
    """What some events, with so many `onsets` by (phase, station), say of a calibration's delays.

    `move` are the rows of an event's position among its own unknowns.
    """
    size = calibration.delays.size
    return Tally(
        sum((one.curvature[:size, :size] for one in evidence), np.zeros((size, size))),
        sum((one.gradient[:size] for one in evidence), np.zeros(size)),
        sum((one.following[move, :size] for one in evidence), np.zeros((move.stop - move.start, size))),
        onsets + np.zeros(calibration.delays.shape),
        len(evidence),
    )


def relearnt(calibration: Calibration, curvature: np.ndarray, tally: Tally) -> tuple[Calibration, np.ndarray]:
    """The calibration after more events, and the `curvature` that all events so far give its delays.

    The step leaves those events' mean position as it is. Delays trade off against a common shift, and a
    catalogue that followed that valley would seem to migrate.
    """
    shape = calibration.delays.shape
    curvature = np.exp(-tally.events / MEMORY) * curvature + tally.curvature
    prior = np.diag(np.repeat(calibration.spreads[:-1] ** -2.0, shape[1]))
    free = linalg.null_space(tally.shift)
    step = -free @ np.linalg.solve(free.T @ (curvature + prior) @ free, tally.gradient @ free)
    counts = calibration.onset_counts + tally.onsets
    return replace(
        calibration, delays=calibration.delays + step.reshape(shape), onset_counts=counts
    ), curvature
