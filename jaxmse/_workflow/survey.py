"""The prepared survey, as users hold it."""

import dataclasses
import os
from pathlib import Path
from typing import Any

from .._files.models.survey import read_survey, save_survey
from .._physics.acoustic.survey import AcousticMedium, solve_survey
from .._types.errors import InputError
from .._types.model import VelocityModel
from .._types.pytree import Array, concrete, is_traced
from .preparing import Velocity, make_setup
from .progress import progress_bars


class Survey(AcousticMedium):
    """A model and an array with their Green functions solved. `prepare` makes one, and `locate` takes it."""

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the survey, for `load_survey`."""
        save_survey(self, Path(path), overwrite)


def load_survey(path: str | os.PathLike[str], *, model: Velocity | None = None, **options: Any) -> Survey:
    """Open what `Survey.save` wrote. A damaged file is refused.

    Give the `model`, or any option of `prepare`, to have the file refused if it was prepared otherwise.
    `solver`, `memory_gb` and `devices` apply to later velocity updates.
    """

    def rebuild(held: Velocity, receivers: Array, settings: dict[str, Any]) -> Any:
        return make_setup(held if model is None else model, receivers, **settings | options)

    return Survey(*read_survey(Path(path), rebuild))


def with_traced_velocity(survey: Any, model: Any) -> Any:
    """A survey that was solved for a model's values, with its velocity if `jax.grad` traces that."""
    if not is_traced(model):
        return survey
    if not isinstance(survey, Survey) or survey.setup.layered or not isinstance(model, VelocityModel):
        raise InputError(
            "only an acoustic grid's velocity can be traced here, with layered=False; for any other, use "
            "DifferentiableFit."
        )
    return dataclasses.replace(survey, traced_velocity=model.velocity)


def prepare(
    model: Velocity, receivers: Array, *, band: tuple[float, float], progress: bool = False, **options: Any
) -> Survey:
    """Solve the Green functions of a model and an array once, for `locate` to use on many recordings.

    `model` is a `VelocityModel`, a `VelocityProfile` or one velocity. `band` is in Hz. The options:

    depth: the least and greatest depth at which events are sought. The whole model by default.
    region: (x0, x1) or (x0, x1, y0, y1), where they are sought in plan. The whole model by default.
    quality: the quality factor Q of the whole model, for attenuation. There is none by default.
    component: "pressure" (the default) or "vertical".
    source: "monopole" (the default) or "tensor".
    frequency_count: frequencies across the band: 21, or more for a well or a very large model.
    points_per_wavelength: of the solver's mesh, at the slowest velocity: 5, and 4.5 in full 3-D.
    layered: whether to use axisymmetric solves. By default they serve any layered 3-D model.
    solver: a `HelmholtzSolver`. By default it is chosen for each mesh.
    memory_gb: a memory budget. Green functions that do not fit in it are kept on disk.
    devices: the JAX devices over which frequencies are sharded. All of them by default.
    """
    with progress_bars(progress) as report:
        survey = Survey(*solve_survey(make_setup(concrete(model), receivers, band=band, **options), report))
    return with_traced_velocity(survey, model)
