"""Events placed by their onsets, where the record shows that their waveforms cannot be predicted.

The score has two terms: J, of the waveforms, and O, of the onsets. Both see the same arrivals, so only one of
them may place an event. J gives its size either way.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from .._calibration.errors import with_typical_errors
from .._calibration.onsets import sources_of
from .._likelihood.arrivals import Located
from .._likelihood.catalogue import LISTED, Catalogue
from .._likelihood.forward import ForwardModel
from .._likelihood.unknowns import Fit
from .._search.association import SURE, claim, odds_in_company
from .._search.distant import PlaneWave, plane_wave
from .._search.leads import Lead, add_leads
from .._search.matching import by_energy
from .._search.moves import STEPS
from .._types.events import COHERENT
from .._types.findings import Record
from .problem import Problem, State

# The waveforms of so many of the strongest sources are tried.
TRIALS = 3


def may_go_by_onsets(problem: Problem, state: State) -> bool:
    """Whether onsets place the events, or may yet. Times alone cannot place them about a line of sensors."""
    calibration, medium = state.calibration or problem.calibration, state.survey
    if calibration.by_onsets is not None:
        return bool(calibration.by_onsets)
    ambiguous = medium.in_line or len(medium.symmetric(medium.bounds.mean(axis=0) / 2)) > 0
    searching = problem.settings.verify and problem.shots is None and not state.fits
    return medium.upward is not None and searching and not ambiguous


def _tried(forward: ForwardModel, sources: list[Located]) -> Catalogue:
    """The strongest sources, fitted to the waveforms."""
    catalogue, interval = Catalogue(forward), forward.traces.tiling.interval
    for found in sorted(sources, key=lambda found: -found.gain)[:TRIALS]:
        begin, end = found.time - 2 * interval, found.time + 2 * interval
        add_leads(catalogue, [Lead(found.position[None], begin, end, found.position, interval)])
    print("TRIAL", [(round(fit.coherence, 3), round(fit.snr)) for fit in catalogue.fits], len(sources))
    return catalogue


def _sized(catalogue: Catalogue, found: Located, probability: float) -> Fit:
    """A source with the size and the coda that J gives it, where and when its onsets put it."""
    start = by_energy(catalogue, found.position, found.time, float(np.median(found.sigmas)))
    fit = catalogue.fitted(start, STEPS, moving=False)
    return catalogue.add(fit._replace(located=found, probability=probability))


def by_onsets(problem: Problem, state: State, velocity: bool | None = None) -> State:
    """The state with the events of the onsets, and what they share, unless waveforms can do better."""
    empty, settings = replace(state, fits=(), unlisted=()), problem.settings
    wanted = problem.wanted(state, velocity=settings.update_velocity if velocity is None else velocity)
    forward, model, sources = sources_of(problem.catalogue(empty).forward, problem.onset_model(state), wanted)
    odds = odds_in_company(model, sources)
    if not forward.calibration.by_onsets:
        sure = [found for found, own in zip(sources, odds) if own > SURE and not plane_wave(model, found)]
        if not sure:
            return state
        trial = _tried(forward, sure)
        forward = with_typical_errors(trial)
        if sum(fit.snr * (fit.coherence - COHERENT) for fit in trial.fits) >= 0:
            return replace(
                state, calibration=replace(state.calibration or problem.calibration, by_onsets=False)
            )
    catalogue = Catalogue(replace(forward, calibration=replace(forward.calibration, by_onsets=True)))
    # In order of time, so that each is measured above the coda of those before it.
    for found, probability in sorted(zip(sources, expit(odds)), key=lambda pair: pair[0].time):
        if probability >= LISTED:
            _sized(catalogue, found, float(probability))
    catalogue.fits = [
        fit
        if fit.snr >= (settings.min_snr or 0) and fit.coherence >= settings.min_coherence
        else fit._replace(probability=0.0)
        for fit in catalogue.fits
    ]
    record = Record(
        state.iteration + 1, len(catalogue.events), catalogue.misfit(), problem.model_change(forward.medium)
    )
    calibration = with_typical_errors(catalogue).calibration
    return replace(state.holding(catalogue), calibration=calibration, history=(*state.history, record))


def onsets_of(problem: Problem, state: State) -> list[Located]:
    """The onsets of each of the state's events. No two events have the same."""
    model = problem.onset_model(state)
    free, found = model.strays.copy(), {}
    for row, fit in sorted(enumerate(state.fits), key=lambda pair: -pair[1].snr):
        found[row] = fit.located or model.weigh(fit.position, fit.time, free)
        claim(free, found[row])
    return [found[row] for row in range(len(state.fits))]


def without_distant(problem: Problem, state: State) -> State:
    """The state with those events unlisted that are plane waves."""
    if not state.fits or state.survey.upward is None or state.survey.in_line:
        return state
    model, local, distant = problem.onset_model(state), [], dict[PlaneWave, Fit]()
    free = np.isfinite(model.onsets.times[0])
    for fit in state.fits:
        found = fit.located or model.fitted(fit.position, fit.time, free)
        if fit.shot or (wave := plane_wave(model, found)) is None:
            local.append(fit)
        else:
            distant[wave] = fit._replace(probability=0.0)
    unlisted = (*state.unlisted, *distant.values())
    return replace(state, fits=tuple(local), unlisted=unlisted, distant=tuple(distant) or state.distant)
