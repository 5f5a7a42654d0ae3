"""The velocity model."""

import copy
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from .errors import InputError, positive
from .grid import Grid
from .pytree import Array, MaybeNone, assign, is_traced, pytree, static

# No rock or soil lies outside this range of P velocity, in m/s.
SLOWEST, FASTEST = 50.0, 20_000.0
# In a grid for elastic waves, nodes slower than this are air.
AIR = 360.0


def stored(values: Array) -> np.ndarray:
    """An array with its broadcast axes cut to length one."""
    values = np.asarray(values)
    return values[tuple(slice(None if stride else 1) for stride in values.strides)]


def checked_velocity(velocity: Array) -> np.ndarray:
    """Return velocity as floats, or say why it cannot be P velocity in m/s."""
    values = np.asarray(velocity)
    if values.dtype.kind not in "fiu" or values.size == 0:
        raise InputError(f"velocity holds {values.size} values of type {values.dtype}; give numbers in m/s.")
    # A layered model is a profile broadcast sideways. Only the stored numbers are copied and checked.
    shape = values.shape
    values = np.array(stored(values), dtype=float)
    bad = ~(np.isfinite(values) & (values > 0))
    if bad.any():
        raise InputError(
            f"velocity is not positive and finite at {bad.sum()} nodes, first at index "
            f"{np.argwhere(np.atleast_1d(bad))[0].tolist()}; fill them with a velocity in m/s."
        )
    if values.max() < SLOWEST:
        raise InputError(f"velocity reaches only {values.max():g}, like km/s; multiply by 1000 for m/s.")
    if values.min() < SLOWEST or values.max() > FASTEST:
        raise InputError(
            f"velocity spans {values.min():g} to {values.max():g}, outside {SLOWEST:g}-{FASTEST:g} m/s; "
            "check its units, byte order and null values."
        )
    return np.broadcast_to(values, shape)


def _checked_shear(vs: Array, velocity: np.ndarray) -> np.ndarray:
    """Vs as floats, or why it cannot go with this Vp. Air may have any."""
    if np.shape(vs) != velocity.shape:
        raise InputError(f"Vs has shape {np.shape(vs)} and Vp {velocity.shape}; give both on the same nodes.")
    vs = np.asarray(vs, float)
    faults = {
        "Vs is not above zero, as in a fluid, which is not supported; fill it with that of rock": ~(vs > 0),
        "Vs is like km/s; give it in m/s": vs < SLOWEST / 5,
        "Vs is above 0.87 Vp, which no solid allows; check that the two are not swapped": vs
        > 0.75**0.5 * velocity,
    }
    for fault, nodes in faults.items():
        if (nodes := nodes & (velocity > AIR)).any():
            first = np.unravel_index(nodes.argmax(), nodes.shape)
            raise InputError(f"at {nodes.sum()} nodes, first at index {list(map(int, first))}, {fault}.")
    return vs


@pytree
class VelocityModel:
    """P velocity in m/s on a regular grid, (nz, nx) or (nz, ny, nx).

    `origin` is the position of the first node, (x, z) or (x, y, z), and defaults to zeros. The top of the
    model is a free surface unless `free_surface` is false; the other sides absorb. Elastic waves also
    need `vs` on the same nodes, and take the ground from the stations' elevations. `crs` is the map that
    x and y are on, where the model's file names one.

    >>> model = VelocityModel(np.full((41, 81), 2000.0), 10.0)
    >>> model.grid.extent.tolist()
    [800.0, 400.0]
    """

    velocity: Array
    spacing: float = static()
    _: KW_ONLY
    origin: tuple[float, ...] = static(default=())
    free_surface: bool = static(default=True)
    vs: Array | MaybeNone = None
    crs: str | None = static(default=None)
    velocity_range: tuple[float, float] = static(init=False, repr=False)
    # The model as it was built, before any `with_velocity`.
    original: "VelocityModel" = static(init=False, repr=False)

    def __post_init__(self) -> None:
        if is_traced(self.velocity):
            raise InputError(
                "a mesh cannot be designed for a traced velocity; build the model outside jit or grad, and "
                "call model.with_velocity(velocity) inside."
            )
        velocity = checked_velocity(self.velocity)
        if velocity.ndim not in (2, 3) or min(velocity.shape) < 2:
            raise InputError(
                f"velocity has shape {velocity.shape}; give (nz, nx) or (nz, ny, nx), two nodes or more a "
                "side."
            )
        origin = tuple(np.ravel(self.origin).astype(float).tolist()) or (0.0,) * velocity.ndim
        if len(origin) != velocity.ndim or not np.isfinite(origin).all():
            raise InputError(f"origin is {origin}; give {velocity.ndim} finite coordinates in metres.")
        assign(
            self,
            vs=None if self.vs is None else _checked_shear(self.vs, velocity),
            velocity=velocity,
            spacing=positive(self.spacing, "spacing"),
            origin=origin,
            free_surface=bool(self.free_surface),
            velocity_range=(float(stored(velocity).min()), float(stored(velocity).max())),
            original=self,
        )

    @property
    def grid(self) -> Grid:
        """The nodes' shape, spacing and origin."""
        return Grid(tuple(self.velocity.shape), self.spacing, self.origin)

    @property
    def ndim(self) -> int:
        """The number of dimensions: 2 or 3."""
        return len(self.origin)

    @property
    def is_layered(self) -> bool:
        """Whether velocity depends on depth alone."""
        return not np.ptp(stored(self.velocity), axis=tuple(range(1, self.ndim))).any()

    def with_velocity(self, velocity: Array) -> "VelocityModel":
        """The same model with other values, which may be traced.

        Meshes, stencil weights and absorbing layers stay those of this model, so results are smooth in
        `velocity` and nothing recompiles. For a very different velocity, build a new model.
        """
        if velocity.shape != self.velocity.shape:
            raise InputError(f"velocity has shape {velocity.shape}; the model needs {self.velocity.shape}.")
        model = copy.copy(self)
        assign(model, velocity=velocity if is_traced(velocity) else checked_velocity(velocity))
        return model

    def local(self, points: Array) -> Array:
        """Points relative to the first node. Subtracting first keeps UTM-sized coordinates exact."""
        return (points if is_traced(points) else np.asarray(points, dtype=float)) - np.array(self.origin)

    def require_inside(self, points: Array, noun: str) -> None:
        """Raise unless every point lies in the model."""
        if np.shape(points)[-1] != self.ndim:
            raise InputError(
                f"{noun}s have {np.shape(points)[-1]} coordinates but the model is {self.ndim}-D; give "
                "(x, z) for a 2-D model and (x, y, z) for a 3-D one."
            )
        if is_traced(points):
            return
        local, slack = self.local(points), 1e-6 * self.spacing
        outside = ~((local >= -slack) & (local <= self.grid.extent + slack)).all(axis=-1)
        if outside.any():
            first = int(outside.argmax())
            raise InputError(
                f"{outside.sum()} {noun}s lie outside the model, first number {first + 1} at "
                f"{np.round(points[first], 2).tolist()} m. The model spans {list(self.origin)} to "
                f"{(self.origin + self.grid.extent).tolist()} m; check units, origin and that z is depth."
            )


@pytree
class VelocityProfile:
    """P velocity in m/s against depth in m: linear between rows and constant beyond them.

    A depth given twice is an interface. `locate` spreads a profile over the extent of the array. Elastic
    waves also need `vs`. Without `density`, in kg/m^3, it is 310 Vp^0.25. Without `qs` it is Vs / 10, or
    half of `qp`, and without `qp` that is twice Qs. Attenuation disperses waves, and the speeds are those at
    `reference_frequency`, by default the top of the band in use.

    >>> VelocityProfile([0, 100], [2000, 3000]).at([50, 200]).tolist()
    [2500.0, 3000.0]
    """

    depth: Array
    velocity: Array
    _: KW_ONLY
    free_surface: bool = static(default=True)
    vs: Array | MaybeNone = None
    density: Array | MaybeNone = None
    qp: Array | MaybeNone = None
    qs: Array | MaybeNone = None
    reference_frequency: float | None = static(default=None)

    def __post_init__(self) -> None:
        depth = np.atleast_1d(np.asarray(self.depth, dtype=float))
        if is_traced([self.velocity, self.vs, self.density, self.qp, self.qs]):
            # Such values are checked where they are used.
            assign(self, depth=depth)
            return
        velocity = np.atleast_1d(checked_velocity(self.velocity))
        if depth.ndim != 1 or depth.shape != velocity.shape or not np.isfinite(depth).all():
            raise InputError("a profile needs one finite depth for each velocity.")
        others = {}
        for name in "vs", "density", "qp", "qs":
            if getattr(self, name) is not None:
                values = np.asarray(getattr(self, name), dtype=float)
                if values.shape not in ((), depth.shape) or not np.isfinite(values).all():
                    raise InputError(f"a profile needs one finite {name} for each depth, or one for all.")
                others[name] = np.broadcast_to(values, depth.shape)
        if (np.diff(depth) <= 0).all() and depth[0] > depth[-1]:
            depth, velocity = depth[::-1], velocity[::-1]
            others = {name: values[::-1] for name, values in others.items()}
        if (np.diff(depth) < 0).any():
            raise InputError(
                f"depth turns back after {depth[np.argmax(np.diff(depth) < 0)]:g} m; sort the rows."
            )
        if depth[-1] <= 0 and depth[0] < 0:
            raise InputError("every depth is zero or negative, like elevation; give depth, positive down.")
        assign(self, depth=depth, velocity=velocity, **others)

    def require_elastic(self) -> None:
        """Raise unless elastic waves can be computed in this profile."""
        if self.vs is None:
            raise InputError(
                "elastic waves need Vs; add the column vs_m_s to the profile, or use one component."
            )
        faults = {
            (
                "Vs is not above zero, as in a fluid, which is not supported; start the profile at the "
                "sea bed, with --datum 0 if its depths count from sea level"
            ): self.vs <= 0,
            "Vs is like km/s; give it in m/s": self.vs < SLOWEST / 5,
            "Vs is above 0.87 Vp, which no solid allows; check that the columns are not swapped": self.vs
            > 0.75**0.5 * self.velocity,
            "density is not 100 to 20,000 kg/m^3; check its unit": self.density is not None
            and np.abs(self.density - 10_050) > 9950,
            "Qp is under 2; give Q and not its inverse": self.qp is not None and self.qp < 2,
            "Qs is under 2; give Q and not its inverse": self.qs is not None and self.qs < 2,
        }
        for fault, rows in faults.items():
            if np.any(rows):
                raise InputError(f"at a depth of {self.depth[np.argmax(rows)]:g} m, {fault}.")

    def at(self, depth: Array) -> Array:
        """Velocity at the given depths."""
        return np.asarray(np.interp(depth, self.depth, self.velocity))


def uniform_profile(velocity: Any, **options: Any) -> VelocityProfile:
    """The earth of one velocity."""
    return VelocityProfile(np.zeros(()), velocity, **options)
