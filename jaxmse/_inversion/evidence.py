"""How well the traces bear out one event of a catalogue, given the noise and the others."""

import numpy as np

from .catalogue import Catalogue
from .fit import LEAD, LONG, Fit, reach_taper, scan

# An event needs this many receivers' worth of signal, so that a glitch on one channel is not one.
FEWEST_RECEIVERS = 3.0
# What a model fails to explain of an event also trails and precedes it. These shares of its misfit and of
# its energy are held against any other event within about a traveltime.
CODA, LEAKAGE = 0.15, 0.01
# Coda that outlasts a gate folds back to its start. This share of the energy of all the events that share a
# gate is held against one.
FOLDING = 0.02
# Scattered and reflected waves can look like a weak event on the heels of a strong one. These shares of the
# misfit and of the energy of an event this many times stronger are taken off one that follows it.
SCATTERING, ECHO, DOMINANT = 0.2, 0.01, 10.0
# Events may be twins up to this lag, in pulse widths, and this many degrees out of line. Each must then hold
# this share of their joint energy by itself.
TWIN_LAG, TWIN_ANGLE, TWIN_SHARE = 1.8, 50.0, 0.15


def unexplained(catalogue: Catalogue, fit: Fit, noise: float) -> float:
    """Residual energy above the noise around an event's arrivals, over the whole array."""
    places = catalogue.traces.places(fit.first)
    focus = reach_taper(catalogue.traces.offsets - LEAD, LONG) * catalogue.traces.live[places]
    return max(float(np.sum(focus * (np.abs(catalogue.residual[places]) ** 2 - noise))), 0.0)


def own_energy(catalogue: Catalogue, fit: Fit) -> float:
    """The energy of an event that the others near it in time could not take over."""
    traces = catalogue.traces
    spectra = fit.spectra
    energies = (np.abs(spectra) ** 2).sum(axis=0)
    if energies.sum() ** 2 <= min(FEWEST_RECEIVERS, np.count_nonzero(traces.weights) / 3) * np.sum(
        energies**2
    ):
        return 0.0
    rivals = [
        other.response
        for other in catalogue.fits
        if other is not fit and abs(other.time - fit.time) < 0.75 * LONG * traces.span
    ]
    if rivals:
        basis = np.linalg.qr(np.stack(rivals, axis=-1))[0]
        spectra = spectra - (basis @ (basis.conj().mT @ spectra[..., None]))[..., 0]
    return traces.gate_energy(spectra)


def nearness(catalogue: Catalogue, fit: Fit) -> np.ndarray:
    """For each event, one if its waves share the array with this one's, falling to zero if not."""
    lags = np.array([other.time - fit.time for other in catalogue.fits]) / catalogue.survey.setup.traveltime
    return reach_taper(lags, 2.5)


def overlap(catalogue: Catalogue, fit: Fit) -> np.ndarray:
    """For each event, the share of this one's energy that arrives within about a period of it."""
    shares = (np.abs(fit.spectra) ** 2).sum(axis=0)
    lags = np.array([other.first - fit.first for other in catalogue.fits]) / catalogue.traces.gate
    return reach_taper(lags, 1.5) @ shares / (shares.sum() or 1)


def coherence(catalogue: Catalogue, index: int) -> float:
    """The share of the signal around an event that it alone explains."""
    fit, noise = catalogue.fits[index], catalogue.traces.noise(catalogue.residual)
    misfits = np.array([unexplained(catalogue, other, noise) for other in catalogue.fits])
    energies = np.array([other.energy(catalogue.traces) for other in catalogue.fits])
    coda = max(
        np.delete((CODA * misfits + LEAKAGE * energies) * nearness(catalogue, fit), index).max(initial=0),
        FOLDING * np.delete(energies * overlap(catalogue, fit), index).sum(),
    )
    own = own_energy(catalogue, fit)
    if not own:
        return 0.0
    lags = np.array([np.mean(fit.first - other.first) for other in catalogue.fits]) / catalogue.traces.gate
    stronger = np.minimum(energies / (DOMINANT * energies[index]), 1)
    scattered = np.max(
        (SCATTERING * misfits + ECHO * energies) * stronger * (lags > 0) * reach_taper(lags, 1.5)
    )
    return max(own - scattered, 0) / (own + misfits[index] + coda)


def distinctness(catalogue: Catalogue, fit: Fit) -> float:
    """How clearly an event is more than a neighbour's echo or other half. Under one, it is not.

    A reflector that the model lacks mirrors an event, and a wrong moveout splits one in two. Either
    twin has the event's origin time, and lies above or below it, or in line with the array.
    """
    setup = catalogue.survey.setup
    towards = setup.local_receivers.mean(axis=0) - fit.position
    axes = np.array([towards / (np.linalg.norm(towards) or 1), np.eye(len(towards))[-1]])
    spectra, likeness = fit.spectra, 0.0
    for other in catalogue.fits:
        offset = other.position - fit.position
        if other is fit or not offset.any():
            continue
        angle = np.degrees(np.arccos(min(np.abs(axes @ offset).max() / np.linalg.norm(offset), 1)))
        lag = (other.time - fit.time) * np.ptp(setup.band)
        weight = float(reach_taper(lag, TWIN_LAG) * reach_taper(angle, TWIN_ANGLE))
        if weight > 0:
            spectra, likeness = spectra + other.spectra, max(likeness, weight)
    if not likeness:
        return np.inf
    together = catalogue.traces.gate_energy(spectra)
    return own_energy(catalogue, fit) / (TWIN_SHARE * likeness * together or 1)


def measure(catalogue: Catalogue) -> tuple[Fit, ...]:
    """Store each event's snr and coherence, and return the events."""
    traces = catalogue.traces
    for index, fit in enumerate(catalogue.fits):
        residual = catalogue.residual.copy()
        residual[traces.places(fit.first)] += fit.predict(traces)
        found = scan(catalogue.survey, traces, residual, fit.position)
        snr = float(found.snr[np.abs(found.times - fit.time) <= 2 * traces.interval].max(initial=0))
        catalogue.fits[index] = fit._replace(snr=snr, coherence=coherence(catalogue, index))
    return tuple(catalogue.fits)
