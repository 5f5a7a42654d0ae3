"""The misfit of events' waveforms as a function of the model alone, with signatures and positions
eliminated.
"""

from typing import Any, NamedTuple

import numpy as np

from .._likelihood.catalogue import Catalogue
from .._likelihood.unknowns import BEFORE, Fit
from .._physics.acoustic.scattering import Scattering
from .._types.pytree import Array

# One in this many events is left out, to judge each step. Of fewer events, one in so many runs of receivers.
LEFT_OUT, RUNS = 5, 15
# No misfit is trusted below this share of the data's power.
LEAST_MISFIT = 0.005


class Observed(NamedTuple):
    """Events' data (frequency, event, receiver), each about its own time and without the other events.

    `gains` (event, receiver) take the physics to them, and `fitted` marks those that are not left out.
    """

    data: np.ndarray
    gains: np.ndarray
    fitted: np.ndarray
    tensors: np.ndarray
    moving: np.ndarray

    def whole(self) -> "Observed":
        """The same data, with none left out."""
        return self._replace(fitted=np.ones_like(self.fitted))


def observe(catalogue: Catalogue, fits: list[Fit]) -> Observed:
    forward, tiling, data, gains = catalogue.forward, catalogue.forward.traces.tiling, [], []
    for fit in fits:
        residual, _, live = catalogue.cut(fit.first + BEFORE, tiling.gate)
        whole = live.mean(axis=(1, 2)) > 0.8
        data.append(
            tiling.to_spectra((residual + fit.mean) * live)
            * tiling.delays(-forward.lateness(fit.time, fit.first)[0])
            * whole[:, None]
        )
        gains.append(forward.gains / np.abs(forward.gains).max() * whole)
    places, shots = forward.medium.receivers, np.array([fit.shot for fit in fits])
    runs = (
        np.argsort(np.argsort(places[:, np.ptp(places, axis=0).argmax()]))
        * min(RUNS, len(places))
        // len(places)
    )
    left = (np.arange(len(fits)) % LEFT_OUT == 2) & ~shots
    fitted = np.broadcast_to(
        ~left[:, None] if len(fits) >= LEFT_OUT and left.any() else runs % LEFT_OUT != 2, np.shape(gains)
    )
    return Observed(
        np.stack(data).transpose(2, 0, 1),
        np.array(gains),
        fitted,
        np.array([forward.tensor(fit) for fit in fits]),
        ~shots,
    )


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.sum(first.conj() * second, axis=-1, keepdims=True)


class Reduced:
    """The misfit about one model, at its `scattering`'s frequencies. The events are first moved to fit it.

    `shares` (frequency, event) are the misfits over the data's power, of the data that are fitted and of
    those that are left out.
    """

    def __init__(
        self, scattering: Scattering, observed: Observed, positions: np.ndarray, weights: Any = None
    ) -> None:
        self.scattering, self.positions, setup = scattering, positions.copy(), scattering.green.setup
        data, fitted = observed.data[: len(setup.frequencies)], observed.fitted
        # An event that is left out still finds its own signature and place.
        self._used = used = fitted | ~fitted.any(axis=1, keepdims=True)
        for count in range(3, -1, -1):
            heard, slopes, plain = (
                np.stack(part, axis=-2) * observed.gains
                for part in zip(*map(scattering.responses, self.positions, observed.tensors))
            )
            self._unit = heard * used / (np.linalg.norm(heard * used, axis=-1, keepdims=True) + 1e-30)
            signatures = _dot(heard * used, data) / (_dot(heard * used, heard).real + 1e-300)
            left, power = data - signatures * heard, _dot(data * used, data).real + 1e-300
            share = np.clip(_dot(left * used, left).real / power, LEAST_MISFIT, 1)
            # A frequency counts by its own misfit, and hardly at all once it may have skipped a cycle.
            self.weights = (
                np.sqrt(used.sum(axis=1, keepdims=True) / power / share) * (1 - share)
                if weights is None
                else weights
            )
            self._slopes = self._across(slopes * signatures * self.weights * observed.moving[:, None])
            self._inverse = np.linalg.pinv(
                np.einsum("afer,bfer->eab", self._slopes.conj(), self._slopes).real, 1e-6
            )
            if count:
                moves = self.moves(left * self.weights)
                moves /= np.maximum(np.linalg.norm(moves, axis=1, keepdims=True) / (setup.wavelength / 2), 1)
                self.positions = np.clip(self.positions + moves, *setup.bounds)
        pattern = (
            heard
            * plain.conj()
            / (np.abs(plain) ** 2 + 1e-4 * np.mean(np.abs(plain) ** 2, axis=-1, keepdims=True) + 1e-300)
        )
        self._factors = signatures * self.weights * observed.gains * pattern * fitted
        self.residual = self._eliminated(left * self.weights * fitted)
        self.misfits = [float(np.sum(np.abs(left * self.weights) ** 2 * mask)) for mask in (fitted, ~fitted)]
        self.power = (np.abs(signatures * self.weights) ** 2)[..., 0]

    def _across(self, data: np.ndarray) -> np.ndarray:
        return (data - self._unit * _dot(self._unit, data)) * self._used

    def moves(self, data: np.ndarray) -> np.ndarray:
        """The move of each event that best explains some weighted data."""
        return np.einsum("eab,be->ea", self._inverse, _dot(self._slopes, data).real.sum(axis=(1, 3)))

    def _eliminated(self, data: np.ndarray) -> np.ndarray:
        return self._across(data) - np.einsum("afer,ea->fer", self._slopes, self.moves(data))

    def following(self, change: np.ndarray) -> np.ndarray:
        """Where the events go under a change of the model."""
        return np.clip(
            self.positions - self.moves(self._factors * self.scattering.scatter(change)),
            *self.scattering.green.setup.bounds,
        )

    def descent(self) -> Array:
        return self.scattering.gather(self._factors.conj() * self.residual)

    def curvature(self, change: np.ndarray) -> Array:
        """The Gauss-Newton Hessian times a change."""
        return self.scattering.gather(
            self._factors.conj() * self._eliminated(self._factors * self.scattering.scatter(change))
        )
