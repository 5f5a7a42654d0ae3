"""Covariances of an event's position and tensor, from the noise and from errors in the velocity."""

import numpy as np

from .._physics.rays import trace_rays
from .fit import LONG, Fit, confinement, linearise
from .survey import Survey
from .traces import Traces

# An acoustic model gets the radiation pattern wrong by about this much, whatever the noise.
PATTERN_ERROR = 0.05


def default_correlation_length(survey: Survey) -> float:
    """Two wavelengths at the middle of the band. Shorter errors average out along a wave's path."""
    return 2 * float(np.mean(survey.model.velocity_range) / np.mean(survey.setup.band))


def covariances(
    survey: Survey, traces: Traces, residual: np.ndarray, fit: Fit, velocity_error: float, length: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The covariances of position and of tensor coefficients, and the signature's variance at each frequency.

    The fit is linearised. Noise is what remains in the event's gate, independent between receivers. The
    relative velocity error is a Gaussian field with standard deviation `velocity_error` and covariance
    exp(-r^2 / (2 length^2)), which delays each arrival by its integral along the ray.
    """
    ndim, weights = len(fit.position), traces.weights * fit.response.any(axis=0)
    gated = residual[traces.places(fit.first)] + fit.predict(traces)
    data = traces.to_spectra(gated, fit.first) * (weights > 0)
    linear = linearise(survey, data, weights, fit.position, fit.tensor, confinement(traces, fit.time, LONG))
    loudness = np.mean(np.abs(linear.misfit) ** 2 / linear.variance[:, None], axis=0)
    # Each frequency's signature has used up one receiver's worth of the misfit.
    count = np.count_nonzero(weights)
    noise = linear.variance[:, None] * loudness * count / max(count - 2, 1)
    covariance = np.einsum("afr,bfr->ab", linear.gain * noise, linear.gain.conj()).real / 2

    delayed = -2j * np.pi * (traces.frequencies * linear.signature)[:, None] * linear.response
    per_delay = (linear.gain[:ndim] * delayed).sum(axis=1).real
    points, times = trace_rays(survey.model, fit.position, survey.setup.local_receivers)
    cells, index = np.unique(np.round(points.reshape(-1, ndim) / (length / 4)), axis=0, return_inverse=True)
    kernel = np.array([np.bincount(index.ravel(), (row[:, None] * times).ravel()) for row in per_delay])
    spread = np.array([kernel @ np.exp(-((cells - cell) ** 2).sum(axis=1) / 32) for cell in cells])
    position = covariance[:ndim, :ndim] + velocity_error**2 * kernel @ spread

    terms = survey.green.responses(fit.position[None])[0] * weights[:, None] * linear.signature[:, None, None]
    gram = np.einsum("fra,frb->ab", terms.conj(), terms).real
    across = np.eye(len(gram)) - np.outer(fit.tensor, fit.tensor)
    blind = np.linalg.inv(gram / (fit.tensor @ gram @ fit.tensor) + PATTERN_ERROR**2 * np.eye(len(gram)))
    energy = np.maximum((np.abs(linear.response) ** 2).sum(axis=1), 1e-150)
    signature = (noise * np.abs(linear.response) ** 2).sum(axis=1) / energy**2
    return position, covariance[ndim:, ndim:] + PATTERN_ERROR**2 * across @ blind @ across, signature
