"""What the waveforms of the strongest events say of the stations' terms and the velocity's few unknowns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._likelihood.catalogue import Catalogue
from .._likelihood.evidence import Evidence, weigh
from .._likelihood.fitting import Fitted, fit_event, moved_by
from .._likelihood.forward import ForwardModel
from .._likelihood.pairs import pair_cost
from .._likelihood.terms import Calibration
from .._likelihood.unknowns import Fit, among
from .._locate.matching import matched
from .._locate.minima import restart
from .._locate.moves import STEPS, falls, prune, settle, strongest_first
from .._physics.protocol import Medium
from .._solvers.threads import on_cores
from .errors import with_typical_errors
from .loop import Wanted, calibrated
from .shared import with_lasting_trends
from .stations import align, site_terms

# The strongest this many events calibrate. Further, weaker ones would add little but time.
MOST_EVENTS = 25
# Pulses that explain less than this share of the energy on their arrivals may themselves have skipped cycles.
TRUSTED = 0.25


def strongest(catalogue: Catalogue, count: int = MOST_EVENTS) -> list[Fit]:
    return sorted(catalogue.events, key=lambda fit: (not fit.shot, -fit.gain))[:count]


def refitted(
    catalogue: Catalogue, forward: ForwardModel, fits: list[Fit], starts: list[Fit], steps: int
) -> Catalogue:
    """The catalogue under another forward model, with some `fits` fitted again from their `starts`."""
    moved = catalogue.under(forward)
    moved.refit(fits, starts, steps)
    return moved


def _as_pulse(catalogue: Catalogue, fit: Fit) -> tuple[Fitted, float]:
    """J about the plain pulse that best matches an event, and the share of the energy that it explains."""
    with catalogue.lacking([fit]):
        pulse = matched(catalogue, fit.position, fit.time)
        return fit_event(catalogue.forward, catalogue.cut, pulse, 0), pulse.coherence


def _in_phase(catalogue: Catalogue, fitted: list[Fitted]) -> list[Fitted]:
    """J about the strongest events, or about plain pulses in their places where those can tell more.

    Where stations have skipped cycles, a fit gives up a phase as incoherent, and so hides them. Its coherence
    shows the loss of its only phase, but not that of a weak one beside a strong one.
    """
    events = strongest(catalogue)
    if catalogue.forward.unknowns.phases == 1:
        return [
            found if fit.coherence > 0.5 else _as_pulse(catalogue, fit)[0]
            for fit, found in zip(events, fitted)
        ]
    pulses = [_as_pulse(catalogue, fit) for fit in events]
    is_trusted = bool(pulses) and np.median([share for _, share in pulses]) > TRUSTED
    return [pulse for pulse, _ in pulses] if is_trusted else fitted


class _Waveforms(NamedTuple):
    """J as a `Term`: a catalogue, and J about each of its strongest events."""

    catalogue: Catalogue
    fitted: list[Fitted]

    @classmethod
    def of(cls, catalogue: Catalogue, known: Sequence[Fitted] = ()) -> "_Waveforms":
        """Events are examined unless they are among the `known` ones."""
        examined = {id(found.fit): found for found in known}

        def about(fit: Fit) -> Fitted:
            return examined.get(id(fit)) or catalogue.examined(fit)

        return cls(catalogue, on_cores(about, strongest(catalogue)))

    @property
    def forward(self) -> ForwardModel:
        return self.catalogue.forward

    @property
    def score(self) -> float:
        return self.catalogue.score

    def realigned(self, wanted: Wanted) -> "_Waveforms":
        """Search for the stations' skipped cycles, reversals and azimuths."""
        if not wanted.stations:
            return self
        forward, medium, events = self.forward, self.forward.medium, strongest(self.catalogue)
        old, fitted = forward.calibration, _in_phase(self.catalogue, self.fitted)
        # From one well, events could all turn with the sensors. Only a shot orients the first ones.
        free = medium.in_line and medium.blind(old.polarity != 0)
        placed = [fit.shot or not medium.in_line or (not free and fit.coherence > 0.5) for fit in events]
        new = align(forward, fitted, placed)
        if (new.delays == old.delays).all() and (new.polarity == old.polarity).all():
            return self
        catalogue = self.catalogue.under(replace(forward, calibration=new))
        known = catalogue.refit(events, events, 0, inform=True)
        if medium.in_line and np.count_nonzero(new.polarity) > np.count_nonzero(old.polarity):
            # Events must go where the sensors now point, or they would turn the sensors back.
            for fit in catalogue.events:
                restart(catalogue, fit)
        return self.of(catalogue, known)

    def evidence(self, wanted: Wanted) -> list[Evidence]:
        return on_cores(lambda found: weigh(self.forward, found, wanted.length), self.fitted)

    def following(
        self, medium: Medium, calibration: Calibration, steps: list[np.ndarray], wanted: Wanted
    ) -> "_Waveforms":
        forward, events = self.forward, strongest(self.catalogue)
        if wanted.stations and not medium.varies_sideways and not any(fit.shot for fit in events):
            calibration = with_lasting_trends(forward, calibration)
        calibration = replace(
            calibration,
            site=site_terms(forward, self.fitted) if wanted.stations else calibration.site,
            places=np.array([fit.position for fit in events]),
            typical=with_typical_errors(self.catalogue).calibration.typical,
        )
        placing = forward.unknowns.slices["shift"].stop
        starts = [
            moved_by(forward, fit, fit.unknowns + np.pad(step[:placing], (0, len(fit.unknowns) - placing)))
            for fit, step in zip(events, steps)
        ]
        moved = self.catalogue.under(replace(forward, medium=medium, calibration=calibration))
        known = moved.refit(events, starts, STEPS // 3, inform=True)
        # A source that stood in for the stations' errors may now cost more than the step has gained.
        paired = [
            fit
            for fit in moved.fits
            if any(pair_cost(fit, other, moved.forward) for other in moved.without([fit]))
        ]
        prune(moved, paired)
        return self.of(moved, known)


def calibrate_waveforms(catalogue: Catalogue, wanted: Wanted) -> Catalogue:
    """The catalogue with what its events share solved for, if that lowers the score."""
    trial = calibrated(_Waveforms.of(catalogue), wanted).catalogue
    # The rest have stayed in the tiles as they were.
    rest = [fit for fit in strongest_first(trial.fits) if among(fit, catalogue.fits)]
    trial = refitted(trial, trial.forward, rest, rest, STEPS)
    settle(trial, trial.fits, sweeps=1)
    if falls(catalogue.score, trial.score):
        return trial
    # What the events could not improve is still only as certain as they show it to be.
    known = {name: getattr(trial.forward.calibration, name) for name in ("root", "unresolved", "places")}
    calibration = replace(catalogue.forward.calibration, **known)
    return catalogue.under(replace(catalogue.forward, calibration=calibration))
