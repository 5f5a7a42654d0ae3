"""Checking an acoustic model and an array against each other, and filling in defaults."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._physics.acoustic.helmholtz import FEWEST_POINTS_PER_WAVELENGTH, HelmholtzSolver
from .._physics.acoustic.rays import longest_traveltime, trace_rays
from .._physics.acoustic.setup import Setup
from .._signal.traces import PULSE_WIDTHS
from .._solvers.devices import Devices
from .._types.errors import (
    InputError,
    TooLarge,
    UnknownSetting,
    checked_band,
    checked_range,
    one_of,
    positive,
)
from .._types.model import VelocityModel, VelocityProfile, uniform_profile
from .._types.pytree import Array, is_traced
from .._types.recording import ACOUSTIC, Recording

# The keywords of `prepare` that only acoustic waves have.
ACOUSTIC_OPTIONS = ("frequency_count", "points_per_wavelength", "layered", "quality")
SOURCES = ("monopole", "tensor")
# At the slowest velocity and the top of a band, by number of dimensions of the mesh.
POINTS_PER_WAVELENGTH = {2: 5.0, 3: 4.5}
# The most frequency intervals that are spent on holding the surface's echo at a buried receiver.
MOST_ECHO_INTERVALS = 80
MOST_PROFILE_ROWS, MOST_FREQUENCIES = 20_000, 5000

Velocity = VelocityModel | VelocityProfile | float


def check_receivers(model: VelocityModel, receivers: Array, component: str) -> None:
    """Raise unless every receiver is in the model and can record."""
    one_of(component, ACOUSTIC, "component")
    if receivers.ndim != 2:
        raise InputError(f"receivers have shape {receivers.shape}; give rows of (x, z) or (x, y, z).")
    model.require_inside(receivers, "receiver")
    on_surface = (
        np.array(False) if is_traced(receivers) else model.local(receivers)[:, -1] < 1e-4 * model.spacing
    )
    if model.free_surface and component == "pressure" and on_surface.any():
        raise InputError(
            f"{on_surface.sum()} receivers lie on the free surface, where pressure is zero. Give their "
            "depth, use --component vertical for geophones, or make the top absorb (--top absorbing)."
        )


def is_acoustic(options: dict[str, Any]) -> bool:
    """Whether some keywords of `prepare` ask for acoustic waves."""
    return options.get("source") == "monopole" or any(
        options.get(name) is not None for name in ACOUSTIC_OPTIONS
    )


def on_mean_ground(recording: Recording) -> Recording:
    """A recording as an acoustic model takes it: under flat ground, with statics for the relief."""
    if not recording.ground or recording.frame is None:
        return recording
    receivers, ground = recording.receivers.copy(), recording.ground
    receivers[:, -1] += ground
    frame = dataclasses.replace(recording.frame, ground=0.0)
    return dataclasses.replace(
        recording, receivers=receivers, heights=recording.heights + ground, frame=frame
    )


def checked_region(region: Any, ndim: int) -> tuple[float, ...] | None:
    """(x0, x1) in 2-D and (x0, x1, y0, y1) in 3-D. A 2-D run ignores y."""
    if region is None:
        return None
    if np.size(region) not in (2 * ndim - 2, 4):
        raise InputError(f"region is {region}; give X0 X1{' Y0 Y1' * (ndim == 3)}, in m.")
    pairs = [
        checked_range(tuple(pair), f"the region's {axis}", "m")
        for axis, pair in zip("xy"[: ndim - 1], np.reshape(region, (-1, 2)).tolist())
    ]
    return tuple(end for pair in pairs for end in pair)


def spread_profile(
    profile: VelocityProfile,
    receivers: Array,
    top_frequency: float,
    depth: tuple[float, float] | None,
    region: Any = None,
    ground: float = 0.0,
) -> VelocityModel:
    """A layered model from the `ground` down. Without `depth`, it is as deep as the array is wide."""
    low, high = receivers.min(axis=0), receivers.max(axis=0)
    aperture = float((high - low).max())
    wavelength = profile.velocity.max() / top_frequency
    bottom = max(high[-1], depth[1] if depth else max(aperture, high[-1] + aperture / 2)) + wavelength
    top = ground if profile.free_surface else min(low[-1], ground)
    # A well has no width of its own, so its events are sought as far out as it is long.
    margin = np.maximum(
        aperture / 20, aperture - (high - low)[:-1] if np.ptp(receivers[:, -1]) >= aperture else 0
    )
    margin = np.maximum(margin, wavelength)
    if region is not None:
        first, last = np.reshape(region, (-1, 2)).T
        low[:-1], high[:-1], margin = np.minimum(low[:-1], first), np.maximum(high[:-1], last), wavelength
    spacing = float(profile.velocity.min() / top_frequency / 10)
    first, counts = low[:-1] - margin, np.ceil(((high - low)[:-1] + 2 * margin) / spacing).astype(int) + 1
    rows = math.ceil((bottom - top) / spacing) + 1
    if max(rows, *counts) > MOST_PROFILE_ROWS:
        raise TooLarge(
            f"the problem is too large: an array {aperture:g} m wide and {bottom:g} m of depth span "
            f"thousands of wavelengths at {top_frequency:g} Hz. Check the units, lower the band or narrow "
            "--depth."
        )
    fine = top + spacing * (np.arange(rows)[:, None] + np.linspace(-0.45, 0.45, 10))
    velocity = 1 / np.mean(1 / profile.at(fine), axis=1)
    return VelocityModel(
        np.broadcast_to(velocity.reshape(-1, *[1] * len(counts)), (rows, *counts[::-1])),
        spacing,
        origin=(*first, float(top)),
        free_surface=profile.free_surface,
    )


def default_frequency_count(model: VelocityModel, receivers: Array, width: float) -> int:
    """Enough frequencies that one period holds a signature and what follows it. Anything later folds back."""
    # A response's tail grows with its path, so a large model needs a longer period.
    intervals = max(PULSE_WIDTHS, longest_traveltime(model, receivers) / 6 * width)
    if model.free_surface:
        # In a well, the surface echo rivals the first arrival. Folded, it would pass for an event.
        deepest = receivers[receivers[:, -1].argmax()]
        echo = 2 * trace_rays(model, np.append(deepest[:-1], 0), deepest[None])[1].sum()
        intervals = max(intervals, min(0.7 * PULSE_WIDTHS + echo * width, MOST_ECHO_INTERVALS))
    return math.ceil(intervals) + 1


def make_setup(
    model: Velocity,
    receivers: Array,
    *,
    band: tuple[float, float],
    depth: tuple[float, float] | None = None,
    component: str = "pressure",
    source: str = "monopole",
    frequency_count: int | None = None,
    points_per_wavelength: float | None = None,
    layered: bool | None = None,
    solver: HelmholtzSolver | None = None,
    memory_gb: float | None = None,
    devices: Sequence[Any] | None = None,
    region: Sequence[float] | None = None,
    quality: float | None = None,
    ground: float = 0.0,
    **unknown: Any,
) -> Setup:
    """The checked settings of `prepare`, with defaults filled in."""
    if unknown:
        raise UnknownSetting(f"{', '.join(unknown)}: there is no such setting; see help(jaxmse.Settings).")
    low, high = checked_band(band)
    depth = None if depth is None else checked_range(depth, "depth", "m")
    receivers = np.array(receivers, dtype=float)
    region = checked_region(region, receivers.shape[-1])
    if not isinstance(model, VelocityModel):
        profile = model if isinstance(model, VelocityProfile) else uniform_profile(model)
        model = spread_profile(profile, receivers, high, depth, region, ground)
    check_receivers(model, receivers, component)
    if len(np.unique(receivers, axis=0)) <= model.ndim:
        raise InputError(f"a {model.ndim}-D location needs receivers at {model.ndim + 1} or more places.")

    top, bottom = model.origin[-1], model.origin[-1] + float(model.grid.extent[-1])
    searched = (top, bottom) if depth is None else (max(depth[0], top), min(depth[1], bottom))
    if searched[0] >= searched[1]:
        raise InputError(
            f"depth {depth} m misses the model, which spans {top:g} to {bottom:g} m; change either."
        )
    if region is not None:
        first, last = np.reshape(region, (-1, 2)).T - model.origin[:-1]
        if (last <= 0).any() or (first >= model.grid.extent[:-1]).any():
            raise InputError(f"the region {region} misses the model; change either.")
    can_be_layered = model.ndim == 3 and model.is_layered
    if layered and not can_be_layered:
        raise InputError("layered=True needs a 3-D model whose velocity depends on depth alone.")
    layered = can_be_layered if layered is None else layered
    if points_per_wavelength is None:
        points_per_wavelength = POINTS_PER_WAVELENGTH[2 if layered else model.ndim]
    if not FEWEST_POINTS_PER_WAVELENGTH <= points_per_wavelength < math.inf:
        raise InputError(
            f"the band is too high for a grid of {points_per_wavelength:g} points a wavelength; give "
            f"{FEWEST_POINTS_PER_WAVELENGTH:g} or more."
        )
    if frequency_count is None:
        frequency_count = default_frequency_count(model, model.local(receivers), high - low)
    if frequency_count < 8:
        raise InputError(f"frequency_count is {frequency_count}; a signature needs 8 or more.")
    if frequency_count > MOST_FREQUENCIES:
        raise InputError(
            f"frequency_count is {frequency_count}, and each takes a solve; give at most {MOST_FREQUENCIES}."
        )
    return Setup(
        model,
        receivers,
        np.linspace(low, high, frequency_count),
        searched,
        component,
        one_of(source, SOURCES, "source"),
        float(points_per_wavelength),
        layered,
        solver,
        None if memory_gb is None else positive(memory_gb, "memory_gb"),
        Devices(devices),
        region,
        None if quality is None else positive(quality, "quality"),
    )
