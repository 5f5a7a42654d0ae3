"""Events placed by their onsets, where the record shows that their waveforms cannot be predicted.

The score has two terms: J, of the waveforms, and O, of the onsets. Both see the same arrivals, so only one of
them may place an event. J gives its size either way.
"""

from dataclasses import replace

import numpy as np
from scipy.special import expit

from .._calibration.cycles import Wanted
from .._calibration.errors import with_typical_errors
from .._calibration.onsets import sources_of
from .._likelihood.arrivals import Located, OnsetModel
from .._likelihood.catalogue import LISTED, Catalogue
from .._likelihood.forward import ForwardModel
from .._likelihood.unknowns import Fit
from .._search.association import SURE, claim, odds_in_company, refitted
from .._search.distant import PlaneWave, plane_wave
from .._search.envelopes import Trigger
from .._search.leads import add_leads, each_screened, leads_of
from .._search.matching import by_energy
from .._search.moves import STEPS
from .._search.patches import imaged_around
from .._search.targets import with_images
from .._solvers.threads import on_cores
from .._types.events import COHERENT
from .._types.findings import Record
from .problem import Problem, State

# The waveforms of so many of the strongest sources are tried. If they can be predicted, the search of J
# begins with so many.
TRIALS, SEEDS = 3, 12


def may_go_by_onsets(problem: Problem, state: State) -> bool:
    """Whether onsets place the events, or may yet.

    Times alone cannot place them about a line or a plane of sensors, nor tell P from S on a fibre.
    """
    calibration, medium = state.calibration or problem.calibration, state.survey
    if calibration.by_onsets is not None:
        return bool(calibration.by_onsets)
    ambiguous = medium.in_line or len(medium.symmetric(medium.bounds.mean(axis=0) / 2)) > 0
    searching = problem.settings.verify and problem.shots is None and not (state.fits or state.onsets_tried)
    has_sensors = medium.upward is not None and problem.recording.gauge_length is None
    return has_sensors and searching and not ambiguous


def _seeded(problem: Problem, state: State, catalogue: Catalogue, sources: list[Located]) -> State:
    """The state with more sources, which their onsets propose and J fits."""
    medium, blur = catalogue.forward.medium, catalogue.forward.traces.tiling.interval / 2
    triggers = [Trigger(found.position, found.time, found.gain, blur) for found in sources]
    targets = imaged_around(catalogue, triggers, problem.settings.compensate)
    leads = [leads_of(target, problem.settings.peak_finder, medium) for target in targets]
    for _, own in each_screened(catalogue, leads, [found.time for found in sources]):
        problem.progress(f"Waveforms: {len(catalogue.fits)} events", len(catalogue.fits), SEEDS)
        add_leads(catalogue, own)
    return replace(state, brightness=with_images(state.brightness, state.survey, targets)).holding(catalogue)


def _sized(
    problem: Problem, state: State, forward: ForwardModel, sources: list[Located], odds: np.ndarray
) -> State:
    """The state with the likely sources, and with the size and the coda that J gives each where it stands."""
    catalogue = Catalogue(forward)
    likely = [(found, chance) for found, chance in zip(sources, expit(odds).tolist()) if chance >= LISTED]

    def rough(row: int) -> Fit:
        found, probability = likely[row]
        start = by_energy(catalogue, found.position, found.time, float(np.median(found.sigmas)))
        return catalogue.fitted(start._replace(located=found, probability=probability), 0)

    # All go in roughly first, so that none takes in the waves of the next.
    for rows in forward.batches([found.time for found, _ in likely]):
        problem.progress(f"Sizes: {len(likely)} events", len(catalogue.fits), 2 * len(likely))
        for fit in on_cores(rough, rows):
            catalogue.add(fit)
    fits = sorted(catalogue.fits, key=lambda fit: fit.time)
    for first in range(0, len(fits), SEEDS):
        problem.progress(f"Sizes: {len(fits)} events", len(fits) + first, 2 * len(fits))
        some = fits[first : first + SEEDS]
        catalogue.refit(some, some, STEPS, moving=False)
    catalogue.fits = [problem.unless_too_weak(fit) for fit in catalogue.fits]
    change, calibration = problem.model_change(forward.medium), with_typical_errors(catalogue).calibration
    record = Record(state.iteration + 1, len(catalogue.events), catalogue.misfit(), change)
    return replace(state.holding(catalogue), calibration=calibration, history=(*state.history, record))


def _searched_again(
    forward: ForwardModel, model: OnsetModel, wanted: Wanted
) -> tuple[ForwardModel, OnsetModel, list[Located]]:
    forward, model, sources = sources_of(forward, model, wanted)
    return forward, model, refitted(model, sources)


def by_onsets(problem: Problem, state: State, velocity: bool | None = None) -> State:
    """The state with the events of the onsets, and with what they share.

    If the strongest events' waveforms can be predicted, it has only some of them, for J to go on from.
    """
    empty = replace(state, fits=(), unlisted=())
    wanted = problem.wanted(
        state, velocity=problem.settings.update_velocity if velocity is None else velocity
    )
    forward, model, sources = sources_of(problem.catalogue(empty).forward, problem.onset_model(state), wanted)
    # A second search gains from what the first has taught, and matters only if onsets place or calibrate.
    is_sharp = not (odds_in_company(model, sources) > SURE).any()
    if not is_sharp and (wanted.stations or forward.calibration.by_onsets):
        forward, model, sources = _searched_again(forward, model, wanted)
        is_sharp = True
    odds = odds_in_company(model, sources)
    if not forward.calibration.by_onsets:
        strongest = [sources[row] for row in np.argsort(-odds) if odds[row] > SURE]
        waves = [plane_wave(model, found) for found in strongest]
        sure = [found for found, wave in zip(strongest, waves) if wave is None]
        state = replace(state, distant=tuple(filter(None, waves)))
        if not sure:
            # Onsets are not tried on this record again, but may be on another.
            return replace(state, onsets_tried=True)
        # What the onsets left uncertain is no measure of what the waveforms will.
        waveforms = replace(forward.calibration, by_onsets=False, root=None, places=None)
        trial = Catalogue(replace(forward, calibration=waveforms))
        state = _seeded(problem, state, trial, sure[:TRIALS])
        if sum(fit.snr * (fit.coherence - COHERENT) for fit in trial.fits) >= 0:
            trial = trial.under(with_typical_errors(trial))
            return _seeded(problem, state, trial, sure[TRIALS:SEEDS])
        typical = with_typical_errors(trial).calibration.typical
        forward = replace(forward, calibration=replace(forward.calibration, by_onsets=True, typical=typical))
    if not is_sharp:
        forward, model, sources = _searched_again(forward, model, wanted)
    return _sized(problem, state, forward, sources, odds_in_company(model, sources))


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
        # Waveforms that fit speak for the source too.
        margin = SURE * (fit.located is None and fit.coherence > COHERENT)
        if fit.shot or (wave := plane_wave(model, found, margin)) is None:
            local.append(fit)
        else:
            distant[wave] = fit._replace(probability=0.0)
    unlisted = (*state.unlisted, *distant.values())
    return replace(state, fits=tuple(local), unlisted=unlisted, distant=(*state.distant, *distant))
