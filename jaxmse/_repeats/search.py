"""The steps of a search for repeats: group, place, scan, and place again."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._likelihood.catalogue import LISTED
from .._types.events import Events
from .detections import Detection, detections
from .excerpts import Excerpt
from .families import Families, aligned_on, further_ties, in_band, refined
from .groups import Group, Place, grouped
from .overlaps import without_overlaps
from .rays import Rays
from .relocation import Anchors, due, is_firm
from .scan import Peaks
from .whitening import Sampling

# So many groups are scanned with at most, the largest first. Then the time grows only as the record does.
MOST_SCANNED = 64
# A firm place is held this many times as tightly as its errors say.
FIRMNESS = 1e4
# What gives the excerpts about some numbered events' arrivals, and some groups' peaks beside known ones.
Reader = Callable[[dict[int, np.ndarray]], dict[int, Excerpt]]
Scanner = Callable[[dict[int, Group], np.ndarray], Peaks]


def _anchors(events: Events, sampling: Sampling) -> Anchors:
    """Onsets hold an event's place within its errors, and its mean arrival within a template's lead."""
    means = np.pad(events.slowness.mean(axis=(1, 2)), ((0, 0), (0, 1)), constant_values=1)
    precisions = means[:, None] * means[..., None] / (sampling.lead * sampling.step) ** 2
    precisions[:, :-1, :-1] += np.linalg.inv(events.relative_covariances)
    firm = is_firm(events)
    precisions[firm] *= FIRMNESS
    return Anchors(np.column_stack([events.positions, events.times]), precisions, firm)


def _scanned(families: Families) -> dict[int, Group]:
    sizes = Counter(tie.group for tie in families.ties)
    white = in_band(families.groups, lowered=False)
    return {
        number: white[number] for number in sorted(white, key=lambda number: -sizes[number])[:MOST_SCANNED]
    }


def _first_families(
    events: Events, stations: np.ndarray, excerpts: dict[int, Excerpt], anchors: Anchors, sampling: Sampling
) -> Families:
    """The first events' groups in both bands. Those of the lowered one are wider, and join the others."""
    rays = [Rays.of(events, row, stations) for row in range(len(events))]
    groups, alignments, origins = list[Group](), {}, anchors.origins.copy()
    places = [Place(own.position, own.covariance, firm) for own, firm in zip(rays, anchors.is_firm)]
    # A doubtful row may be part of another event. One that the array's symmetry leaves open is not.
    may_seed = np.asarray((events.probability >= LISTED) | (events.ambiguity > 0))
    for band in sampling, sampling._replace(lowered=True):
        own, homes = grouped(excerpts, rays, places, anchors.origins[:, -1], may_seed, band)
        for event, (number, match) in homes.items():
            origins[event] = *match.position, match.time
            alignments[event, len(groups) + number] = aligned_on(own[number], match)
        groups += own
    for (event, number), arrivals in alignments.items():
        if (group := groups[number]).seed == event:
            delays = arrivals - due(group, origins[event])
            groups[number] = replace(group, centre=origins[event, :-1], delays=delays)
    return refined(groups, alignments, excerpts, origins, anchors)


def _joined(
    families: Families,
    found: dict[int, Detection],
    events: Events,
    excerpts: dict[int, Excerpt],
    anchors: Anchors,
) -> Families:
    """The families with the events that were `found`, and with all tied to the groups that they are like."""
    groups, added = families.groups, len(found)
    origins = np.vstack([families.origins, *([*one.position, one.time] for one in found.values())])
    anchors = Anchors(
        *(np.concatenate([part, np.zeros((added, *part.shape[1:]), part.dtype)]) for part in anchors)
    )
    # A new event's place is known as well as its group's.
    rows = np.array([*range(len(events)), *(groups[one.group].seed for one in found.values())], int)
    places = list(map(Place, origins[:, :-1], np.asarray(events.relative_covariances[rows]), anchors.is_firm))

    alignments = further_ties(groups, excerpts, places)
    alignments |= {
        (group.seed, number): due(group, origins[group.seed]) for number, group in enumerate(groups)
    }
    alignments |= {tie[:2]: tie.aligned for tie in families.ties}
    alignments |= {(event, one.group): due(groups[one.group], origins[event]) for event, one in found.items()}
    return refined(groups, alignments, excerpts, origins, anchors)


def search(
    events: Events, stations: np.ndarray, sampling: Sampling, read: Reader, scan: Scanner
) -> tuple[Families, dict[int, Detection]]:
    """The families of some events and of their repeats, and those repeats, numbered on from the events."""
    arrivals = np.asarray(events.times[:, None, None] + events.traveltimes)
    excerpts = read({int(row): arrivals[row] for row in np.flatnonzero(events.shots == 0)})
    excerpts = without_overlaps(excerpts, list(arrivals), np.asarray(events.snr), sampling)
    anchors = _anchors(events, sampling)
    families = _first_families(events, stations, excerpts, anchors, sampling)

    groups, templates = families.groups, _scanned(families)
    repeats = detections(scan(templates, arrivals), groups, arrivals) if templates else []
    found = dict(enumerate(repeats, len(events)))
    added = {event: one.time + groups[one.group].traveltimes(one.position) for event, one in found.items()}
    # The scan has taken every first event for a rival of the new ones.
    energies = np.append(np.full(len(events), np.inf), [one.score**2 for one in repeats])
    excerpts |= without_overlaps(read(added), [*arrivals, *added.values()], energies, sampling)
    return _joined(families, found, events, excerpts, anchors), found
