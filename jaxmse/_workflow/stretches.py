"""The passes over a record that a search for repeats makes, a stretch at a time, here or on a cluster."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._files.fingerprint import digest
from .._files.results.checkpoint import Scans
from .._physics.layout import Layout
from .._repeats.excerpts import Excerpt
from .._repeats.groups import Group
from .._repeats.scan import SURROUNDINGS, Peaks, scanned
from .._repeats.whitening import Sampling, Stretch, Whitener
from .._solvers.threads import one_blas_thread
from .._types.progress import Progress
from .._types.recording import Recording
from .resuming import identity
from .scheduling import each
from .windows import Window

# A stretch lasts so many templates, or so many of its margins if that is more.
TEMPLATES, MARGINS = 200, 10
# The noise is measured in so many stretches, spread over the record.
NOISE_STRETCHES = 8


def _whitened(whitener: Whitener, window: Window, part: Recording) -> Stretch:
    return whitener.applied(np.asarray(part.traces), window.first)


def _excerpts(whitener: Whitener, task: tuple[Window, Recording, np.ndarray]) -> list[Excerpt]:
    stretch = _whitened(whitener, *task[:2])
    return [Excerpt.cut(stretch, arrivals, whitener.sampling) for arrivals in task[2]]


@one_blas_thread()
def _peaks(common: tuple[Whitener, dict[int, Group]], task: tuple[Window, Recording, np.ndarray]) -> Peaks:
    (whitener, groups), window = common, task[0]
    peaks = scanned(_whitened(whitener, *task[:2]), groups, task[2])
    return peaks.chosen((peaks.time >= window.begin) & (peaks.time < window.end))


class Stretches(NamedTuple):
    """A recording, cut into overlapping `windows`."""

    recording: Recording
    windows: list[Window]
    whitener: Whitener
    executor: Any
    progress: Progress

    @classmethod
    def of(
        cls,
        recording: Recording,
        layout: Layout,
        sampling: Sampling,
        traveltime: float,
        executor: Any,
        progress: Progress,
    ) -> "Stretches":
        """For events whose arrivals come within a `traveltime`."""
        samples, dt = recording.traces.shape[1], recording.dt
        margin = sampling.skip * (round(traveltime / sampling.step) + 2 * SURROUNDINGS * sampling.length)
        core = max(TEMPLATES * sampling.skip * sampling.length, MARGINS * margin)
        windows = [
            Window(max(edge - margin, 0), min(edge + core + margin, samples), edge * dt, (edge + core) * dt)
            for edge in range(0, samples, core)
        ]
        windows[0] = windows[0]._replace(begin=-np.inf)
        some = windows[:: -(-len(windows) // NOISE_STRETCHES)]
        parts = (np.asarray(window.cut(recording).traces) for window in some)
        return cls(
            dataclasses.replace(recording, picks=None),
            windows,
            Whitener.learnt(parts, layout, sampling),
            executor,
            progress,
        )

    def excerpts(self, arrivals: dict[int, np.ndarray]) -> dict[int, Excerpt]:
        """Those of some numbered events, in the order in which they are given."""
        ends, events = [window.end for window in self.windows[:-1]], np.array(list(arrivals), int)
        homes = np.searchsorted(ends, [own.min() for own in arrivals.values()], "right")
        members = {int(number): events[homes == number].tolist() for number in np.unique(homes)}

        def tasks() -> Iterator[tuple[int, Any]]:
            for number, own in members.items():
                window = self.windows[number]
                yield number, (window, window.cut(self.recording), [arrivals[event] for event in own])

        found = dict[int, Excerpt]()
        for number, excerpts in each(self.executor, _excerpts, self.whitener, tasks()):
            found.update(zip(members[number], excerpts))
            self.progress("Repeats: reading waveforms", len(found), len(arrivals))
        return {event: found[event] for event in arrivals}

    def peaks(self, groups: dict[int, Group], known: np.ndarray, saved: Scans | None) -> Peaks:
        """Of the matched filter, beside the `known` arrivals. A stretch's are named by all that made them."""
        made = [(group.template.waves, group.template.weights, group.moveouts) for group in groups.values()]
        run = digest(list(groups), self.whitener.kernels, *(array for arrays in made for array in arrays))
        firsts, lasts = known.min(axis=(1, 2)), known.max(axis=(1, 2))
        done, names = dict[int, Peaks](), dict[int, str]()

        def tasks() -> Iterator[tuple[int, Any]]:
            for number, window in enumerate(self.windows):
                part, dt = window.cut(self.recording), self.recording.dt
                near = known[(lasts > window.first * dt) & (firsts < window.last * dt)]
                names[number] = digest(run, window[:2], near, identity(part)) if saved else ""
                if saved and (columns := saved.load(names[number], Peaks._fields)):
                    done[number] = Peaks(**columns)
                else:
                    yield number, (window, part, near)

        for number, done[number] in each(self.executor, _peaks, (self.whitener, groups), tasks()):
            if saved:
                saved.save(names[number], done[number]._asdict())
            self.progress(f"Repeats: scanning with {len(groups)} templates", len(done), len(self.windows))
        return Peaks.joined([done[number] for number in sorted(done)])
