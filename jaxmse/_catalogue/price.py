"""What an event must take from J to exist."""

import numpy as np
from scipy.special import chdtri

from .._signal.tiling import REDUNDANCY
from .fit import Fitted
from .objective import BEFORE
from .scene import Fit, Scene

# False events in an hour of Gaussian noise.
FALSE_ALARMS = 0.1


def chance_price(scene: Scene, freedom: float) -> float:
    """The gain that noise reaches at the false-alarm rate, with so many degrees of freedom at each trial."""
    medium = scene.medium
    places = np.prod(2 * np.ptp(medium.bounds, axis=0) / medium.wavelength + 1)
    return float(chdtri(freedom, FALSE_ALARMS / (3600 * scene.traces.tiling.width * places))) / 2


def priced(scene: Scene, found: Fitted, others: list[Fit], floor: float) -> Fit:
    """A fitted event with its price, signal-to-noise ratio and coherence."""
    fit, evaluation, waves, excerpt = found
    form, traces = scene.form, scene.traces
    own, source = slice(form.own), slice(form.slices["tensor"].start, form.errors.start)
    data, prior = evaluation.curvature[:-1].sum(axis=0, dtype=float)[own, own], evaluation.curvature[-1][own, own]
    learnt = np.diag(np.linalg.solve(data + prior + 1e-6 * np.eye(form.own), data))
    # No one station can prove an event, so the best one's evidence is charged for.
    by_station = -scene.medium.layout.by_station(evaluation.value[:-1])
    price = chance_price(scene, max(learnt[source].sum(), 1)) + max(by_station.max(), 0)

    gate = slice(BEFORE, BEFORE + traces.tiling.gate)
    live, noise = excerpt.live[..., gate], traces.noise[traces.places(fit.first + BEFORE, traces.tiling.gate)]
    coherent, incoherent = live * np.abs(fit.mean) ** 2, live * fit.variance[..., gate]
    return fit._replace(
        price=0.0 if fit.shot else price,
        learnt=learnt[form.errors],
        snr=float(np.sum((coherent + incoherent) / noise, dtype=float)) / REDUNDANCY,
        coherence=float(np.sum(coherent / noise, dtype=float) / (np.sum((coherent + incoherent) / noise, dtype=float) or 1)),
    )
