"""A model and a recording, posed for a loop of the user's own."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._admm.cutting import event_length, in_windows, whole
from .._admm.system import System, system_of
from .._inversion import problem
from .._inversion.alone import require_affordable, require_room_for_windows
from .._likelihood.terms import Calibration
from .._physics.protocol import Medium, Physics
from .._types.errors import InputError, checked_band
from .._types.events import Events
from .._types.model import VelocityModel
from .._types.progress import Progress, silent
from .._types.pytree import concrete, is_traced, real_type
from .._types.recording import Recording
from .._types.terms import StationTerms
from .locating import checked_inputs
from .preparing import Velocity, make_setup
from .survey import Survey, with_traced_velocity

# A recording that could hold so many events, one after another, should be cut.
LONG_RECORD = 10


class Problem(problem.Problem):
    """A recording, what it is located in, and any `Settings` as keywords.

    `survey` is anything that `locate` takes for its model, with the same options, such as `band` and `depth`.
    `shots` are sources at known places, with rough times. `station_terms` are those to start from.
    """

    def __init__(
        self,
        survey: Velocity | Survey | Physics,
        recording: Recording,
        *,
        progress: Progress = silent,
        shots: Events | None = None,
        station_terms: StationTerms | Calibration | None = None,
        **settings: Any,
    ) -> None:
        medium: Any = survey
        if not isinstance(survey, Medium):
            band, traces = settings.pop("band", None), recording.traces
            choice, settings = checked_inputs(concrete(recording), concrete(survey), band, settings, progress)
            choice = choice.in_order_of_place()
            medium, recording = with_traced_velocity(choice.solved(progress), survey), choice.recording
            recording = dataclasses.replace(recording, traces=traces) if is_traced(traces) else recording
        options: dict[str, Any] = {"progress": progress, "shots": shots, "station_terms": station_terms}
        super().__init__(medium, recording, **options, **settings)


def _require_one_array(recordings: Sequence[Recording]) -> None:
    if not recordings:
        raise InputError("there is no recording to pose; give one, or a list of them.")
    first = recordings[0]
    for number, other in enumerate(recordings[1:], 2):
        if other.component != first.component or not np.array_equal(other.receivers, first.receivers):
            raise InputError(
                f"recording {number} has other receivers than the first, and windows share one array; give "
                "each the same receivers, in the same order."
            )


def pose(
    model: Velocity,
    recording: Recording | Sequence[Recording],
    *,
    band: tuple[float, float],
    cut: bool = False,
    coarsen: bool = False,
    **options: Any,
) -> System:
    """The system of Algorithm 1. The options are those of `prepare`, such as `depth` and `frequency_count`.

    recording: one, or a list of them from one array. Those of a list are windows that share the model.
    cut: whether each recording is cut into further windows at its quiet moments. A long one needs that.
        With windows, the data and every field have a last axis of them.
    coarsen: whether lower frequencies get coarser meshes, which is about twice as fast on a large model.
        Every field is then a tuple of arrays, one for each of `system.bands`.

    The traces may be traced, and so may a velocity that was given to `model.with_velocity`.
    """
    recordings = [recording] if isinstance(recording, Recording) else list(recording)
    _require_one_array(recordings)
    traced = isinstance(model, VelocityModel) and is_traced(model)
    setup = make_setup(
        model.original if traced else model,  # type: ignore[union-attr]
        recordings[0].receivers,
        band=checked_band(band, max(one.dt for one in recordings)),
        component=recordings[0].component,
        layered=False,
        **options,
    )
    if setup.source != "monopole":
        raise InputError("Algorithm 1 images monopoles; leave source out, or use locate.")
    require_affordable(setup)
    if not cut and max(one.duration for one in recordings) > LONG_RECORD * event_length(setup):
        message = "a long recording is folded whole, so its noise and its events add up; give cut=True."
        warnings.warn(message, stacklevel=2)
    records = [(one.traces[:], one.dt) for one in recordings]
    is_whole = isinstance(recording, Recording) and not cut
    data, noise, spans = whole(setup, *records[0]) if is_whole else in_windows(setup, records, cut)
    system = system_of(setup, data, noise=noise, spans=spans, coarsen=coarsen)
    require_room_for_windows(system)
    if traced:
        return dataclasses.replace(system, start=(model.velocity**-2.0).astype(real_type()))  # type: ignore[union-attr]
    return system
