"""`prepare`: checks a model and an array against each other, fills in defaults and builds a survey."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._inversion.setup import PULSE_WIDTHS, Setup
from .._inversion.survey import Survey, build_survey
from .._physics.helmholtz import FEWEST_POINTS_PER_WAVELENGTH
from .._physics.rays import longest_traveltime, trace_rays
from .._solvers.devices import Devices
from .._solvers.protocols import HelmholtzSolver
from .._types.errors import InputError, checked_band, checked_range, one_of, positive
from .._types.model import VelocityModel, VelocityProfile
from .._types.pytree import Array
from .._types.recording import COMPONENTS
from .progress import progress_bars

SOURCES = ("monopole", "tensor")
# At the slowest velocity and the top of a band, by number of dimensions of the mesh.
POINTS_PER_WAVELENGTH = {2: 5.0, 3: 4.5}
# The most frequency intervals that are spent on holding the surface's echo at a buried receiver.
MOST_ECHO_INTERVALS = 80
MOST_PROFILE_ROWS = 20_000

Velocity = VelocityModel | VelocityProfile | float


def check_receivers(model: VelocityModel, receivers: np.ndarray, component: str) -> None:
    """Raise unless every receiver is in the model and can record."""
    one_of(component, COMPONENTS, "component")
    if receivers.ndim != 2:
        raise InputError(f"receivers have shape {receivers.shape}; give rows of (x, z) or (x, y, z).")
    model.require_inside(receivers, "receiver")
    on_surface = model.local(receivers)[:, -1] < 1e-3
    if model.free_surface and component == "pressure" and on_surface.any():
        raise InputError(
            f"{on_surface.sum()} receivers lie on the free surface, where pressure is zero. Give their "
            "depth, use --component vertical for geophones, or make the top absorb (--top absorbing)."
        )


def spread_profile(
    profile: VelocityProfile, receivers: np.ndarray, top_frequency: float, depth: tuple[float, float] | None
) -> VelocityModel:
    """A layered model under an array. Without `depth`, it is as deep as the array is wide."""
    low, high = receivers.min(axis=0), receivers.max(axis=0)
    aperture = float((high - low).max())
    wavelength = profile.velocity.max() / top_frequency
    bottom = max(high[-1], depth[1] if depth else max(aperture, high[-1] + aperture / 2)) + wavelength
    top = 0.0 if profile.free_surface else min(low[-1], 0.0)
    # A well has no width of its own, so its events are sought as far out as it is long.
    margin = np.maximum(
        aperture / 20, aperture - (high - low)[:-1] if np.ptp(receivers[:, -1]) >= aperture else 0
    )
    margin = np.maximum(margin, wavelength)
    spacing = float(profile.velocity.min() / top_frequency / 10)
    first, counts = low[:-1] - margin, np.ceil(((high - low)[:-1] + 2 * margin) / spacing).astype(int) + 1
    rows = math.ceil((bottom - top) / spacing) + 1
    if max(rows, *counts) > MOST_PROFILE_ROWS:
        raise InputError(
            f"the problem is too large: an array {aperture:g} m wide and {bottom:g} m of depth span "
            f"thousands of wavelengths at {top_frequency:g} Hz. Check the units, lower the band or narrow "
            "--depth."
        )
    fine = top + spacing * (np.arange(rows)[:, None] + np.linspace(-0.45, 0.45, 10))
    velocity = 1 / np.mean(1 / profile.at(fine), axis=1)
    return VelocityModel(
        np.broadcast_to(velocity.reshape(-1, *[1] * len(counts)), (rows, *counts[::-1])),
        spacing,
        origin=(*first, top),
        free_surface=profile.free_surface,
    )


def default_frequency_count(model: VelocityModel, receivers: np.ndarray, width: float) -> int:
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
) -> Setup:
    """The checked settings of `prepare`, with defaults filled in."""
    low, high = checked_band(band)
    depth = None if depth is None else checked_range(depth, "depth", "m")
    receivers = np.array(receivers, dtype=float)
    if not isinstance(model, VelocityModel):
        profile = model if isinstance(model, VelocityProfile) else VelocityProfile(0.0, model)
        model = spread_profile(profile, receivers, high, depth)
    check_receivers(model, receivers, component)
    if len(np.unique(receivers, axis=0)) <= model.ndim:
        raise InputError(f"a {model.ndim}-D location needs receivers at {model.ndim + 1} or more places.")

    top, bottom = model.origin[-1], model.origin[-1] + float(model.grid.extent[-1])
    searched = (top, bottom) if depth is None else (max(depth[0], top), min(depth[1], bottom))
    if searched[0] >= searched[1]:
        raise InputError(
            f"depth {depth} m misses the model, which spans {top:g} to {bottom:g} m; change either."
        )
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
    )


def prepare(
    model: Velocity, receivers: Array, *, band: tuple[float, float], progress: bool = False, **options: Any
) -> Survey:
    """Solve the Green functions of a model and an array once, for `locate` to use on many recordings.

    `model` is a `VelocityModel`, a `VelocityProfile` or one velocity. `band` is in Hz. The options:

    depth: the least and greatest depth at which events are sought. The whole model by default.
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
        return build_survey(make_setup(model, receivers, band=band, **options), report)
