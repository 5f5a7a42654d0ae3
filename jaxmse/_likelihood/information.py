"""Fisher's information about one event: the expected curvature of J, which steers fits and gives covariances.

It is the Gram matrix of the derivatives of the tiles' mean and variance. They are written out, and summed
only where they are large, since autodiff takes thirty times as long. The tests hold the two together.
"""

import numpy as np

from .._signal.tiling import BANDS, REDUNDANCY
from .objective import TAIL, WALL, coherent_share, delays, envelopes
from .unknowns import BEFORE, Excerpt, Gate, Parts, Waves

# The variance's information lies on the arrivals and thins out after them. It is summed at these tiles.
OFFSETS = np.array([-5, -2, -1, 0, 1, 2, 3, 5, 8, 13])
# The step of the differences that give the envelopes' derivatives.
STEP = 1e-2


def _at(values: np.ndarray, tiles: np.ndarray) -> np.ndarray:
    """Of (channel, band, tile), each channel's own tiles. Those beyond the ends are zero."""
    inside = (tiles >= 0) & (tiles < values.shape[-1])
    return np.take_along_axis(values, (tiles * inside)[:, None], axis=-1) * inside[:, None]


def _source(gate: Gate, parts: Parts) -> tuple[np.ndarray, ...]:
    """The tensor and its Jacobian, and each phase's signature and its derivatives."""
    source = gate.source
    signatures = source.emitted(gate, parts, np), source.emitted_slopes(gate, parts)
    return source.tensor(parts), source.tensor_slopes(parts), *signatures


def _loss_slopes(gate: Gate, parts: Parts) -> np.ndarray:
    """Of the logarithm of the coherent share, by scatter and by share, as (unknown, phase, frequency)."""
    blur = (gate.omega * np.exp(parts["scatter"])[:, None]) ** 2
    return np.stack([-blur, 0 * blur - 0.5 / (1 + np.exp(-parts["share"][:, None]))])


def _coherent(gate: Gate, waves: Waves, parts: Parts, precision: np.ndarray, total: np.ndarray) -> None:
    """Add the information in the tiles' mean to each channel's `total`."""
    unknowns, real, kind = gate.unknowns, waves.slowness.dtype, waves.response.dtype
    # A short pulse needs few frequencies, once each phase is timed from its own arrival.
    step, pulse = gate.source.support(gate)
    kept, tiles = slice(step // 2, None, step), np.arange(gate.length) if pulse is None else pulse
    tensor, by_tensor, source, by_source = _source(gate, parts)
    omega, late, share = gate.omega[kept], delays(waves, parts), coherent_share(gate, parts, np)[:, kept]
    starts = np.round(waves.arrivals + late).astype(int) * (pulse is not None)
    angle = ((starts - late)[..., None] * omega).astype(real)
    carrier = (np.cos(angle) + 1j * np.sin(angle)) * (waves.coherent[:, None] * share[:, None]).astype(real)
    response, slopes = waves.response[..., kept] * carrier, waves.slopes[..., kept] * carrier
    heard = np.tensordot(tensor.astype(real), response, 1) + np.tensordot(
        parts["move"].astype(real), slopes, 1
    )
    source = source[:, None, kept].astype(kind)
    spectra = heard * source
    shifted, own = -1j * omega * spectra, np.eye(unknowns.phases, dtype=real)[..., None, None]
    rows = np.concatenate([
        slopes * source + waves.slowness[..., None] * shifted,
        shifted[None],
        np.tensordot(by_tensor.astype(real), response, 1) * source,
        heard * by_source[:, :, None, kept].astype(kind),
        *(own * (loss[:, None, kept].astype(real) * spectra) for loss in _loss_slopes(gate, parts)),
        own * shifted,
        spectra[None],
        (0 * spectra if gate.partner is None else gate.turn[:, None] * spectra[:, gate.partner])[None],
    ])  # fmt: skip
    synthesis = (step * gate.windows.T[kept, :, None] * np.exp(1j * np.outer(omega, tiles))[:, None]).astype(
        kind
    )
    rows = rows.sum(axis=1, keepdims=True) if pulse is None else rows
    roots = np.stack(
        [np.sqrt(_at(precision, start[:, None] + tiles + BEFORE)) for start in starts[: rows.shape[1]]]
    )
    rows = (rows.reshape(-1, len(omega)) @ synthesis.reshape(len(omega), -1)).reshape(*rows.shape[:3], -1)
    rows = (rows * roots.reshape(*rows.shape[1:]).astype(real)).view(real).transpose(1, 2, 0, 3)
    gram, first = (rows @ rows.mT).sum(axis=0), unknowns.slices["coda"].start
    for mine, theirs in (slice(first), slice(first)), (slice(first, None), slice(unknowns.own, None)):
        total[:, theirs, :first] += gram[:, mine, :first]
        total[:, theirs, unknowns.own :] += gram[:, mine, first:]


def _incoherent(gate: Gate, waves: Waves, parts: Parts, weights: np.ndarray, total: np.ndarray) -> None:
    """Add the information in the tiles' variance to each channel's `total`."""
    unknowns, real, at = gate.unknowns, waves.slowness.dtype, gate.unknowns.slices
    arrivals = (waves.arrivals + delays(waves, parts)).astype(real)
    tiles = np.sort(np.round(arrivals).astype(int), axis=0)[..., None] + BEFORE + OFFSETS
    # A tile is counted for the last phase that has begun.
    widths = np.gradient(OFFSETS) * (tiles < np.concatenate([tiles[1:, :, :1], np.inf + tiles[:1, :, :1]]))
    tiles, widths = np.concatenate(list(tiles), axis=-1), np.concatenate(list(widths), axis=-1)
    lag = tiles.astype(real) - BEFORE - arrivals[..., None]
    shaping = {name: parts[name].astype(real) for name in ("scatter", "decay", "tail")}
    plain = np.array(envelopes(gate, shaping, tiles, lag, np), real)
    by_delay = (np.array(envelopes(gate, shaping, tiles, lag - STEP, np), real) - plain) / STEP
    by_scatter, by_decay, *by_tail = (
        (np.array(envelopes(gate, shaping | {name: values + STEP}, tiles, lag, np), real) - plain) / STEP
        for name, values in shaping.items()
        if len(values)
    )

    # Arrival and coda each have a shape (channel, tile) and a size, which is a pattern times a level.
    tensor, by_tensor, source, by_source = _source(gate, parts)
    colour, coda = np.exp(parts["colour"]).reshape(-1, 1, BANDS), np.exp(parts["coda"])[:, None, None]
    by_pattern = (waves.energy.reshape(-1, unknowns.terms) @ tensor.astype(real)).reshape(
        waves.energy.shape[:-1]
    ) * colour[..., None]
    pattern, kept = by_pattern @ tensor, coherent_share(gate, parts, np)[:, None] ** 2
    power = (
        waves.weights
        * np.concatenate([[np.abs(source) ** 2], 2 * (source.conj() * by_source).real])[:, :, None]
    )
    whole, coherent = (
        power.sum(axis=-1)[:, :, None],
        (power * kept).sum(axis=-1)[:, :, None] * waves.coherent[:, None],
    )
    levels = np.stack(np.broadcast_arrays(whole - coherent, whole * coda), axis=1)
    by_loss = (
        -2
        * (power[0] * kept * _loss_slopes(gate, parts)[:, :, None]).sum(axis=-1)[:, :, None]
        * waves.coherent[:, None]
    )
    sizes = (levels[0] * pattern).astype(real)

    def spread(size: np.ndarray, shape: np.ndarray) -> np.ndarray:
        return size.astype(real)[..., None] * shape[..., None, :]

    rows = np.zeros((unknowns.size, *weights.shape[:2], tiles.shape[1]), real)
    parts_of_variance, delayed = spread(sizes, plain), spread(sizes, by_delay).sum(axis=0)
    by_size = np.concatenate(
        [np.moveaxis(2 * by_pattern @ by_tensor, -1, 0)[:, None] * levels[0], levels[1:] * pattern]
    ).astype(real)
    by_size = by_size.reshape(len(by_size), -1, *weights.shape[:2]).transpose(2, 3, 0, 1)
    rows[at["tensor"].start : at["scatter"].start] = np.moveaxis(
        by_size @ plain.reshape(-1, *tiles.shape).swapaxes(0, 1)[:, None], 2, 0
    )
    rows[at["move"]] = (waves.slowness[..., None, None] * delayed).sum(axis=1)
    rows[at["shift"]], rows[at["delay"]] = delayed.sum(axis=0), delayed
    rows[at["scatter"]] = spread(sizes, by_scatter).sum(axis=0) + spread(by_loss[0] * pattern, plain[0])
    rows[at["share"]] = spread(by_loss[1] * pattern, plain[0])
    rows[at["coda"]], rows[at["decay"]] = parts_of_variance[1], spread(sizes[1], by_decay[1])
    for slopes in by_tail:
        rows[at["tail"]] = spread(sizes[1], slopes[1]).sum(axis=0)
    rows[at["colour"]] = (
        parts_of_variance.sum(axis=0)[:, None] * np.eye(BANDS, dtype=real)[:, None, :, None]
    ).reshape(-1, *rows.shape[1:])
    rows[at["gain"]] = 2 * parts_of_variance.sum(axis=(0, 1))
    rows *= (_at(weights, tiles) * np.sqrt(widths)[:, None]).astype(real)
    rows = rows.reshape(*rows.shape[:2], -1).swapaxes(0, 1)
    total += rows @ rows.mT


def _prior(gate: Gate, waves: Waves, parts: Parts) -> np.ndarray:
    """The Gram matrix of the derivatives of `prior_terms`."""
    unknowns = gate.unknowns
    diagonal = np.zeros(unknowns.size)
    diagonal[unknowns.errors] = 1 / gate.spread**2
    diagonal[unknowns.slices["scatter"]] += WALL**2 * (parts["scatter"] > gate.widest)
    total = np.diag(diagonal)
    for name, slopes in gate.source.prior_slopes(gate, parts, bool(waves.shot)):
        total[unknowns.slices[name], unknowns.slices[name]] += slopes.T @ slopes
    return total


def information(
    gate: Gate, waves: Waves, excerpt: Excerpt, values: np.ndarray, mean: np.ndarray, added: np.ndarray
) -> np.ndarray:
    """The curvature of each channel's share of J, and then of the prior's.

    `mean` and `added` are what the event adds to the tiles' mean and variance.
    """
    parts, residual = gate.unknowns.split(values), excerpt.residual.copy()
    residual[..., gate.tiles] -= mean
    variance = excerpt.variance + added
    total = np.zeros((len(mean) + 1, len(values), len(values)), variance.dtype)
    # These weights bound the heavy tail's curvature from above, so that a full step does not overshoot.
    precision = 2 * (TAIL + 1) / REDUNDANCY * excerpt.live / (TAIL * variance + np.abs(residual) ** 2)
    _coherent(gate, waves, parts, precision, total[:-1])
    weights = (TAIL / (TAIL + 2) / REDUNDANCY) ** 0.5 * excerpt.live / variance
    _incoherent(gate, waves, parts, weights, total[:-1])
    total[-1] = _prior(gate, waves, parts)
    return total
