"""What the inner loop is run on: a few nodes, and the stretch of the record that they could explain."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._admm.focus import Imaging
from .._likelihood.catalogue import Catalogue
from .._likelihood.unknowns import BEFORE
from .._physics.protocol import Medium
from .._signal.tiling import ramp
from .._signal.traces import PULSE_WIDTHS
from .._types.image import SourceImage
from .._types.pytree import Array
from .beams import is_coherent, resolution, scan_waveforms, steering
from .envelopes import Trigger, lattice, scan_envelopes
from .whole_box import compensated, tabulated_imaging

# Nodes along each axis of the image around a trigger.
PATCH = 5
# The most periods of a record that are folded into one image.
MOST_PERIODS = 14


class Target(NamedTuple):
    """Origin times between which events are sought, and the image's resolution in m.

    `trigger` is None where the image covers the whole box. `image` is None where phase is of no use.
    """

    begin: float
    end: float
    resolution: float
    trigger: Trigger | None = None
    image: SourceImage | None = None


def whole_box(
    catalogue: Catalogue, choices: Any, multiplier: Array, change: Array
) -> Iterator[tuple[Target, Imaging]]:
    """For a medium whose Green functions are tabulated: every node, a stretch of the record at a time."""
    traces, medium = catalogue.forward.traces, catalogue.forward.medium
    recorded = traces.times[traces.live.any(axis=0)] if traces.live.any() else traces.times
    parts = max(round(np.ptp(recorded) / max(MOST_PERIODS * medium.period, 6 * medium.traveltime)), 1)
    edges = np.linspace(recorded[0] - medium.traveltime, recorded[-1], parts + 1)
    for begin, end in itertools.pairwise(edges):
        tiles = slice(*traces.index([begin, end + medium.traveltime + medium.span]))
        yield (
            Target(begin, end, medium.wavelength),
            tabulated_imaging(catalogue, tiles, choices, multiplier, change),
        )


def _polarised(catalogue: Catalogue, trigger: Trigger) -> Trigger:
    """Of places whose waves would arrive at the same times, the one that the ground's motion points to."""
    forward, layout = catalogue.forward, catalogue.forward.medium.layout
    places = np.vstack([trigger.position, forward.medium.symmetric(trigger.position)])
    if len(places) == 1 or not layout.turn.any():
        return trigger
    _, arrivals, first = forward.pulses(trigger.position, trigger.time)
    residual, _, live = catalogue.cut(first + BEFORE, forward.traces.tiling.gate)
    near = (
        np.abs(np.arange(residual.shape[-1]) - arrivals[..., None])
        < 1.5 + 2 * trigger.blur / forward.traces.tiling.interval
    )
    together = layout.members.T @ layout.members

    def pattern(values: np.ndarray) -> np.ndarray:
        """Products of a station's channels, over its power, for each phase."""
        products = (values @ values.conj().mT).real * together
        return products / (np.diagonal(products, axis1=1, axis2=2) @ together + 1e-30)[..., None]

    recorded = pattern((residual * live * near[:, :, None]).reshape(*arrivals.shape, -1))
    scores = [
        np.sum(
            recorded
            * pattern(np.moveaxis(forward.pulses(place, trigger.time)[0], 0, 2).reshape(*arrivals.shape, -1))
        )
        for place in places
    ]
    return trigger._replace(position=places[np.argmax(scores)])


def _patch(catalogue: Catalogue, trigger: Trigger, compensate: bool, change: Array) -> tuple[float, Imaging]:
    forward, medium, tiling = catalogue.forward, catalogue.forward.medium, catalogue.forward.traces.tiling
    spacing = resolution(forward, trigger.position) / 1.5
    low = np.clip(trigger.position - PATCH / 2 * spacing, medium.bounds[0], None)
    high = np.minimum(low + PATCH * spacing, medium.bounds[1])
    points = lattice(low, high, np.full(len(low), PATCH))
    count = len(tiling.frequencies)
    chosen = slice(0, int(0.75 * count), max(count // PULSE_WIDTHS, 1))
    response, arrivals, first = forward.pulses(trigger.position, trigger.time)
    residual, variance, live = catalogue.cut(first + BEFORE, tiling.gate)
    # Only the times around the arrivals are kept, so that a few frequencies can hold them.
    lags = tiling.interval * (np.arange(tiling.gate) - arrivals[..., None])
    mask = ramp(3 - 8 * np.abs(lags).min(axis=0) / medium.span)[:, None] * live
    level = np.sqrt(
        (mask * np.maximum(variance, np.abs(residual) ** 2 / 100)).sum(axis=(1, 2))
        / (mask.sum(axis=(1, 2)) + 1e-9)
    )
    weights = (level > 0) / np.maximum(level, np.median(level) + 1e-30)
    if change is not None:
        residual = residual + forward.traces.cut(change, first + BEFORE, tiling.gate)
    data = tiling.to_spectra(residual * mask.astype(np.float32), chosen).T * weights
    response = np.moveaxis(
        response[..., chosen] * (weights / weights.max(initial=1e-30))[:, None].astype(np.float32), -1, 0
    )
    turns = steering(forward, trigger.position, points, chosen)[..., medium.layout.station]
    columns = np.ascontiguousarray(
        sum(response[:, None, :, phase] * turns[:, :, None, phase] for phase in range(len(arrivals)))
    )
    gains = np.sqrt(np.mean(np.abs(response) ** 2, axis=(1, 2, 3), keepdims=True, dtype=float)) + 1e-30
    columns *= (1 / gains).astype(np.float32)
    columns = compensated(columns)[0] if compensate else columns
    data = data * gains[..., 0, 0] / gains.max()
    return 2.1 * float(np.max(high - low) / PATCH), Imaging(
        columns, data.astype(columns.dtype), np.arange(len(points)), points + medium.origin
    )


def around(
    catalogue: Catalogue, trigger: Trigger, compensate: bool, change: Array = None
) -> tuple[Target, Imaging | None]:
    """A trigger's target, and the nodes around it where phase is of use."""
    slack = 2 * trigger.blur + catalogue.forward.traces.tiling.interval
    size, imaging = (
        _patch(catalogue, trigger, compensate, change) if is_coherent(catalogue.forward) else (0.0, None)
    )
    return Target(trigger.time - slack, trigger.time + slack, size, trigger), imaging


def triggered(
    catalogue: Catalogue,
    tried: tuple[Trigger, ...],
    latest: np.ndarray | None,
    fine: bool,
    compensate: bool,
    change: Array,
) -> Iterator[tuple[Target, Imaging | None]]:
    """For any other medium: around the peaks of the fine search, and of the coarse one.

    A peak close in time to a high one may be its alias, and waits for the next search. Only the times
    around the `latest` triggers can have changed, if there were any. The fine search covers all unless `fine`
    says that it has.
    """
    medium, interval = catalogue.forward.medium, catalogue.forward.traces.tiling.interval
    chosen: list[Trigger] = []
    for trigger in *scan_waveforms(catalogue, latest if fine else None), *scan_envelopes(catalogue, latest):
        near = [
            other
            for other in tried
            if other.coherent == trigger.coherent
            and abs(other.time - trigger.time) < 4 * max(interval, trigger.blur)
        ]
        if not near and all(
            abs(other.time - trigger.time) > medium.period / 2 or other.faint for other in chosen
        ):
            chosen.append(trigger)
    for trigger in chosen:
        yield around(
            catalogue, trigger if trigger.coherent else _polarised(catalogue, trigger), compensate, change
        )


def with_images(brightness: np.ndarray, medium: Medium, targets: list[Target]) -> np.ndarray:
    """A source image over a medium's whole lattice, with those of some targets added."""
    brightness, grid = brightness.copy(), medium.image_grid
    for image in (target.image for target in targets if target.image is not None):
        index = np.round((image.points - medium.origin - grid.origin) / grid.spacing).astype(int)
        nodes = np.ravel_multi_index(tuple(index.T[::-1]), grid.shape, mode="clip")
        np.maximum.at(brightness, nodes, np.asarray(image.values))
    return brightness
