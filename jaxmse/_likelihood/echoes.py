"""How far a source could be an echo of stronger ones. docs/method.md has the formulas."""

import numpy as np

from .catalogue import Catalogue
from .pairs import PATCHY, apart
from .unknowns import Fit, among

# A reflection whose arrivals are one pulse width from its event's has about this share of that event's
# energy, where the contrast is as usual. Reflections fade over a span, and over this share of one before it.
REFLECTION, USUAL_CONTRAST, PRECURSOR = 0.12, 20.0, 0.17
# A late multiple has up to this share of its event's energy, and fades over the time to cross the model.
RINGING = 4e-3
# A place is beside a station within so many shortest wavelengths.
BESIDE = 2.0
# Coherences far below this are alike.
FAINT = 0.1


def contrast(catalogue: Catalogue, fit: Fit) -> float:
    """A source's power over the other sources' incoherent power, on the tiles that show it best."""
    traces, gate = catalogue.forward.traces, catalogue.forward.gate
    _, variance, live = catalogue.cut(fit.first)
    noise = traces.cut(traces.least, fit.first, gate.stretch)
    variance = np.maximum(variance - fit.variance * among(fit, catalogue.fits), noise, dtype=float)
    power = live[..., gate.tiles] * (np.abs(fit.mean) ** 2 + fit.variance[..., gate.tiles]).astype(float)
    weights = power / variance[..., gate.tiles] ** 2
    incoherent = (variance - noise)[..., gate.tiles] + 1e-6 * power
    return float(np.sum(weights * power) / (np.sum(weights * incoherent) or 1))


def _echo_share(catalogue: Catalogue, fit: Fit, other: Fit) -> float:
    """The share of another source's energy that a reflector or a scatterer could put in a source's place.

    A scatterer beside a station is lit by the waves that the station records, whatever their moveout.
    """
    forward, medium = catalogue.forward, catalogue.forward.medium
    lags = forward.traces.tiling.interval * (fit.arrivals - other.arrivals) / medium.span
    distances = np.linalg.norm(medium.receivers - fit.position, axis=1) / medium.wavelength

    def fading(late: float) -> float:
        return np.exp(-(max(late, -late / PRECURSOR) ** 2))

    reflected = fading(lags.mean()) / (apart(fit, other, forward) + 1e-6)
    scattered = fading(lags[0, distances.argmin()]) * np.exp(-((distances.min() / BESIDE) ** 2))
    return REFLECTION * max(reflected, scattered)


def _ringing_share(catalogue: Catalogue, fit: Fit, other: Fit) -> float:
    """The same for the late multiples of a full wavefield, which no source's coda accounts for."""
    forward = catalogue.forward
    lag = forward.traces.tiling.interval * np.mean(fit.arrivals - other.arrivals) / forward.medium.traveltime
    return float(RINGING / (1 + lag**2) ** 2 * (lag > 0))


def echo_ratio(catalogue: Catalogue, fit: Fit, contrast: float) -> float:
    """The energy that the stronger sources' reflections and coda could put in a source's place, over its own.

    An echo is less coherent than its event, and an event is about as coherent as its neighbours.
    """
    stronger = [other for other in catalogue.fits if other.energy > fit.energy]
    medium = catalogue.forward.medium
    recent = [other for other in stronger if abs(other.time - fit.time) < medium.traveltime + medium.period]
    reflected = sum(other.energy * _echo_share(catalogue, fit, other) for other in recent)
    ringing = sum(other.energy * _ringing_share(catalogue, fit, other) for other in stronger if medium.rings)
    contrast += 1e-6
    ratio = (reflected * np.sqrt(USUAL_CONTRAST / contrast) + ringing) / (
        fit.energy + 1e-30
    ) + PATCHY / contrast
    usual = np.median([other.coherence for other in stronger or [fit]])
    return float(ratio * ((usual + FAINT) / (fit.coherence + FAINT)) ** 2)
