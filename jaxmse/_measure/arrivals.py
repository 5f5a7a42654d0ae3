"""The onsets that belong to each event."""

from collections.abc import Sequence

import numpy as np

from .._likelihood.onsets import OnsetModel
from .._likelihood.timing import Located, claim, strays_beside, weighed
from .._likelihood.unknowns import Fit


def onsets_of(model: OnsetModel, fits: Sequence[Fit]) -> list[Located]:
    """The onsets of each of some events. No two have the same, and the stronger choose first."""
    free, found = strays_beside(model, [fit.located for fit in fits if fit.located is not None]), {}
    for row, fit in sorted(enumerate(fits), key=lambda pair: -pair[1].snr):
        found[row] = fit.located or weighed(model, fit.position[None], np.array([fit.time]), free)[0]
        claim(free, found[row])
    return [found[row] for row in range(len(fits))]
