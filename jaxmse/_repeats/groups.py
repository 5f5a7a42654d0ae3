"""Groups of similar events, each with a template and with trial places about its centre."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._detect.cells import lattice
from .excerpts import Excerpt
from .rays import Rays
from .templates import Sums, Template
from .whitening import Sampling

# Trial places are one radian apart, in the typical phase of their arrivals. They reach so many.
RADIUS = 4
# From the first similarity an event is tied to a group. From the second it needs no group of its own.
TIED, ALIKE = 0.05, 0.2
# Noise matches by so many standard deviations, at the best of all trial places and times.
CHANCE = 4.0
# An event is compared with so many of the nearest groups, and is tied to so many at most.
NEAREST, MOST_TIES = 8, 3


class Place(NamedTuple):
    """Where an event seems to be, its `covariance` against its neighbours, and whether that `is_firm`."""

    position: np.ndarray
    covariance: np.ndarray
    is_firm: bool


class Match(NamedTuple):
    """Where and when an event best matches a group.

    similarity: its correlation with the template beyond chance, over what noise would leave of a perfect one.
    """

    position: np.ndarray
    time: float
    similarity: float


@dataclass(frozen=True, eq=False)
class Group:
    """The `rays` are those of its strongest event, the `seed`, which now lies at the `centre`.

    `delays` (phase, station) are how much later than those rays say its template's arrivals come.
    """

    seed: int
    rays: Rays
    centre: np.ndarray
    delays: np.ndarray
    template: Template

    @classmethod
    def seeded(cls, seed: int, excerpt: Excerpt, rays: Rays, time: float, sampling: Sampling) -> "Group":
        apart = np.round((rays.traveltimes[1] - rays.traveltimes[0]) / sampling.step).astype(int)
        lengths = np.array([apart.clip(2 * sampling.lead, sampling.length), 0 * apart + sampling.length])
        template = Template(
            Sums.of(excerpt.in_band(sampling), time + rays.traveltimes, lengths), lengths, sampling
        )
        return cls(seed, rays, rays.position, np.zeros(lengths.shape), template)

    def traveltimes(self, points: np.ndarray) -> np.ndarray:
        return self.rays.times(points) + self.delays

    def sums(self, excerpt: Excerpt, arrivals: np.ndarray) -> Sums:
        return Sums.of(excerpt.in_band(self.template.sampling), arrivals, self.template.lengths)

    def with_sums(self, sums: Sums) -> "Group":
        return replace(self, template=replace(self.template, sums=sums))

    @cached_property
    def radian(self) -> np.ndarray:
        """Columns of moves, in m, that each shift the arrivals against one another by a radian."""
        slowness, template = self.rays.slowness_at(self.centre), self.template
        weights = (template.weights * template.frequencies) ** 2 + 1e-30
        offsets = slowness - np.average(slowness, (0, 1), weights)
        metric = np.einsum("ps,psa,psb->ab", weights, offsets, offsets)
        # Where the array tells no places apart, a wavelength is as far as waveforms stay alike.
        metric += np.sum(weights[..., None] * slowness**2) / (2 * np.pi) ** 2 * np.eye(len(metric))
        sizes, axes = np.linalg.eigh(metric)
        return axes / np.sqrt(sizes)

    @cached_property
    def places(self) -> np.ndarray:
        reach = np.full(len(self.centre), RADIUS + 0.5)
        steps = lattice(-reach, reach, (2 * reach).astype(int))
        return self.centre + steps[np.linalg.norm(steps, axis=1) <= RADIUS] @ self.radian.T

    @cached_property
    def moveouts(self) -> np.ndarray:
        """The traveltimes (place, phase, station) from the trial `places`."""
        return self.traveltimes(self.places)

    def match(self, excerpt: Excerpt) -> Match:
        """Over all trial places, and the origin times that the excerpt's margins leave room for."""
        template, sampling = self.template, self.template.sampling
        excerpt = excerpt.in_band(sampling)
        energies = np.sum(excerpt.samples**2, axis=-2)[..., sampling.margin : -sampling.margin]
        energies = np.sum(energies * (np.arange(sampling.length) < template.lengths[..., None]), axis=-1)
        noise = np.minimum(excerpt.noise * template.lengths / (energies + 1e-30), 1)
        perfect = template.fidelity * np.sqrt(1 - noise)
        weighted = perfect[..., None] * excerpt.correlations(template.waves, template.lengths)

        lags = (self.moveouts - excerpt.arrivals).reshape(len(self.places), -1)
        origins = -np.average(lags, 1, perfect.ravel() + 1e-30)
        # Beyond the margins there is nothing to correlate with.
        reach, count = sampling.margin // 2, weighted.shape[-1]
        padded = np.pad(weighted.reshape(-1, count).astype(np.float32), ((0, 0), (count, count)))
        firsts = np.round((lags + origins[:, None]) / sampling.step).astype(int) + sampling.margin - reach
        windows = sliding_window_view(padded, 2 * reach + 1, axis=1)
        sums = windows[np.arange(len(padded)), (firsts + count).clip(0, 2 * count)].sum(axis=1)
        place, shift = np.unravel_index(sums.argmax(), sums.shape)
        beyond_chance = sums[place, shift] - CHANCE * np.sqrt(np.sum(perfect**2 * template.chance(noise)))
        time = origins[place] + (shift - reach) * sampling.step
        return Match(self.places[place], time, beyond_chance / (np.sum(perfect**2) + 1e-30))


def _least_similarity(group: Group, match: Match, place: Place) -> float:
    """That which ties an event, and more if the first catalogue puts it far from the match.

    That catalogue's errors are widened by the group's size, since waveforms may have placed it a cycle off.
    """
    offset, reach = match.position - place.position, 1 if place.is_firm else RADIUS
    spread = place.covariance + group.rays.covariance + reach**2 * group.radian @ group.radian.T
    distance = offset @ np.linalg.solve(spread, offset) / len(offset)
    return np.inf if place.is_firm and distance > 1 else TIED * max(float(np.log1p(distance / 2)), 1)


def matches(groups: Mapping[int, Group], excerpt: Excerpt, place: Place) -> dict[int, Match]:
    """The numbered groups that an event is tied to, the most similar first."""
    centres = np.reshape([group.centre for group in groups.values()], (-1, len(place.position)))
    nearest = np.argsort(np.linalg.norm(centres - place.position, axis=1))[:NEAREST]
    found = {}
    for number in np.array(list(groups), int)[nearest].tolist():
        match = groups[number].match(excerpt)
        if match.similarity > _least_similarity(groups[number], match, place):
            found[number] = match
    return dict(sorted(found.items(), key=lambda entry: -entry[1].similarity)[:MOST_TIES])


def grouped(
    excerpts: dict[int, Excerpt],
    rays: Sequence[Rays],
    places: Sequence[Place],
    times: np.ndarray,
    may_seed: np.ndarray,
    sampling: Sampling,
) -> tuple[list[Group], dict[int, tuple[int, Match]]]:
    """Groups for events that come strongest first, and each event's own group with its match.

    An event joins the group that it is most like, or else begins one, if it `may_seed` and is clear enough.
    """
    groups, homes = list[Group](), {}
    for event, excerpt in excerpts.items():
        ties = matches(dict(enumerate(groups)), excerpt, places[event])
        number, match = next(iter(ties.items()), (0, None))
        if match is not None and match.similarity > ALIKE:
            group, homes[event] = groups[number], (number, match)
            sums = group.sums(excerpt, match.time + group.traveltimes(match.position))
            groups[number] = group.with_sums(group.template.sums.plus(sums))
            continue
        group = Group.seeded(event, excerpt, rays[event], times[event], sampling)
        if (
            may_seed[event]
            and np.sum(group.template.fidelity**4 * group.template.samples) > (3 * CHANCE) ** 2
        ):
            homes[event] = len(groups), Match(group.centre, times[event], 1.0)
            groups.append(group)
    return groups, homes
