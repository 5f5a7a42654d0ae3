"""The search for repeats, a stretch at a time. Earlier events lend their waveforms from a library."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._files.access import Archive
from ..._files.results.checkpoint import read_events
from ..._files.results.ledger import packed
from ..._repeats.excerpts import Excerpt
from ..._types.events import Events, joined
from ..._types.progress import Progress
from ..._types.recording import Recording
from ..repeats import searched_for_repeats, stretches_of
from ..result import Result

# The library keeps so many of the newest events, and so many of the strongest before those.
NEWEST, STRONGEST = 60, 60
EXCERPT = "samples", "arrivals", "noise"


@dataclass(frozen=True, eq=False)
class Library:
    """Events as they were first found, on the watch's clock, with their `pulses`.

    The first of them have `excerpts`, as the columns of `Excerpt`, which `kernels` have whitened.
    The rest wait for their stretch to be scanned. `array` names the stations and the band of all.
    `clusters` is the highest number that a cluster has had.
    """

    array: str
    events: Events
    pulses: np.ndarray
    clusters: int = 0
    excerpts: dict[str, np.ndarray] | None = None
    kernels: np.ndarray | None = None

    @property
    def scanned(self) -> int:
        """The count of events that have excerpts."""
        return 0 if self.excerpts is None else len(self.excerpts["samples"])

    def packed(self) -> bytes:
        excerpts = {f"excerpt_{name}": values for name, values in (self.excerpts or {}).items()}
        arrays = vars(self.events) | excerpts | {"pulses": self.pulses, "kernels": self.kernels}
        return packed({"array": self.array, "highest": self.clusters}, arrays)

    @classmethod
    def unpacked(cls, header: dict[str, Any], archive: Archive) -> "Library":
        excerpts, kernels = archive.members("excerpt_") or None, archive.get("kernels")
        return cls(
            header["array"], read_events(archive), archive["pulses"], header["highest"], excerpts, kernels
        )


def with_first_events(library: Library | None, result: Result) -> Library:
    """The library with a result's events waiting in it. Other stations or another band begin a new one."""
    array = repr(
        (result.station_names, len(result.receivers), result.settings["band"], result.pulses.shape[1])
    )
    rows = np.flatnonzero(result.events.shots == 0)
    events = replace(result.events[rows], clusters=np.zeros(len(rows)))
    if library is None or library.array != array:
        return Library(array, events, result.pulses[rows], library.clusters if library else 0)
    pulses = np.concatenate([library.pulses, result.pulses[rows]])
    return replace(library, events=joined([library.events, events]), pulses=pulses)


def _lasting_numbers(found: np.ndarray, before: np.ndarray, highest: int) -> np.ndarray:
    """Clusters under the numbers that most of their events had `before`. New ones follow the highest."""
    numbers = np.zeros(len(found))
    for cluster in np.unique(found[found > 0]):
        known = Counter(before[(found == cluster) & (before > 0)].tolist())
        numbers[found == cluster] = known.most_common(1)[0][0] if known else (highest := highest + 1)
    return numbers


def _kept(library: Library, events: Events, excerpts: dict[int, Excerpt], lead: float) -> Library:
    """The library with those of its events that are worth keeping, each with its excerpt."""
    older, newest = np.split(np.argsort(events.times), [max(len(events) - NEWEST, 0)])
    rows = np.sort([*older[np.argsort(-events.snr[older])[:STRONGEST]], *newest])
    columns = {name: np.array([getattr(excerpts[row], name) for row in rows]) for name in EXCERPT}
    columns["arrivals"] += lead
    return replace(library, events=events[rows], pulses=library.pulses[rows], excerpts=columns)


def scanned(
    library: Library, setting: Result, recording: Recording, lead: float, executor: Any, progress: Progress
) -> tuple[Result, np.ndarray, Library]:
    """The waiting events and the repeats of all in a stretch that begins `lead` s after the watch's zero.

    Returns them as a result on the stretch's clock, which of them were waiting, and the library after that.
    """
    first = replace(library.events, times=library.events.times - lead)
    stretch = {
        "start": recording.start,
        "samples": recording.traces.shape[1],
        "receivers": recording.receivers,
    }
    result = replace(setting, events=first, pulses=library.pulses, **stretch)  # type: ignore[arg-type]
    stretches = stretches_of(result, recording, executor, progress)
    if library.kernels is not None:
        stretches = stretches._replace(whitener=stretches.whitener._replace(kernels=library.kernels))
    sampling = stretches.whitener.sampling
    columns = [(library.excerpts or {}).get(name, ()) for name in EXCERPT]
    excerpts = {
        row: Excerpt(samples, arrivals - lead, noise, sampling)
        for row, (samples, arrivals, noise) in enumerate(zip(*columns))
    }

    def read(arrivals: dict[int, np.ndarray]) -> dict[int, Excerpt]:
        excerpts.update(
            stretches.excerpts({row: own for row, own in arrivals.items() if row not in excerpts})
        )
        return {row: excerpts[row] for row in arrivals}

    result = searched_for_repeats(result, sampling, read, partial(stretches.peaks, saved=None))
    assert result.repeats is not None
    rows, (before, was_first) = result.repeats.rows, np.zeros((2, len(result.events)))
    before[rows], was_first[rows] = first.clusters, 1 + np.arange(len(first))
    clusters = _lasting_numbers(np.asarray(result.events.clusters), before, library.clusters)
    highest = max(library.clusters, int(clusters.max(initial=0)))
    after = replace(library, clusters=highest, kernels=stretches.whitener.kernels)
    after = _kept(after, replace(library.events, clusters=clusters[rows]), excerpts, lead)
    own = (was_first == 0) | (was_first > library.scanned)
    events = replace(result.events, clusters=clusters)[own]
    return replace(result, events=events, pulses=result.pulses[own], repeats=None), was_first[own] > 0, after
