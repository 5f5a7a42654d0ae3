"""Fitted positions and times as functions of the traces and the velocity, which JAX can differentiate."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._likelihood.catalogue import Catalogue
from .._likelihood.coherent import mean_tiles
from .._likelihood.objective import TAIL, prior_terms, tile_cost
from .._likelihood.unknowns import BEFORE, Fit, Waves
from .._signal.tiling import REDUNDANCY
from .._solvers.compiling import jit
from .._types.errors import InputError
from .._types.pytree import Array, MaybeNone, complex_type, real_type
from .problem import Problem, State

MOST_STEPS = 200
# A fit has converged once a step would lower J by less than this many roundings, or is itself a hundredth of
# that.
ROUNDINGS = 1e4


class Located(NamedTuple):
    """Rows of positions in m, and times in s, in the order of `state.fits`."""

    positions: Array
    times: Array


class DifferentiableFit:
    """The state's events, fitted again to other `traces` or another `velocity`, for JAX to differentiate.

    Call it with either or both. `traces` are like the attribute of that name, in the order of the recording
    that the problem was given. So is `velocity`: an acoustic model's grid, or for elastic waves the layers'
    Vp and Vs as two rows. A physics of your own needs a `velocity`, and gets the new one as a second argument
    of `response`.

    The count of events, the noise and the sizes of the errors stay as they were found, and the physics is
    expanded about the events' places. So locate again once an event has moved by a wavelength. A fit that
    does not converge gives NaN.
    """

    def __init__(self, problem: Problem, state: State) -> None:
        if not state.fits:
            raise InputError("the state has no events to differentiate; call find_events first.")
        catalogue = problem.catalogue(state)
        self._forward, self._fits, self._dt = catalogue.forward, state.fits, problem.recording.dt
        self._rows, self.velocity = problem.given_rows, state.survey.velocity
        self.traces = np.asarray(problem.recording.traces, real_type())[np.argsort(self._rows)]
        self._waves, self._firsts = zip(*(self._forward.waves(fit, self._forward.gate) for fit in state.fits))
        self._factors = [self._forward.factors(fit) for fit in state.fits]
        traces, unknowns = self._forward.traces, self._forward.unknowns
        self._tiles = slice(np.min(self._firsts), np.max(self._firsts) + BEFORE + traces.tiling.gate)
        self._variance = catalogue.variance[..., self._tiles].astype(real_type())
        # Sources that are not listed stay as they were fitted.
        self._recorded = (
            Catalogue(self._forward, state.unlisted).residual[..., self._tiles].astype(complex_type())
        )
        self._free = unknowns.slices["scatter"].start
        self._start = np.array([fit.unknowns[: self._free] for fit in state.fits], real_type())
        # A shot keeps its place, and a free signature needs no shift.
        self._moves = np.array(
            [[not fit.shot] * unknowns.ndim + [self._forward.source.needs_shift] for fit in state.fits],
            real_type(),
        )
        self._fitted = jit(self._fit)
        # The errors' sizes are held here, so this constant gradient keeps the found fit a minimum.
        self._pull = -jit(jax.grad(self._cost))(self._start, self._recorded, self._waves)

    def _unknowns(self, free: Array) -> list[Array]:
        count = self._moves.shape[1]
        free = jnp.concatenate([free[:, :count] * self._moves, free[:, count:]], axis=1)
        return [
            jnp.concatenate([row, fit.unknowns[self._free :].astype(row.dtype)])
            for row, fit in zip(free, self._fits)
        ]

    def _residuals(self, free: Array, values: Array, waves: Any) -> tuple[Array, Array]:
        forward, priors, left = (
            self._forward,
            [(1 - self._moves) * free[:, : self._moves.shape[1]]],
            jnp.asarray(values),
        )
        for unknowns, own, first in zip(self._unknowns(free), waves, self._firsts):
            tiles = (first + BEFORE - self._tiles.start)[:, None, None] + np.arange(forward.gate.length)
            places = *np.ix_(*map(range, left.shape[:2]), [0])[:2], tiles
            left = left.at[places].add(-mean_tiles(forward.gate, own, forward.unknowns.split(unknowns)))
            priors.append(prior_terms(forward.gate, unknowns, own.shot))
        return left * forward.traces.live[:, None, self._tiles], jnp.concatenate(
            [part.ravel() for part in priors]
        )

    def _cost(self, free: Array, values: Array, waves: Any) -> Array:
        left, priors = self._residuals(free, values, waves)
        return jnp.sum(tile_cost(left.real**2 + left.imag**2, self._variance)) + priors @ priors / 2

    def _values(self, samples: Array) -> Array:
        """The tiles of other traces, under the same filter."""
        if np.shape(samples) != self.traces.shape:
            raise InputError(f"traces have shape {np.shape(samples)}; give {self.traces.shape}.")
        change = (samples - self.traces)[self._rows]
        return self._recorded + self._forward.traces.tiles_of(change, self._dt, self._tiles)

    def _in_velocity(self, fit: Fit, waves: Waves, factors: np.ndarray, velocity: Array) -> Waves:
        forward, medium = self._forward, self._forward.medium
        position, tensor = fit.position.astype(real_type()), forward.tensor(fit).astype(real_type())

        def heard(velocity: Array) -> Array:
            def at(point: Array) -> Array:
                return (
                    medium.layout.turned(medium.response(point, velocity), forward.calibration.azimuths)
                    * factors
                )

            along = medium.wavelength * np.eye(len(position), dtype=position.dtype)
            response, slopes = jax.vmap(lambda one: jax.jvp(at, (position,), (one,)), out_axes=(None, 0))(
                along
            )
            delayed = 1j * forward.gate.omega * waves.slowness[..., None] * jnp.tensordot(tensor, response, 1)
            return jnp.concatenate([response, jnp.tensordot(tensor, slopes, (0, 1)) + delayed])

        # Only the change is taken, since the events were fitted with a table or with more than these waves.
        changed, held = jax.lax.map(heard, jnp.stack([velocity, self.velocity]).astype(real_type()))
        return dataclasses.replace(waves, terms=waves.terms + (changed - held).view(real_type()))

    def _solve(self, values: Array, waves: Any) -> Array:
        def gradient(free: Array) -> Array:
            return jax.grad(self._cost)(free, values, waves) + self._pull

        def step(carry: Any) -> Any:
            free, _, count = carry
            slopes, (left, _) = jax.jacfwd(
                lambda at: (self._residuals(at.reshape(free.shape), values, waves),) * 2, has_aux=True
            )(free.ravel())
            weights = 2 * (TAIL + 1) / REDUNDANCY / (TAIL * self._variance + jnp.abs(left) ** 2)
            rows = (slopes[0] * jnp.sqrt(weights)[..., None]).reshape(-1, free.size)
            pull = gradient(free).ravel()
            change = jnp.linalg.solve((rows.conj().T @ rows).real + slopes[1].T @ slopes[1], pull)
            # A whole step can overshoot for ever where a weak source fits a strong one's errors. It is cut
            # back to where the slope along it would vanish. Costs would round off near the minimum.
            slope, slope_after = pull @ change, gradient(free - change.reshape(free.shape)).ravel() @ change
            length = jnp.where(slope_after < 0, slope / (slope - slope_after), 1)
            return (
                free - length * change.reshape(free.shape),
                slope * (jnp.abs(change).max() > tolerance / 100),
                count + 1,
            )

        tolerance = ROUNDINGS * np.finfo(real_type()).eps

        def descend(_: Any, start: Array) -> Array:
            free, gain, _ = jax.lax.while_loop(
                lambda carry: (carry[1] > tolerance) & (carry[2] < MOST_STEPS),
                step,
                (start, jnp.inf + 0 * start[0, 0], 0),
            )
            return jnp.where(gain <= tolerance, free, jnp.nan)

        def invert(linear: Any, target: Array) -> Array:
            matrix = jax.jacfwd(linear)(jnp.zeros_like(target)).reshape(target.size, -1)
            return jnp.linalg.solve(matrix, target.ravel()).reshape(target.shape)

        return jax.lax.custom_root(gradient, jnp.asarray(self._start), descend, invert)

    def _time(self, fit: Fit, parts: dict[str, Array]) -> Array:
        """The origin time or, of a free signature, the peak of its envelope."""
        forward = self._forward
        shift = forward.traces.tiling.interval * parts["shift"][0]
        return fit.time + shift + forward.source.lag(forward, fit, parts)

    def __call__(self, traces: Array | MaybeNone = None, velocity: Array | MaybeNone = None) -> Located:
        if velocity is not None and np.shape(velocity) != np.shape(self.velocity):
            raise InputError(f"velocity has shape {np.shape(velocity)}; give {np.shape(self.velocity)}.")
        return self._fitted(traces, velocity)

    def _fit(self, traces: Array, velocity: Array) -> Located:
        forward, waves = self._forward, self._waves
        values = self._recorded if traces is None else self._values(traces)
        if velocity is not None:
            waves = tuple(self._in_velocity(*one, velocity) for one in zip(self._fits, waves, self._factors))
        parts = [forward.unknowns.split(unknowns) for unknowns in self._unknowns(self._solve(values, waves))]
        places = np.array([fit.position for fit in self._fits]) + forward.medium.origin
        moves = forward.medium.wavelength * jnp.stack([part["move"] for part in parts])
        return Located(
            places + moves, jnp.stack([self._time(fit, part) for fit, part in zip(self._fits, parts)])
        )
