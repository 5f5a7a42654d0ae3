"""Groups, the events that are tied to them, and their places, each refined in turn by the others."""

from collections import Counter
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._solvers.threads import on_cores
from .excerpts import Excerpt
from .groups import Group, Match, Place, matches
from .lags import measured
from .relocation import Anchors, Tie, due, relocated
from .templates import Sums

ROUNDS = 3
# A waveform's own lag scatters about the one that its place predicts by this many radians.
SCATTER = 0.3
# The arrivals (phase, station) on which each event is stacked, by its number and its group's.
Alignments = dict[tuple[int, int], np.ndarray]


class Families(NamedTuple):
    """`origins` are (event, axis and then time). The draws of their `errors` have one more axis."""

    groups: list[Group]
    ties: list[Tie]
    origins: np.ndarray
    errors: np.ndarray


def aligned_on(group: Group, match: Match) -> np.ndarray:
    return match.time + group.traveltimes(match.position)


def in_band(groups: list[Group], *, lowered: bool) -> dict[int, Group]:
    """Those of one band, by number."""
    return {
        number: group for number, group in enumerate(groups) if group.template.sampling.lowered == lowered
    }


def further_ties(groups: list[Group], excerpts: dict[int, Excerpt], places: list[Place]) -> Alignments:
    """Those of some events to the near groups that they resemble, in either band."""
    white, lowered = in_band(groups, lowered=False), in_band(groups, lowered=True)

    def tied(event: int) -> dict[int, Match]:
        own = excerpts[event], places[event]
        return matches(white, *own) | matches(lowered, *own)

    return {
        (event, number): aligned_on(groups[number], match)
        for event, own in zip(excerpts, on_cores(tied, excerpts))
        for number, match in own.items()
    }


def _stacked(
    group: Group, number: int, members: dict[int, np.ndarray], excerpts: dict[int, Excerpt]
) -> tuple[Group, list[Tie]]:
    """A group with the stack of its members, and their lags against that."""
    if not members:
        return group, []
    parts = [group.sums(excerpts[event], arrivals) for event, arrivals in members.items()]
    group = group.with_sums(reduce(Sums.plus, parts))
    return group, [
        Tie(event, number, arrivals, measured(excerpts[event], group.template, own, arrivals))
        for (event, arrivals), own in zip(members.items(), parts)
    ]


def _all_stacked(
    groups: list[Group], alignments: Alignments, excerpts: dict[int, Excerpt]
) -> tuple[list[Group], list[Tie]]:
    """A group of one event keeps its template, and has no ties."""
    sizes = Counter(number for _, number in alignments)
    members: list[dict[int, np.ndarray]] = [{} for _ in groups]
    for (event, number), arrivals in alignments.items():
        if sizes[number] > 1:
            members[number][event] = arrivals
    found = on_cores(
        lambda number: _stacked(groups[number], number, members[number], excerpts), range(len(groups))
    )
    return [group for group, _ in found], [tie for _, ties in found for tie in ties]


def _realigned(tie: Tie, group: Group, origin: np.ndarray) -> np.ndarray:
    """The arrivals that an origin predicts, moved towards those measured as far as those are sure."""
    predicted, scatter = due(group, origin), (SCATTER / group.template.frequencies) ** 2
    offsets = tie.lags.arrivals - predicted
    return predicted + offsets * scatter / (scatter + tie.lags.variances + offsets**2 / 4)


def refined(
    groups: list[Group],
    alignments: Alignments,
    excerpts: dict[int, Excerpt],
    origins: np.ndarray,
    anchors: Anchors,
) -> Families:
    """Stack the events, measure their lags and place them, a few times over."""
    draw_errors = None
    for _ in range(ROUNDS):
        groups, ties = _all_stacked(groups, alignments, excerpts)
        if not ties:
            break
        origins, draw_errors, groups = relocated(groups, ties, origins, anchors)
        alignments = {tie[:2]: _realigned(tie, groups[tie.group], origins[tie.event]) for tie in ties}
    errors = np.zeros((*origins.shape, 1)) if draw_errors is None else draw_errors()
    return Families(groups, ties, origins, errors)
