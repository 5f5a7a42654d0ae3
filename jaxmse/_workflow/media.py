"""Choosing and checking the physics for a recording, before any solve."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._files.fingerprint import describe, digest, fingerprint, setup_settings
from .._inversion.settings import Settings
from .._physics.acoustic.setup import Setup
from .._physics.acoustic.survey import solve_survey
from .._physics.elastic.fibre import thinned
from .._physics.elastic.medium import ElasticMedium
from .._physics.layout import by_place
from .._physics.protocol import Medium, Physics
from .._physics.user import UserMedium
from .._signal.band import choose_band
from .._types.errors import InputError, checked_band, checked_range
from .._types.model import VelocityModel, VelocityProfile
from .._types.progress import Progress
from .._types.recording import ACOUSTIC, Recording
from .preparing import checked_region, make_setup
from .survey import Survey

# With no region, events are sought this share of the array's width, or of the depth, beyond the array.
MARGIN = 0.4
# The most cycles of the band's width that S may take to cross the region and the array.
MOST_CYCLES = 5000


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
        if not isinstance(medium, ElasticMedium) or medium.array.gauge_length is not None:
            return self
        return self._replace(physics=dataclasses.replace(medium, array=by_place(medium.array), sorts=True))

    def fingerprint(self) -> str:
        """Names the physics as saved windows of versions 1 and 2 did."""
        shape = self.shape
        if isinstance(shape, Setup):
            return fingerprint(shape)
        return digest(shape.central, shape.bounds, shape.origin, shape.receivers)

    def details(self) -> str:
        """Names what else of the physics and the array changes a result."""
        recording, shape = self.recording, self.shape
        array = (
            recording.names,
            recording.oriented,
            recording.calibrated,
            recording.gauge_length,
            recording.nyquists,
        )
        arrays = recording.receivers, recording.directions
        if isinstance(shape, Setup):
            return digest(array, *arrays)
        corners = [shape.linearise(corner, np.ones(shape.terms)).response for corner in shape.bounds]
        return digest(array, *arrays, *corners, getattr(shape, "profile", None), shape.velocity, shape.moment)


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


def require_profile(model: Any) -> VelocityProfile:
    """The model, if elastic waves can be computed in it."""
    if isinstance(model, VelocityModel | Survey):
        raise InputError(
            "elastic waves need a profile with Vs, and a gridded or laterally varying model is not "
            "supported; "
            "give a table of depth_m, vp_m_s and vs_m_s, or use --component vertical."
        )
    profile = model if isinstance(model, VelocityProfile) else VelocityProfile(0.0, model)
    profile.require_elastic()
    return profile


def _require_affordable(
    profile: VelocityProfile, places: np.ndarray, box: np.ndarray, band: tuple[float, float]
) -> None:
    """Raise if the gate that holds an event's P and S would be too long for memory."""
    reach = float(np.linalg.norm(np.ptp(np.vstack([box, places]), axis=0)))
    cycles = reach * (band[1] - band[0]) / float(np.max(profile.vs))
    if cycles > MOST_CYCLES:
        raise InputError(
            f"the region and the sensors span {reach / 1e3:.4g} km, which is {cycles:.3g} cycles of this "
            "band. Check "
            "that --region and --depth are in the stations' coordinates, in m, or lower the band."
        )


def elastic_medium(
    profile: VelocityProfile,
    recording: Recording,
    band: tuple[float, float],
    *,
    depth: Any = None,
    region: Any = None,
    source: str = "tensor",
    memory_gb: float | None = None,
    **others: Any,
) -> ElasticMedium:
    """P and S waves under a recording's array. Its memory is small whatever the budget."""
    if others or source != "tensor":
        raise InputError(
            f"{', '.join(others) or 'source'}: not a setting of an elastic run; leave it out, or use "
            "--component vertical."
        )
    places = recording.receivers
    if len(np.unique(places, axis=0)) < 3:
        raise InputError("a location from P and S needs sensors at 3 or more places.")
    low, high = places.min(axis=0), places.max(axis=0)
    aperture = float((high - low).max())
    top, bottom = (0.0, high[2] + aperture) if depth is None else checked_range(depth, "depth", "m")
    if profile.free_surface:
        top = max(top, min(profile.vs.min() / band[1], bottom / 2))
    if top >= bottom:
        raise InputError(f"depth {depth} m lies above the ground; give depth, positive down.")
    margin = MARGIN * max(aperture, bottom)
    plan = checked_region(region, 3) or np.column_stack([low - margin, high + margin])[:2]
    box = np.vstack([np.reshape(plan, (2, 2)), [top, bottom]]).T
    _require_affordable(profile, places, box, band)
    array = dataclasses.replace(recording, traces=np.zeros((len(places), 2)))
    slowest = float(np.interp(places[:, 2], profile.depth, profile.vs).min())
    return ElasticMedium(profile, *thinned(array, slowest / band[1]), box, band)


def _require_as_prepared(survey: Survey, options: dict[str, Any]) -> None:
    held = setup_settings(survey.setup)
    conflicts = [name for name, value in describe(options).items() if held.get(name) != value]
    if conflicts:
        raise InputError(
            f"{', '.join(conflicts)}: not a setting of locate, or not as this survey was prepared; prepare "
            "again to change it."
        )


def _sea_level_notes(recording: Recording, model: Any) -> list[str]:
    datum = recording.frame.datum if recording.frame else 0
    if not isinstance(model, VelocityProfile) or model.depth[0] >= 0 or not datum:
        return []
    return [
        "The profile starts above z = 0, as one that counts from sea level would. Here depth counts from the "
        f"stations' mean surface; if the profile's does not, add {datum:.0f} m to its depths."
    ]


def choose_physics(
    recording: Recording, model: Any, band: Any, settings: Settings, options: dict[str, Any]
) -> Choice:
    """The physics that a recording and a model call for. `options` are those of `prepare`."""
    notes, options = list[str](), dict(options)
    if isinstance(model, Physics) and not isinstance(model, Medium):
        if options or band is not None:
            raise InputError(
                f"{', '.join(options) or 'band'}: a physics of your own sets this itself; leave it out."
            )
        return Choice(recording, UserMedium(model, recording), notes)
    if isinstance(model, Survey) and recording.component in ACOUSTIC:
        _require_as_prepared(model, options | ({} if band is None else {"band": band}))
        return Choice(model.placed(recording), model, notes)
    if "component" in options:
        recording = recording.as_component(options.pop("component"))
    elastic = recording.component not in ACOUSTIC
    profile = require_profile(model) if elastic else None
    notes += _sea_level_notes(recording, model)
    if band is None:
        band = choose_band(recording)
        notes.append(f"Chose the band {band[0]:g}-{band[1]:g} Hz from the data.")
    band = checked_band(band, recording.dt)
    if profile is not None:
        return Choice(recording, elastic_medium(profile, recording, band, **options), notes)
    if settings.update_velocity or settings.algorithm == "admm":
        options.setdefault("layered", False)
    setup = make_setup(model, recording.receivers, band=band, component=recording.component, **options)
    return Choice(recording, setup, notes)
