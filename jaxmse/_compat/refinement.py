"""Refining positions, and optionally the velocity, with any optax optimiser."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._calibrate.waveforms import refitted
from .._inversion.problem import Problem, State
from .._locate.moves import settle
from .._physics.acoustic.forward import array_response
from .._physics.acoustic.mesh import to_mesh
from .._physics.acoustic.rays import smoothing
from .._solvers.compiling import jit
from .._solvers.threads import one_blas_thread
from .._types.errors import InputError
from .._types.pytree import Array, MaybeNone, complex_type, real_type


class Refinement(NamedTuple):
    """The state at the lowest loss, and the loss before each step and after the last."""

    state: State
    losses: np.ndarray


def projected_misfit(problem: Problem, state: State) -> Callable[..., Array]:
    """The function `misfit(positions, velocity=None)`, for JAX to differentiate.

    It is the share of the energy around the state's events that is left once each frequency's signatures
    have been fitted by least squares. Positions are measured from the model's first node.
    """
    if not state.fits:
        raise InputError("the state has no events to refine; call find_events first.")
    if not state.survey.tabulated:
        raise InputError("projected_misfit and refine need an acoustic survey; use DifferentiableFit.")
    catalogue = problem.catalogue(state)
    setup, forward = state.survey.setup, catalogue.forward
    spectra = catalogue.spectra()
    data = (spectra / np.linalg.norm(spectra)).astype(complex_type())[..., None]
    weights = (forward.gains / np.abs(forward.gains).max()).astype(real_type())[:, None]
    coefficients = np.array([forward.tensor(fit) for fit in state.fits], real_type())

    def misfit(positions: Array, velocity: Array | MaybeNone = None) -> Array:
        model = setup.model if velocity is None else setup.model.with_velocity(velocity)
        columns, _ = array_response(
            model,
            setup.local_receivers,
            positions,
            coefficients,
            setup.frequencies,
            setup.component,
            setup.points_per_wavelength,
            setup.solver,
            setup.quality,
        )
        columns = columns * weights / jax.lax.stop_gradient(jnp.abs(columns).max(axis=1, keepdims=True))
        gram = columns.conj().mT @ columns
        # Events at one place have the same column. A trace of ridge lets them share it.
        ridge = 100 * jnp.finfo(gram.dtype).eps * jnp.eye(len(coefficients)) * len(weights)
        left = data - columns @ jnp.linalg.solve(gram + ridge, columns.conj().mT @ data)
        return jnp.sum(left.real**2 + left.imag**2)

    return misfit


@one_blas_thread()
def refine(
    problem: Problem, state: State, optimizer: Any = None, *, steps: int = 15, update_velocity: bool = False
) -> Refinement:
    """Lower `projected_misfit` with an optax optimiser, L-BFGS by default.

    The optimiser sees moves in shortest wavelengths. With `update_velocity` it also sees a smooth change of
    velocity, in units of the problem's `velocity_uncertainty` and `correlation_length`. That Gaussian prior
    is weighed against the noise, so noisy data move the model little. Every step solves every frequency.
    """
    import optax  # Takes a second to import, and nothing else needs it.

    misfit, settings, model = projected_misfit(problem, state), problem.settings, state.model
    catalogue, setup = problem.catalogue(state), state.survey.setup
    start = np.array([fit.position for fit in state.fits], real_type())
    length = settings.correlation_length or state.survey.correlation_length
    axes = [model.spacing * np.arange(size) for size in model.velocity.shape]
    roots = tuple(smoothing(axis[-1], length, axis).astype(real_type()) for axis in axes)
    parameters = {"moves": jnp.zeros_like(start)}
    if update_velocity:
        parameters["change"] = jnp.zeros([matrix.shape[1] for matrix in roots])
    spectra = catalogue.spectra()
    left = problem.traces.fold(catalogue.residual * catalogue.mask())
    variance = float(np.mean(np.abs(left) ** 2) / np.sum(np.abs(spectra) ** 2))

    def unpack(values: Any) -> tuple[Array, Array | MaybeNone]:
        positions = jnp.clip(start + setup.wavelength * values["moves"], *setup.bounds)
        if not update_velocity:
            return positions, None
        change = settings.velocity_uncertainty * to_mesh(values["change"], roots)
        return positions, jnp.clip(model.velocity * jnp.exp(change), *problem.bounds)

    # The optimiser sees a loss of about one, however well the events already fit.
    scale = max(variance * spectra.size, 1e-3)

    def loss(values: Any) -> Array:
        prior = variance * jnp.sum(values["change"] ** 2) / 2 if update_velocity else 0
        return (misfit(*unpack(values)) + prior) / scale

    optimizer = optax.with_extra_args_support(optimizer or optax.lbfgs())

    @jit
    def advance(values: Any, memory: Any) -> Any:
        value, gradient = jax.value_and_grad(loss)(values)
        updates, memory = optimizer.update(
            gradient, memory, values, value=value, grad=gradient, value_fn=loss
        )
        return optax.apply_updates(values, updates), memory, value

    memory = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), optimizer.init(parameters))
    best, losses = parameters, [np.inf]
    for _ in range(steps + 1):
        following, memory, value = advance(parameters, memory)
        if not np.isfinite(value):
            raise FloatingPointError("the optimiser diverged; lower its learning rate.")
        best = parameters if value < min(losses) else best
        parameters, losses = following, [*losses, float(value)]

    positions, velocity = unpack(best)
    survey = (
        state.survey.with_model(model.with_velocity(np.asarray(velocity)))
        if update_velocity
        else state.survey
    )
    fits = [
        fit._replace(position=position) for fit, position in zip(state.fits, np.asarray(positions, float))
    ]
    catalogue = refitted(catalogue, replace(catalogue.forward, medium=survey), list(state.fits), fits, 0)
    settle(catalogue, catalogue.fits, moving=False)
    return Refinement(state.holding(catalogue), scale * np.array(losses[1:]))
