"""The proposers of events, for any physics whose Green functions are not tabulated over the whole box.

A proposer is a function from a `Catalogue` and a `Search` to `Trigger`s, the highest first. To add one, write
it in a file of its own and list it in `PROPOSERS`.
"""

from collections.abc import Callable

import numpy as np

from .._likelihood.catalogue import Catalogue
from .._likelihood.unknowns import BEFORE
from .beams import scan_waveforms
from .envelopes import scan_envelopes
from .triggers import Search, Trigger

PROPOSERS: tuple[Callable[[Catalogue, Search], list[Trigger]], ...] = (scan_waveforms, scan_envelopes)
# A match must grow by this factor to be tried again.
BETTER = 1.15


def _polarised(catalogue: Catalogue, trigger: Trigger) -> Trigger:
    """Of places whose waves would arrive at the same times, the one that the ground's motion points to."""
    forward, layout = catalogue.forward, catalogue.forward.medium.layout
    places = np.vstack([trigger.position, forward.medium.symmetric(trigger.position)])
    if len(places) == 1 or not layout.turn.any():
        return trigger
    first, arrivals, _, _ = forward.pulses(trigger.position, trigger.time)[1]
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


def triggers(catalogue: Catalogue, search: Search) -> list[Trigger]:
    """What the proposers have to offer that has not been tried.

    A trigger close in time to a high one may be its alias, and waits for the next search.
    """
    medium, interval = catalogue.forward.medium, catalogue.forward.traces.tiling.interval
    chosen: list[Trigger] = []
    for trigger in (trigger for propose in PROPOSERS for trigger in propose(catalogue, search)):
        is_new = not any(_repeats(trigger, other, interval) for other in search.tried)
        waits = any(
            abs(other.time - trigger.time) <= medium.period / 2 for other in chosen if not other.faint
        )
        if is_new and not waits:
            chosen.append(trigger)
    return [trigger if trigger.coherent else _polarised(catalogue, trigger) for trigger in chosen]
