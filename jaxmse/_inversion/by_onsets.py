"""The stages that use onsets: they find events, hand the strongest to the waveforms, and place the rest.

The score has two terms: J, of the waveforms, and O, of the onsets. Both see the same arrivals, so each event
is placed by only one of them: by J if that predicts a share of its waves, and else by O. J gives its size
either way.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit

from .._calibrate.errors import with_typical_errors
from .._calibrate.onsets import calibrate_onsets
from .._calibrate.speed_ratio import with_speed_ratio
from .._detect.association import associate
from .._detect.patches import imaged_around
from .._detect.targets import Target, with_images
from .._detect.triggers import Trigger
from .._likelihood.catalogue import LISTED, Catalogue
from .._likelihood.rivals import PlaneWave, from_elsewhere
from .._likelihood.timing import SURE, Located, fitted, has_taken, refitted, strays_beside, weighed
from .._likelihood.unknowns import Fit, among
from .._locate.depths import off_the_top
from .._locate.leads import add_leads, each_screened, leads_of
from .._locate.readings import reconsidered
from .._measure.arrivals import onsets_of
from .._measure.probability import against_echoes, if_confirmed, odds_against_rivals, odds_in_company
from .._measure.sizes import add_sized
from .._types.findings import Record
from .problem import Problem, State

# The waveforms of at least so many of the strongest sources are tried. If they can be predicted, the search
# of J begins with so many.
TRIALS, SEEDS = 3, 12


def times_can_place(medium: Any) -> bool:
    """Times alone cannot place events about a line or a plane of sensors, nor tell P from S on a fibre."""
    if not getattr(medium, "hears_motion", False):
        return False
    return not (medium.in_line or len(medium.symmetric(medium.bounds.mean(axis=0) / 2)))


def calibrate_by_onsets(problem: Problem, state: State, velocity: bool) -> State:
    """The state with what its onsets' sources share solved for, and with those sources fitted again."""
    forward, model = problem.forward(state), problem.onset_model(state)
    forward, sources = calibrate_onsets(
        forward, model, state.timed or (), problem.wanted(state, velocity=velocity)
    )
    return replace(state, survey=forward.medium, calibration=forward.calibration, timed=tuple(sources))


def _associated(problem: Problem, state: State) -> State:
    sources, rivals = associate(problem.onset_model(state), problem.progress)
    return replace(state, timed=tuple(sources), foreign=tuple(rivals))


def _with_speed_ratio(problem: Problem, state: State) -> State:
    """The state with a Vp / Vs that was far off corrected, and searched again. A learnt calibration stays."""
    if state.calibration is None or state.calibration.places is not None:
        return state
    model = problem.onset_model(replace(state, timed=(), foreign=()))
    better = with_speed_ratio(model, state.timed or (), problem.wanted(state, velocity=False))
    if better is None:
        return state
    return _associated(problem, replace(state, survey=better.medium, calibration=better.calibration))


def locate_by_onsets(problem: Problem, state: State) -> State:
    """The state with the sources that its onsets show, as `timed`, and with a calibration by them."""
    is_searching = problem.settings.verify and problem.shots is None and not state.fits
    if not (is_searching and times_can_place(state.survey)):
        return replace(state, timed=())
    state = replace(state, calibration=state.calibration or problem.calibration)
    learns = problem.solves_stations(state) or problem.settings.update_velocity
    # A second search is sharper: it has the first one's calibration, and does not take its onsets for strays.
    for _ in range(2):
        state = _associated(problem, state)
        state = _with_speed_ratio(problem, state) if learns else state
        if not any(found.log_odds(state.survey) > SURE for found in state.timed or ()):
            break
        if learns:
            state = replace(state, timed=tuple(reconsidered(problem.onset_model(state), state.timed or ())))
            state = calibrate_by_onsets(problem, state, problem.settings.update_velocity)
    return replace(state, timed=tuple(refitted(problem.onset_model(state), state.timed or ())))


def _seed(problem: Problem, catalogue: Catalogue, sources: list[Located]) -> list[Target]:
    """Add the sources that J fits near some of O's. Returns their images."""
    medium, blur = catalogue.forward.medium, catalogue.forward.traces.tiling.interval / 2
    triggers = [Trigger(found.position, found.time, found.gain, blur) for found in sources]
    targets = imaged_around(catalogue, triggers, problem.settings.compensate)
    leads = [leads_of(target, problem.settings.peak_finder, medium) for target in targets]
    for _, own in each_screened(catalogue, leads, [found.time for found in sources]):
        problem.progress(f"Waveforms: {len(catalogue.fits)} events", len(catalogue.fits), SEEDS)
        add_leads(catalogue, own)
    return targets


def _is_undecided(trials: list[Fit], least: float) -> bool:
    """Whether the mean coherence of some trials is within two standard errors of the `least`."""
    coherences = [fit.coherence for fit in trials]
    return len(trials) > 1 and bool(
        abs(np.mean(coherences) - least) < 2 * np.std(coherences, ddof=1) / np.sqrt(len(trials))
    )


def try_waveforms(problem: Problem, state: State) -> State:
    """The state with the onsets' strongest sources fitted by their waveforms, where those are coherent.

    Its calibration learns how coherent such an event is. One that knows this already needs fewer trials.
    """
    if not state.timed:
        return state
    model, catalogue = problem.onset_model(state), problem.catalogue(state)
    odds = odds_in_company(model, state.timed)
    sure = [state.timed[row] for row in np.argsort(-odds) if odds[row] > SURE][:SEEDS]
    known = catalogue.forward.calibration.coherence
    trials = TRIALS if known is None else 1
    targets = _seed(problem, catalogue, sure[:trials])
    while (
        known is None and trials < len(sure) and _is_undecided(catalogue.fits, state.survey.least_coherence)
    ):
        targets += _seed(problem, catalogue, [sure[trials]])
        trials += 1
    if known is None and catalogue.fits:
        coherence = np.mean([fit.coherence for fit in catalogue.fits])
        calibration = replace(with_typical_errors(catalogue).calibration, coherence=coherence)
        # What the onsets left uncertain is no measure of what the waveforms will.
        calibration = (
            replace(calibration, root=None, places=None)
            if coherence > state.survey.least_coherence
            else calibration
        )
        catalogue = catalogue.under(replace(catalogue.forward, calibration=calibration))
    if state.holding(catalogue).by_onsets:
        catalogue.restore([fit for fit in catalogue.fits if fit.coherence > state.survey.least_coherence])
    else:
        targets += _seed(problem, catalogue, sure[trials:])
    return replace(state.holding(catalogue), brightness=with_images(state.brightness, state.survey, targets))


def list_by_onsets(problem: Problem, state: State) -> State:
    """The state with an event for each of the onsets' likely sources that waveforms have not placed."""
    if not state.timed:
        return state
    model, catalogue = problem.onset_model(state), problem.catalogue(state)
    catalogue.restore([fit for fit in catalogue.fits if fit.located is None])
    placed = onsets_of(
        model, [fit for fit in catalogue.events if fit.coherence > state.survey.least_coherence]
    )
    free = strays_beside(model, placed)
    left = reconsidered(
        model, [found for found in state.timed if has_taken(free, found).mean() < 0.5], placed
    )
    odds = odds_against_rivals(model, left, placed)
    # Where waveforms are predicted, their search has already failed to confirm these sources.
    least = LISTED if state.by_onsets else expit(SURE)
    likely = [(found, chance) for found, chance in zip(left, expit(odds).tolist()) if chance >= least]
    free = strays_beside(model, [*left, *placed])
    likely = [(off_the_top(model, found, free), chance) for found, chance in likely]
    # J may have fitted the energy of such a source, which says less of its place than its onsets do.
    free, faint = (
        strays_beside(model, [found for found, _ in likely]),
        [fit for fit in catalogue.fits if fit.coherence <= state.survey.least_coherence],
    )
    places, times = np.array([fit.position for fit in faint]), np.array([fit.time for fit in faint])
    for fit, found in zip(faint, weighed(model, places, times, strays_beside(model, placed))):
        if 2 * has_taken(free, found).sum() > (found.picks >= 0).sum():
            catalogue.remove(fit)
    add_sized(catalogue, likely, problem.progress)
    # A predicted event's conversions and reflections have onsets too.
    doubted = if_confirmed if state.by_onsets else against_echoes
    catalogue.fits = [
        fit if fit.located is None else problem.unless_too_weak(doubted(catalogue, fit))
        for fit in catalogue.fits
    ]
    record = Record(
        max(state.iteration, 1), len(catalogue.events), catalogue.misfit(), problem.model_change(state.survey)
    )
    history = (*state.history, record) if likely or not state.history else state.history
    return replace(
        state.holding(catalogue), calibration=with_typical_errors(catalogue).calibration, history=history
    )


def without_distant(problem: Problem, state: State) -> State:
    """The state with those of the waveforms' events unlisted that are distant waves or pulses."""
    if not state.fits or state.survey.upward is None or state.survey.in_line:
        return state
    model, local = replace(problem.onset_model(state), foreign=np.False_), []
    distant = dict[PlaneWave, Fit]()
    predicted = [
        fit for fit in state.fits if fit.located is None and fit.coherence > state.survey.least_coherence
    ]
    arrivals = onsets_of(model, predicted)
    for fit in state.fits:
        if fit.shot or fit.located is not None:
            local.append(fit)
            continue
        # Waveforms that fit speak for a source, and keep its onsets from any weaker one's rival.
        free = strays_beside(model, [own for other, own in zip(predicted, arrivals) if other.snr > fit.snr])
        found, margin = fitted(model, [fit], free)[0], SURE * (1 + among(fit, predicted))
        rival = from_elsewhere(model, found, free)
        if rival is None or rival.log_odds < max(found.log_odds(model.medium) + margin, SURE):
            local.append(fit)
        else:
            distant[rival.wave] = fit._replace(probability=0.0)
    unlisted = (*state.unlisted, *distant.values())
    return replace(state, fits=tuple(local), unlisted=unlisted, distant=(*state.distant, *distant))
