"""A model and an array, prepared once for any number of recordings."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, Protocol, Self

import jax
import numpy as np

from ..._solvers.roots import inverse_root
from ..._solvers.threads import on_cores, one_blas_thread
from ..._types.errors import InputError, checked_band
from ..._types.grid import Grid
from ..._types.model import VelocityModel, stored
from ..._types.progress import Progress, silent
from ..._types.pytree import Array, MaybeNone, assign, complex_type, concrete, is_traced
from ..._types.recording import Recording
from ..protocol import Linear, Medium
from .forward import array_response, node_responses
from .gridded import GriddedGreen
from .layered import LayeredGreen
from .rays import ray_kernel, trace_rays, variance_left
from .setup import Setup
from .tabulate import Layout, tabulate

# Random data vectors for each frequency, from which illumination is estimated.
PROBES = 5
# Receivers within this share of a wavelength of a prepared one are that one.
SAME_PLACE = 1e-3
# The step of derivatives between nodes, in shortest wavelengths.
PROBE = 5e-3


class Green(Protocol):
    """G, from a source's spectrum to the receivers'. Positions are measured from the model's first node."""

    search: Grid
    table: np.ndarray

    @property
    def layout(self) -> Layout:
        """The solves that fill the table."""

    def backproject(self, index: int, data: np.ndarray) -> np.ndarray:
        """G^H data at one frequency, as (search node, term)."""

    def columns(self, index: int, nodes: np.ndarray) -> np.ndarray:
        """G at one frequency and some search nodes, as (node, term, receiver)."""

    def responses(self, positions: np.ndarray) -> np.ndarray:
        """G between nodes, for positions close to one another, as (position, frequency, receiver, term)."""


def empty_green(setup: Setup, search: Grid | None = None) -> Green:
    """The kind of table that suits a set-up, not yet filled."""
    return (LayeredGreen if setup.layered else GriddedGreen)(setup, search)


@dataclass(frozen=True, eq=False, repr=False)
class AcousticMedium(Medium):
    """The scalar wave equation, with its Green functions tabulated for one model, array and band."""

    tabulated = True
    name = "acoustic"
    varies_sideways = True

    setup: Setup
    green: Green
    # The root-mean-square column of G at each frequency, and for each search node the (term, term) matrix
    # that makes its columns orthonormal. Without that, peaks gather next to the receivers.
    gains: np.ndarray
    compensation: np.ndarray
    residual: float
    # The velocity as `jax.grad` traces it, if it does. The table holds G for its values.
    traced_velocity: Array | MaybeNone = None

    def __post_init__(self) -> None:
        setup = self.setup
        assign(self, model=setup.model, frequencies=setup.frequencies, receivers=setup.local_receivers)
        assign(self, bounds=setup.bounds, wavelength=setup.wavelength, traveltime=setup.traveltime)
        assign(self, strength=self.gains, terms=len(setup.terms), image_grid=self.green.search)

    @property
    def term_scale(self) -> np.ndarray:
        return self.setup.term_scale

    @cached_property
    def central(self) -> np.ndarray:
        """The response to a source in the middle of the region."""
        return self._tabulated(self.bounds.mean(axis=0)[None])[0]

    def _tabulated(self, positions: np.ndarray) -> np.ndarray:
        return self.green.responses(positions).transpose(0, 3, 2, 1)[:, :, None].astype(complex_type(), "C")

    def response(self, position: Array, velocity: Array | MaybeNone = None) -> Array:
        """Solved afresh, so that JAX can differentiate it, in the velocity too."""
        setup, terms = self.setup, len(self.setup.terms)
        model = setup.model if velocity is None else setup.model.with_velocity(velocity)
        found, _ = array_response(
            model,
            self.receivers,
            position + np.zeros((terms, 1)),
            np.eye(terms),
            setup.frequencies,
            setup.component,
            setup.points_per_wavelength,
            setup.solver,
            setup.quality,
        )
        return found.T[:, None] * setup.term_scale

    def change_of_columns(self, points: np.ndarray) -> Array:
        """Zeros (frequency, point, term, receiver) that have the derivative of G by the traced velocity."""
        columns = node_responses(self.setup, self.model.with_velocity(self.traced_velocity), points)
        return columns - jax.lax.stop_gradient(columns)

    def arrivals(self, position: Array) -> np.ndarray:
        """The traveltimes from a position, in s, as (phase, receiver)."""
        return trace_rays(self.model, position, self.receivers)[1].sum(axis=1)[None]

    @cached_property
    def _node_arrivals(self) -> Callable[..., np.ndarray]:
        """`arrivals` at points a wavelength apart, which are kept."""
        model, receivers, wavelength = self.model, self.receivers, self.wavelength
        return lru_cache(4096)(
            lambda *node: trace_rays(model, np.array(node) * wavelength, receivers)[1].sum(axis=1)[None]
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_node_arrivals"}

    def traveltimes(self, points: np.ndarray) -> np.ndarray:
        """Of several points, interpolated between the kept ones, which a cloud's points share."""
        if len(points) == 1:
            return self.arrivals(points[0])[None]
        cells, fractions = np.divmod(points / self.wavelength, 1)
        times = np.zeros((len(points), 1, len(self.receivers)))
        for corner in np.argwhere(np.ones((2,) * points.shape[1])):
            weights = np.where(corner, fractions, 1 - fractions).prod(axis=1)
            times += weights[:, None, None] * [self._node_arrivals(*node) for node in cells + corner]
        return times

    def linearise(self, position: np.ndarray, tensor: Array) -> Linear:
        """The response at a position, and its derivatives by the position for one tensor."""
        steps = PROBE * self.wavelength * np.eye(len(position))
        nearby = self._tabulated(np.concatenate([[position], position + steps, position - steps]))
        waves = np.tensordot(tensor.astype(nearby.real.dtype), nearby, (0, 1))
        slopes = (waves[1 : 1 + len(steps)] - waves[1 + len(steps) :]) / float(2 * steps[0, 0])
        # The change of traveltime is read from the phase, which is exact where the rays are rough.
        delayed = (-2j * np.pi * self.frequencies).astype(waves.dtype) * waves[0]
        weighted = delayed.conj() / (self.gains * self.frequencies) ** 2
        slowness = (weighted * slopes).real.sum(axis=-1) / ((weighted * delayed).real.sum(axis=-1) + 1e-30)
        slowness = np.clip(slowness, *np.array([-1, 1]) / self.model.velocity_range[0]).astype(
            waves.real.dtype
        )
        node = np.round(position / self.wavelength)
        arrivals = self._node_arrivals(*node) + np.tensordot(position - node * self.wavelength, slowness, 1)
        return Linear(nearby[0], slopes - slowness[..., None] * delayed, arrivals, slowness)

    def moveout(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        linear = self.linearise(position, np.ones(self.terms))
        return np.asarray(linear.arrivals), np.asarray(linear.slowness)

    def delay_kernel(self, position: np.ndarray, length: float | None) -> np.ndarray:
        return ray_kernel(self.model, position, self.receivers, length or self.correlation_length)[None]

    @property
    def correlation_length(self) -> float:
        """Two wavelengths at the middle of the band. Shorter errors average out along a wave's path."""
        return 2 * float(np.mean(self.model.original.velocity_range) / np.mean(self.band))

    def learnt(self, start: Medium, root: Array, spread: float, length: float | None) -> dict[str, Any]:
        left = np.ones(self.model.velocity.shape)
        if root is not None and spread:
            left = variance_left(self.model, root / spread, length or self.correlation_length)
        return {
            "model_change": self.model.velocity / start.model.velocity - 1,
            "model_constraint": np.clip(1 - left, 0, 1),
        }

    def statics(self, recording: Recording) -> Array:
        # Ground above the datum delays an arrival. Near the surface, rays are close to vertical.
        return recording.heights * float(np.mean(1 / stored(self.model.velocity[0])))

    def with_model(self, model: VelocityModel, progress: Progress = silent) -> Self:
        """The survey prepared again for an updated velocity, on the same meshes. `jax.grad` may trace it."""
        if is_traced(model) and self.setup.layered:
            raise InputError("a layered survey's velocity cannot be traced; prepare it with layered=False.")
        setup = dataclasses.replace(self.setup, model=concrete(model))
        traced = model.velocity if is_traced(model) else None
        return type(self)(*solve_survey(setup, progress, self.green.search), traced)

    @classmethod
    def from_table(cls, setup: Setup, table: np.ndarray, residual: float, search: Grid) -> Self:
        """The survey of a `table` of G that has already been solved for."""
        green = empty_green(setup, search)
        green.table = table
        return cls(setup, green, *_illumination(setup, green), residual)

    def placed(self, recording: Recording) -> Recording:
        """A recording in the survey's coordinates, which may be those that its whole station list gives."""
        try:
            self._rows(recording)
        except InputError:
            if recording.as_listed is None:
                raise
            recording = dataclasses.replace(
                recording, **dict(zip(("receivers", "heights", "frame"), recording.as_listed))
            )
            self._rows(recording)
        return recording

    def rows(self, recording: Recording) -> np.ndarray:
        """For each of a recording's receivers, its place among the survey's. Raises if one has none."""
        return self._rows(self.placed(recording))

    def _rows(self, recording: Recording) -> np.ndarray:
        setup = self.setup
        checked_band(setup.band, recording.dt)
        if recording.component != setup.component or recording.receivers.shape[1] != setup.model.ndim:
            raise InputError(
                f"the survey was prepared for {setup.component} receivers in {setup.model.ndim}-D, which "
                "these are not; prepare it again."
            )
        rows, free = [], np.ones(len(setup.receivers), dtype=bool)
        for name, receiver in zip(recording.names, recording.receivers):
            same = free & (np.abs(setup.receivers - receiver).max(axis=1) < SAME_PLACE * setup.wavelength)
            if not same.any():
                raise InputError(
                    f"receiver {name} at {receiver.round(2).tolist()} m is not among those that were "
                    "prepared; prepare the survey again."
                )
            rows.append(same.argmax())
            free[rows[-1]] = False
        return np.array(rows)

    def align(self, recording: Recording) -> Recording:
        """A recording with the survey's receivers, in their order. Those that it lacks are silent."""
        recording = self.placed(recording)
        rows, count = self._rows(recording), len(self.setup.receivers)
        if np.array_equal(rows, np.arange(count)):
            return recording
        heights, names, own = np.zeros(count), np.full(count, "absent", dtype=object), np.full(count, -1)
        heights[rows], names[rows], own[rows] = recording.heights, recording.names, np.arange(len(rows))
        traces = recording.traces[:][own] * (own >= 0)[:, None]
        return dataclasses.replace(
            recording,
            traces=traces,
            receivers=self.setup.receivers,
            heights=heights,
            names=tuple(names),
            as_listed=None,
        )

    def __repr__(self) -> str:
        setup = self.setup
        return (
            f"Survey({len(setup.receivers)} {setup.component} receivers, {len(self.frequencies)} "
            f"frequencies in {setup.band[0]:g}-{setup.band[1]:g} Hz, {self.green.search.shape} search "
            f"nodes, {setup.source} sources)"
        )


@one_blas_thread()
def solve_survey(
    setup: Setup, progress: Progress = silent, search: Grid | None = None
) -> tuple[Setup, Green, np.ndarray, np.ndarray, float]:
    """Solve for the Green functions, and measure how well they illuminate each node."""
    green = empty_green(setup, search)
    green.table, residual = tabulate(setup, green.layout, progress)
    return setup, green, *_illumination(setup, green), residual


def _illumination(setup: Setup, green: Green) -> tuple[np.ndarray, np.ndarray]:
    """A survey's `gains` and `compensation`."""
    random = np.random.default_rng(0)
    gains, gram = [], np.zeros((green.search.size, len(setup.terms), len(setup.terms)), np.float32)
    for index in range(len(setup.frequencies)):
        phases = np.exp(2j * np.pi * random.random((PROBES, len(setup.receivers))))
        images = np.stack(on_cores(green.backproject, [index] * PROBES, phases), axis=-1)
        gains.append(np.sqrt(np.mean(np.abs(images) ** 2, dtype=float)))
        parts = (images / float(gains[-1])).view(images.real.dtype)
        gram += np.einsum("nap,nbp->nab", parts, parts)
    return np.array(gains), inverse_root(gram / (PROBES * len(gains)))
