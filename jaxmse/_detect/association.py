"""Sources proposed from onsets: each strong one that no source has taken is tried as an arrival."""

from collections import defaultdict

import numpy as np

from .._likelihood.onsets import OnsetModel
from .._likelihood.rivals import Rival, from_elsewhere
from .._likelihood.timing import BATCH, SURE, Located, claim, fitted, has_taken, weighed
from .._types.progress import Progress, silent
from .onset_scan import Arrival, Scan

# An onset is tried if it is among this strongest share of its station's, at no more than so many stations.
STRONGEST, MOST_STATIONS = 0.15, 24
# A source keeps its onsets from these log-odds up. Company may yet make it an event.
LEAST_ODDS = -4.0
# Onsets within this share of the S-P time of a named event's arrivals are that event's.
SAME_EVENT = 0.25


def _likeliest(model: OnsetModel, found: Located) -> Arrival:
    """The source's onset that is least like a stray."""
    phases, stations = np.nonzero(found.picks >= 0)
    best = model.odds[phases, stations, found.picks[phases, stations]].argmax()
    return Arrival(phases[best], stations[best], found.picks[phases[best], stations[best]])


def _strong_arrivals(model: OnsetModel) -> list[Arrival]:
    """The onsets that are tried, the strongest first, each as the phases that its tilt allows."""
    recorded = np.isfinite(model.onsets.times[0])
    strongest = model.rates <= STRONGEST * np.max(model.rates * recorded, axis=1, keepdims=True)
    leading = np.isin(np.arange(len(recorded)), np.linspace(0, len(recorded) - 1, MOST_STATIONS).round())
    arrivals = np.argwhere(
        (model.odds > model.odds.max(axis=0) / 3) & recorded & strongest & leading[:, None]
    )
    order = np.argsort(-model.onsets.strength[*arrivals.T[1:]], kind="stable")
    return [Arrival(*arrival) for arrival in arrivals[order].tolist()]


def _next_batch(model: OnsetModel, waiting: list[Arrival]) -> list[Arrival]:
    """The first waiting onsets that are too far apart in time to be one source's, as all their phases."""
    times = model.onsets.times[0][*np.transpose(waiting)[1:]]
    left, onsets = np.ones(len(waiting), bool), list[tuple[int, ...]]()
    while left.any() and len(onsets) < BATCH:
        onsets.append(waiting[left.argmax()][1:])
        left &= np.abs(times - times[left.argmax()]) > model.medium.traveltime
    return [arrival for arrival in waiting if arrival[1:] in onsets]


def _best_sources(scan: Scan, arrivals: list[Arrival], free: np.ndarray) -> dict[tuple[int, ...], Located]:
    """For those onsets that lead to a source, the best one."""
    model, best = scan.model, dict[tuple[int, ...], Located]()
    for arrival, found in scan.sources(arrivals, free).items():
        is_likely = (found.picks >= 0).any() and found.log_odds(model.medium) >= LEAST_ODDS
        if is_likely and found.gain >= best.get(arrival[1:], found).gain:
            best[arrival[1:]] = found
    # The onset may have been a stray, which led to a part of another source.
    likeliest = {onset: _likeliest(model, found) for onset, found in best.items()}
    others = scan.sources([arrival for arrival in likeliest.values() if arrival not in arrivals], free)
    return {
        onset: max(found, others.get(likeliest[onset], found), key=lambda one: one.gain)
        for onset, found in best.items()
    }


def _named(scan: Scan, free: np.ndarray) -> list[Located]:
    """The events that a user's picks name, begun in the cells that best fit those. They take their onsets."""
    model, onsets, sources = scan.model, scan.model.onsets, []
    for event in np.unique(onsets.events[onsets.events >= 0]):
        own = onsets.events == event
        origins = onsets.times[0][own] - scan.times[:, onsets.phases[own], np.nonzero(own)[0]]
        times = np.median(origins, axis=1, keepdims=True)
        cells = np.argsort(np.abs(origins - times).sum(axis=1))[:BATCH]
        starts = weighed(model, scan.cells.points[cells], times[cells, 0], own)
        trials = fitted(model, fitted(model, starts, own, scan.blur), free & (own | (onsets.events < 0)))
        found = max(trials, key=lambda trial: trial.gain)
        if found.log_odds(model.medium) >= LEAST_ODDS:
            sources.append(found)
            claim(free, found)
    return sources


def _around_arrivals(model: OnsetModel, found: Located) -> np.ndarray:
    """The onsets that are close to a source's P or S, for the time between those."""
    due = found.time + found.traveltimes + model.calibration.delays
    reach = SAME_EVENT * np.ptp(found.traveltimes, axis=0)
    return (np.abs(model.onsets.times - due[..., None]) < reach[:, None]).any(axis=0)


def rough_evidence(model: OnsetModel, stretches: np.ndarray) -> np.ndarray:
    """For each of some factors on the S times, the summed gain of the loudest few sources, left unfitted."""
    free, waiting = np.isfinite(model.onsets.times[0]), _strong_arrivals(model)
    batch, totals = _next_batch(model, waiting) if waiting else [], []
    for stretch in stretches:
        gains = defaultdict[tuple[int, ...], float](float)
        for arrival, found in Scan(model, stretch).rough_sources(batch, free).items():
            gains[arrival[1:]] = max(gains[arrival[1:]], found.gain)
        totals.append(sum(gains.values()))
    return np.array(totals)


def _better_rival(model: OnsetModel, found: Located, free: np.ndarray) -> Rival | None:
    """A distant wave or a pulse that surely has some of a source's onsets. The source may keep the rest."""
    rival = from_elsewhere(model, found, free)
    if rival is None or rival.log_odds < SURE:
        return None
    left = free.copy()
    for phase in rival.phases:
        claim(left, phase)
    (rest,) = fitted(model, [found], left)
    together = rival.log_odds + max(rest.log_odds(model.medium), 0)
    return (
        rival if has_taken(left, found).any() and together > found.log_odds(model.medium) + SURE / 2 else None
    )


def associate(model: OnsetModel, progress: Progress = silent) -> tuple[list[Located], list[Rival]]:
    """The sources that lower O, and the waves from elsewhere. Each takes its onsets from those after it."""
    scan, free = Scan(model), np.isfinite(model.onsets.times[0])
    sources, rivals = _named(scan, free), []
    # What is left of an event's picks, and of the onsets around them, makes no second one.
    free &= model.onsets.events < 0
    for found in sources:
        free &= ~_around_arrivals(model, found)
    # An arrival only loses as onsets are taken, so one scan of all of them rules most out.
    waiting = list(scan.best_cells([one for one in _strong_arrivals(model) if free[one[1:]]], free))
    total = len(waiting)
    while waiting:
        progress(f"Onsets: {len(sources)} sources", total - len(waiting), total)
        batch = _next_batch(model, waiting)
        for onset, found in _best_sources(scan, batch, free).items():
            if not has_taken(free, found).any() and (rival := _better_rival(model, found, free)):
                rivals.append(rival)
                for phase in rival.phases:
                    claim(free, phase)
            if has_taken(free, found).any():
                # A rival or an earlier source of the batch has some of its onsets, so it is tried again.
                batch = [arrival for arrival in batch if arrival[1:] != onset]
            else:
                sources.append(found)
                claim(free, found)
        waiting = [arrival for arrival in waiting if free[arrival[1:]] and arrival not in batch]
    return sources, rivals
