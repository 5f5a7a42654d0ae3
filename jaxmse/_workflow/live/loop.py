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
from ..._files.live.station_list import FaultyEdit, StationList
from ..._files.results.ledger import PRELIMINARY
from ..._files.waveforms.sources import EPOCH
from ..._solvers.compiling import release_memory
from ..._types.errors import InputError
from .agenda import NEARLY, Agenda, longest_stretch
from .book import Book
from .knowledge import Knowledge
from .library import with_first_events
from .position import LateData, Position
from .reporting import Reporter
from .searching import Request, Searcher
from .steps import Done, Search, Steps
from .waiting import QUORUM, Arrivals

# The seconds between polls, and between tries of a full disk or a faulty list of stations.
POLL, RETRY = 0.5, 5.0
# The band is first chosen from at least so many samples.
FIRST_SAMPLES = 2000
# Data that end before --until are taken to be all once their source has been silent for so many seconds.
SILENCE = 120.0


class Stopped(Exception):
    """The watch has been told to stop. What it was searching is searched again by the next run."""


class Plan(NamedTuple):
    """`reading` are the keywords of `read_recording`. `start` and `until` are in nanoseconds since 1970.

    So many windows are searched `at_once` on the `executor`.
    """

    request: Request
    stations: StationList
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


def _in_precision(search: Search, double: bool) -> Done:
    """Precision is a setting of each thread."""
    with jax.enable_x64(double):
        return search()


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
        if self.feed.trouble or self.feed.horizon < (self.plan.until or 0):
            self.arrivals.excuse(time.monotonic())

    def _have_ended(self) -> bool:
        """Whether the data have ended before --until, as far as can be told."""
        is_past = self.plan.until is not None and self.plan.until + SILENCE * SECOND < time.time_ns()
        return is_past and self.arrivals.silence(time.monotonic()) > SILENCE

    def _first_position(self) -> Position | None:
        """The clock, the map and a band, once there are enough data to choose them."""
        arrivals, plan = self.arrivals, self.plan
        begin, until = arrivals.beginning(), plan.until or math.inf
        if begin >= until:
            raise InputError(f"the data begin at {utc(begin)}, after --until; give a later time.")
        end = int(min(arrivals.front, begin + longest_stretch(arrivals), until))
        step = min(channel.step for channel in arrivals.coverage.intervals)
        if end - begin < FIRST_SAMPLES * step and end < until - NEARLY and not self._have_ended():
            return None
        with plan.stations.in_use() as stations:
            roster = Roster.begun(self.feed.segments(begin, end), stations, plan.reading, begin)
            recording = roster.read(self.feed, stations, 0, roster.clock.sample(end))
        knowledge = self._steps(Position(roster, Knowledge())).searcher.surveyed(recording)
        log.info("Watching from %s.", utc(roster.zero))
        return Position(roster, knowledge)

    def _enter(self, done: Done, read: Coverage | None = None) -> None:
        """Enter what a step has found, with the position after it. A task has `read` some data."""
        assert self.position is not None
        position, book = replace(self.position, **done.changes), self.book
        position = position if read is None else position.having_used(read)

        def change() -> None:
            with book.changing():
                if done.result is not None:
                    book.record(done.result, done.status, revises=done.revises, sets=done.is_search)
                if "scanned" in done.changes:
                    book.close_up_to(position.scanned * position.roster.dt, position.final)
                book.ledger.set_states(position.states(self._stored))

        self._patiently(change)
        self.position = self._stored = position
        self._patiently(book.publish)
        self.reporter.step(done, position, self.arrivals, book.publisher.count)
        if read is not None:
            self.late.note(self.arrivals.coverage, position, is_news=False)
            release_memory()

    def _next_search(self, agenda: Agenda, steps: Steps) -> tuple[Search, int] | None:
        """The next step that is ready, and the sample that it is sure to settle up to."""
        position = agenda.position
        if agenda.is_scan_due():
            last = position.settled + position.knowledge.margin
            return steps.scan(self.book.setting, position.library, position.settled, last), position.settled
        if not agenda.is_ready(agenda.due):
            return None
        if (end := agenda.end_of_gap()) is not None:
            return steps.skip(end), end
        if position.knowledge.events is None:
            return steps.lesson(agenda.end_of_lesson()), position.settled
        edges = agenda.edges(self.plan.at_once)
        return steps.windows(edges), edges[-1]

    def _finish(self, agenda: Agenda, steps: Steps, last: int) -> None:
        """List what is left before --until. The next run searches that again, in its whole window."""
        if last > agenda.position.settled:
            done = steps.remainder(last)
            self._enter(done._replace(changes={}))
            if self.plan.request.repeats and done.result is not None:
                library = with_first_events(agenda.position.library, done.result)
                scanned = steps.scan(self.book.setting, library, done.end, last)()
                self._enter(scanned._replace(changes={}, status=PRELIMINARY))
            self._enter(done._replace(result=None, is_search=False))
        if not agenda.has_reached_until:
            log.warning("The data end before --until, and no more have come for %g s.", SILENCE)

    def _turn(self, worker: ThreadPoolExecutor) -> bool:
        """Do what can be done now. Returns whether everything before --until is in the catalogue."""
        if self._task is not None and self._task.future.done():
            task, self._task = self._task, None
            self._enter(task.future.result(), task.read)
        if self.position is None and self.arrivals.has_begun:
            self.position = self._first_position()
        if self.position is None:
            if self._have_ended():
                raise InputError(
                    f"no data of {QUORUM} stations have come; check the source, --start and --until."
                )
            self.stop.wait(POLL)
            return False
        steps = self._steps(self.position)
        agenda = Agenda(self.position, self.arrivals, steps.until, time.monotonic(), self._have_ended())
        if self._task is None and agenda.is_finished():
            return True
        if not (self.arrivals.has_begun or agenda.have_ended):
            self.stop.wait(POLL)
            return False
        if self._task is None and (step := self._next_search(agenda, steps)):
            double = jax.config.read("jax_enable_x64")
            self._task = _Task(
                worker.submit(_in_precision, step[0], double),
                step[1],
                self.arrivals.coverage.within(-math.inf, math.inf),
            )
        if self._task is None and (last := agenda.end_of_remainder()) is not None:
            self._finish(agenda, steps, last)
            return True
        if span := agenda.look(self._task.end if self._task else None):
            self._enter(steps.first_look(*span, self._task.end if self._task else self.position.settled))
        elif self._task is not None:
            wait([self._task.future], POLL)
        else:
            self.stop.wait(POLL)
        return False

    def _patient_turn(self, worker: ThreadPoolExecutor) -> bool:
        """A turn that bears changes of the files which it reads. The next one tries them again."""
        try:
            if self._turn(worker):
                return True
        except BlockingIOError as error:
            log.info("%s: %s, and is read again.", error.filename, error.strerror)
        except FaultyEdit as error:
            self.reporter.cannot_list_stations(error)
            self._report("waiting for the station list")
            self.stop.wait(RETRY)
            return False
        self.reporter.can_list_stations()
        self._report("watching")
        return False

    def run(self) -> None:
        """Until the plan's end, or until it is told to stop."""
        with ThreadPoolExecutor(1) as worker:
            try:
                self._patiently(self.book.publish)
                while True:
                    self._go_on()
                    self._take_in()
                    if self._patient_turn(worker):
                        break
            except Stopped:
                log.info("Stopped.")
            finally:
                self._is_ending = True
                self.late.log(math.inf)
                self._report("stopped")
