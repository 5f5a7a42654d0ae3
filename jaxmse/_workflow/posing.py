"""A model and a recording, posed for a search loop of the user's own."""

import dataclasses
from typing import Any

from .._inversion import problem
from .._likelihood.terms import Calibration
from .._physics.protocol import Medium, Physics
from .._types.events import Events
from .._types.progress import Progress, silent
from .._types.pytree import concrete, is_traced
from .._types.recording import Recording
from .._types.terms import StationTerms
from .locating import checked_inputs
from .preparing import Velocity
from .survey import Survey, with_traced_velocity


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
