"""Lines 3 and 5-9 of Algorithm 1: imaging what the events leave, and taking events from the image."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._catalogue.catalogue import Catalogue
from .._catalogue.counting import Lead, Test, accept, doubtful, grow, prune, release, restore, try_depths
from .._catalogue.price import chance_price
from .._catalogue.scene import Fit
from .._catalogue.start import by_energy, loudest_time, matched
from .._physics.acoustic.survey import AcousticMedium
from .._solvers.threads import one_blas_thread
from .._types.errors import ConvergenceWarning, InputError
from .._types.findings import Record
from .._types.model import stored
from .calibrating import complete, with_typical_errors
from .envelopes import LIKELY
from .focus import MOST_ITERATIONS, TOLERANCE, Imaging, focus_source
from .multipliers import at_nodes
from .problem import Problem, State
from .targets import Target, triggered, whole_box

# The brightest this many peaks of the image around a likely trigger are matched against the traces.
PEAKS_OF_A_TRIGGER = 2
# A shot is sought within this many spans of the time given for it.
SHOT_SLACK = 2.0


def _unsettled(state: State) -> np.ndarray:
    """The times of the last search's triggers that gave an event, or that kept others waiting."""
    triggers, times = (
        [target.trigger for target in state.targets if target.trigger],
        np.array([fit.time for fit in state.fits]),
    )
    return np.array(
        [
            one.time
            for one in triggers
            if one.score >= LIKELY or (np.abs(times - one.time) < state.survey.span / 2).any()
        ]
    )


def _targets(problem: Problem, state: State) -> Iterator[tuple[Target, Imaging | None]]:
    settings, catalogue = problem.settings, problem.catalogue(state)
    if not isinstance(state.survey, AcousticMedium):
        latest = _unsettled(state) if state.searches else None
        fine = state.searches > (catalogue.scene.calibration.places is None)
        return triggered(catalogue, state.tried, latest, bool(fine), settings.compensate)
    # As printed, the prox also sees the wave equation's multiplier.
    multiplier = (
        None if settings.verify or state.multipliers is None else at_nodes(state.multipliers, state.survey)
    )
    return whole_box(catalogue, settings.coupling, settings.active_nodes, settings.compensate, multiplier)


def imaging(problem: Problem, state: State) -> Imaging:
    """The inner loop's problem, for what the state's events leave of the traces.

    Of a long record, it is that of the first stretch. Where the search is from coarse to fine, it is that of
    the nodes around the highest trigger.
    """
    found = next(_targets(problem, state), (None, None))[1]
    if found is None:
        raise InputError("nothing that is left of the traces can be imaged; use a state with fewer events.")
    return found


@one_blas_thread()
def image_source(problem: Problem, state: State) -> State:
    """Lines 3 and 5-8: the source-free wavefield, then the inner loop."""
    settings, targets = problem.settings, []
    for target, posed in _targets(problem, state):
        if posed is not None:
            image = focus_source(
                posed,
                settings.source_regularizer,
                coupling=settings.coupling,
                threshold=settings.threshold,
                penalty_ratio=settings.penalty_ratio,
                iterations=settings.inner_iterations,
                momentum=settings.momentum,
            )
            if not np.isfinite(image.values).all():
                raise FloatingPointError(
                    "the source image is not finite; test the source regularizer with check_prox."
                )
            if image.change > TOLERANCE and settings.inner_iterations >= MOST_ITERATIONS:
                warnings.warn(
                    "the source image did not converge; raise inner_iterations, or test the "
                    "regularizer with check_prox.",
                    ConvergenceWarning,
                    stacklevel=2,
                )
            target = target._replace(image=image)
        targets.append(target)
    return replace(state, image=targets[0].image if targets else None, targets=tuple(targets))


def margin_of(problem: Problem) -> Test:
    """How many times over an event meets what is asked of it. Under one, it fails."""
    settings = problem.settings

    def margin(fit: Fit) -> float:
        if fit.shot:
            return np.inf
        least = settings.min_snr or 0
        ratios = [fit.gain / min(fit.price, least or np.inf), fit.snr / (least or 1e-9)]
        return min(*ratios, fit.coherence / settings.min_coherence if settings.min_coherence else np.inf)

    return margin


def _leads(problem: Problem, state: State, target: Target) -> list[Lead]:
    medium, peaks, trigger = state.survey, np.zeros((0, state.model.ndim)), target.trigger
    if target.image is not None:
        peaks = np.reshape(
            problem.settings.peak_finder(target.image, target.resolution), (-1, state.model.ndim)
        )
        peaks = np.clip(peaks - medium.origin, *medium.bounds)
    if trigger is None:
        return [Lead(peak[None], target.begin, target.end) for peak in peaks]
    cell = None if trigger.coherent else trigger.position
    return [
        Lead(
            peaks[: PEAKS_OF_A_TRIGGER if trigger.score >= LIKELY else 1],
            target.begin,
            target.end,
            cell,
            trigger.blur,
        )
    ]


def _lit(state: State, targets: list[Target]) -> np.ndarray:
    """The state's source image, with those of some targets added."""
    brightness, grid = state.brightness.copy(), state.survey.image_grid
    for image in (target.image for target in targets if target.image is not None):
        index = np.round((image.points - state.survey.origin - grid.origin) / grid.spacing).astype(int)
        np.maximum.at(
            brightness,
            np.ravel_multi_index(tuple(index.T[::-1]), grid.shape, mode="clip"),
            np.asarray(image.values),
        )
    return brightness


def _grow_together(catalogue: Catalogue, leads: list[list[Lead]], least: float, margin: Test) -> None:
    """For the peaks of whole images, which may lie on one another's tiles.

    Each would take the others for its own error, so they are fitted under a floor while that finds more.
    """
    count = len(catalogue.fits)
    for some in filter(None, leads if not count or any(fit.rough for fit in catalogue.fits) else []):
        catalogue.mask_between(some[0].begin, some[0].end)
        grow(catalogue, some, least, margin)
    catalogue.floor = 0.0
    if len(catalogue.fits) <= count:
        release(catalogue)
        for some in leads:
            known, before = list(catalogue.fits), catalogue.cost()
            grow(catalogue, some, least, margin)
            # Dropping events one by one can run away, as each neighbour's errors swell to cover the loss.
            if catalogue.cost() > before + min((fit.gain for fit in known), default=np.inf):
                catalogue.restore(known)


def _pick(problem: Problem, state: State) -> State:
    """Fit an event at each of the image's peaks, and keep those that may lower J once all are found."""
    if state.image is None and not state.targets and isinstance(state.survey, AcousticMedium):
        raise InputError("the state has no image to pick from; call image_source first.")
    catalogue, margin = problem.catalogue(state), margin_of(problem)
    least = min(chance_price(catalogue.scene, 1), problem.settings.min_snr or np.inf)
    targets = list(state.targets)
    if state.image is not None:
        # The image may be one of the user's own making.
        whole = Target(-state.survey.traveltime, problem.recording.duration, state.survey.wavelength)
        targets[:1] = [(targets or [whole])[0]._replace(image=state.image)]
    leads = [_leads(problem, state, target) for target in targets]
    if not problem.settings.verify:
        accept(catalogue, [lead for some in leads for lead in some])
    elif targets and targets[0].trigger is None:
        _grow_together(catalogue, leads, least, margin)
    elif any([grow(catalogue, some, least, margin) for some in leads]):
        complete(catalogue)
    new = [
        fit.time
        for fit in catalogue.fits
        if not any(abs(fit.time - old.time) < 0.1 * state.survey.span for old in state.fits)
    ]
    fruitful = [
        target
        for target in targets
        if not state.brightness.any()
        or any(target.begin - state.survey.span < time < target.end + state.survey.span for time in new)
    ]
    catalogue = Catalogue(with_typical_errors(catalogue), catalogue.fits)
    grew = len(catalogue.fits) > len(state.fits) or not state.brightness.any()
    change = np.sqrt(np.mean((stored(state.model.velocity) / stored(problem.survey.model.velocity) - 1) ** 2))
    record = Record(state.iteration + 1, len(catalogue.fits), catalogue.misfit(), float(change))
    return replace(
        state.holding(catalogue),
        brightness=_lit(state, fruitful) if grew else state.brightness,
        history=(*state.history, record),
        searches=state.searches + 1,
        tried=(*state.tried, *(target.trigger for target in targets if target.trigger is not None)),
    )


def _judged(problem: Problem, state: State, aside: list[Fit]) -> State:
    """The state without the events that are only echoes of others, and with those set `aside` that still
    hold.
    """
    if not problem.settings.verify:
        return state
    catalogue = problem.catalogue(state)
    release(catalogue)
    try_depths(catalogue)
    restore(catalogue, aside, margin_of(problem))
    # An event may have been priced before a stronger one was found.
    catalogue.settle(sweeps=1, steps=0)
    prune(catalogue, margin_of(problem))
    record = state.history[-1]._replace(events=len(catalogue.fits), misfit=catalogue.misfit())
    return replace(state.holding(catalogue), history=(*state.history[:-1], record))


@one_blas_thread()
def pick_events(problem: Problem, state: State) -> State:
    """Line 9: fit an event at each of the image's peaks, and keep those that lower J."""
    return _judged(problem, _pick(problem, state), [])


def _with_shots(problem: Problem, state: State) -> State:
    """Fit the shots that the state lacks, each at its place and about its time."""
    if problem.shots is None or any(fit.shot for fit in state.fits):
        return state
    catalogue, slack = problem.catalogue(state), SHOT_SLACK * state.survey.span
    for position, time in zip(problem.shots.positions - state.survey.origin, problem.shots.times):
        # Near its time first, or a louder event could pass for it.
        for reach, least in (slack / 4, 3.0), (slack, 0.5):
            loudest = loudest_time(catalogue, position, time - reach, time + reach)
            starts = (
                matched(catalogue, position, loudest),
                by_energy(catalogue, position, loudest, slack / 50),
            )
            best = max(
                (catalogue.fitted(start._replace(shot=True)).fit for start in starts),
                key=lambda fit: fit.gain,
            )
            if best.gain > least * chance_price(catalogue.scene, 1):
                catalogue.add(best)
                break
    return state.holding(catalogue)


@one_blas_thread()
def find_events(problem: Problem, state: State) -> State:
    """Lines 5-9, again and again on what the events leave, until a search finds nothing new."""
    catalogue = problem.catalogue(state)
    # As printed, each outer iteration finds all events afresh. Otherwise only the doubtful ones are, unless
    # their errors have been large enough to take in whole neighbours.
    hid = (
        catalogue.scene.form.pulses and state.previous and state.previous.incoherent and not state.incoherent
    )
    aside = doubtful(catalogue) if problem.settings.verify and not hid else list(state.fits)
    kept = tuple(catalogue.without(aside))
    # Faint envelopes look no better for a new calibration.
    faint = tuple(one for one in state.tried if not one.coherent and one.score < LIKELY)
    state = replace(
        state, fits=kept, brightness=state.brightness * bool(kept), tried=faint, targets=(), searches=0
    )
    state = _with_shots(problem, state)
    for _ in range(problem.settings.max_searches):
        known = len(state.fits)
        state = _pick(problem, image_source(problem, state))
        gained = (
            known and len(state.history) > 1 and state.history[-1].misfit < 0.9 * state.history[-2].misfit
        )
        if not problem.settings.verify or not (len(state.fits) > known or gained or len(_unsettled(state))):
            return _judged(problem, state, aside)
    if len(state.fits) > known:
        warnings.warn(
            "the last search still found events, so more may remain; raise max_searches.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return _judged(problem, state, aside)
