"""The size and the coda that J gives an event where its onsets have placed it."""

from collections.abc import Sequence

import numpy as np

from .._likelihood.catalogue import Catalogue
from .._likelihood.timing import Located
from .._likelihood.unknowns import Fit
from .._locate.matching import by_energy
from .._locate.moves import STEPS
from .._solvers.threads import on_cores
from .._types.progress import Progress


def add_sized(catalogue: Catalogue, sources: Sequence[tuple[Located, float]], progress: Progress) -> None:
    """Add some sources of the onsets, each with its probability."""
    forward, times = catalogue.forward, np.array([found.time for found, _ in sources])
    reach = forward.gate.stretch * forward.traces.tiling.interval
    has_follower = [((times > time) & (times < time + reach)).any() for time in times]

    def sized(row: int) -> Fit:
        found, probability = sources[row]
        start = by_energy(catalogue, found.position, found.time, float(np.median(found.sigmas)))
        start = start._replace(located=found, probability=probability)
        # A source goes in roughly at first if it could take in the waves of the next.
        return catalogue.fitted(start, 0 if has_follower[row] else STEPS, moving=False)

    rough = []
    for rows in forward.batches(times.tolist()):
        progress(f"Sizes: {len(sources)} events", len(catalogue.fits), len(sources))
        for row, fit in zip(rows, on_cores(sized, rows)):
            catalogue.add(fit)
            if has_follower[row]:
                rough.append(fit)
    catalogue.refit(rough, rough, STEPS, moving=False)
