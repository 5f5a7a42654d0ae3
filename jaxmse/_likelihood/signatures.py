"""A source with a free signature: any waveform that a row of short pulses can make."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from .._signal.tiling import Tiling
from .._types.pytree import Array
from .unknowns import Fit, Gate, Measured, Parts

if TYPE_CHECKING:
    from .forward import ForwardModel

# The spacing of the pulses, in units of one over the band's width; and, as shares of the signature's length,
# how far they reach from the origin time and over what time their expected energy falls by e.
SPACING, REACH, DECAY = 0.9, 0.32, 0.035
# J does not depend on the length of the tensor. This stiffness keeps that near one.
UNIT_TENSOR = 10.0
# The power with which a coda falls at last.
CODA_POWER = 3
# The lags tried in each of two rounds of the search for an envelope's peak.
PEAK_LAGS = 201


@dataclass(frozen=True)
class FreeSignature:
    """`pulses` are the real and then the imaginary parts of `count` pulses. They carry the event's size,
    and its tensor gives only a direction.
    """

    count: int
    # The unknowns whose length is the event's size, and how many real numbers of it noise can fit.
    sized_by = "pulses"
    amplitude_parts = 8
    # The pulses can shift the waveform by themselves.
    needs_shift = False

    @classmethod
    def of_length(cls, length: float, tiling: Tiling) -> "FreeSignature":
        return cls(2 * int(REACH * length * tiling.width / SPACING) + 1)

    def sizes(self, phases: int) -> dict[str, int]:
        return {"pulses": 2 * self.count}

    def pulses(self, length: float, tiling: Tiling) -> tuple[np.ndarray, np.ndarray]:
        """The pulses' spectra, and their expected sizes."""
        times = SPACING / tiling.width * (np.arange(self.count) - self.count // 2)
        return tiling.delays(times), np.exp(-np.abs(times) / (2 * DECAY * length))

    def shaping(self, whitening: np.ndarray, strength: np.ndarray) -> np.ndarray:
        """The factor on its spectrum in the tiles. The signature itself takes in the whitening."""
        return 1 / strength

    def signature(self, gate: Gate, parts: Parts, xp: Any = jnp) -> Array:
        real, imaginary = parts["pulses"].reshape(2, -1)
        return (real + 1j * imaginary) @ gate.basis

    def emitted(self, gate: Gate, parts: Parts, xp: Any = jnp) -> Array:
        """The signature as each phase carries it, as (phase, frequency)."""
        return self.signature(gate, parts, xp) * np.ones((gate.unknowns.phases, 1), np.float32)

    def tensor(self, parts: Parts) -> Array:
        return parts["tensor"] / (parts["tensor"] @ parts["tensor"]) ** 0.5

    def prior(self, gate: Gate, parts: Parts, shot: Array, xp: Any = jnp) -> list[Array]:
        """Deviations whose half sum of squares is the prior's share of J."""
        pulses, tensor = parts["pulses"].reshape(2, -1), parts["tensor"]
        compact = (2**0.5 * pulses / gate.room).ravel() / xp.linalg.norm(pulses)
        return [compact, UNIT_TENSOR * (tensor @ tensor - 1)[None]]

    def coda_fall(self, age: Array) -> Array:
        """A coda's power at an `age` in units of its duration."""
        return (1 + age / CODA_POWER) ** -(CODA_POWER + 1)

    def leakage(self, gate: Gate, tiles: Array, lag: Array, rate: Array) -> tuple[Array | float, Array]:
        """What is added to the shapes of an arrival and of its coda.

        A full wavefield outlasts its gate, and what comes later is folded back into it.
        """
        inside = (tiles >= gate.tiles.start) & (tiles < gate.tiles.stop)
        return 0.0, inside * self.coda_fall(jnp.maximum(lag + gate.length, 0) * rate)

    def support(self, frequencies: int) -> tuple[int, np.ndarray | None]:
        """The step between the frequencies that hold its waves, and any few tiles about an arrival."""
        return 1, None

    def best_pulse(self, matches: np.ndarray) -> tuple[int, float, np.ndarray, Parts]:
        """From (lag, orthonormal term) matches: the best lag, its power, terms and own unknowns."""
        powers, vectors = np.linalg.eigh(np.einsum("ta,tb->tab", matches, matches.conj()).real)
        best = int(powers[:, -1].argmax())
        amplitude = vectors[best, :, -1] @ matches[best]
        pulses = np.outer([np.cos(np.angle(amplitude)), np.sin(np.angle(amplitude))], self.middle)
        return best, powers[best, -1], abs(amplitude) * vectors[best, :, -1], {"pulses": pulses.ravel()}

    def lag(self, forward: "ForwardModel", fit: Fit, parts: Parts) -> Array | float:
        """How much later than the origin time the event is listed, as a JAX function of its unknowns."""
        omega = 2 * np.pi * forward.traces.tiling.frequencies
        shaping = forward.heard * forward.medium.term_scale / forward.traces.whitening
        spectrum = self.signature(forward.gate, parts) * (shaping / shaping.max())
        lag: Array | float = peak_lag(forward, forward.source_spectrum(fit))
        # Newton's steps to the envelope's peak carry its derivatives.
        for _ in range(2):
            terms = spectrum * jnp.exp(1j * omega * lag)
            level, slope, bend = jnp.sum(terms), jnp.sum(1j * omega * terms), -jnp.sum(omega**2 * terms)
            lag -= (level.conj() * slope).real / (level.conj() * bend + slope.conj() * slope).real
        return lag

    def measured(self, forward: "ForwardModel", fit: Fit, covariance: np.ndarray) -> Measured:
        """The time and the signed height of the envelope's peak."""
        tensor, spectrum = forward.tensor(fit), forward.source_spectrum(fit)
        fields = at_peak(forward, fit.time, spectrum)
        # A tensor and its signature share one sign. A lone term is made positive, or else the signature.
        sign = tensor[0] if len(tensor) == 1 else math.copysign(1, fields["amplitudes"])
        return Measured(fields | {"amplitudes": sign * fields["amplitudes"]}, sign * spectrum, float(sign))

    @property
    def middle(self) -> np.ndarray:
        """One for the pulse at the origin time, and zero for the others."""
        return 1.0 * (np.arange(self.count) == self.count // 2)


def peak_lag(forward: "ForwardModel", spectrum: Array) -> float:
    """The lag near zero at which a signature's envelope is highest."""
    near = 0.0
    for level in range(2):
        reach = REACH / 2 * forward.length / (PEAK_LAGS / 2) ** level
        lags = near + np.linspace(-reach, reach, PEAK_LAGS)
        near = float(lags[np.abs(forward.traces.tiling.delays(lags).conj() @ spectrum).argmax()])
    return near


def at_peak(forward: "ForwardModel", time: float, spectrum: Array) -> dict[str, Any]:
    """The time and the signed height of the envelope's peak, for a spectrum about a time."""
    tiling, lag = forward.traces.tiling, peak_lag(forward, spectrum)
    peak = 2 * (tiling.delays(lag).conj() @ spectrum) / tiling.period
    return {"times": time + lag, "amplitudes": math.copysign(abs(peak), peak.real)}
