"""Line 9 as a step of the state: Phi from the image's peaks. Their number changes, so JAX cannot trace it."""

from dataclasses import replace

import numpy as np

from .._types.errors import InputError
from .._types.image import SourceImage
from .choices import Choices
from .state import Iterate, System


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


def _own_signatures(responses: np.ndarray, data: np.ndarray) -> np.ndarray:
    """The size in the data of the part of each event's signature that no other event could stand in for."""
    inverse = np.linalg.inv(responses.conj().mT @ responses + 1e-6 * np.eye(responses.shape[-1]))
    signatures = (inverse @ responses.conj().mT @ data[..., None])[..., 0]
    return np.sqrt(np.sum(np.abs(signatures) ** 2 / np.diagonal(inverse, axis1=1, axis2=2).real, axis=0))


def without_faint_events(system: System, state: Iterate, choices: Choices) -> Iterate:
    """The state without the events to which line 10 gave a small signature, as it does to a false peak.

    They go one by one, since close peaks can share large signatures that cancel.
    """
    responses, data = np.asarray(state.responses, complex), np.asarray(system.data, complex)
    responses = responses / np.linalg.norm(responses, axis=1, keepdims=True)
    kept, largest = (
        np.arange(len(state.positions)),
        np.linalg.norm(data.conj()[:, None] @ responses, axis=0).max(initial=0),
    )
    while len(kept) > 1:
        sizes = _own_signatures(responses[..., kept], data)
        if sizes.min() >= choices.least_signature * largest:
            break
        kept = np.delete(kept, sizes.argmin())
    return replace(state, positions=state.positions[kept], tensors=state.tensors[kept])
