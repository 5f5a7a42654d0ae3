"""Line 4: when the outer loop has done what it can."""

from collections.abc import Sequence

import numpy as np

from .._types.iterate import Iterate
from .choices import Choices
from .state import membership
from .system import System
from .weights import model_weights

# A misfit is more than noise if it passes that of noise by so many standard deviations.
SIGNIFICANT = 3.0


def is_within_noise(system: System, state: Iterate) -> bool:
    """Whether what the events leave, as line 11 weighs it, could be noise. A further step would fit that."""
    if system.noise is None:
        return False
    members, slots = np.asarray(membership(system, state)), state.slots
    weights = np.asarray(model_weights(system, members), float)
    heard = np.asarray(slots.responses, complex) * np.asarray(slots.signatures)[:, None] @ members
    left = np.sum(weights[:, None] * np.abs(np.asarray(system.by_window(system.data)) - heard) ** 2)
    noise = weights * np.asarray(system.by_window(system.noise), float) ** 2
    deviation = np.sqrt(np.sum(noise**2) / heard.shape[1])
    # Far less than the noise shows that events filled the stretches in which it was measured.
    return bool(noise.sum() / 2 < left < noise.sum() + SIGNIFICANT * deviation)


def has_stalled(misfits: Sequence[float], tolerance: float) -> bool:
    """Whether the last iteration raised the energy that is explained by a share under the tolerance."""
    return len(misfits) > 1 and misfits[-2] - misfits[-1] < tolerance * (1 - misfits[-1])


def status_after(system: System, state: Iterate, misfits: Sequence[float], choices: Choices) -> str:
    """Why the loop stops at a state, or "running". `misfits` are those of all iterations so far."""
    if not choices.update_velocity:
        return "picked the image's peaks" if system.shots is None else "fitted the shots"
    if not state.count:
        return "found no event to update the velocity with"
    # What the lower frequencies have achieved says nothing of what a step at all of them would.
    stepped = misfits[1:] if choices.low_iterations else misfits
    if choices.tolerance and (has_stalled(stepped, choices.tolerance) or is_within_noise(system, state)):
        return "converged"
    return "reached max_iterations" if len(misfits) >= choices.max_iterations else "running"
