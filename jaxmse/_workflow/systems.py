"""`admm.pose`: a model and recordings as the system of Algorithm 1."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._admm.building import operator_system, physics_lattice, physics_system, system_of
from .._admm.cutting import Windows, event_length, in_windows, whole
from .._admm.system import System, with_margin
from .._inversion.alone import require_affordable, require_memory, require_room_for_windows
from .._physics.acoustic.helmholtz import loss_of
from .._physics.acoustic.setup import Setup
from .._physics.operators.operator import Operator
from .._physics.operators.solid import elastic_operator
from .._physics.protocol import Physics
from .._physics.user import UserMedium
from .._types.errors import InputError, checked_band
from .._types.events import Events
from .._types.model import VelocityModel, VelocityProfile, uniform_profile
from .._types.pytree import Array, MaybeNone, is_traced, real_type
from .._types.recording import ACOUSTIC, Recording
from .known_sources import with_shots
from .preparing import Velocity, make_setup, spread_profile

# A recording that could hold so many events, one after another, should be cut.
LONG_RECORD = 10


class Posed(NamedTuple):
    """A system, and what gave it its band, box and traveltime: the `shape`, a set-up or a physics' medium.

    `model` is the start, and `operator` is None for acoustic waves and for a physics.
    """

    system: System
    shape: Any
    model: VelocityModel
    operator: Operator | None


def _require_one_array(recordings: Sequence[Recording]) -> None:
    if not recordings:
        raise InputError("there is no recording to pose; give one, or a list of them.")
    first = recordings[0]
    for number, other in enumerate(recordings[1:], 2):
        alike = np.array_equal(other.receivers, first.receivers) and np.array_equal(
            other.directions, first.directions
        )
        if other.component != first.component or not alike:
            raise InputError(
                f"recording {number} has other receivers than the first, and windows share one array; give "
                "each the same receivers, in the same order."
            )


def _checked_frequencies(frequencies: Array, band: Any, dt: float) -> tuple[Array, tuple[float, float]]:
    """The frequencies in rising order, if they are given, and the band that sets the meshes and windows."""
    if (band is None) == (frequencies is None):
        raise InputError("give either a band or a list of frequencies, in Hz.")
    if frequencies is None:
        return None, checked_band(band, dt)
    listed = np.unique(np.asarray(frequencies, float))
    if not len(listed) or not (listed > 0).all():
        raise InputError(f"frequencies are {frequencies}; give one or more, above zero, in Hz.")
    return listed, checked_band((min(listed[0], listed[-1] / 2), listed[-1]), dt)


def _windows(
    shape: Any, recording: Any, cut: bool, frequencies: Array | MaybeNone, weights: Array | float
) -> Windows:
    recordings = [recording] if isinstance(recording, Recording) else recording
    if not cut and max(one.duration for one in recordings) > LONG_RECORD * event_length(shape):
        message = "a long recording is folded whole, so its noise and its events add up; give cut=True."
        warnings.warn(message, stacklevel=4)
    records = [(one.traces[:] * np.reshape(weights, (-1, 1)), one.dt) for one in recordings]
    if isinstance(recording, Recording) and not cut:
        return whole(shape, *records[0], frequencies)
    return in_windows(shape, records, cut, frequencies)


def _on_a_grid(model: Velocity, recording: Recording, top_frequency: float, options: Any) -> VelocityModel:
    """A model, or a profile spread under the array with any Vs that it has."""
    if isinstance(model, VelocityModel):
        return model
    profile = model if isinstance(model, VelocityProfile) else uniform_profile(model)
    spread = spread_profile(
        profile, recording.receivers, top_frequency, options.get("depth"), options.get("region")
    )
    if profile.vs is None:
        return spread
    vs = np.interp(spread.grid.axis(0), profile.depth, profile.vs).reshape(-1, *[1] * (spread.ndim - 1))
    return dataclasses.replace(spread, vs=np.broadcast_to(vs, spread.grid.shape))


def _operator_setup(model: VelocityModel, recording: Recording, operator: Operator, options: Any) -> Setup:
    """The set-up of an operator's slowest waves."""
    if "quality" in options:
        raise InputError("quality is that of the acoustic operator; give Q to this operator as a field.")
    operator.response(np.ones(1), recording.component)
    options = {"points_per_wavelength": operator.points_per_wavelength} | options
    component = "vertical" if operator.solid else recording.component
    return make_setup(operator.slowest_waves(model), recording.receivers, component=component, **options)


def _of_physics(
    physics: Physics, first: Recording, recording: Any, cut: bool, weights: Array | float
) -> Posed:
    medium = UserMedium(physics, first)
    medium.align(first)
    entries = with_margin(physics_lattice(medium)).size * medium.terms * len(medium.frequencies)
    require_memory(entries * len(first.receivers), 0)
    system = physics_system(medium, _windows(medium, recording, cut, None, weights), weights)
    return Posed(system, medium, medium.model, None)


def posed(
    model: Any,
    recording: Recording | Sequence[Recording],
    weights: Array | float = 1.0,
    *,
    band: Any = None,
    frequencies: Array | MaybeNone = None,
    operator: Operator | None = None,
    cut: bool = False,
    coarsen: bool = False,
    **options: Any,
) -> Posed:
    """`pose` without shots, and with `weights` for the channels."""
    recordings = [recording] if isinstance(recording, Recording) else list(recording)
    _require_one_array(recordings)
    first, recording = recordings[0], recording if isinstance(recording, Recording) else recordings
    if isinstance(model, Physics):
        if options or any(given is not None for given in (band, frequencies, operator)):
            raise InputError("a physics of your own sets its band, box and waves itself; leave those out.")
        return _of_physics(model, first, recording, cut, weights)
    frequencies, band = _checked_frequencies(frequencies, band, max(one.dt for one in recordings))
    options = {"band": band, "layered": False} | options
    if operator is None and first.component in ACOUSTIC:
        quality = options.pop("quality", None)
        original = model.original if isinstance(model, VelocityModel) and is_traced(model) else model
        setup = make_setup(original, first.receivers, component=first.component, **options)
        loss_of(quality, setup.model.grid)
        setup, model = dataclasses.replace(setup, quality=quality), model if is_traced(model) else setup.model
    else:
        model = _on_a_grid(model, first, band[1], options)
        operator = operator or elastic_operator(model)
        setup = _operator_setup(model, first, operator, options)
    if setup.source != "monopole":
        raise InputError(
            "the operator decides Algorithm 1's kind of source; leave source out, or use locate."
        )
    require_affordable(setup, 3 if operator and operator.solid else 1)
    frequencies = setup.frequencies if frequencies is None else frequencies
    windows = _windows(setup, recording, cut, frequencies, weights)
    if operator is None:
        system = system_of(setup, windows, weights, coarsen=coarsen, frequencies=frequencies)
        system = dataclasses.replace(system, start=(model.velocity**-2.0).astype(real_type()))
    else:
        system = operator_system(
            setup,
            model,
            operator,
            windows,
            weights,
            directions=first.directions,
            coarsen=coarsen,
            frequencies=frequencies,
        )
    require_room_for_windows(system)
    steps = np.diff(frequencies)
    if not len(steps) or np.ptp(steps) > 1e-6 * steps.mean():
        system = dataclasses.replace(system, duration=max(one.duration for one in recordings))
    return Posed(system, setup, model, operator)


def pose(
    model: Velocity | Physics,
    recording: Recording | Sequence[Recording],
    *,
    band: tuple[float, float] | None = None,
    frequencies: Array | MaybeNone = None,
    operator: Operator | None = None,
    shots: Events | None = None,
    signatures: Array | MaybeNone = None,
    cut: bool = False,
    coarsen: bool = False,
    **options: Any,
) -> System:
    """The system of Algorithm 1. The options are those of `prepare`, such as `depth` and `frequency_count`.

    model: the velocity to start from. A `Physics` gives G alone, so that lines 11 and 12 cannot run.
    recording: one, or a list of them from one array. Those of a list are windows that share the model.
    band, frequencies: either a band, which is sampled evenly, or any list of frequencies, in Hz.
    operator: A(m). By default it is acoustic or, for two components, the `elastic_operator` of the model.
    shots: the sources, where they are known. Lines 5-9 are then left out, which gives plain IR-WRI. A list
        of recordings has one shot each.
    signatures: those of the shots, as `simulate` takes them, where they are known too.
    cut: whether each recording is cut into further windows at its quiet moments. A long one needs that.
        With windows, the data and every field have a last axis of them.
    coarsen: whether lower frequencies get coarser meshes, which is about twice as fast on a large model.
        Every field is then a tuple of arrays, one for each of `system.bands`.

    The traces may be traced. So may a velocity that was given to `model.with_velocity`, an operator's
    fields, and `quality`, which here may be an array on the model's grid.
    """
    recording = recording if isinstance(recording, Recording) else list(recording)
    given: dict[str, Any] = {
        "band": band,
        "frequencies": frequencies,
        "operator": operator,
        "cut": cut,
        "coarsen": coarsen,
    }
    found = posed(model, recording, **given, **options)
    if shots is None and signatures is not None:
        raise InputError("signatures are those of known sources; give shots too.")
    return (
        found.system
        if shots is None
        else with_shots(found.system, found.model, found.operator, recording, shots, signatures)
    )
