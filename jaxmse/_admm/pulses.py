"""Point sources with short signatures, which slide between the nodes to fit one window.

Every array has a fixed number of slots, of which some are `active`, so that nothing compiles twice.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._types.pytree import Array
from .window import TERMS, Window

T = TypeVar("T")

# Each term of a signature is damped by this share of its own power: the first, and the others. Close sources
# then cannot share large signatures that cancel, and a source is delayed by its origin time, not its shape.
DAMPING, SHAPE_DAMPING = 0.01, 0.1
# Sliding stops after so many steps, or once a step changes the misfit by under this share.
MOST_STEPS, SETTLED = 15, 1e-3
# Marquardt's damping: at the first step, and the least.
FIRST_DAMPING, LEAST_DAMPING = 1e-2, 1e-4


class Pulses(NamedTuple):
    """Sources' `positions` (slot, axis) and origin `times`, which are known only modulo the period."""

    positions: Array
    times: Array
    active: Array


class Fit(NamedTuple):
    """Sources with their best signatures, and the misfit linearised about them.

    responses: G at each source, as (slot, frequency, receiver). `signatures` are (slot, frequency).
    residual, misfit: what they leave of the data, and its energy with that of the damping.
    terms, spread: the signatures' coefficients (slot, term), and each slot's block of their covariance.
    curvature, descent: of the misfit, by each slot's position and time, with the signatures following.
    """

    pulses: Pulses
    responses: Array
    signatures: Array
    residual: Array
    misfit: Array
    terms: Array
    spread: Array
    curvature: Array
    descent: Array


@jax.jit
def fit(window: Window, pulses: Pulses) -> Fit:
    """The signatures that best fit a window, for sources that stay where they are."""
    slots, ndim = pulses.positions.shape
    fields = window.responses(pulses.positions, pulses.active)
    fields = fields * window.delays(pulses.times)[:, None, :, None]
    # Every column of the problem is a field times a spectrum, so one sum over the receivers serves them all.
    products = jnp.einsum("iafr,jbfr->fiajb", fields.conj(), fields)
    shapes, responses = window.shapes, fields[:, 0]

    normal = jnp.einsum("fk,fij,fl->ikjl", shapes, products[:, :, 0, :, 0], shapes).reshape(slots * TERMS, -1)
    shares = np.tile([DAMPING] + [SHAPE_DAMPING] * (TERMS - 1), slots)
    damping = shares * jnp.diag(normal).real + jnp.repeat(~pulses.active, TERMS) + 1e-20
    inverse = jnp.linalg.inv(normal + jnp.diag(damping))
    terms = inverse @ (jnp.einsum("ifr,fr->if", responses.conj(), window.data) @ shapes).ravel()
    signatures = terms.reshape(slots, TERMS) @ shapes.T
    residual = window.data - jnp.einsum("ifr,if->fr", responses, signatures)

    # A move changes the field. A delay changes the spectrum of the first field.
    spectra = jnp.stack([-1j * window.omega * signatures] + [signatures] * ndim, axis=1)
    moves = jnp.einsum("iaf,fiajb,jbf->iajb", spectra.conj(), products, spectra).reshape(
        slots * (1 + ndim), -1
    )
    mixed = jnp.einsum("fk,fijb,jbf->ikjb", shapes, products[:, :, 0], spectra).reshape(slots * TERMS, -1)
    return Fit(
        pulses,
        responses / window.delays(pulses.times)[..., None],
        signatures * window.delays(pulses.times),
        residual,
        jnp.sum(jnp.abs(residual) ** 2) + jnp.sum(damping * jnp.abs(terms) ** 2),
        terms.reshape(slots, TERMS),
        jnp.einsum("ikil->ikl", inverse.reshape(slots, TERMS, slots, TERMS)),
        (moves - mixed.conj().T @ inverse @ mixed).real,
        jnp.einsum("iaf,iafr,fr->ia", spectra.conj(), fields.conj(), residual).real.ravel(),
    )


def blank(function: Callable[..., T], *arguments: Any) -> T:
    """Zeros in the shape of a function's answer. A loop that starts from them compiles the function once."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function, *arguments))


def either(condition: Array, first: T, second: T) -> T:
    """The first of two trees of arrays if a traced condition holds, and else the second."""
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), first, second)


def slid(window: Window, pulses: Pulses) -> Fit:
    """The sources, moved in place and origin time to the nearest least misfit by Levenberg-Marquardt."""

    def stepped(now: Fit, damping: Array) -> Pulses:
        scale = jnp.diag(now.curvature)
        scale = jnp.where(scale > 0, jax.lax.rsqrt(scale), 0)
        matrix = scale[:, None] * now.curvature * scale + damping * jnp.eye(len(scale))
        step = (scale * jnp.linalg.solve(matrix, scale * now.descent)).reshape(len(now.pulses.times), -1)
        positions = jnp.clip(now.pulses.positions + step[:, 1:], *window.bounds)
        return Pulses(positions, now.pulses.times + step[:, 0], now.pulses.active)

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
