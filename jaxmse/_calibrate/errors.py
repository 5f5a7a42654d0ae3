"""The size of the physics' errors that is typical of a record."""

from dataclasses import replace

import numpy as np

from .._likelihood.catalogue import Catalogue
from .._likelihood.forward import ForwardModel


def with_typical_errors(catalogue: Catalogue) -> ForwardModel:
    """The forward model with the prior on an event's errors centred on those of the events that show them."""
    forward, unknowns, events = catalogue.forward, catalogue.forward.unknowns, catalogue.events
    if not events:
        return forward
    # A median, weighted by how much each event shows, in which the first guess counts for half an event.
    values = np.array([forward.first_guess[0], *(fit.unknowns for fit in events)])[:, unknowns.errors]
    weights = np.array([0.5 + 0 * values[0], *(np.clip(fit.learnt, 0, 1) ** 2 for fit in events)])
    typical = np.quantile(values, 0.5, axis=0, weights=weights, method="inverted_cdf")
    typical[unknowns.slices["colour"].start - unknowns.errors.start :] = 0
    return replace(forward, calibration=replace(forward.calibration, typical=typical))
