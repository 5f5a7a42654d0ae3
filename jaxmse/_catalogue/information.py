"""Fisher's information about one event: the expected curvature of J, which steers fits and gives covariances.

It is the Gram matrix of the derivatives of the tiles' mean and variance. They are written out, and summed
only where they are large, since autodiff takes thirty times as long. The tests hold the two together.
"""

from dataclasses import replace

import numpy as np

from .._signal.tiling import BANDS, REDUNDANCY
from .._signal.traces import PULSE_WIDTHS
from .objective import (
    BEFORE,
    ISOTROPY,
    TAIL,
    UNIT_TENSOR,
    WALL,
    Excerpt,
    Frame,
    Waves,
    coherent_share,
    delays,
    emitted,
    shapes,
    tilts,
)

# The variance's information lies on the arrivals and thins out after them. It is summed at these tiles.
OFFSETS = np.array([-5, -2, -1, 0, 1, 2, 3, 5, 8, 13])
# The tiles that hold a Brune pulse.
PULSE = np.arange(-3, 5)
STEP = 1e-2
# So many channels tell the curvature of a free signature well enough to steer by.
STEERING = 24


def _at(values: np.ndarray, tiles: np.ndarray) -> np.ndarray:
    """Of (channel, band, tile), each channel's own tiles. Those beyond the ends are zero."""
    inside = (tiles >= 0) & (tiles < values.shape[-1])
    return np.take_along_axis(values, (tiles * inside)[:, None], axis=-1) * inside[:, None]


def _source(frame: Frame, parts: dict[str, np.ndarray]) -> tuple[np.ndarray, ...]:
    """The tensor and its Jacobian, and the signature and its own, by the unknowns from `pulses` to `fade`."""
    tensor, source = parts["tensor"], emitted(frame, parts, np)
    if frame.form.pulses:
        length = np.linalg.norm(tensor)
        unit = tensor / length
        return (
            unit,
            (np.eye(len(unit)) - np.outer(unit, unit)) / length,
            source,
            np.concatenate([frame.basis, 1j * frame.basis])[:, None] + 0 * source,
        )
    ratio = 1j * frame.omega * np.exp(-parts["corner"]) + 0 * source
    return (
        tensor,
        np.eye(len(tensor)),
        source,
        np.stack([2 * ratio / (1 + ratio), 1j + 0 * ratio, *tilts(frame)]) * source,
    )


def _loss_slopes(frame: Frame, parts: dict[str, np.ndarray]) -> np.ndarray:
    """Of the logarithm of the coherent share, by scatter and by share, as (unknown, phase, frequency)."""
    blur = (frame.omega * np.exp(parts["scatter"])[:, None]) ** 2
    return np.stack([-blur, 0 * blur - 0.5 / (1 + np.exp(-parts["share"][:, None]))])


def _coherent(
    frame: Frame, waves: Waves, parts: dict[str, np.ndarray], precision: np.ndarray, total: np.ndarray
) -> None:
    form, real, kind = frame.form, waves.slowness.dtype, waves.response.dtype
    # A short pulse needs few frequencies, once each phase is timed from its own arrival.
    step = 1 if form.pulses else max(len(frame.omega) // PULSE_WIDTHS, 1)
    kept, tiles = slice(step // 2, None, step), np.arange(frame.gate) if form.pulses else PULSE
    tensor, by_tensor, source, by_source = _source(frame, parts)
    omega, late, share = frame.omega[kept], delays(waves, parts), coherent_share(frame, parts, np)[:, kept]
    starts = np.round(waves.arrivals + late).astype(int) * (not form.pulses)
    angle = ((starts - late)[..., None] * omega).astype(real)
    carrier = (np.cos(angle) + 1j * np.sin(angle)) * (waves.coherent[:, None] * share[:, None]).astype(real)
    response, slopes = waves.response[..., kept] * carrier, waves.slopes[..., kept] * carrier
    heard = np.tensordot(tensor.astype(real), response, 1) + np.tensordot(
        parts["move"].astype(real), slopes, 1
    )
    source = source[:, None, kept].astype(kind)
    spectra = heard * source
    shifted, own = -1j * omega * spectra, np.eye(form.phases, dtype=real)[..., None, None]
    rows = np.concatenate([
        slopes * source + waves.slowness[..., None] * shifted,
        shifted[None],
        np.tensordot(by_tensor.astype(real), response, 1) * source,
        heard * by_source[:, :, None, kept].astype(kind),
        *(own * (loss[:, None, kept].astype(real) * spectra) for loss in _loss_slopes(frame, parts)),
        own * shifted,
        spectra[None],
        (0 * spectra if frame.partner is None else frame.turn[:, None] * spectra[:, frame.partner])[None],
    ])  # fmt: skip
    synthesis = (step * frame.windows.T[kept, :, None] * np.exp(1j * np.outer(omega, tiles))[:, None]).astype(
        kind
    )
    rows = rows.sum(axis=1, keepdims=True) if form.pulses else rows
    roots = np.stack(
        [np.sqrt(_at(precision, start[:, None] + tiles + BEFORE)) for start in starts[: rows.shape[1]]]
    )
    rows = (rows.reshape(-1, len(omega)) @ synthesis.reshape(len(omega), -1)).reshape(*rows.shape[:3], -1)
    rows = (rows * roots.reshape(*rows.shape[1:]).astype(real)).view(real).transpose(1, 2, 0, 3)
    gram, first = (rows @ rows.mT).sum(axis=0), form.slices["coda"].start
    for mine, theirs in (slice(first), slice(first)), (slice(first, None), slice(form.own, None)):
        total[:, theirs, :first] += gram[:, mine, :first]
        total[:, theirs, form.own :] += gram[:, mine, first:]


def _incoherent(
    frame: Frame, waves: Waves, parts: dict[str, np.ndarray], weights: np.ndarray, total: np.ndarray
) -> None:
    form, real, at = frame.form, waves.slowness.dtype, frame.form.slices
    arrivals = (waves.arrivals + delays(waves, parts)).astype(real)
    tiles = np.sort(np.round(arrivals).astype(int), axis=0)[..., None] + BEFORE + OFFSETS
    # A tile is counted for the last phase that has begun.
    widths = np.gradient(OFFSETS) * (tiles < np.concatenate([tiles[1:, :, :1], np.inf + tiles[:1, :, :1]]))
    tiles, widths = np.concatenate(list(tiles), axis=-1), np.concatenate(list(widths), axis=-1)
    lag, scatter, decay = (
        tiles.astype(real) - BEFORE - arrivals[..., None],
        parts["scatter"].astype(real),
        parts["decay"].astype(real),
    )
    tail = parts["tail"].astype(real)
    plain = np.array(shapes(frame, tiles, lag, scatter, decay, tail, xp=np), real)
    by_delay, by_scatter, by_decay, *by_tail = (
        (np.array(shapes(frame, tiles, *moved, xp=np), real) - plain) / STEP
        for moved in [
            (lag - STEP, scatter, decay, tail),
            (lag, scatter + STEP, decay, tail),
            (lag, scatter, decay + STEP, tail),
        ]
        + [(lag, scatter, decay, tail + STEP)] * len(tail)
    )

    # Arrival and coda each have a shape (channel, tile) and a size, which is a pattern times a level.
    tensor, by_tensor, source, by_source = _source(frame, parts)
    colour, coda = np.exp(parts["colour"]).reshape(-1, 1, BANDS), np.exp(parts["coda"])[:, None, None]
    by_pattern = (waves.energy.reshape(-1, form.terms) @ tensor.astype(real)).reshape(
        waves.energy.shape[:-1]
    ) * colour[..., None]
    pattern, kept = by_pattern @ tensor, coherent_share(frame, parts, np)[:, None] ** 2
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
        * (power[0] * kept * _loss_slopes(frame, parts)[:, :, None]).sum(axis=-1)[:, :, None]
        * waves.coherent[:, None]
    )
    sizes = (levels[0] * pattern).astype(real)

    def spread(size: np.ndarray, shape: np.ndarray) -> np.ndarray:
        return size.astype(real)[..., None] * shape[..., None, :]

    rows = np.zeros((form.size, *weights.shape[:2], tiles.shape[1]), real)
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


def _prior(frame: Frame, waves: Waves, parts: dict[str, np.ndarray]) -> np.ndarray:
    """Of `prior_terms`, whose directions are normalised."""
    form, total = frame.form, np.zeros((frame.form.size,) * 2)
    total[form.errors, form.errors] = np.diag(frame.spread**-2.0)
    total[form.slices["scatter"], form.slices["scatter"]] += np.diag(
        WALL**2 * (parts["scatter"] > frame.widest)
    )
    tensor, name = form.slices["tensor"], "pulses" if form.pulses else "tensor"
    length = np.linalg.norm(parts[name])
    across = (np.eye(len(parts[name])) - np.outer(parts[name], parts[name]) / length**2) / length
    if form.pulses:
        total[tensor, tensor] = 4 * UNIT_TENSOR**2 * np.outer(parts["tensor"], parts["tensor"])
        weights = np.diag(2 / np.tile(frame.room, 2) ** 2.0)
    else:
        total[tensor, tensor], sphere = np.eye(6) / 4, np.array([1, 1, 1, 0, 0, 0]) / 3**0.5
        weights = (np.eye(6) if waves.shot else np.outer(sphere, sphere)) / ISOTROPY**2
    total[form.slices[name], form.slices[name]] += across @ weights @ across
    return total


def thinned_information(
    frame: Frame, waves: Waves, excerpt: Excerpt, unknowns: np.ndarray, mean: np.ndarray, added: np.ndarray
) -> np.ndarray:
    """`information` from some of many channels, which is enough to steer a fit."""
    step = len(mean) // STEERING if frame.form.pulses and frame.partner is None else 1
    if step < 2:
        return information(frame, waves, excerpt, unknowns, mean, added)
    some = slice(step // 2, None, step)
    waves = replace(
        waves,
        **{name: getattr(waves, name)[..., some, :] for name in ("response", "slopes")},
        **{name: getattr(waves, name)[..., some] for name in ("slowness", "arrivals", "coherent")},
        energy=waves.energy[:, some],
    )
    live, excerpt = excerpt.live.sum(), Excerpt(*(part[some] for part in excerpt))
    total = information(frame, waves, excerpt, unknowns, mean[some], added[some])
    total[:-1] *= live / max(excerpt.live.sum(), 1)
    return total


def information(
    frame: Frame, waves: Waves, excerpt: Excerpt, unknowns: np.ndarray, mean: np.ndarray, added: np.ndarray
) -> np.ndarray:
    """The curvature of each channel's share of J, and then of the prior's. `mean` and `added` are the
    event's.
    """
    parts, residual = frame.form.split(unknowns), excerpt.residual.copy()
    residual[..., BEFORE : BEFORE + mean.shape[-1]] -= mean
    variance = excerpt.variance + added[..., : frame.stretch]
    total = np.zeros((len(mean) + 1, len(unknowns), len(unknowns)), variance.dtype)
    # These weights bound the heavy tail's curvature from above, so that a full step does not overshoot.
    _coherent(
        frame,
        waves,
        parts,
        2 * (TAIL + 1) / REDUNDANCY * excerpt.live / (TAIL * variance + np.abs(residual) ** 2),
        total[:-1],
    )
    if (added > 1e-3 * variance[..., :1]).any():
        _incoherent(
            frame, waves, parts, (TAIL / (TAIL + 2) / REDUNDANCY) ** 0.5 * excerpt.live / variance, total[:-1]
        )
    total[-1] = _prior(frame, waves, parts)
    return total
