"""A user's `Physics`, checked against a recording and given all that the loop asks of a medium."""

import copy
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._solvers.compiling import jit
from .._types.errors import InputError
from .._types.model import VelocityModel
from .._types.pytree import Array, MaybeNone, real_type
from .._types.recording import Recording
from .layout import Layout
from .protocol import UNIT_MOMENT, Medium, Physics

# The nodes along the longest side of the grid that figures and saved results are given.
NODES = 50
# An update solves a dense system with an unknown for each speed.
MOST_SPEEDS = 500


class UserMedium(Medium):
    """`change` scales each of the physics' speeds, as logarithms, once they have been updated."""

    change: Array | MaybeNone = None

    def __init__(self, physics: Physics, recording: Recording) -> None:
        self.physics, self.wavelength = physics, float(physics.wavelength)
        self.frequencies, box = np.asarray(physics.frequencies, float), np.asarray(physics.bounds, float)
        steps = np.diff(self.frequencies)
        if len(steps) < 7 or steps.min() <= 0 or np.ptp(steps) > 1e-3 * steps.mean():
            raise InputError("a physics needs 8 or more frequencies, rising in even steps.")
        if box.shape != (2, recording.receivers.shape[1]) or (box[1] <= box[0]).any():
            raise InputError("a physics' bounds are its box's lower and upper corner, each like a receiver.")
        # The grid has the speed that the shortest wavelength implies.
        low = np.minimum(box[0], recording.receivers.min(axis=0))
        extent = np.maximum(box[1], recording.receivers.max(axis=0)) - low
        shape = np.ceil(NODES * extent / extent.max()).astype(int)[::-1] + 1
        speed = np.broadcast_to(self.wavelength * self.band[1], shape)
        self.model = VelocityModel(speed, extent.max() / NODES, origin=tuple(low))
        self.bounds, self.receivers = box - low, recording.receivers - low
        self.layout, self.terms = Layout.of_recording(recording), self._checked_terms(box[0])
        self.moment = bool(getattr(physics, "moment", False))
        self.rings = not self.moment
        if self.moment and self.terms != 6:
            raise InputError("a physics with a moment needs the 6 terms of a tensor in 3-D.")
        self._start: Array | MaybeNone = getattr(physics, "velocity", None)
        self._updatable = self._start is not None and np.size(self._start) <= MOST_SPEEDS
        self._kernel = jit(jax.jacfwd(self._delays, argnums=1))

    def _checked_terms(self, point: np.ndarray) -> int:
        terms, wanted = (1, 3 * (len(point) - 1)), (len(self.receivers), len(self.frequencies))
        found = jax.eval_shape(self.physics.response, point).shape
        if len(found) != 4 or found[0] not in terms or found[2:] != wanted:
            raise InputError(
                f"response has shape {found}; give (term, phase, channel, frequency), with 1 or {terms[1]} "
                f"terms, {wanted[0]} channels and {wanted[1]} frequencies."
            )
        if jax.eval_shape(self.physics.arrivals, point).shape != found[1:3]:
            raise InputError(f"arrivals must have the shape (phase, channel), here {found[1:3]}.")
        return found[0]

    @property
    def term_scale(self) -> float:
        """A moment's response is scaled up, since single precision cannot square that to 1 N m."""
        return UNIT_MOMENT if self.moment else 1.0

    @property
    def velocity(self) -> Array:
        return self._start if self.change is None else self._start * np.exp(self.change)

    @property
    def velocity_range(self) -> tuple[float, float]:
        speeds = self.model.velocity_range if self._start is None else self.velocity
        return float(np.min(speeds)), float(np.max(speeds))

    def response(self, position: Array, velocity: Array | MaybeNone = None) -> Array:
        if velocity is None and self.change is not None:
            velocity = self.velocity
        given = () if velocity is None else (velocity,)
        return self.term_scale * self.physics.response(position + self.origin, *given)

    def _delays(self, position: Array, change: Array) -> Array:
        """The delays (phase, channel) of the response, for a small relative change of the speeds."""
        start = jnp.asarray(self._start, real_type())
        waves, slopes = jax.jvp(lambda speeds: self.response(position, speeds), (start,), (start * change,))
        # A channel that hears nothing of a phase takes its delay from its station's others.
        together = (self.layout.members.T @ self.layout.members).astype(real_type())
        omega = (2 * np.pi * self.frequencies).astype(real_type())
        turned = jnp.sum(omega * (waves.conj() * slopes).imag, axis=(0, -1)) @ together
        power = jnp.sum(omega**2 * (waves.conj() * waves).real, axis=(0, -1)) @ together
        return -turned / jnp.where(power > 0, power, 1)

    def arrivals(self, position: Array) -> Array:
        arrivals = self.physics.arrivals(position + self.origin)
        if self.change is None:
            return arrivals
        return arrivals + self._delays(position, self.change.astype(real_type()))

    @property
    def _prior_root(self) -> np.ndarray:
        """From independent unknowns to the speeds. Half of each one's variance is common to all."""
        return np.linalg.cholesky((1 + np.eye(np.size(self._start))) / 2)

    def delay_kernel(self, position: np.ndarray, length: float | None) -> np.ndarray:
        if not self._updatable:
            return super().delay_kernel(position, length)
        slopes = self._kernel(position.astype(real_type()), np.zeros(np.shape(self._start), real_type()))
        return np.reshape(np.asarray(slopes, float), (*slopes.shape[:2], -1)) @ self._prior_root

    def require_updatable(self) -> None:
        if not self._updatable:
            raise InputError(
                f"to be updated, a physics of your own needs a velocity of at most {MOST_SPEEDS} numbers, "
                "which its response takes as a second argument; add that, or leave update_velocity off."
            )

    def with_change(self, unknowns: np.ndarray, length: float | None, bounds: tuple[float, float]) -> Medium:
        factors = np.exp(self._prior_root @ unknowns).reshape(np.shape(self._start))
        changed = copy.copy(self)
        changed.change = np.asarray(np.log(np.clip(self._start * factors, *bounds) / self._start))
        for name in "traced", "on_device":
            changed.__dict__.pop(name, None)
        return changed

    def learnt(self, start: Medium, root: Array, spread: float, length: float | None) -> dict[str, Any]:
        return {"settings": {"velocity": np.asarray(self.velocity).tolist()}}
