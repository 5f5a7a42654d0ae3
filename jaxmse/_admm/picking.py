"""Line 9 as a step of the state: Phi from the image's peaks. Their number changes, so JAX cannot trace it."""

from dataclasses import replace

import numpy as np

from .._types.errors import InputError
from .._types.image import SourceImage
from .choices import Choices
from .state import Iterate, System

# Close peaks can share large signatures that cancel. Damped by this share, they do not.
CROSSTALK = 0.1


def _centre(image: SourceImage, peak: np.ndarray, reach: float) -> np.ndarray:
    """A source between nodes lights those around it, and their centroid finds it."""
    weights = np.asarray(image.values, float) * (np.abs(image.points - peak).max(axis=1) < reach)
    return weights @ image.points / weights.sum() if weights.any() else peak


def pick(system: System, state: Iterate, choices: Choices = Choices()) -> Iterate:  # noqa: B008
    """Line 9: a monopole at each peak of the image."""
    if state.image is None:
        raise InputError("the state has no image to pick from; call focus first.")
    image = replace(state.image, points=system.lattice.points(state.image.nodes) + system.grid.origin)
    peaks = np.reshape(choices.peak_finder(image, system.wavelength), (-1, system.mesh.ndim))
    centres = np.reshape([_centre(image, peak, system.wavelength / 2) for peak in peaks], peaks.shape)
    return replace(
        state,
        positions=centres - system.grid.origin,
        tensors=np.ones((len(peaks), 1)),
        signatures=np.zeros((len(system.data), len(peaks)), complex),
    )


def damped_signatures(system: System, state: Iterate, damping: float = CROSSTALK) -> np.ndarray:
    """s by least squares, with a `damping` that is a share of each event's own power."""
    responses, data = np.asarray(state.responses, complex), np.asarray(system.data, complex)
    gram = responses.conj().mT @ responses
    damped = gram * (1 + damping * np.eye(gram.shape[-1]))
    return np.linalg.solve(damped, responses.conj().mT @ data[..., None])[..., 0]


def without_faint_events(system: System, state: Iterate, choices: Choices) -> Iterate:
    """The state without the events to which line 10 gave a small signature, as it does to a false peak.

    The wavefields and the source stay those of all peaks.
    """
    sizes = np.linalg.norm(damped_signatures(system, state), axis=0)
    kept = sizes >= choices.least_signature * sizes.max(initial=0)
    if kept.all():
        return state
    fewer = replace(
        state,
        positions=state.positions[kept],
        tensors=state.tensors[kept],
        responses=state.responses[..., kept],
    )
    return replace(fewer, signatures=damped_signatures(system, fewer, CROSSTALK**2))
