"""The measure stage: from a state's sources to events with errors, sizes, mechanisms and signatures."""

from dataclasses import replace

import numpy as np

from .._likelihood.catalogue import Catalogue
from .._likelihood.forward import ForwardModel
from .._likelihood.rivals import PlaneWave
from .._likelihood.signatures import at_peak
from .._likelihood.timing import Located, strays_beside, weighed
from .._likelihood.unknowns import Fit, Measured
from .._measure.arrivals import onsets_of
from .._measure.clocks import clocks_by_loudness, clocks_by_onsets
from .._measure.moment import Sites, learn_sites
from .._measure.rows import Source, pulse_of, row_of, typical_errors
from .._measure.shaking import Motion, shakings
from .._measure.uncertainty import Spread, spread_by_onsets, spread_of
from .._solvers.threads import on_cores
from .._types.events import Events
from .._types.findings import Outcome
from .._types.iterate import Iterate
from .problem import Problem, State


def _signature(forward: ForwardModel, fit: Fit, spread: Spread, iterate: Iterate | None) -> Measured:
    """An event's signature and size: from its fit or, where Algorithm 1 ran alone, from the `iterate`."""
    measured, tiling = forward.source.measured(forward, fit, spread.own), forward.traces.tiling
    if iterate is None:
        return measured
    row = np.linalg.norm(iterate.positions - fit.position, axis=1).argmin()
    spectrum = (
        np.asarray(iterate.signatures)[:, row] * tiling.taper(tiling.frequencies) / forward.traces.whitening
    )
    spectrum = spectrum * tiling.delays(-fit.time)
    return measured._replace(fields=at_peak(forward, fit.time, spectrum), spectrum=spectrum)


def _with_shaking(sources: list[Source], onsets: list[Located], motion: Motion) -> list[Source]:
    """Give each source the spectra and amplitudes for its magnitudes.

    If the stations' amplification is not known yet, it is learnt from the strongest sources.
    """
    calibration = sources[0].forward.calibration
    arrivals = np.array([found.time + found.traveltimes + calibration.delays for found in onsets])
    energies = np.array([0.0, *(source.fit.snr for source in sources[1:])])
    found = shakings(motion, [source.fit.position for source in sources], arrivals, energies)
    if calibration.spectral is None:
        sites = learn_sites([found[row] for row in np.argsort(-energies) if row])
    else:
        sites = Sites.from_array(calibration.spectral)
    return [source._replace(shaking=shaking, sites=sites) for source, shaking in zip(sources, found)]


def _sources(problem: Problem, state: State, catalogue: Catalogue) -> list[Source]:
    """The state's events, after a blank one that gives every column its shape where there are no others."""
    forward, medium, settings = catalogue.forward, catalogue.forward.medium, problem.settings
    model = None if medium.upward is None else problem.onset_model(state)
    statics, ndim = medium.statics(problem.recording), forward.unknowns.ndim
    errors = settings.velocity_uncertainty, settings.correlation_length

    def described(fit: Fit) -> Source:
        if model is None or fit.located is None:
            spread = spread_of(catalogue, fit, *errors)
        else:
            spread = spread_by_onsets(catalogue, model, fit, *errors)
        return Source(forward, fit, spread, _signature(forward, fit, spread, state.iterate), statics, model)

    fit = forward.guess(medium.bounds.mean(axis=0), 0.0)
    spread = Spread(np.eye(forward.unknowns.own), np.zeros((ndim, 0)), np.zeros((0, ndim + 1)), fit.position)
    sources = [Source(forward, fit, spread, _signature(forward, fit, spread, None), statics, model)]
    # The test of an ambiguous place takes its source out of the catalogue, so only one can run at a time.
    is_ambiguous = any(len(medium.symmetric(fit.position)) for fit in state.fits)
    sources += map(described, state.fits) if is_ambiguous else on_cores(described, state.fits)
    if model is None:
        return sources
    onsets = weighed(model, fit.position[None], np.zeros(1), strays_beside(model, ())) + onsets_of(
        model, state.fits
    )
    sources = [source._replace(onsets=found) for source, found in zip(sources, onsets)]
    if not medium.hears_motion:
        return sources
    return _with_shaking(sources, onsets, Motion.of(medium, problem.recording))


def _clock_errors(catalogue: Catalogue, sources: list[Source]) -> np.ndarray:
    """How late each station's clock is, in s, or zero: by its onsets, or else by its envelope."""
    if not sources or sources[0].model is None:
        return clocks_by_loudness(catalogue)
    strongest_first = sorted(sources, key=lambda source: -source.fit.snr)
    located = [source.onsets for source in strongest_first if source.onsets is not None]
    errors = clocks_by_onsets(sources[0].model, located)
    if (in_doubt := np.isnan(errors)).any():
        errors[in_doubt] = clocks_by_loudness(catalogue)[in_doubt]
    return errors


def outcome(problem: Problem, state: State) -> Outcome:
    """The state's events with their uncertainties and signatures."""
    catalogue = problem.catalogue(state)
    sources = _sources(problem, state, catalogue)
    rows = on_cores(row_of, sources)
    events = Events(**{name: np.array([row[name] for row in rows], float)[1:] for name in rows[0]})
    if state.iterate is not None:
        # Nothing has weighed these rows against noise or echoes.
        events = replace(events, probability=None)
    order, nodes, weights = np.argsort(events.times), np.flatnonzero(state.brightness), problem.traces.weights
    scale = weights.max() or 1.0
    return Outcome(
        events[order],
        np.array([pulse_of(source, problem.recording.dt) for source in sources])[1:][order],
        nodes,
        state.brightness[nodes] / scale,
        weights / scale,
        state.history,
        state.status,
        np.array([source.spread.shared for source in sources[1:]], np.float32)[order] if state.fits else None,
        sum(fit.remainder is not None for fit in state.fits),
        typical_errors(catalogue.forward),
        _clock_errors(catalogue, sources[1:]),
        np.reshape([*state.distant, *(rival.wave for rival in state.foreign)], (-1, len(PlaneWave._fields))),
        None if sources[0].sites is None else sources[0].sites.as_array(),
        problem.spikes,
    )
