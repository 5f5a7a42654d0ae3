"""The stations' delays, the velocity and the size of the onsets' errors, solved for in turn with sources."""

from dataclasses import replace

import numpy as np

from .._likelihood.arrivals import FREEDOM, Located, OnsetModel
from .._likelihood.evidence import Evidence
from .._likelihood.forward import ForwardModel
from .._likelihood.terms import ONSET_ERRORS
from .._search.association import SURE, associate, quiet_density, refitted, strays_beside
from .cycles import Wanted, wanted_step

# A search is followed by so many steps of what its sources share.
STEPS = 3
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
    """Each phase's `onset_errors`, scaled so that the residuals have the spread that they are said to."""
    picked = np.array([found.picks >= 0 for found in sources])
    squares = np.array([(found.residuals / found.sigmas) ** 2 for found in sources])
    squares = (picked * squares * (FREEDOM + 1) / (FREEDOM + squares)).sum(axis=(0, 2))
    counts = picked.sum(axis=(0, 2))
    fitted = len(sources) * len(sources[0].slowness) * counts / counts.sum() + stations * picked.any(
        axis=0
    ).sum(axis=1)
    spare, now = np.maximum(counts - fitted, 0), model.calibration.onset_errors
    return np.sqrt((squares * now**2 + FIRST_GUESS * ONSET_ERRORS**2) / (spare + FIRST_GUESS))


def _step(
    forward: ForwardModel, model: OnsetModel, sources: list[Located], wanted: Wanted
) -> tuple[ForwardModel, list[Located]]:
    """One Gauss-Newton step of what the sure sources share, and where each source follows it to."""
    density = quiet_density(model.medium)
    sure = [row for row, found in enumerate(sources) if model.log_odds(found, density) > SURE][:MOST_SOURCES]
    if not sure:
        return forward, sources
    evidence = [onset_evidence(model, sources[row], wanted.length) for row in sure]
    medium, calibration, changes = wanted_step(forward, evidence, wanted)
    picks = np.sum([sources[row].picks >= 0 for row in sure], axis=0)
    calibration = replace(
        calibration,
        onset_errors=_errors(model, [sources[row] for row in sure], wanted.stations),
        onset_counts=picks * wanted.stations,
        places=np.array([sources[row].position for row in sure]),
    )
    moved = list(sources)
    for row, own, change in zip(sure, evidence, changes):
        found, step = sources[row], own.following @ change + own.step
        moved[row] = found._replace(
            position=medium.confined(found.position + step[:-1]), time=found.time + step[-1]
        )
    return replace(forward, medium=medium, calibration=calibration), moved


def sources_of(
    forward: ForwardModel, model: OnsetModel, wanted: Wanted
) -> tuple[ForwardModel, OnsetModel, list[Located]]:
    """The sources of a record's onsets, with what they share solved for where that is wanted.

    The model that is returned no longer counts their onsets as strays, so a second search is sharper.
    """
    sources = associate(model, wanted.progress)
    for _ in range(STEPS if wanted.stations or wanted.bounds else 0):
        forward, sources = _step(forward, model, sources, wanted)
        model = replace(model, medium=forward.medium, calibration=forward.calibration)
        sources = refitted(model, sources)
    return forward, replace(model, strays=strays_beside(model, sources)), sources
