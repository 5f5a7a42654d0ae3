"""Files that are far apart in time, such as triggered ones, as one record without the time between them."""

from collections import Counter

from ..._types.skips import Skips
from .clock import RUN_IN, common_interval
from .segments import Segment

# A record is closed up if it is this many times longer than what was recorded.
MOSTLY_GAP = 4
# A gap is skipped if it is this many times longer than the silence that is left in its place.
LONG_GAP = 10
# A stretch with fewer stations is a wrong clock's, and no recording of the network.
FEWEST_STATIONS = 3


def _stretches(segments: list[Segment], longest_gap: float) -> list[list[Segment]]:
    """Segments in runs, between which no station recorded for more than so many nanoseconds."""
    stretches, reached = list[list[Segment]](), -float("inf")
    for segment in sorted(segments, key=lambda one: one.start):
        if segment.start - reached > longest_gap:
            stretches.append([])
        stretches[-1].append(segment)
        reached = max(reached, segment.end)
    return stretches


def _is_one_network(stretches: list[list[Segment]]) -> bool:
    """Whether each stretch has enough stations, of which some are another stretch's too."""
    names = [{segment.name for segment in stretch} for stretch in stretches]
    counts = Counter(name for own in names for name in own)
    return all(len(own) >= FEWEST_STATIONS and any(counts[name] > 1 for name in own) for own in names)


def closed_up(groups: list[list[Segment]]) -> tuple[list[list[Segment]], Skips]:
    """Each channel's segments on the traces' clock, and what that skips. Most records stay as they are."""
    segments, dt = [segment for group in groups for segment in group], common_interval(groups)
    stretches = _stretches(segments, 1e9 * LONG_GAP * RUN_IN * dt)
    begins, ends = [own[0].start for own in stretches], [max(one.end for one in own) for own in stretches]
    is_sparse = ends[-1] - begins[0] > MOSTLY_GAP * (sum(ends) - sum(begins))
    if not (is_sparse and all(segment.dated for segment in segments) and _is_one_network(stretches)):
        return groups, ()
    shifts, skips, sample = dict[int, int](), [], 0
    for stretch, begin, end in zip(stretches, begins, ends):
        shift = begin - begins[0] - round(1e9 * sample * dt)
        shifts |= dict.fromkeys(map(id, stretch), shift)
        skips.append(((sample - RUN_IN / 2) * dt, 1e-9 * shift))
        sample += round(1e-9 * (end - begin) / dt) + RUN_IN
    moved = [[one._replace(start=one.start - shifts[id(one)]) for one in group] for group in groups]
    return moved, tuple(skips[1:])
