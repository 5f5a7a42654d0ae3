"""Fisher's information about one event: the expected curvature of J, which steers fits and gives covariances.

It is the Gram matrix of the derivatives of the tiles' mean and variance. Autodiff gives those of their small
factors, and the products are summed only over the tiles where they are large.
"""

import jax
import jax.numpy as jnp
import numpy as np

from .._signal.tiling import BANDS, REDUNDANCY, one_in
from .._solvers.kernels import added, as_complex, runs
from .._types.pytree import Array
from .coherent import delays, emitted_coherently, term_weights
from .incoherent import envelope_slopes, envelopes, incoherent_energies, shaping_of, spread_in_time
from .objective import TAIL, Sample, prior_terms
from .unknowns import BEFORE, Excerpt, Gate, Waves

# The variance's information lies on the arrivals and thins out after them. It is summed at these tiles.
OFFSETS = np.array([-5, -2, -1, 0, 1, 2, 3, 5, 8, 13])


def _to_tiles(gate: Gate, spectra: Array) -> Array:
    """For each of some spectra (n, frequency), the real matrix that multiplies by it and goes to tiles.

    They are (real and then imaginary parts of frequencies, n, real and then imaginary parts of tiles).
    """
    of_real, of_imaginary = gate.sparse_synthesis.reshape(2, spectra.shape[1], 1, -1)
    real, imaginary = spectra.real.T[..., None], spectra.imag.T[..., None]
    return jnp.concatenate(
        [real * of_real + imaginary * of_imaginary, real * of_imaginary - imaginary * of_real]
    )


def _mean_rows(gate: Gate, waves: Waves, values: Array, directions: np.ndarray) -> tuple[list[Array], Array]:
    """Each phase's derivatives of the pulses along some directions, as (channel, direction, real number).

    Also returns where their tiles begin, from each pulse's start. The last direction is the turn.
    """
    every, pulse = gate.source.support(len(gate.omega))
    kept = one_in(every)

    def factors(values: Array) -> tuple[Array, Array, Array]:
        parts = gate.unknowns.split(values)
        source = emitted_coherently(gate, parts)[:, kept] * jnp.exp(parts["gain"])
        return term_weights(gate, parts), source, delays(waves, parts)

    (weights, source, late), (by_weights, by_source, by_late) = jax.vmap(
        lambda direction: jax.jvp(factors, (values,), (direction,)), out_axes=(None, 0)
    )(directions)
    terms, begins = as_complex(waves.terms)[..., kept], 0 * waves.starts
    if pulse is not None:
        # A short pulse needs few frequencies and tiles, once it is timed from its own arrival.
        arrivals = jnp.clip(jnp.round(waves.arrivals).astype(int) - waves.starts, 0, gate.pulse_length - 1)
        terms, begins = (
            terms * gate.advances[:, kept][arrivals],
            arrivals + jnp.round(late).astype(int) + pulse[0],
        )

    rows = []
    for phase, own in enumerate(terms.swapaxes(0, 1)):
        own = jnp.concatenate([own.real, own.imag], axis=-1)
        plain, delayed = _to_tiles(
            gate, source[phase] * jnp.stack([1 + 0 * gate.omega, -1j * gate.omega])[:, kept]
        ).swapaxes(0, 1)
        heard = jnp.tensordot(weights, own, 1)
        of_terms = jnp.tensordot(by_weights, own @ plain, 1).swapaxes(0, 1)
        of_source = jnp.tensordot(heard, _to_tiles(gate, by_source[:, phase]), 1)
        rows.append(of_terms + of_source + by_late[:, phase].T[..., None] * (heard @ delayed)[:, None])
        if gate.partner is not None:
            rows[-1] += directions[:, -1:] * (gate.turn[:, None] * heard[gate.partner] @ plain)[:, None]
    return ([added(rows)], begins[:1]) if pulse is None else (rows, begins)


def _of_mean(gate: Gate, waves: Waves, sample: Sample, values: Array, precision: Array) -> Array:
    """The information in the tiles' mean, for each channel."""
    unknowns, grams = gate.unknowns, []
    # The coda's unknowns do not move the mean.
    idle = np.arange(unknowns.slices["coda"].start, unknowns.own)
    directions = np.delete(np.eye(unknowns.size, dtype=values.dtype), idle, 0)
    for rows, begins, places in zip(*_mean_rows(gate, waves, values, directions), sample.places):
        count = rows.shape[-1] // 2
        weights = runs(precision, (places + begins)[:, None], count // BANDS).reshape(-1, count)
        # Real and imaginary parts are weighed alike.
        weights = (weights * waves.coherent[:, None]) @ np.tile(np.eye(count, dtype=values.dtype), 2)
        grams.append(rows @ (rows * weights[:, None]).mT)
    gram = added(grams)
    for axis in 1, 2:
        before, after = jnp.split(gram, idle[:1], axis)
        zeros = jnp.zeros(
            [len(idle) if other == axis else size for other, size in enumerate(gram.shape)], gram.dtype
        )
        gram = jnp.concatenate([before, zeros, after], axis)
    return gram


def _of_variance(gate: Gate, waves: Waves, excerpt: Excerpt, values: Array) -> Array:
    """The information in the tiles' variance, for each channel."""

    def factors(values: Array) -> tuple[Array, Array]:
        parts = gate.unknowns.split(values)
        return incoherent_energies(gate, waves, parts), shaping_of(waves, parts)

    (by_sizes, by_shaping), (sizes, shaping) = jax.jacfwd(lambda at: (factors(at),) * 2, has_aux=True)(values)
    tiles = jnp.sort(jnp.round(shaping[0]).astype(int), axis=0)[..., None] + BEFORE + OFFSETS
    # A tile is counted for the last phase that has begun.
    ends = jnp.concatenate([tiles[1:, :, :1], tiles[-1:, :, -1:] + 1])
    widths = np.gradient(OFFSETS).astype(values.dtype) * (
        (tiles >= 0) & (tiles < jnp.minimum(ends, gate.stretch))
    )
    tiles, widths = (jnp.concatenate(list(part), axis=-1) for part in (tiles, widths))
    shapes, slopes = envelopes(gate, shaping, tiles), jnp.array(envelope_slopes(gate, shaping, tiles))
    variance, live = (jnp.take_along_axis(part, tiles[:, None], -1, mode="clip") for part in excerpt[1:])
    roots = jnp.sqrt(TAIL / (TAIL + 2) / REDUNDANCY * widths)[:, None] * live
    roots /= variance + spread_in_time(sizes, shapes)

    # Each unknown's derivative is a sum over a few profiles in time, for each channel and band.
    reshaped = sum(slopes[:, kind, :, :, None] * size[..., None] for kind, size in enumerate(sizes))
    profiles = jnp.concatenate([jnp.stack(shapes)[..., None, :] * roots, reshaped * roots])
    by_shaping = jnp.broadcast_to(by_shaping[..., None, :], (len(shaping), *by_sizes.shape[1:]))
    rows = jnp.einsum("kpcbt,kpcbu->cbtu", profiles, jnp.concatenate([by_sizes, by_shaping]))
    rows = rows.reshape(len(rows), -1, rows.shape[-1])
    return rows.mT @ rows


def information(
    gate: Gate, waves: Waves, excerpt: Excerpt, sample: Sample, values: Array, precision: Array
) -> Array:
    """The curvature of each channel's share of J, and then of the prior's.

    The `precision` of an `Evaluation` bounds the heavy tail's curvature from above, so that a full step does
    not overshoot.
    """
    by_channel = _of_mean(gate, waves, sample, values, precision) + _of_variance(gate, waves, excerpt, values)
    of_prior = jax.jacfwd(lambda values: prior_terms(gate, values, waves.shot))(values)
    return jnp.concatenate([by_channel, (of_prior.T @ of_prior)[None]])
