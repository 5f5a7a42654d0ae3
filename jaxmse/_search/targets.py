"""What the inner loop is run on: a few nodes, and the stretch of the record that they could explain."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._admm.focus import Imaging
from .._likelihood.catalogue import Catalogue
from .._likelihood.unknowns import BEFORE
from .._physics.protocol import Medium
from .._types.image import SourceImage
from .._types.pytree import Array
from .beams import scan_waveforms
from .envelopes import Trigger, scan_envelopes
from .whole_box import tabulated_imaging

# The most periods of a record that are folded into one image.
MOST_PERIODS = 14
# A match must grow by this factor to be tried again.
BETTER = 1.15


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


def _repeats(trigger: Trigger, tried: Trigger, interval: float) -> bool:
    """Whether a trigger is one that was tried. A better match at that time is another, from another place."""
    same_time = abs(tried.time - trigger.time) < 4 * max(interval, trigger.blur)
    better = trigger.coherent and trigger.score > BETTER * tried.score
    return same_time and tried.coherent == trigger.coherent and not better


def triggers(
    catalogue: Catalogue, tried: tuple[Trigger, ...], latest: np.ndarray | None, fine: bool
) -> list[Trigger]:
    """For any other medium: the peaks of the fine search, and of the coarse one.

    A peak close in time to a high one may be its alias, and waits for the next search. Only the times
    around the `latest` triggers can have changed, if there were any. The fine search covers all unless `fine`
    says that it has.
    """
    medium, interval = catalogue.forward.medium, catalogue.forward.traces.tiling.interval
    chosen: list[Trigger] = []
    for trigger in *scan_waveforms(catalogue, latest if fine else None), *scan_envelopes(catalogue, latest):
        is_new = not any(_repeats(trigger, other, interval) for other in tried)
        waits = any(
            abs(other.time - trigger.time) <= medium.period / 2 for other in chosen if not other.faint
        )
        if is_new and not waits:
            chosen.append(trigger)
    return [trigger if trigger.coherent else _polarised(catalogue, trigger) for trigger in chosen]


def with_images(brightness: np.ndarray, medium: Medium, targets: list[Target]) -> np.ndarray:
    """A source image over a medium's whole lattice, with those of some targets added."""
    brightness, grid = brightness.copy(), medium.image_grid
    for image in (target.image for target in targets if target.image is not None):
        index = np.round((image.points - medium.origin - grid.origin) / grid.spacing).astype(int)
        nodes = np.ravel_multi_index(tuple(index.T[::-1]), grid.shape, mode="clip")
        np.maximum.at(brightness, nodes, np.asarray(image.values))
    return brightness
