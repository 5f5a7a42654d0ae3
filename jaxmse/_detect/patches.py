"""The source image on a few nodes around a trigger, which share its pattern of radiation."""

from typing import NamedTuple

import numpy as np

from .._admm.focus import Imaging
from .._admm.shrinkage import magnitudes
from .._likelihood.catalogue import Catalogue
from .._likelihood.unknowns import BEFORE
from .._signal.tiling import phasors, ramp
from .._solvers.threads import on_cores
from .._types.image import SourceImage
from .._types.pytree import Array, MaybeNone
from .beams import is_coherent, resolution, steering
from .cells import lattice
from .targets import Target
from .triggers import Trigger
from .whole_box import compensated

# Nodes along each axis.
PATCH = 5


class _Patch(NamedTuple):
    """Nodes at `points`, which resolve `size` metres, and the weighted `data` (frequency, channel).

    A node's column of G is the trigger's `response` (frequency, term, phase, channel) times its own `turns`
    (frequency, node, phase, station), summed over the phases.
    """

    points: np.ndarray
    size: float
    response: np.ndarray
    turns: np.ndarray
    data: Array


def _patch(
    catalogue: Catalogue, trigger: Trigger, compensate: bool, change: Array | MaybeNone = None
) -> _Patch:
    forward, medium, tiling = catalogue.forward, catalogue.forward.medium, catalogue.forward.traces.tiling
    spacing = resolution(forward, trigger.position)
    low = np.clip(trigger.position - PATCH / 2 * spacing, medium.bounds[0], None)
    high = np.minimum(low + PATCH * spacing, medium.bounds[1])
    points = lattice(low, high, np.full(len(low), PATCH))
    gate = forward.pulse_gate
    chosen = slice(gate.kept.start, int(0.75 * len(tiling.frequencies)), gate.step)

    response, (first, arrivals, starts, _) = forward.pulses(trigger.position, trigger.time)
    response = response[..., : len(tiling.frequencies[chosen])]
    response = response * phasors(np.multiply.outer(-starts, gate.omega[: response.shape[-1]]))
    residual, variance, live = catalogue.cut(first + BEFORE, tiling.gate)
    # Only the times around the arrivals are kept, so that a few frequencies can hold them.
    lags = tiling.interval * (np.arange(tiling.gate) - arrivals[..., None])
    mask = (ramp(3 - 8 * np.abs(lags).min(axis=0) / medium.span)[:, None] * live).astype(np.float32)
    power = mask * np.maximum(variance, np.abs(residual) ** 2 / 100)
    level = np.sqrt(power.sum(axis=(1, 2), dtype=float) / (mask.sum(axis=(1, 2)) + 1e-9))
    weights = (level > 0) / np.maximum(level, np.median(level) + 1e-30)
    if change is not None:
        residual = residual + forward.traces.cut(change, first + BEFORE, tiling.gate)
    data = tiling.to_spectra(residual * mask, chosen).T * weights

    # Each frequency's G is scaled to about one.
    kind = response.dtype
    response = np.moveaxis(response, -1, 0) * (weights / weights.max(initial=1e-30))
    gains = np.sqrt(np.mean(np.abs(response) ** 2, axis=(1, 2, 3))) + 1e-30
    response = np.ascontiguousarray(response / gains[:, None, None, None], kind)
    if compensate:
        response = compensated(response.reshape(len(response), 1, response.shape[1], -1))[0].reshape(
            response.shape
        )
    return _Patch(
        points + medium.origin,
        2.1 * float(np.max(high - low) / PATCH),
        response,
        steering(forward, trigger.position, points, chosen),
        (data * gains[:, None] / gains.max()).astype(kind),
    )


def _target(catalogue: Catalogue, trigger: Trigger, size: float = 0.0) -> Target:
    slack = 2 * trigger.blur + catalogue.forward.traces.tiling.interval
    return Target(trigger.time - slack, trigger.time + slack, size, trigger)


def posed_around(
    catalogue: Catalogue, trigger: Trigger, compensate: bool, change: Array
) -> tuple[Target, Imaging | None]:
    """A trigger's target, and the inner loop's problem where phase is of use."""
    if not is_coherent(catalogue.forward):
        return _target(catalogue, trigger), None
    points, size, response, turns, data = _patch(catalogue, trigger, compensate, change)
    columns = np.einsum("ftpc,fnpc->fntc", response, turns[..., catalogue.forward.medium.layout.station])
    return _target(catalogue, trigger, size), Imaging(columns, data, np.arange(len(points)), points)


def imaged_around(catalogue: Catalogue, triggers: list[Trigger], compensate: bool) -> list[Target]:
    """Some triggers' targets, with the image of G^H d where phase is of use.

    Around one trigger, the inner loop finds nothing that this does not.
    """

    def imaged(trigger: Trigger) -> Target:
        points, size, response, turns, data = _patch(catalogue, trigger, compensate)
        products = catalogue.forward.medium.layout.by_station((response * data.conj()[:, None, None]).T)
        by_arrival = products.transpose(3, 1, 0, 2).reshape(len(data), -1, response.shape[1])
        source = np.conj(turns.reshape(*turns.shape[:2], -1) @ by_arrival.astype(turns.dtype)) / data.shape[1]
        values = magnitudes(source, "time")
        image = SourceImage(np.arange(len(points)), points, source, source, values, values)
        return _target(catalogue, trigger, size)._replace(image=image)

    if not is_coherent(catalogue.forward):
        return [_target(catalogue, trigger) for trigger in triggers]
    return on_cores(imaged, triggers)
