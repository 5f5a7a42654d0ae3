"""The steps that take a watch from one position to the next. Each reads its data, and leaves the search.

A step's search may run in another thread, so it changes nothing. What it returns is entered later.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._files.live.feed import Feed
from ..._files.live.station_list import StationList
from ..._files.results.ledger import CONFIRMED, PRELIMINARY
from ..._types.errors import InputError
from ..._types.events import Events
from ..._types.findings import Findings
from ..._types.recording import Recording
from ..inputs import require_signal
from ..result import Result, as_result
from ..windows import Window
from .book import chosen, on_clock
from .library import Library, scanned, with_first_events
from .position import CONTEXT, Position
from .searching import Searched, Searcher

# A first look lists an event from this probability on. A doubtful one waits for its window.
CLEAR = 0.8


class Done(NamedTuple):
    """What a step of a `kind` found between the samples `begin` and `end`, on the watch's clock.

    `changes` are fields of the `Position` after it. An event that `revises` may replace a confirmed row.
    A first look and a scan for repeats are not a window's search.
    """

    kind: str
    begin: int
    end: int
    changes: dict[str, Any]
    result: Result | None = None
    status: str = CONFIRMED
    revises: np.ndarray | None = None
    is_search: bool = True


Search = Callable[[], Done]


def has_signal(recording: Recording) -> bool:
    """Whether enough traces vary to locate anything."""
    try:
        require_signal(recording)
    except InputError:
        return False
    return True


def _between(result: Result, begin: float, end: float) -> Result:
    return chosen(result, (result.events.times >= begin) & (result.events.times < end))


def _is_clear(events: Events) -> np.ndarray:
    """Whether each is likely, and has either predictable waves or more onsets than unknowns."""
    is_clear = (
        np.ones(len(events), bool) if events.probability is None else np.asarray(events.probability >= CLEAR)
    )
    if events.onset_residuals is None:
        return is_clear
    onsets = np.isfinite(events.onset_residuals).sum(axis=(1, 2))
    return is_clear & ((events.coherence > 0.5) | (onsets > events.positions.shape[1] + 1))


class Steps(NamedTuple):
    """Those from a `position`. Nothing after the sample `until` is listed."""

    position: Position
    feed: Feed
    stations: StationList
    searcher: Searcher
    until: float

    def _read(self, first: int, last: int) -> Recording:
        with self.stations.in_use() as stations:
            return self.position.roster.read(self.feed, stations, first, last)

    def _listed(self, searched: Searched) -> Result | None:
        if searched.result is None:
            return None
        return _between(
            on_clock(searched.result, self.searcher.zero), -math.inf, self.until * searched.result.dt
        )

    def _settled(self, kind: str, end: int, searched: Searched | None) -> Done:
        changes: dict[str, Any] = {"settled": end}
        if not self.searcher.request.repeats:
            changes["scanned"] = end
        result = searched and self._listed(searched)
        if searched is not None:
            changes["knowledge"] = searched.knowledge
        if result is not None and self.searcher.request.repeats:
            changes["library"] = with_first_events(self.position.library, result)
        return Done(kind, self.position.settled, end, changes, result)

    def skip(self, end: int) -> Search:
        """Pass over a stretch without data."""
        return lambda: self._settled("No data", end, None)

    def lesson(self, last: int) -> Search:
        """Learn from the data up to a sample."""
        first, dt = self.position.settled, self.position.roster.dt
        if not has_signal(recording := self._read(first, last)):
            return self.skip(last - self.position.knowledge.margin)

        def search() -> Done:
            searched = self.searcher.lesson(recording)
            end = min(first + searched.end / dt, last - searched.knowledge.margin, self.until)
            if searched.result is not None and searched.end == math.inf:
                searched = searched._replace(result=_between(searched.result, -math.inf, (end - first) * dt))
            return self._settled("Learnt", max(round(end), first), searched)

        return search

    def windows(self, edges: list[int]) -> Search:
        """Search the windows that end at some edges, and learn from them."""
        position, margin, dt = self.position, self.position.knowledge.margin, self.position.roster.dt
        first = max(position.settled - margin, 0)
        if not has_signal(recording := self._read(first, edges[-1] + margin)):
            return self.skip(edges[-1])
        windows = [
            Window(
                max(begin - margin, 0) - first,
                end + margin - first,
                (begin - first) * dt if begin else -math.inf,
                (end - first) * dt,
            )
            for begin, end in zip([position.settled, *edges], edges)
        ]
        return lambda: self._settled(
            "Window", edges[-1], self.searcher.windows(recording, windows, position.knowledge, learns=True)
        )

    def first_look(self, begin: int, last: int, earliest: int) -> Done:
        """The events since the sample `earliest` whose waves passed from `begin` to just before `last`."""
        knowledge, guard, dt = self.position.knowledge, self.position.guard, self.position.roster.dt
        first, end = max(begin - (CONTEXT + 1) * knowledge.margin, 0), last - guard
        done = Done("First look", begin, end, {"listed": end}, status=PRELIMINARY, is_search=False)
        if not has_signal(recording := self._read(first, last)):
            return done
        result = self._listed(
            self.searcher.windows(recording, [Window(0, last - first)], knowledge, learns=False)
        )
        assert result is not None
        result = _between(result, earliest * dt if earliest else -math.inf, math.inf)
        passed = (result.events.times + result.events.traveltimes.max(axis=(1, 2))) / dt
        # Looks overlap, since each places an event a little differently.
        is_own = (passed > begin - guard / 2) & (passed <= end)
        return done._replace(result=chosen(result, is_own & _is_clear(result.events)))

    def remainder(self, last: int) -> Done:
        """The events of the last stretch, which is not yet a whole window. Nothing is learnt for good."""
        position, knowledge = self.position, self.position.knowledge
        first, end = max(position.settled - knowledge.margin, 0), round(min(last, self.until))
        done = Done("Remainder", position.settled, end, {"listed": end}, status=PRELIMINARY)
        if not has_signal(recording := self._read(first, last)):
            return done
        searched = (
            self.searcher.lesson(recording) if knowledge.events is None else Searched(None, 0, knowledge)
        )
        if searched.result is None or searched.end < math.inf:
            begin = (position.settled - first) * recording.dt if position.settled else -math.inf
            searched = self.searcher.windows(
                recording, [Window(0, last - first, begin)], searched.knowledge, learns=False
            )
        return done._replace(result=self._listed(searched))

    def scan(self, setting: Findings | None, library: Library | None, end: int, last: int) -> Search:
        """Find the repeats up to the sample `end`, in the data up to `last`."""
        begin, dt, searcher = self.position.scanned, self.position.roster.dt, self.searcher
        done = Done("Repeats", begin, end, {"scanned": end}, is_search=False)
        first = max(begin - self.position.knowledge.margin, 0)
        if setting is None or library is None or not len(library.events):
            return lambda: done
        recording = self._read(first, last)
        # If a station has joined, the next window begins a new library.
        if not has_signal(recording) or len(recording.receivers) != len(setting.receivers):
            return lambda: done

        def search() -> Done:
            known = as_result(setting)
            result, revises, after = scanned(
                library, known, recording, first * dt, searcher.executor, searcher.progress
            )
            result = on_clock(result, searcher.zero)
            is_own = revises | (
                ((result.events.times >= begin * dt) | (not begin)) & (result.events.times < end * dt)
            )
            changes = done.changes | {"library": after}
            return done._replace(changes=changes, result=chosen(result, is_own), revises=revises[is_own])

        return search
