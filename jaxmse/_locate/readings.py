"""O has several minima for each source, in which the same onsets are taken for other phases or places."""

from collections.abc import Sequence

import numpy as np
from scipy.special import softmax

from .._detect.onset_scan import Arrival, Scan
from .._likelihood.forward import batches
from .._likelihood.onsets import OnsetModel
from .._likelihood.timing import OVERSTATED, Located, fitted, strays_beside

# So many of a source's strongest onsets are each tried as either phase.
ANCHORS = 4
# A place is fitted if, unfitted, it has this share of the gain of the source's own cell.
RIVAL = 0.6


def _anchors(model: OnsetModel, found: Located) -> list[Arrival]:
    phases, stations = np.nonzero(found.picks >= 0)
    onsets = found.picks[phases, stations]
    strongest = np.argsort(-model.onsets.strength[stations, onsets])[:ANCHORS]
    return [Arrival(phase, int(stations[row]), int(onsets[row])) for row in strongest for phase in range(2)]


def _distinct(model: OnsetModel, sources: Sequence[Located], blur: float = 0.0) -> list[Located]:
    """The first of each group whose arrivals lie within their errors and a `blur` of one another."""
    kept: list[Located] = []
    for found in sources:
        variances = sum(model.variances(found.traveltimes)) + blur**2
        lags = [found.time + found.traveltimes - other.time - other.traveltimes for other in kept]
        if all(np.mean(lag**2 / variances) > 1 for lag in lags):
            kept.append(found)
    return kept


def _starts(scan: Scan, found: Located, rough: dict[Arrival, Located]) -> list[Located]:
    """The source, and the cells of its anchors that are worth a fit."""
    cells = [rough[anchor] for anchor in _anchors(scan.model, found) if anchor in rough]
    cells.sort(key=lambda cell: -cell.gain)
    return _distinct(
        scan.model, [found, *(one for one in cells if one.gain > RIVAL * cells[0].gain)], scan.blur
    )


def _likeliest(model: OnsetModel, minima: list[Located]) -> Located:
    """The best of the minima that share the first one's strong onsets. The rest are its `elsewhere`."""
    first, *others = minima
    anchors = _anchors(model, first)
    shared = [
        sum(found.picks[phase, station] == onset for phase, station, onset in anchors) for found in others
    ]
    own = [first, *(found for found, count in zip(others, shared) if count >= ANCHORS / 2)]
    readings = _distinct(model, sorted(own, key=lambda found: -found.log_odds(model.medium)))
    shares = softmax([found.log_odds(model.medium) / OVERSTATED for found in readings])
    return readings[0]._replace(elsewhere=np.column_stack([[one.position for one in readings], shares])[1:])


def reconsidered(
    model: OnsetModel, sources: Sequence[Located], others: Sequence[Located] = ()
) -> list[Located]:
    """Each source in its best minimum, among the onsets that the rest and some `others` leave."""
    again, scan = list(sources), Scan(model)
    for rows in batches([found.time for found in sources], model.medium.traveltime):
        free = strays_beside(model, [*others, *(found for row, found in enumerate(again) if row not in rows)])
        anchors = [anchor for row in rows for anchor in _anchors(model, again[row]) if free[anchor[1:]]]
        rough = scan.afresh().rough_sources(anchors, free)
        starts = [_starts(scan, again[row], rough)[1:] for row in rows]
        own = fitted(model, [again[row] for row in rows], free)
        minima = iter(fitted(model, [start for some in starts for start in some], free, scan.blur))
        for row, found, some in zip(rows, own, starts):
            again[row] = _likeliest(model, [found, *(next(minima) for _ in some)])
    return again
