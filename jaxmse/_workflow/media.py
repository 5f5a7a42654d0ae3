"""Choosing and checking the physics for a recording, before any solve."""

import dataclasses
from typing import Any, NamedTuple

from .._files.fingerprint import describe, setup_settings
from .._inversion.settings import Settings
from .._physics.acoustic.setup import Setup
from .._physics.acoustic.survey import solve_survey
from .._physics.elastic.array import ArrayMedium
from .._physics.layout import by_place
from .._physics.protocol import Medium, Physics
from .._physics.user import UserMedium
from .._signal.band import choose_band
from .._types.errors import InputError, checked_band
from .._types.model import VelocityProfile
from .._types.progress import Progress, silent
from .._types.recording import ACOUSTIC, Recording
from .elastic import ElasticSurvey, elastic_medium, require_solid
from .preparing import make_setup, on_mean_ground
from .survey import Survey
from .verticals import as_rays, needs_rays, verticals_by_rays


class Choice(NamedTuple):
    """A checked physics: a medium, or the set-up of an acoustic one whose Green functions are still to
    solve.
    """

    recording: Recording
    physics: Any
    notes: list[str]

    @property
    def shape(self) -> Any:
        """What gives the band, the box and the traveltime."""
        return self.physics.setup if isinstance(self.physics, Survey) else self.physics

    def solved(self, progress: Progress) -> Medium:
        return (
            Survey(*solve_survey(self.physics, progress)) if isinstance(self.physics, Setup) else self.physics
        )

    def in_order_of_place(self) -> "Choice":
        """The choice with an elastic medium's stations sorted. A fibre's channels have their own order."""
        medium = self.physics
        if not isinstance(medium, ArrayMedium) or medium.array.gauge_length is not None:
            return self
        return self._replace(physics=dataclasses.replace(medium, array=by_place(medium.array), sorts=True))


def described(medium: Medium) -> dict[str, Any]:
    """A medium's settings, for the record of a run."""
    if isinstance(medium, Survey):
        own = {"devices": len(medium.setup.devices.devices), "solver_residual": medium.residual}
        return setup_settings(medium.setup) | own | {"physics": medium.name}
    box = (medium.bounds + medium.origin).T
    return {
        "physics": medium.name,
        "band": list(medium.band),
        "frequency_count": len(medium.frequencies),
        "depth": box[-1].tolist(),
        "region": box[:-1].ravel().tolist(),
    }


def require_as_prepared(held: dict[str, Any], options: dict[str, Any]) -> None:
    """Raise if any option differs from those that a survey holds."""
    conflicts = [name for name, value in describe(options).items() if held.get(name) != value]
    if conflicts:
        raise InputError(
            f"{', '.join(conflicts)}: not a setting of locate, or not as this survey was prepared; prepare "
            "again to change it."
        )


def datum_notes(recording: Recording, model: Any) -> list[str]:
    """Ask for the datum of a model that seems to count from sea level."""
    frame = recording.frame
    if frame is None or not frame.datum or frame.ground is not None:
        return []
    top = model.depth[0] if isinstance(model, VelocityProfile) else getattr(model, "origin", [0])[-1]
    is_at_sea_bed = frame.datum < 0 and top > -frame.datum / 2
    where = "near the stations' depth below sea level" if is_at_sea_bed else "above z = 0"
    note = (
        f"The model starts {where}, as one that counts from sea level would, and here depth counts from "
        f"the stations' mean surface, at {frame.datum:.0f} m. Give --datum 0 for sea level, or the "
        "elevation that the model counts from."
    )
    return [note] * bool(top < 0 or is_at_sea_bed)


def _prepared_choice(recording: Recording, survey: ElasticSurvey, options: dict[str, Any]) -> Choice:
    require_as_prepared(survey.options, options)
    recording = as_rays(recording) if recording.component in ACOUSTIC else recording
    if survey.frame is not None and (recording.frame is None or recording.frame.ground is None):
        recording = recording.with_datum(survey.frame.datum)
    return Choice(recording, elastic_medium(survey, recording, checked_band(survey.band, recording.dt)), [])


def choose_physics(
    recording: Recording,
    model: Any,
    band: Any,
    settings: Settings,
    options: dict[str, Any],
    progress: Progress = silent,
) -> Choice:
    """The physics that a recording and a model call for. `options` are those of `prepare`, and `datum`."""
    options = dict(options)
    if (datum := options.pop("datum", None)) is not None:
        recording = recording.with_datum(datum)
    if isinstance(model, Physics) and not isinstance(model, Medium):
        if options or band is not None:
            raise InputError(
                f"{', '.join(options) or 'band'}: a physics of your own sets this itself; leave it out."
            )
        return Choice(recording, UserMedium(model, recording), [])
    stated = options | ({} if band is None else {"band": band})
    if isinstance(model, ElasticSurvey):
        return _prepared_choice(recording, model, stated)
    if isinstance(model, Survey) and recording.component in ACOUSTIC:
        require_as_prepared(setup_settings(model.setup), stated)
        return Choice(model.placed(on_mean_ground(recording)), model, [])
    if "component" in options:
        recording = recording.as_component(options.pop("component"))
    notes = datum_notes(recording, model)
    if (
        recording.component in ACOUSTIC
        and settings.algorithm != "admm"
        and needs_rays(recording, model, band, options)
    ):
        recording, model, said = verticals_by_rays(recording, model)
        notes.append(said)
    solid = None if recording.component in ACOUSTIC else require_solid(model)
    if band is None:
        band = choose_band(recording)
        notes.append(f"Chose the band {band[0]:g}-{band[1]:g} Hz from the data.")
    band = checked_band(band, recording.dt)
    if solid is not None:
        return Choice(recording, elastic_medium(solid, recording, band, progress, **options), notes)
    if settings.update_velocity or settings.algorithm == "admm":
        options.setdefault("layered", False)
    flat = on_mean_ground(recording)
    options |= {"component": recording.component, "ground": recording.ground}
    return Choice(flat, make_setup(model, flat.receivers, band=band, **options), notes)
