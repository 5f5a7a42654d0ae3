"""Proposals that change how some waves are shared out among sources."""

import itertools

import numpy as np

from .._likelihood.catalogue import Catalogue
from .._likelihood.pairs import apart, overlap, pair_cost
from .._likelihood.unknowns import Fit, among
from .leads import Lead, best, unless_echo
from .matching import matched, matched_between, matched_to_arrivals
from .minima import LEAST_MATCH, RESTARTS, RIVAL, aliases, other_minima, same_minimum
from .moves import ENTANGLED, STEPS, neighbours, replace, strongest_first

# A group may be side lobes if its sources pay so many prices for being close.
DOUBTFUL = 2.0


def _loudest_phase(fit: Fit) -> int:
    tiles = np.clip(np.round(fit.arrivals - fit.first).astype(int), 0, fit.footprint.shape[1] - 1)
    return int(np.sum(np.take_along_axis(fit.footprint, tiles.T, 1) ** 2, axis=0).argmax())


def merge(catalogue: Catalogue, fit: Fit) -> None:
    """Try a source and its closest neighbour as one: in the place of either, or with an arrival of each."""
    others = [other for other in neighbours(catalogue, [fit], 0) if not other.shot]
    if not others:
        return
    closest = min(others, key=lambda other: apart(fit, other, catalogue.forward))
    pair = strongest_first([fit, closest])
    with catalogue.lacking(pair):
        own = [matched(catalogue, one.position, one.time) for one in pair]
        early, late = sorted((one.arrivals[_loudest_phase(one)] for one in pair), key=np.mean)
        starts = [
            matched_to_arrivals(catalogue, pair[0].position, {first: early, second: late})
            for first, second in itertools.combinations(range(len(fit.arrivals)), 2)
        ]
        starts = [best([start, *aliases(catalogue, start, RESTARTS)]) for start in starts]
        if overlap(*pair) > ENTANGLED:
            starts += own + other_minima(catalogue, best(own), best(own))
    if starts and best(starts).gain > RIVAL * best(own).gain:
        replace(catalogue, pair, [best(starts)])


def _around(catalogue: Catalogue, fit: Fit, leads: list[Lead]) -> list[Fit]:
    """The best match of each lead whose arrivals could lie on a source's."""
    reach = catalogue.forward.medium.span / 2
    return [
        matched_between(catalogue, place, fit.time - reach, fit.time + reach)
        for lead in leads
        for place in lead.places
    ]


def _entangled(catalogue: Catalogue, fit: Fit) -> list[Fit]:
    return [other for other in neighbours(catalogue, [fit], ENTANGLED) if not other.shot]


def _as_two(catalogue: Catalogue, group: list[Fit], leads: list[Lead]) -> list[Fit]:
    """Try some sources as two: a plain pulse at the first, and the best match of what that leaves."""
    fit = group[0]
    with catalogue.lacking(group):
        first = catalogue.add(catalogue.fitted(matched(catalogue, fit.position, fit.time), STEPS, plain=True))
        second = best(_around(catalogue, fit, [Lead(fit.position[None], 0, 0), *leads]))
        if second.coherence > LEAST_MATCH:
            second = best([second, *other_minima(catalogue, second, second)])
        found = (
            unless_echo(catalogue, second, STEPS, plain=True) if second.coherence > 2 * LEAST_MATCH else []
        )
    if not found or (len(group) == 2 and same_minimum(catalogue, found[0], group[1])):
        return []
    return replace(catalogue, group, [first, *found]) or []


def split(catalogue: Catalogue, fit: Fit, leads: list[Lead]) -> None:
    """Try a source as two, and so too the group that it is entangled in.

    A signature or a coda that is free takes in the waves of a neighbour that has not been fitted. In a poor
    model, sources on that neighbour's side lobes may share its waves instead.
    """
    parts, others = _as_two(catalogue, [fit], leads), _entangled(catalogue, fit)
    forward = catalogue.forward
    if not parts and sum(pair_cost(fit, other, forward) for other in others) > DOUBTFUL * forward.price:
        parts = _as_two(catalogue, [fit, *others], leads)
    for part in parts:
        if among(part, catalogue.fits):
            split(catalogue, part, leads)


def turn(catalogue: Catalogue, fit: Fit) -> None:
    """Try an entangled pair turned by a right angle about its middle.

    Where two events' arrivals cross, the earlier halves of both focus at one place, and the later at another.
    """
    others = _entangled(catalogue, fit)
    if not others:
        return
    pair, bounds = [fit, max(others, key=lambda other: overlap(fit, other))], catalogue.forward.medium.bounds
    middle, time = (pair[0].position + pair[1].position) / 2, (pair[0].time + pair[1].time) / 2
    half = pair[0].position - middle
    for axis in np.linalg.svd(half[None])[2][1:] * np.linalg.norm(half):
        with catalogue.lacking(pair):
            least = RIVAL * min(matched(catalogue, one.position, one.time).gain for one in pair)
            sides = [
                [np.clip(middle + side * share * axis, *bounds) for share in (RIVAL, 1, 1 / RIVAL)]
                for side in (1, -1)
            ]
            starts = [best([matched(catalogue, place, time) for place in places]) for places in sides]
        if min(start.gain for start in starts) > least:
            pair = replace(catalogue, pair, starts) or pair
