"""The loop of a watch: take in data, search the windows that are ready, and look at the newest seconds.

Windows are those of `locate`, and take minutes to fill. So while they are searched in a second thread, this
one takes a first look at the newest data, whose events are listed at once and revised by their window.
"""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import replace
from datetime import timedelta
from typing import Any, NamedTuple

import jax

from ..._files.live.coverage import Coverage
from ..._files.live.feed import SECOND, Feed, log, utc
from ..._files.live.roster import Roster
from ..._files.waveforms.sources import EPOCH
from ..._solvers.compiling import release_memory
from ..windows import WHOLE_MARGINS
from .book import Book
from .knowledge import Knowledge
from .library import with_first_events
from .position import LateData, Position
from .reporting import Reporter
from .searching import Request, Searcher
from .steps import Done, Search, Steps
from .waiting import Arrivals

# The seconds between polls, between first looks, and between tries to write to a full disk.
POLL, LOOK, RETRY = 0.5, 6.0, 5.0
# The band is first chosen from so many samples. A stretch in memory has at most so many on all channels.
FIRST_SAMPLES, MOST_SAMPLES = 2000, 3e7
# Data that end before --until are taken to be all once their source has been silent for so many seconds.
SILENCE = 120.0


class Stopped(Exception):
    """The watch has been told to stop. What it was searching is searched again by the next run."""


class Plan(NamedTuple):
    """`reading` are the keywords of `read_recording`. `start` and `until` are in nanoseconds since 1970.

    So many windows are searched `at_once` on the `executor`.
    """

    request: Request
    stations: Any
    reading: dict[str, Any]
    start: int | None
    until: int | None
    executor: Any
    at_once: int


class _Task(NamedTuple):
    """A search in the second thread, the sample that it will settle up to, and the data that it has."""

    future: Future[Done]
    end: int
    read: Coverage


class Watch:
    def __init__(self, plan: Plan, feed: Feed, book: Book, stop: threading.Event) -> None:
        self.plan, self.feed, self.book, self.stop = plan, feed, book, stop
        self.position, self._stored = Position.stored(book.ledger), Position.stored(book.ledger)
        self.arrivals, self.late = Arrivals(time.monotonic()), LateData()
        self.reporter = Reporter(book.folder)
        self._searcher: Searcher | None = None
        self._task: _Task | None = None
        self._is_ending = False

    def _go_on(self, *_: Any) -> None:
        """Searches call this as they make progress."""
        if self.stop.is_set() or self._is_ending:
            raise Stopped

    def _steps(self, position: Position) -> Steps:
        clock = position.roster.clock
        if self._searcher is None:
            zero = EPOCH + timedelta(microseconds=clock.zero // 1000)
            self._searcher = Searcher(self.plan.request, zero, self.plan.executor, self._go_on)
        until = math.inf if self.plan.until is None else clock.sample(self.plan.until)
        return Steps(position, self.feed, self.plan.stations, self._searcher, until)

    def _patiently(self, write: Callable[[], Any]) -> Any:
        """Write, however long the disk takes to have room."""
        while True:
            try:
                answer = write()
            except OSError as error:
                self.reporter.cannot_write(error)
                self._report("waiting for the disk")
                self.stop.wait(RETRY)
                self._go_on()
            else:
                self.reporter.can_write()
                return answer

    def _report(self, state: str) -> None:
        self.reporter.status(
            state, self.position, self.arrivals, self.book.publisher.count, self.feed.trouble
        )

    def _take_in(self) -> None:
        needed = self.plan.start if self.position is None else self.position.needed
        arrived = self.feed.poll(needed)
        if self.position is not None:
            self.late.note(arrived, self.position, is_news=self.arrivals.has_begun)
        self.arrivals.add(arrived, needed, time.monotonic())
        self.late.log(time.monotonic())

    def _is_silent(self) -> bool:
        """Whether the data have ended before --until, as far as can be told."""
        is_past = self.plan.until is not None and self.plan.until + SILENCE * SECOND < time.time_ns()
        return is_past and not self.feed.trouble and self.arrivals.silence(time.monotonic()) > SILENCE

    def _is_at_until(self) -> bool:
        """Whether the data have reached --until, and none are following."""
        is_there = self.plan.until is not None and self.arrivals.front >= self.plan.until - SECOND
        return is_there and self.arrivals.has_paused(time.monotonic())

    def _is_ready(self, position: Position, last: int) -> bool:
        """Whether the data from the settled windows up to a sample can be searched."""
        begin, end = map(position.roster.clock.time, (position.settled, last))
        return self.arrivals.is_ready(begin, end, time.monotonic()) or (
            self._is_silent() and self.arrivals.front >= end
        )

    def _most_nanoseconds(self) -> int:
        """The length of the longest stretch that is held in memory."""
        return round(MOST_SAMPLES / sum(1 / channel.step for channel in self.arrivals.coverage.intervals))

    def _begin(self) -> None:
        """Fix the clock and the map, and choose a band, once there are enough data."""
        arrivals, until = self.arrivals, self.plan.until
        begin, step = arrivals.beginning(), min(channel.step for channel in arrivals.coverage.intervals)
        end = min(arrivals.front, begin + self._most_nanoseconds(), math.inf if until is None else until)
        if end - begin < FIRST_SAMPLES * step and not (
            end == until or self._is_at_until() or self._is_silent()
        ):
            return
        if end <= begin:
            return
        roster = Roster.begun(
            self.feed.segments(begin, int(end)), self.plan.stations, self.plan.reading, begin
        )
        recording = roster.read(self.feed, self.plan.stations, 0, roster.clock.sample(end))
        position = Position(roster, Knowledge())
        self.position = replace(position, knowledge=self._steps(position).searcher.surveyed(recording))
        log.info("Watching from %s.", utc(roster.zero))

    def _first_last(self, position: Position) -> int:
        """The sample that the data must reach for the next step that settles any."""
        if position.knowledge.events is None:
            return position.settled + WHOLE_MARGINS * position.knowledge.margin + 1
        return position.next_edge(position.settled) + position.knowledge.margin

    def _next_search(self, position: Position) -> tuple[Search, int] | None:
        """The next step that is ready, and the sample that it will settle up to."""
        steps, clock, margin = self._steps(position), position.roster.clock, position.knowledge.margin
        longest, last = clock.sample(clock.zero + self._most_nanoseconds()), self._first_last(position)
        is_ready = last <= steps.until + margin and self._is_ready(position, last)
        unscanned = position.settled - position.scanned
        is_caught_up = (
            not is_ready
            and self.arrivals.front < clock.time(last)
            and clock.sample(self.arrivals.front) < steps.until - 1 / clock.dt
        )
        if unscanned and self.book.setting and (unscanned > longest or is_caught_up):
            search = steps.scan(
                self.book.setting,
                position.library,
                position.settled,
                position.settled + margin,
                is_last=False,
            )
            return search, position.settled
        if not is_ready:
            return None
        ahead = self.arrivals.coverage.within(clock.time(position.settled), math.inf)
        resumes = clock.sample(min(begin for _, begin, _ in ahead))
        if resumes >= last - margin:
            return steps.skip(end := round(min(resumes - margin, steps.until))), end
        if position.knowledge.events is None:
            reached = clock.sample(self.arrivals.reached(clock.time(position.settled), time.monotonic()))
            return steps.lesson(
                max(last, round(min(reached, position.settled + longest, steps.until + margin)))
            ), position.settled
        edges = [last - margin]
        while len(edges) < self.plan.at_once:
            if (edge := position.next_edge(edges[-1])) > steps.until or not self._is_ready(
                position, edge + margin
            ):
                break
            edges.append(edge)
        return steps.windows(edges), edges[-1]

    def _enter(self, done: Done, read: Coverage | None = None) -> None:
        """Enter what a step has found, with the position after it."""
        assert self.position is not None
        position, book = replace(self.position, **done.changes), self.book
        position = position if read is None else position.having_used(read)
        dt = position.roster.dt

        def change() -> None:
            with book.changing():
                if done.result is not None:
                    book.record(done.result, done.status, revises=done.revises, sets=done.is_search)
                if "settled" in done.changes or "scanned" in done.changes:
                    book.close_up_to(
                        position.scanned * dt,
                        (position.scanned - position.knowledge.margin) * dt
                        if position.scanned
                        else -math.inf,
                    )
                book.ledger.set_states(position.states(self._stored))

        self._patiently(change)
        self.position = self._stored = position
        self._patiently(book.publish)
        self.reporter.step(done, position, self.arrivals, book.publisher.count)
        if read is not None:
            self.late.note(self.arrivals.coverage, position, is_news=False)
            release_memory()

    def _look(self, position: Position) -> bool:
        """Take a first look at the newest data, unless their windows are about to be searched."""
        steps, clock, now = self._steps(position), position.roster.clock, time.monotonic()
        earliest = position.settled if self._task is None else self._task.end
        last = clock.sample(self.arrivals.reached(clock.time(earliest), now))
        due = clock.time(self._first_last(position))
        is_backlog = self.arrivals.front > due + position.knowledge.core * clock.dt * SECOND
        is_held_up = self._task is None and self.arrivals.has_waited_for(due, now)
        if (is_backlog and not is_held_up) or clock.sample(self.arrivals.front) >= steps.until - 1 / clock.dt:
            return False
        begin = max(position.listed, earliest, last - WHOLE_MARGINS * position.knowledge.margin)
        if (last - steps.guard - begin) * clock.dt < (LOOK if not self.arrivals.has_paused(now) else 1):
            return False
        self._enter(steps.first_look(begin, min(last, begin + position.knowledge.core), earliest))
        return True

    def _finish(self, position: Position) -> bool:
        """List what is left before --until, if all of its data are in."""
        steps, clock = self._steps(position), position.roster.clock
        front, wanted = clock.sample(self.arrivals.front), steps.until + position.knowledge.margin
        last = round(min(front, wanted))
        if max(position.settled, position.listed) >= steps.until and position.scanned == position.settled:
            return True
        if not (last == wanted or self._is_at_until() or self._is_silent()):
            return False
        if last > position.settled:
            if (
                not self.arrivals.is_ready(
                    clock.time(position.settled), min(clock.time(last), self.arrivals.front), time.monotonic()
                )
                and not self._is_silent()
            ):
                return False
            done = steps.remainder(last)
            self._enter(done._replace(changes={}))
            if self.plan.request.repeats and self.book.setting:
                library = (
                    position.library
                    if done.result is None
                    else with_first_events(position.library, done.result)
                )
                self._enter(steps.scan(self.book.setting, library, done.end, last, is_last=True)())
            self._enter(done._replace(result=None, is_search=False))
        if front < steps.until - 1 / clock.dt:
            log.warning("The data end before --until, and no more have come for %g s.", SILENCE)
        return True

    def _turn(self, worker: ThreadPoolExecutor) -> bool:
        """Do what can be done now. Returns whether everything before --until is in the catalogue."""
        if self._task is not None and self._task.future.done():
            task, self._task = self._task, None
            self._enter(task.future.result(), task.read)
        if self.position is None and self.arrivals.has_begun:
            self._begin()
        if self.position is None:
            self.stop.wait(POLL)
            return self._is_silent()
        if self._task is None and self.arrivals.has_begun and (step := self._next_search(self.position)):
            future = worker.submit(jax.enable_x64(jax.config.read("jax_enable_x64"))(step[0]))
            self._task = _Task(future, step[1], self.arrivals.coverage.within(-math.inf, math.inf))
        if self._task is None and self.plan.until is not None and self._finish(self.position):
            return True
        if not (self.arrivals.has_begun and self._look(self.position)):
            wait([self._task.future], POLL) if self._task else self.stop.wait(POLL)
        return False

    def run(self) -> None:
        """Until the plan's end, or until it is told to stop."""
        with ThreadPoolExecutor(1) as worker:
            try:
                self._patiently(self.book.publish)
                while True:
                    self._go_on()
                    self._take_in()
                    try:
                        if self._turn(worker):
                            break
                    except BlockingIOError as error:
                        log.info("%s: %s, and is read again.", error.filename, error.strerror)
                    self._report("watching")
            except Stopped:
                log.info("Stopped.")
            finally:
                self._is_ending = True
                self.late.log(math.inf)
                self._report("stopped")
