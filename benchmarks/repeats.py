"""What a search for repeats adds on real recordings, which have no truth.

Two disjoint halves of the stations each locate the events, and their disagreement is the scatter. Scaled
copies of real events are added to the record, to find the size at which half of them are found.
Without the reference folder, it measures how time and memory grow with the events.
"""

import dataclasses
import re
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import jax
import numpy as np
import records
import swarms
from common import parser, print_row
from scipy.optimize import minimize
from scipy.signal.windows import tukey
from scipy.stats import chi2
from scoreboard import paired

import jaxmse
from jaxmse._files.spreadsheet import write_table

# Each set's files, its station list, and the depths that are searched.
SETS = {
    "bardarbunga": ("20140824.mseed", "stations.csv", (0, 15000)),
    "hengill": ("20181230.mseed", "stations.csv", (0, 10000)),
    "rutford": ("20090121.mseed", "stations.csv", (1000, 3000)),
    "andorra": ("*.mseed", "stations.xml", (0, 20000)),
}
# The strongest events are copied, into at least so many slots in all, at sizes so many decades either side of
# the catalogue's weakest.
ORIGINALS, COPIES, DECADES = 5, 60, 1.2


def read(folder, name):
    files, stations, depth = SETS[name]
    folder = folder / "real" / name
    recording = jaxmse.read_recording(sorted(folder.glob(files)), stations=folder / stations, component="all")
    recording = dataclasses.replace(recording, traces=np.asarray(recording.traces))
    return recording, jaxmse.read_model(folder / "velocity.csv"), depth


def halves(recording):
    """Every other station by azimuth, and the rest."""
    names, firsts = np.unique(recording.names, return_index=True)
    east, north = (recording.receivers[firsts] - recording.receivers.mean(axis=0)).T[:2]
    by_azimuth = names[np.argsort(np.arctan2(east, north))]
    for chosen in by_azimuth[::2], by_azimuth[1::2]:
        rows = np.flatnonzero(np.isin(recording.names, chosen))
        arrays = {
            name: getattr(recording, name)[rows] for name in ("traces", "receivers", "heights", "directions")
        }
        lists = {
            name: tuple(np.array(values)[rows].tolist())
            for name in ("names", "oriented", "nyquists")
            if (values := getattr(recording, name))
        }
        yield dataclasses.replace(recording, **arrays, **lists)


def relocated(half, model, whole, options):
    """The catalogue of some stations, whose own arrivals in the whole catalogue propose its events."""
    arrivals = whole.arrivals()
    is_own = np.isin(arrivals["station"], half.names)
    with tempfile.TemporaryDirectory() as folder:
        picks = {
            name: np.array(arrivals[name])[is_own].tolist()
            for name in ("event", "station", "phase", "time_utc")
        }
        write_table(picks, Path(folder) / "picks.csv")
        return jaxmse.locate(half, model, picks=Path(folder) / "picks.csv", **options)


def rows_at(listed, times, seconds):
    """The row of the event nearest each of some times, or -1 if it is not within so many seconds."""
    lags = np.abs(np.append(listed, np.inf) - times[:, None])
    return np.where(lags.min(axis=1) < seconds, lags.argmin(axis=1), -1)


def scatter(whole, one, other, seconds):
    """How many events both halves first found, and how they disagree on the way from each to its nearest
    neighbour: the median in m without and with the search, and the latter over its stated size.
    """
    times = whole.repeats.first.times
    rows = [rows_at(half.repeats.first.times, times, seconds) for half in (one, other)]
    both = np.min(rows, axis=0) >= 0
    both[1:] &= (np.diff(rows, axis=1) != 0).all(axis=0)
    before = [half.repeats.first[own[both]] for half, own in zip((one, other), rows)]
    after = [half.events[half.repeats.rows[own[both]]] for half, own in zip((one, other), rows)]
    places = whole.events.positions[whole.repeats.rows[both]]
    nearest = np.argsort(np.linalg.norm(places[:, None] - places, axis=-1), axis=1)[:, 1]
    offsets = [first.positions - second.positions for first, second in (before, after)]
    offsets = [own - own[nearest] for own in offsets]
    stated = after[0].relative_covariances + after[1].relative_covariances
    squares = np.einsum("ea,eab,eb->e", offsets[1], np.linalg.inv(stated + stated[nearest]), offsets[1])
    return (
        both.sum(),
        *np.median(np.linalg.norm(offsets, axis=-1), axis=1),
        np.sqrt(np.median(squares) / chi2.median(3)),
    )


def with_copies(recording, first, random):
    """The recording with copies between its events, their times, and their sizes in decades of amplitude."""
    events, traces, clock = first.events, recording.traces.astype(float), recording.times
    originals = np.argsort(-events.snr)[:ORIGINALS]
    length = 1.6 * events.traveltimes[originals].max()
    size, is_recorded = round(length / recording.dt), (recording.traces != 0).mean(axis=0) > 0.5
    weakest, added = np.quantile(events.magnitudes, 0.1), []
    s_time = np.median(events.traveltimes[originals, 1])
    hop = round(1.5 * s_time / recording.dt)
    for start in range(random.integers(hop), len(clock) - size, hop):
        is_free = np.abs(events.times - clock[start]).min() > s_time / 2
        if (
            is_free
            and is_recorded[start : start + hop].all()
            and clock[start + size] < clock[start] + 2 * length
        ):
            row, decades = random.choice(originals), random.uniform(-DECADES, DECADES)
            origin = np.searchsorted(clock, events.times[row])
            waves = recording.traces[:, origin : origin + size].astype(float)
            waves = (waves - waves.mean(axis=1, keepdims=True)) * tukey(waves.shape[1], 0.15)
            traces[:, start : start + waves.shape[1]] += waves * 10 ** (
                decades + 1.5 * (weakest - events.magnitudes[row])
            )
            added.append((clock[start], decades))
    return dataclasses.replace(recording, traces=traces * (recording.traces != 0)), *np.transpose(added)


def half_found(sizes, found):
    """The size at which a logistic curve through the outcomes passes one half."""
    signs = np.where(found, 1, -1)
    return minimize(
        lambda x: np.logaddexp(0, -signs * (sizes - x[0]) * np.exp(x[1])).sum(),
        [0, 1],
        bounds=[(-3, 3), (0, 3)],
    ).x[0]


def trials(recording, model, depth):
    """The first catalogue, and the runs on halves and on copies, each with its recording."""
    whole, random = jaxmse.locate(recording, model, depth=depth), np.random.default_rng(0)
    options = {name: whole.settings[name] for name in ("band", "depth", "region")}
    parts = [(half, relocated(half, model, whole, options)) for half in halves(recording)]
    copies = []
    while sum(len(times) for *_, times, _ in copies) < COPIES:
        added, times, sizes = with_copies(recording, whole, random)
        copies.append((added, jaxmse.locate(added, model, **options), times, sizes))
    return whole, parts, copies


def row(name, recording, whole, parts, copies):
    seconds, full = np.median(whole.events.traveltimes) / 4, jaxmse.find_repeats(whole, recording)
    *figures, ratio = scatter(full, *(jaxmse.find_repeats(first, half) for half, first in parts), seconds)
    sizes = np.concatenate([own for *_, own in copies])
    found = [
        [
            rows_at(result.events.times, times, seconds) >= 0
            for result in (first, jaxmse.find_repeats(first, added))
        ]
        for added, first, times, _ in copies
    ]
    before, after = (half_found(sizes, own) for own in np.hstack(found))
    counts = len(whole.events), len(full.events), np.count_nonzero(full.events.clusters)
    print_row(
        name,
        *counts,
        *(f"{value:.0f}" for value in figures),
        f"{ratio:.1f}",
        len(sizes),
        f"{before - after:.2f}",
    )


def growth():
    """The time and the peak memory of `find_repeats` on a simulated swarm, and on one ten times as long."""
    print_row("events | first found | with repeats | false | templates | CPU s | peak MB", heading=True)
    for count in 100, 1000:
        record = swarms.record(records.Network.of(1, 0), count, np.random.default_rng(0))
        first = jaxmse.locate(record.recording, record.model, **record.options | {"repeats": False})
        start = time.process_time()
        result = jaxmse.find_repeats(first, record.recording)
        seconds = time.process_time() - start
        tracemalloc.start()
        jaxmse.find_repeats(first, record.recording)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        true = len(paired(result.events.positions, result.events.times, record)[0])
        templates = re.search(r"with (\d+) templates", " ".join(result.notes))[1]
        counts = len(first.events), len(result.events), len(result.events) - true, templates
        print_row(count, *counts, f"{seconds:.0f}", f"{peak / 1e6:.0f}")


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--rows", nargs="+", choices=SETS, default=list(SETS))
    args = arguments.parse_args()
    jax.config.update("jax_compilation_cache_dir", str(records.CACHE / "compiled"))
    warnings.simplefilter("ignore", jaxmse.ConvergenceWarning)
    if args.reference is None:
        growth()
        return
    print_row(
        "recording | events | with repeats | in clusters | in both halves | m before | m after | "
        "over stated | copies | decades gained",
        heading=True,
    )
    for name in args.rows:
        recording, model, depth = read(args.reference, name)
        row(name, recording, *trials(recording, model, depth))


if __name__ == "__main__":
    main()
