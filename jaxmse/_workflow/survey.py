"""The prepared survey, as users hold it."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np

from .._files.fingerprint import describe
from .._files.models.rays import holds_rays, read_rays
from .._files.models.survey import read_survey, save_survey
from .._physics.acoustic.survey import AcousticMedium, solve_survey
from .._types.errors import InputError, checked_band
from .._types.model import VelocityModel
from .._types.pytree import Array, concrete, is_traced
from .._types.recording import ACOUSTIC, Recording
from .elastic import ElasticSurvey, elastic_survey
from .preparing import Velocity, make_setup, on_mean_ground
from .progress import progress_bars


class Survey(AcousticMedium):
    """A model and an array with their Green functions solved. `prepare` makes one, and `locate` takes it."""

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the survey, for `load_survey`."""
        save_survey(self, Path(path), overwrite)


def _elastic(path: Path, model: Any, options: dict[str, Any]) -> ElasticSurvey:
    survey = ElasticSurvey(**read_rays(path))
    held = survey.options | {"component": "all"}
    stale = [name for name, value in describe(options).items() if not _gives(name, value, held.get(name))]
    if model is not None:
        given, kept = getattr(model, "__dict__", {"velocity": [model]}), vars(survey.model)
        names = [
            name for name in ("velocity", "vs", "depth", "origin", "spacing") if given.get(name) is not None
        ]
        stale += ["model"] * any(not np.array_equal(given[name], kept.get(name, ())) for name in names)
    if stale:
        raise InputError(f"{path}: it is stale: it was prepared for another {stale[0]}. Prepare it again.")
    return survey


def _gives(name: str, asked: Any, held: Any) -> bool:
    """Whether an option leads to the one that a survey holds. The top of its depths is cut to the ground."""
    return bool(asked[0] <= held[0] and asked[1] == held[1] if name == "depth" else asked == held)


def load_survey(path: str | os.PathLike[str], *, model: Velocity | None = None, **options: Any) -> Any:
    """Open what `Survey.save` wrote. A damaged file is refused.

    Give the `model`, or any option of `prepare`, to have the file refused if it was prepared otherwise.
    `solver`, `memory_gb` and `devices` apply to later velocity updates.
    """

    if holds_rays(Path(path)):
        return _elastic(Path(path), model, options)

    def rebuild(held: Velocity, receivers: Array, settings: dict[str, Any]) -> Any:
        ground = held.origin[-1] * held.free_surface if isinstance(held, VelocityModel) else 0.0
        return make_setup(held if model is None else model, receivers, ground=ground, **settings | options)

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
    model: Velocity,
    receivers: Array | Recording,
    *,
    band: tuple[float, float],
    progress: bool = False,
    **options: Any,
) -> Any:
    """Solve the Green functions of a model and an array once, for `locate` to use on many recordings.

    `model` is a `VelocityModel`, a `VelocityProfile` or one velocity. `band` is in Hz. In the place of
    `receivers`, a `Recording` gives its own. With three components or a fibre, the result is then an elastic
    survey, which holds a grid's ray tables and takes only `depth` and `region`. The options:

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
        if isinstance(receivers, Recording):
            if receivers.component not in ACOUSTIC:
                return elastic_survey(model, receivers, checked_band(band, receivers.dt), report, **options)
            options = {"component": receivers.component, "ground": receivers.ground} | options
            receivers = on_mean_ground(receivers).receivers
        survey = Survey(*solve_survey(make_setup(concrete(model), receivers, band=band, **options), report))
    return with_traced_velocity(survey, model)
