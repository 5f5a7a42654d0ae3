"""An event's row of the catalogue, and its signature.

A measure is a function from a `Source` to some fields of `Events`. To add one, such as a magnitude, write it
in a file of its own and list it in `MEASURES`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._likelihood.forward import ForwardModel
from .._likelihood.onsets import OnsetModel
from .._likelihood.timing import Located
from .._likelihood.unknowns import PATTERN_ERROR, Fit, Measured
from .._signal.tiling import ramp
from .._types.events import TERMS, term_factors
from .._types.mechanism import moment_magnitude
from .._types.pytree import Array
from .first_motions import mechanism, polarities
from .local_magnitude import amplitudes_of
from .moment import PLATEAU, Sites, size_of
from .probability import chance_of_place
from .shaking import Shaking
from .uncertainty import Spread

# First motions settle a mechanism if its tensor's mean squared error is under this: about 30 degrees.
SETTLED = 0.25
# The further error of a magnitude that no whole spectrum gives.
ROUGH_SIGMA = 0.5


class Source(NamedTuple):
    """All that an event is measured from.

    `signature` has its time and size. `statics` are delays of the channels that the physics leaves out.
    `onsets` are its own among the `model`'s, where the physics predicts any. Sensors of ground motion
    also give its `shaking`, and the `sites`' effect on spectra.
    """

    forward: ForwardModel
    fit: Fit
    spread: Spread
    signature: Measured
    statics: Array | float
    model: OnsetModel | None = None
    onsets: Located | None = None
    shaking: Shaking | None = None
    sites: Sites | None = None


def _tensor_fields(tensor: Array, covariance: np.ndarray) -> dict[str, Any]:
    factors = term_factors(2 if len(tensor) == len(TERMS[2]) else 3)
    return {"tensors": tensor / factors, "tensor_covariances": covariance / np.outer(factors, factors)}


def _size(source: Source) -> dict[str, Any]:
    return source.signature.fields


def _moment(source: Source) -> dict[str, Any]:
    """The size from spectra, unless the physics predicts most of the waves and the band has their plateau."""
    if source.shaking is None:
        return {}
    fit, fitted = source.fit, source.signature.fields
    has_plateau = fitted["corner_frequencies"] > PLATEAU * source.forward.medium.band[0]
    if fit.located is None and fit.coherence > 0.5 and has_plateau:
        return {"lower_bounds": False}
    size = None if source.sites is None else size_of(source.shaking, source.sites)
    if size is None:
        return {"lower_bounds": False, "magnitude_sigmas": np.hypot(fitted["magnitude_sigmas"], ROUGH_SIGMA)}
    per_logarithm = moment_magnitude(np.e) - moment_magnitude(1.0)
    return {
        "amplitudes": np.exp(size.moment),
        "magnitudes": moment_magnitude(np.exp(size.moment)),
        "magnitude_sigmas": np.hypot(per_logarithm * size.moment_sigma, ROUGH_SIGMA * size.is_bound),
        "corner_frequencies": np.exp(size.corner),
        "corner_sigmas": np.exp(size.corner) * size.corner_sigma,
        "lower_bounds": size.is_bound,
    }


def _amplitudes(source: Source) -> dict[str, Any]:
    if source.shaking is None or source.onsets is None or not source.shaking.motion.calibrated:
        return {}
    amplitudes, times = amplitudes_of(source.shaking)
    return {"wood_anderson": amplitudes, "wood_anderson_lags": times - source.onsets.time}


def _place(source: Source) -> dict[str, Any]:
    fit, spread, medium = source.fit, source.spread, source.forward.medium
    move = source.forward.unknowns.slices["move"]
    covariance = medium.wavelength**2 * spread.own[move, move] + spread.shared @ spread.shared.T
    offsets, shares = spread.elsewhere[:, :-1] - fit.position, spread.elsewhere[:, -1]
    delays = (source.statics + source.forward.delays)[:, medium.layout.firsts]
    return {
        "positions": fit.position + medium.origin,
        "covariances": covariance + offsets.T * shares @ offsets,
        "coherence": fit.coherence,
        "snr": fit.snr,
        "probability": fit.probability * chance_of_place(medium, fit, covariance, spread.elsewhere),
        "shots": fit.shot,
        "ambiguity": (spread.alternative != fit.position).any() * (1 + medium.in_line),
        "alternatives": spread.alternative + medium.origin,
        "traveltimes": delays
        + (
            medium.traveltimes(fit.position[None])[0][:, medium.layout.firsts]
            if source.onsets is None
            else source.onsets.traveltimes
        ),
    }


def _arrivals(source: Source) -> dict[str, Any]:
    """The onsets that were measured."""
    if (found := source.onsets) is None or source.model is None:
        return {}
    picked = np.where(found.picks >= 0, 1, np.nan)
    return {
        "times": found.time,
        "by_onsets": source.fit.located is not None,
        "slowness": np.moveaxis(found.slowness[:-1], 0, -1),
        "station_delays": source.forward.delays[:, source.forward.medium.layout.firsts],
        "polarities": polarities(source.model, found),
        "onset_residuals": picked * found.residuals,
        "onset_sigmas": picked * found.sigmas,
    }


def _mechanism(source: Source) -> dict[str, Any]:
    """The unit tensor and its covariance, from the waveforms if they tell it, or from first motions."""
    forward, fit, tensor = source.forward, source.fit, source.forward.tensor(source.fit)
    if len(tensor) == 1:
        return {}
    if source.model is not None and source.onsets is not None:
        best, moment = mechanism(source.model, source.onsets)
        # A ringing pulse also matches the opposite mechanism, half a period away. First motions do not.
        is_reversed = fit.coherence < 0.5 and best @ tensor < -0.5 and np.trace(moment) < SETTLED
        if fit.located is not None or fit.coherence <= forward.medium.least_coherence or is_reversed:
            return _tensor_fields(best, moment)
    part, identity = forward.unknowns.slices["tensor"], np.eye(len(tensor))
    # The pattern's error is magnified in the terms that the array hardly hears.
    energy = forward.waves(fit)[0].energy.sum(axis=(0, 1, 2), dtype=float)
    magnified = np.linalg.inv(energy / (tensor @ energy @ tensor) + PATTERN_ERROR**2 * identity)
    across, covariance = (
        identity - np.outer(tensor, tensor),
        source.spread.own[part, part] + PATTERN_ERROR**2 * magnified,
    )
    return _tensor_fields(source.signature.sign * tensor, across @ covariance @ across)


# A later measure's fields take the place of an earlier one's.
MEASURES: tuple[Callable[[Source], dict[str, Any]], ...] = (
    _size,
    _moment,
    _amplitudes,
    _place,
    _arrivals,
    _mechanism,
)


def row_of(source: Source) -> dict[str, Any]:
    """An event's fields of `Events`."""
    return {name: value for measure in MEASURES for name, value in measure(source).items()}


def pulse_of(source: Source, dt: float) -> np.ndarray:
    """An event's signature on the samples around its time, faded at both ends."""
    forward, (fields, spectrum, _) = source.forward, source.signature
    tiling, half = forward.traces.tiling, math.ceil(forward.length / 2 / dt)
    samples = (round(fields["times"] / dt) + np.arange(-half, half + 1)) * dt
    pulse = 2 * (tiling.delays(samples - source.fit.time).conj() @ spectrum).real / tiling.period
    to_the_end = 1 - 2 * np.abs(samples - fields["times"]) / forward.length
    return np.minimum(4 * ramp(2 * to_the_end), 1) * pulse


def typical_errors(forward: ForwardModel) -> np.ndarray:
    """For each phase: the scatter of arrivals in s, their incoherent share, the coda's share, its decay
    in s.
    """
    parts, interval = forward.typical, forward.traces.tiling.interval
    share = 1 / (1 + np.exp(-parts["share"]))
    return np.array(
        [interval * np.exp(parts["scatter"]), share, np.exp(parts["coda"]), interval * np.exp(parts["decay"])]
    )
