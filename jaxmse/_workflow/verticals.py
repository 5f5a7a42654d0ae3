"""Vertical channels alone take rays, where a wave solve would not fit or would gain nothing."""

import dataclasses
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._physics.acoustic.survey import empty_green
from .._signal.band import choose_band
from .._solvers.storage import available_bytes
from .._types.errors import InputError, TooLarge, checked_band
from .._types.model import VelocityModel, VelocityProfile, uniform_profile
from .._types.recording import EAST_NORTH_UP, UPRIGHT_NOTE, Recording
from .preparing import make_setup, on_mean_ground

# Waveforms do not stack where most stations are this many wavelengths from the next, and where the crust has
# so many metres across the network to scatter them.
SPARSE, WIDE = 4.0, 10_000.0
# That of a Poisson solid.
VP_OVER_VS = 3**0.5


def needs_rays(recording: Recording, model: Any, band: Any, options: dict[str, Any]) -> bool:
    """Whether these are verticals whose wave solve would not fit, pay or serve, with no acoustic option."""
    verticals = (recording.upright or recording.component == "vertical") and recording.receivers.shape[1] == 3
    if not verticals or options.keys() - {"depth", "region"} or getattr(model, "ndim", 3) != 3:
        return False
    if isinstance(model, VelocityModel) and model.vs is not None:
        return True
    is_raised = options.get("depth") is not None and min(options["depth"]) < recording.ground
    if is_raised and np.ptp(recording.heights) and not isinstance(model, VelocityModel):
        # A wave solve's ground is flat, and would keep events below the stations' mean elevation.
        return True
    band = checked_band(choose_band(recording) if band is None else band, recording.dt)
    receivers, ground = on_mean_ground(recording).receivers, recording.ground
    if isinstance(model, VelocityModel):
        # A station may stand above the grid's top, which only rays allow.
        receivers = np.clip(receivers, model.origin, model.origin + model.grid.extent)
    try:
        setup = make_setup(model, receivers, band=band, component="vertical", ground=ground, **options)
        layout = empty_green(setup).layout
    except TooLarge:
        return True
    except InputError:
        return False
    needed = 8 * np.prod(layout.shape, dtype=float) * layout.columns * len(setup.frequencies)
    apart = np.median(KDTree(receivers).query(receivers, [2])[0])
    scattered = apart > SPARSE * setup.wavelength and np.ptp(receivers, axis=0).max() > WIDE
    return bool(scattered or needed > available_bytes())


def as_rays(recording: Recording) -> Recording:
    """Verticals as channels of elastic motion."""
    if not (recording.upright or recording.component == "vertical") or recording.receivers.shape[1] != 3:
        raise InputError("elastic waves need ground motion in 3-D; read with component='all'.")
    return dataclasses.replace(
        recording,
        component="all",
        directions=np.tile(EAST_NORTH_UP[2], (len(recording.receivers), 1)),
        notes=tuple(note for note in recording.notes if note != UPRIGHT_NOTE),
    )


def verticals_by_rays(recording: Recording, model: Any) -> tuple[Recording, Any, str]:
    """The recording and the model as elastic waves take them, and a note that says so."""
    note = "The verticals are modelled with P and S rays, since a wave solve would be too large or too flat"
    model = model if isinstance(model, VelocityModel | VelocityProfile) else uniform_profile(model)
    if model.vs is None:
        model = dataclasses.replace(model, vs=model.velocity / VP_OVER_VS)
        note += f". The model has no Vs, so Vp / Vs was taken for {VP_OVER_VS:.2f}"
    return as_rays(recording), model, f"{note}; --source monopole asks for the wave solve."
