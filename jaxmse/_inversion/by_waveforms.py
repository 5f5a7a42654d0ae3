"""The stages that use waveforms: detect on what the sources leave, and locate, while that finds events."""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np

from .._admm.focus import MOST_ITERATIONS, TOLERANCE, Imaging, focus_with
from .._calibrate.errors import with_typical_errors
from .._detect.patches import imaged_around, posed_around
from .._detect.proposers import triggers
from .._detect.targets import Target, whole_box, with_images
from .._detect.triggers import Search, Trigger
from .._likelihood.catalogue import Catalogue
from .._locate.following import complete, follow, reconsider
from .._locate.leads import Lead, add_shot, best_match, each_screened, leads_of
from .._locate.rings import centre_on_arcs
from .._measure.probability import judged
from .._solvers.compiling import full_precision
from .._solvers.threads import one_blas_thread
from .._types.errors import ConvergenceWarning, InputError
from .._types.findings import Record
from .._types.image import SourceImage
from .._types.pytree import Array, MaybeNone
from .problem import Problem, State
from .settings import Settings
from .wavefields import multiplier_on_lattice


def _targets(
    problem: Problem, state: State, posed: bool, change: Array | MaybeNone = None
) -> Iterator[tuple[Target, Imaging | None]]:
    """Each target, with the inner loop's problem if that is to be `posed`, and else with its back-projection.

    Tabulated Green functions image the whole box. Any others image the nodes around each trigger.
    """
    catalogue, settings = problem.catalogue(state), problem.settings
    if state.survey.tabulated:
        # As printed, the prox also sees the wave equation's multiplier.
        multipliers = None if settings.verify else state.multipliers
        return whole_box(
            catalogue, settings, multipliers and multiplier_on_lattice(multipliers, state.survey), change
        )
    found = triggers(catalogue, Search(state.searches, state.tried, state.unsettled))
    if posed:
        return (posed_around(catalogue, trigger, settings.compensate, change) for trigger in found)
    return ((target, None) for target in imaged_around(catalogue, found, settings.compensate))


@full_precision
def imaging(problem: Problem, state: State) -> Imaging:
    """The inner loop's problem, for what the state's events leave of the traces.

    Of a long record, it is that of the first stretch. Where the search is from coarse to fine, it is that of
    the nodes around the highest trigger. `jax.grad` reaches the traces and an acoustic survey's velocity
    through it, with the weights and the choice of nodes held.
    """
    samples, change = problem.traced_traces, None
    if samples is not None:
        change = problem.traces.tiles_of(samples - jax.lax.stop_gradient(samples), problem.recording.dt)
    found = next(_targets(problem, state, True, change), (None, None))[1]
    if found is None:
        raise InputError("nothing that is left of the traces can be imaged; use a state with fewer events.")
    return found


def _focused(posed: Imaging, settings: Settings) -> SourceImage:
    image = focus_with(posed, settings)
    if not np.isfinite(image.values).all():
        raise FloatingPointError(
            "the source image is not finite; test the source regularizer with check_prox."
        )
    if image.change > TOLERANCE and settings.inner_iterations >= MOST_ITERATIONS:
        warnings.warn(
            "the source image did not converge; raise inner_iterations, or test the regularizer with "
            "check_prox.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return image


@one_blas_thread()
def image_source(problem: Problem, state: State) -> State:
    """Lines 3 and 5-8: the source-free wavefield, then the inner loop."""
    targets = tuple(
        target if posed is None else target._replace(image=_focused(posed, problem.settings))
        for target, posed in _targets(problem, state, problem.settings.sparse_image)
    )
    return replace(state, image=targets[0].image if targets else None, targets=targets)


def _unverified(catalogue: Catalogue, leads: list[Lead]) -> None:
    """Take every lead for an event, where it stands, as the paper does."""
    for lead in leads:
        start = best_match(catalogue, lead)
        if start is not None and start.gain > 0:
            catalogue.add(catalogue.fitted(start, moving=False))


def holding_judged(problem: Problem, state: State, catalogue: Catalogue) -> State:
    """The state with a catalogue's sources, each with its probability, and with their typical errors."""
    if problem.settings.verify:
        catalogue.fits = [problem.unless_too_weak(fit) for fit in judged(catalogue)]
    return replace(state.holding(catalogue), calibration=with_typical_errors(catalogue).calibration)


def _followed(
    problem: Problem, catalogue: Catalogue, targets: list[Target], tried: list[Trigger]
) -> tuple[list[Target], list[Trigger]]:
    """Follow the targets' peaks. Returns those targets that gave a source, and all settled triggers."""
    medium, verify, fruitful = catalogue.forward.medium, problem.settings.verify, []
    leads = [leads_of(target, problem.settings.peak_finder, medium) for target in targets]
    times = [target.begin for target in targets]
    for done, (row, own) in enumerate(each_screened(catalogue, leads, times) if verify else enumerate(leads)):
        problem.progress(f"Search: {len(catalogue.events)} events", done, len(targets))
        count, trigger = len(catalogue.fits), targets[row].trigger
        (follow if verify else _unverified)(catalogue, own)
        if len(catalogue.fits) > count:
            fruitful.append(targets[row])
            # A match that was tried without this source may have been lost in its waves.
            tried = [
                one for one in tried if not one.coherent or abs(one.time - times[row]) > medium.period / 2
            ]
        tried += [] if trigger is None else [trigger]
    return fruitful, tried


@one_blas_thread()
def pick_events(problem: Problem, state: State) -> State:
    """Line 9: fit a source at each of the image's peaks, and keep those that lower the score."""
    targets, catalogue = list(state.targets), problem.catalogue(state)
    if state.image is not None:
        # The image may be one of the user's own making.
        whole = Target(-state.survey.traveltime, problem.recording.duration, state.survey.wavelength)
        targets[:1] = [(targets or [whole])[0]._replace(image=state.image)]
    elif not targets and state.survey.tabulated:
        raise InputError("the state has no image to pick from; call image_source first.")
    fruitful, tried = _followed(problem, catalogue, targets, list(state.tried))
    # Events that their onsets began need this too, even where no further one was found.
    complete(catalogue)
    picked = holding_judged(problem, state, catalogue)
    shown = fruitful if len(picked.fits) > len(state.fits) else []
    record = Record(
        state.iteration + 1, len(picked.fits), catalogue.misfit(), problem.model_change(state.survey)
    )
    return replace(
        picked,
        brightness=with_images(
            state.brightness, state.survey, shown if state.brightness.any() else shown or targets
        ),
        history=(*state.history, record),
        searches=state.searches + 1,
        tried=tuple(tried),
    )


def _resumed(problem: Problem, state: State) -> State:
    """The state at the start of a search: with its shots, and its sources tried again after an update."""
    catalogue = problem.catalogue(state)
    if not problem.settings.verify:
        catalogue.restore([])
    reconsider(catalogue, [])
    if problem.shots is not None and not any(fit.shot for fit in catalogue.fits):
        for position, time in zip(problem.shots.positions - state.survey.origin, problem.shots.times):
            add_shot(catalogue, position, time)
    # Onsets look no better for a new calibration, and waveforms may.
    tried = tuple(trigger for trigger in state.tried if trigger.faint and not trigger.coherent)
    brightness = state.brightness * bool(catalogue.fits)
    state = holding_judged(problem, state, catalogue)
    return replace(state, brightness=brightness, tried=tried, targets=(), searches=0)


def centred(problem: Problem, state: State) -> State:
    """The state with each event in the middle of the azimuths that a line of sensors leaves open."""
    if not (state.survey.in_line and state.fits and problem.settings.verify):
        return state
    catalogue = problem.catalogue(state)
    centre_on_arcs(catalogue)
    return state.holding(catalogue)


def search_waveforms(problem: Problem, state: State) -> State:
    """Search what the sources leave, again and again. That is in vain where no waveform can be predicted."""
    if state.by_onsets:
        return state
    state = _resumed(problem, state.without_timed())
    for _ in range(problem.settings.max_searches):
        known = len(state.fits)
        state = pick_events(problem, image_source(problem, state))
        if not problem.settings.verify or not (len(state.fits) > known or len(state.unsettled)):
            return state
    if len(state.fits) > known:
        warnings.warn(
            "the last search still found events, so more may remain; raise max_searches.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return state
