"""A moment tensor with a Brune pulse."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from .._signal.noise import ringing
from .._signal.tiling import Tiling
from .._signal.traces import PULSE_WIDTHS
from .._types.mechanism import moment_magnitude
from .._types.pytree import Array
from .unknowns import PATTERN_ERROR, Fit, Gate, Measured, Parts

if TYPE_CHECKING:
    from .forward import ForwardModel

# The spread of the isotropic share of a tensor, and of a shot's share that is not isotropic.
ISOTROPY = 0.25
# The tiles about an arrival that hold its pulse.
PULSE = np.arange(-3, 5)


@dataclass(frozen=True)
class BrunePulse:
    """The tensor carries the event's size. The methods are those of `FreeSignature`.

    corner, phase: the logarithm of the pulse's corner, in radians a tile, and a rotation of its phase.
    balance, fade: the logarithms of a factor on the first phase and its inverse on the last, and of each
        phase's further loss at the top of the band. They stand for errors of Q and of site.
    tail: the logarithm of the power, less one, with which the coda falls at last.
    """

    sized_by = "tensor"
    amplitude_parts = 1
    needs_shift = True
    middle = np.zeros(0)

    @classmethod
    def of_length(cls, length: float, tiling: Tiling) -> "BrunePulse":
        return cls()

    def sizes(self, phases: int) -> dict[str, int]:
        return {"corner": 1, "phase": 1, "balance": 1, "fade": phases, "tail": 1}

    def pulses(self, length: float, tiling: Tiling) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros((0, len(tiling.frequencies))), np.zeros(0)

    def shaping(self, whitening: np.ndarray, strength: np.ndarray) -> np.ndarray:
        return whitening

    def signature(self, gate: Gate, parts: Parts, xp: Any = jnp) -> Array:
        return xp.exp(1j * parts["phase"]) / (1 + 1j * gate.omega * xp.exp(-parts["corner"])) ** 2

    def emitted(self, gate: Gate, parts: Parts, xp: Any = jnp) -> Array:
        sides = np.linspace(1, -1, gate.unknowns.phases, dtype=np.float32)[:, None]
        tilt = parts["balance"] * (sides - sides.mean()) - parts["fade"][:, None] * gate.omega / gate.top
        return self.signature(gate, parts, xp) * xp.exp(tilt)

    def tensor(self, parts: Parts) -> Array:
        return parts["tensor"]

    def _sphere(self, gate: Gate) -> np.ndarray:
        """The unit isotropic tensor."""
        ndim, terms = gate.unknowns.ndim, gate.unknowns.terms
        return ((np.arange(terms) < ndim) / ndim**0.5).astype(np.float32)

    def prior(self, gate: Gate, parts: Parts, shot: Array, xp: Any = jnp) -> list[Array]:
        tensor, sphere = parts["tensor"], self._sphere(gate)
        direction = tensor / xp.linalg.norm(tensor)
        odd = xp.where(shot, direction - sphere, sphere * (direction @ sphere))
        # What no channel hears is given no size.
        return [odd / ISOTROPY, tensor / 2]

    def coda_fall(self, age: Array, tail: Array) -> Array:
        return jnp.exp(-(jnp.exp(tail) + 1) * jnp.log(1 + age * jnp.exp(-tail)))

    def leakage(self, gate: Gate, tiles: Array, lag: Array, rate: Array) -> tuple[Array, Array]:
        share = ringing(lag)
        return share, share / 2

    def support(self, frequencies: int) -> tuple[int, np.ndarray | None]:
        return max(frequencies // PULSE_WIDTHS, 1), PULSE

    def best_pulse(self, matches: np.ndarray) -> tuple[int, float, np.ndarray, Parts]:
        powers = (matches.real**2).sum(axis=1)
        best = int(powers.argmax())
        return best, powers[best], matches[best].real, {}

    def lag(self, forward: "ForwardModel", fit: Fit, parts: Parts) -> Array | float:
        return 0.0

    def measured(self, forward: "ForwardModel", fit: Fit, covariance: np.ndarray) -> Measured:
        """The origin time, the scalar moment, the magnitude and the corner, with their errors."""
        at, calibration, tensor = forward.unknowns.slices, forward.calibration, forward.tensor(fit)
        moment, corner = fit.size * forward.medium.term_scale / 2**0.5, at["corner"].start
        frequency = np.exp(fit.unknowns[corner]) / (2 * np.pi * forward.traces.tiling.interval)
        # The stations' mean gain is known only from its prior.
        gain_variance = calibration.spreads[-1] ** 2 / len(calibration.gains)
        size_variance = tensor @ covariance[at["tensor"], at["tensor"]] @ tensor
        error = np.sqrt(size_variance + gain_variance + PATTERN_ERROR**2)
        fields = {
            "times": fit.time,
            "amplitudes": moment,
            "magnitudes": moment_magnitude(float(moment)),
            "magnitude_sigmas": error * (moment_magnitude(np.e) - moment_magnitude(1.0)),
            "corner_frequencies": frequency,
            "corner_sigmas": frequency * np.sqrt(covariance[corner, corner]),
        }
        return Measured(fields, forward.source_spectrum(fit) / 2**0.5)
