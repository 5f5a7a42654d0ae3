"""Point sources with short signatures, which slide between the nodes to fit one window.

Every array has a fixed number of slots, of which some are `active`, so that nothing compiles twice.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._solvers.compiling import full_precision, jit
from .._solvers.dense import inverse
from .._types.pytree import Array
from .window import Window

T = TypeVar("T")

# Each shape of a signature is damped by this share of its own power: the first, and the others. Close sources
# then cannot share large signatures that cancel, and a source is delayed by its origin time alone.
DAMPING, SHAPE_DAMPING = 0.01, 0.1
# Sliding stops after so many steps, or once a step changes the misfit by under this share.
MOST_STEPS, SETTLED = 15, 1e-3
# Marquardt's damping: at the first step, and the least.
FIRST_DAMPING, LEAST_DAMPING = 1e-2, 1e-4


class Pulses(NamedTuple):
    """Sources' `positions` (slot, axis), unit `tensors` (slot, term) and origin `times` modulo the period."""

    positions: Array
    tensors: Array
    times: Array
    active: Array


class Fit(NamedTuple):
    """Sources with their best signatures, and the misfit linearised about them.

    responses: G at each source, as (slot, frequency, receiver). `signatures` are (slot, frequency).
    residual, misfit: what they leave of the data, and its energy with that of the damping.
    coefficients, spread: those of the signatures (slot, shape), and each slot's block of their covariance.
    curvature, descent: of the misfit, by each slot's time, position and tensor, as the signatures follow.
    """

    pulses: Pulses
    responses: Array
    signatures: Array
    residual: Array
    misfit: Array
    coefficients: Array
    spread: Array
    curvature: Array
    descent: Array


def _fields(window: Window, pulses: Pulses) -> Array:
    """G at each source, then its derivatives along each axis and by each term of a tensor, which stays unit.

    They are (slot, field, frequency, receiver).
    """
    by_term, tensors = window.responses(pulses.positions, pulses.active), pulses.tensors
    fields = jnp.sum(by_term * tensors[:, None, :, None, None], axis=2)
    if window.terms == 1:
        return fields
    return jnp.hstack([fields, by_term[:, 0] - tensors[..., None, None] * fields[:, :1]])


@jit
def fit(window: Window, pulses: Pulses) -> Fit:
    """The signatures that best fit a window, for sources that stay where they are."""
    fields = _fields(window, pulses) * window.delays(pulses.times)[:, None, :, None]
    # Every column of the problem is a field times a spectrum, so one sum over the receivers serves them all.
    products = jnp.einsum("iafr,jbfr->fiajb", fields.conj(), fields)
    shapes, responses = window.shapes, fields[:, 0]
    (slots, unknowns), count = fields.shape[:2], shapes.shape[1]

    normal = jnp.einsum("fk,fij,fl->ikjl", shapes, products[:, :, 0, :, 0], shapes).reshape(slots * count, -1)
    shares = np.tile([DAMPING] + [SHAPE_DAMPING] * (count - 1), slots)
    damping = shares * jnp.diag(normal).real + jnp.repeat(~pulses.active, count) + 1e-20
    spread = inverse(normal + jnp.diag(damping))
    coefficients = spread @ (jnp.einsum("ifr,fr->if", responses.conj(), window.data) @ shapes).ravel()
    signatures = coefficients.reshape(slots, count) @ shapes.T
    residual = window.data - jnp.einsum("ifr,if->fr", responses, signatures)

    # A move or a turn changes the field. A delay changes the spectrum of the first field.
    spectra = jnp.stack([-1j * window.omega * signatures] + [signatures] * (unknowns - 1), axis=1)
    moves = jnp.einsum("iaf,fiajb,jbf->iajb", spectra.conj(), products, spectra).reshape(slots * unknowns, -1)
    mixed = jnp.einsum("fk,fijb,jbf->ikjb", shapes, products[:, :, 0], spectra).reshape(slots * count, -1)
    return Fit(
        pulses,
        responses / window.delays(pulses.times)[..., None],
        signatures * window.delays(pulses.times),
        residual,
        jnp.sum(jnp.abs(residual) ** 2) + jnp.sum(damping * jnp.abs(coefficients) ** 2),
        coefficients.reshape(slots, count),
        jnp.einsum("ikil->ikl", spread.reshape(slots, count, slots, count)),
        (moves - mixed.conj().T @ spread @ mixed).real,
        jnp.einsum("iaf,iafr,fr->ia", spectra.conj(), fields.conj(), residual).real.ravel(),
    )


def _moved(pulses: Pulses, step: Array) -> Pulses:
    """Sources after a step in the unknowns of a fit."""
    step, ndim = step.reshape(len(pulses.times), -1), pulses.positions.shape[1]
    tensors = pulses.tensors
    if tensors.shape[1] > 1:
        tensors = tensors + step[:, 1 + ndim :]
        tensors *= jax.lax.rsqrt(jnp.sum(tensors**2, axis=1, keepdims=True) + 1e-12)
    return Pulses(pulses.positions + step[:, 1 : 1 + ndim], tensors, pulses.times + step[:, 0], pulses.active)


def _unit_steps(found: Fit) -> Array:
    """For each unknown, a step along which the curvature is one, or zero if there is none."""
    curvature = jnp.diag(found.curvature)
    return jnp.where(curvature > 0, jax.lax.rsqrt(curvature), 0)


def blank(function: Callable[..., T], *arguments: Any) -> T:
    """Zeros in the shape of a function's answer. A loop that starts from them compiles the function once."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function, *arguments))


def either(condition: Array, first: T, second: T) -> T:
    """The first of two trees of arrays if a traced condition holds, and else the second."""
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), first, second)


def slid(window: Window, pulses: Pulses) -> Fit:
    """The sources, moved in place, time and tensor to the nearest least misfit by Levenberg-Marquardt."""

    def stepped(now: Fit, damping: Array) -> Pulses:
        scale = _unit_steps(now)
        matrix = scale[:, None] * now.curvature * scale + damping * jnp.eye(len(scale))
        moved = _moved(now.pulses, scale * (inverse(matrix) @ (scale * now.descent)))
        return moved._replace(positions=jnp.clip(moved.positions, *window.bounds))

    def step(carry: Any) -> Any:
        now, trial, damping, count, _ = carry
        tried = fit(window, trial)
        better = tried.misfit < now.misfit
        settled = jnp.abs(now.misfit - tried.misfit) < SETTLED * tried.misfit
        now = either(better, tried, now)
        damping = jnp.maximum(jnp.where(better, damping / 4, damping * 8), LEAST_DAMPING)
        return now, stepped(now, damping), damping, count + 1, settled

    nothing = blank(fit, window, pulses)
    first = nothing._replace(misfit=nothing.misfit + jnp.inf), pulses, 4 * FIRST_DAMPING, 0, False
    return jax.lax.while_loop(lambda carry: ~carry[4] & (carry[3] < MOST_STEPS), step, first)[0]


@jax.custom_jvp
def _drift(window: Window, pulses: Pulses) -> Array:
    """A step of zero, whose derivative by the window keeps the misfit least."""
    return blank(fit, window, pulses).descent


@_drift.defjvp
@full_precision
def _drift_derivative(primals: tuple[Window, Pulses], tangents: tuple[Window, Pulses]) -> tuple[Array, Array]:
    window, pulses = primals
    zero, (low, high) = _drift(window, pulses), window.bounds
    inside = (low < pulses.positions) & (pulses.positions < high)
    is_free = jnp.ones_like(zero).reshape(len(pulses.times), -1).at[:, 1 : 1 + len(low)].set(inside)
    scale = _unit_steps(fit(window, pulses)) * is_free.ravel()
    curvature = -jax.jacfwd(lambda step: fit(window, _moved(pulses, step)).descent)(zero)
    matrix = scale[:, None] * curvature * scale + LEAST_DAMPING * jnp.eye(len(scale))
    pull = jax.jvp(lambda changed: fit(changed, pulses).descent, (window,), tangents[:1])[1]
    return zero, scale * (inverse(matrix) @ (scale * pull))


def following(window: Window, pulses: Pulses) -> Pulses:
    """Sources that have slid, with the implicit function theorem's derivative by their window."""
    return _moved(pulses, _drift(window, pulses))
