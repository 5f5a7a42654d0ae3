"""What the inner loop is run on: a few nodes, and the stretch of the record that they could explain."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._admm.focus import Imaging
from .._likelihood.catalogue import Catalogue
from .._physics.protocol import Medium
from .._types.image import SourceImage
from .._types.pytree import Array, MaybeNone
from .triggers import Trigger
from .whole_box import tabulated_imaging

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
    catalogue: Catalogue, choices: Any, multiplier: Array | MaybeNone, change: Array
) -> Iterator[tuple[Target, Imaging]]:
    """For a medium whose Green functions are tabulated: every node, a stretch of the record at a time."""
    traces, medium = catalogue.forward.traces, catalogue.forward.medium
    recorded = traces.times[traces.live.any(axis=0)] if traces.live.any() else traces.times
    parts = max(round(np.ptp(recorded) / max(MOST_PERIODS * medium.period, 6 * medium.traveltime)), 1)
    edges = np.linspace(recorded[0] - medium.traveltime, recorded[-1], parts + 1)
    for begin, end in itertools.pairwise(edges):
        tiles = slice(*traces.index(np.array([begin, end + medium.traveltime + medium.span])))
        yield (
            Target(begin, end, medium.wavelength),
            tabulated_imaging(catalogue, tiles, choices, multiplier, change),
        )


def with_images(brightness: np.ndarray, medium: Medium, targets: list[Target]) -> Array:
    """A source image over a medium's whole lattice, with those of some targets added."""
    brightness, grid = brightness.copy(), medium.image_grid
    for image in (target.image for target in targets if target.image is not None):
        index = np.round((np.asarray(image.points) - medium.origin - grid.origin) / grid.spacing).astype(int)
        nodes = np.ravel_multi_index(tuple(index.T[::-1]), grid.shape, mode="clip")
        np.maximum.at(brightness, nodes, np.asarray(image.values))
    return brightness
