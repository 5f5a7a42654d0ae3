"""What the inversion asks of a physics, and what it can work out from that alone."""

from functools import cached_property, partial
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np

from .._solvers.compiling import small_jit
from .._solvers.kernels import in_blocks
from .._types.errors import InputError, checked_band
from .._types.events import COHERENT
from .._types.grid import Grid
from .._types.pytree import Array, MaybeNone, pytree, real_type, static
from .._types.recording import Recording
from .layout import Layout
from .sampled import Sampled

# The points that one call takes, for traveltimes alone and with their derivatives.
BLOCK, FEW = 128, 4
# Responses are to a moment of this many N m, so that single precision can square them.
UNIT_MOMENT = 1e15
# Until a record shows a higher rate, one event is expected in so many pulse widths: an hour, at 3-40 Hz.
QUIET_WIDTHS = 133_000


@runtime_checkable
class Physics(Protocol):
    """How a source point is heard. Give an object with these members to `locate` in place of a model.

    frequencies: evenly spaced, in Hz. One over their spacing must exceed the spread of a channel's arrivals
        by 20 over the band's width.
    bounds: opposite corners of the box in which events are sought, as rows of (x, [y,] z).
    wavelength: the shortest in that box, in m.

    Both methods are written in JAX, and take one position. Two more members are optional:

    moment: true if `response` is the ground's velocity, in m/s, for each unit term of a moment tensor whose
        rate has a flat spectrum of 1 N m. Events then have Brune pulses, magnitudes and mechanisms.
    velocity: a number or a small array of speeds, which `response` takes as a second argument. It can then
        be updated, and locations can be differentiated by it.
    """

    frequencies: Array
    bounds: Array
    wavelength: float

    def response(self, position: Array) -> Array:
        """Spectra (term, phase, channel, frequency) for a unit source spectrum, as NumPy's FFT has them.

        There is one term for a scalar source, or one for each component of a symmetric tensor.
        """

    def arrivals(self, position: Array) -> Array:
        """Traveltimes (phase, channel), in s. They need only be good to a period or so."""


class Linear(NamedTuple):
    """A physics about one point. `slopes` and `slowness` have the derivative along each axis first.

    `slopes` is that of the response to one tensor, less what the change of traveltime accounts for.
    """

    response: Array
    slopes: Array
    arrivals: Array
    slowness: Array


class Chords(NamedTuple):
    """The straight lines from a source to each station, and the rock at even steps along them.

    lengths, burials (station): in m. A sensor's depth below a free surface is infinite where there is none.
    speeds, losses (phase, step, station): in m/s, and 1 / Q. densities (step, station): in kg/m3.
    """

    lengths: np.ndarray
    burials: np.ndarray
    speeds: np.ndarray
    losses: np.ndarray
    densities: np.ndarray


@pytree
class _Untraced:
    """Any physics as an argument of a jitted function. Its numbers are compiled in."""

    physics: Any = static()
    holds_foreign_code = True

    def response(self, position: Array) -> Array:
        return self.physics.response(position)

    def arrivals(self, position: Array) -> Array:
        return self.physics.arrivals(position)


def linear_parts(physics: Any, frequencies: Array, position: Array, tensor: Array) -> Linear:
    """`Linear` by forward differentiation."""

    def heard(point: Array) -> Any:
        response = physics.response(point)
        waves = sum(weight * term for weight, term in zip(tensor, response))
        return (waves, physics.arrivals(point)), response

    (waves, arrivals), (slopes, slowness), response = jax.vmap(
        lambda along: jax.jvp(heard, (position,), (along,), has_aux=True), out_axes=(None, 0, None)
    )(jnp.eye(len(position), dtype=position.dtype))
    return Linear(
        response, slopes + 2j * np.pi * frequencies * slowness[..., None] * waves, arrivals, slowness
    )


_linear_parts = small_jit(linear_parts)


def linearised(physics: Any, frequencies: np.ndarray, position: Array, tensor: Array) -> Linear:
    """`linear_parts` as NumPy arrays, of a physics that is a pytree."""
    arguments = (part.astype(real_type()) for part in (frequencies, position, tensor))
    return Linear(*map(np.asarray, _linear_parts(physics, *arguments)))


@small_jit
def _arrivals(physics: Any, points: Array) -> Array:
    return jax.vmap(physics.arrivals)(points)


@small_jit
def _moveouts(physics: Any, points: Array) -> Any:
    return jax.vmap(jax.jacfwd(lambda point: (physics.arrivals(point),) * 2, has_aux=True))(points)


def traveltimes(physics: Any, points: np.ndarray) -> np.ndarray:
    """`arrivals` for many points, of a physics that is a pytree."""
    return in_blocks(partial(_arrivals, physics), (points.astype(real_type()),), BLOCK)


class Medium(Sampled):
    """A physics with all that the loop needs. Subclasses replace what they can do faster or better.

    Positions are measured from `origin`.
    """

    bounds: Any
    wavelength: Any
    model: Any
    receivers: Any
    terms: Any
    # Whether a source is a moment tensor with a Brune pulse. Otherwise its signature is free.
    moment = False
    # Whether the stations' terms are solved for unasked.
    needs_station_terms = False
    # Whether the response is a full wavefield, whose errors ring on far below its peak.
    rings = True
    # Whether `delay_kernel` has errors that change sideways, and so differ from station to station.
    varies_sideways = False
    # Whether its Green functions are tabulated from a wave equation on a grid.
    tabulated = False
    # Whether its channels are the ground's velocity under P and S waves, in which magnitudes are measured.
    hears_motion: Any = False
    # What the result calls this physics.
    name = "user"
    # Whether all sensors lie on one line.
    in_line: Any = False
    # One in so many of the frequencies can hold any one phase, once that is timed from its arrival.
    pulse_step: Any = 1

    @property
    def velocity(self) -> Array:
        """What `response` can be differentiated by, beside the position."""
        return self.model.velocity

    @property
    def velocity_range(self) -> tuple[float, float]:
        """The least and the greatest of the speeds that an update keeps within bounds."""
        return self.model.velocity_range

    def response(self, position: Array, velocity: Array | MaybeNone = None) -> Array:
        raise NotImplementedError

    def arrivals(self, position: Array) -> Array:
        raise NotImplementedError

    @property
    def origin(self) -> np.ndarray:
        """The position of the model's first node, in m."""
        return np.array(self.model.origin)

    @cached_property
    def central(self) -> Array:
        """The response to a source in the middle of the box."""
        return self.linearise(self.bounds.mean(axis=0), np.ones(self.terms)).response

    @cached_property
    def strength(self) -> np.ndarray:
        """The size of a typical response at each frequency."""
        return np.sqrt(np.mean(np.abs(self.central.astype(complex)) ** 2, axis=(0, 1, 2)))

    @property
    def term_scale(self) -> Array | float:
        """What `response` has been multiplied by at each frequency."""
        return 1.0

    @cached_property
    def image_grid(self) -> Grid:
        """The nodes on which the source image is shown."""
        extent = np.ptp(self.bounds, axis=0)
        spacing = max(self.wavelength / 2, float(extent.max()) / 100)
        return Grid(
            tuple((extent // spacing + 1).astype(int)[::-1].tolist()), spacing, tuple(self.bounds[0].tolist())
        )

    @cached_property
    def layout(self) -> Layout:
        """Which channels belong to which station."""
        return Layout.of_single_channels(len(self.receivers))

    @cached_property
    def least_coherence(self) -> float:
        """That at which waveforms place an event. On few channels, a tensor's terms match much by chance."""
        terms, phases, channels = self.central.shape[:3]
        return float(np.clip(terms / (phases * channels), COHERENT, 0.5))

    @cached_property
    def traveltime(self) -> float:
        """The latest arrival from a corner of the box, in s."""
        corners = np.argwhere(np.ones((2,) * self.bounds.shape[1]))
        return float(self.traveltimes(self.bounds[0] + corners * np.ptp(self.bounds, axis=0)).max())

    @cached_property
    def traced(self) -> Any:
        """This physics as a pytree."""
        return _Untraced(self)

    @cached_property
    def on_device(self) -> Any:
        """The same, with its arrays on the device."""
        return jax.device_put(self.traced)

    def linearise(self, position: np.ndarray, tensor: Array) -> Linear:
        return linearised(self.traced, self.frequencies, position, tensor)

    def linearise_pulses(self, position: np.ndarray, tensor: Array) -> Linear:
        """The same at one in `pulse_step` of the frequencies."""
        return self.linearise(position, tensor)

    def traveltimes(self, points: np.ndarray) -> np.ndarray:
        """`arrivals` for many points."""
        return traveltimes(self.on_device, points)

    def moveout(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The traveltimes (phase, station), and their derivatives along each axis."""
        traveltimes, slowness = self.moveouts(position[None])
        return traveltimes[0], slowness[0]

    def moveouts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`moveout` for many points."""
        slowness, arrivals = in_blocks(partial(_moveouts, self.on_device), (points.astype(real_type()),), FEW)
        firsts = self.layout.firsts
        return arrivals[..., firsts].astype(float), np.moveaxis(slowness[:, :, firsts], -1, 1).astype(float)

    @property
    def quiet(self) -> float:
        """The seconds between events, before any has been seen."""
        return QUIET_WIDTHS / float(np.ptp(self.band))

    @property
    def extent(self) -> np.ndarray:
        """The box's size along each axis, in m. A flat one is given some thickness."""
        return np.maximum(np.ptp(self.bounds, axis=0), 0.01 * self.wavelength)

    def ground(self, positions: np.ndarray) -> Array:
        """The least depth at which an event may lie, above each of some positions."""
        return self.bounds[0, -1]

    def on_edges(self, positions: Array) -> np.ndarray:
        """Whether positions lie on each of the box's `bounds`, as far as single precision can tell."""
        return np.abs(positions[..., None, :] - self.bounds) <= 1e-5 * np.ptp(self.bounds, axis=0).max()

    def confined(self, positions: np.ndarray) -> np.ndarray:
        """The nearest places in which events may lie: in the box, and not in the air."""
        inside = np.clip(positions, *self.bounds)
        inside[..., -1] = np.clip(inside[..., -1], self.ground(inside), self.bounds[1, -1])
        return inside

    @property
    def upward(self) -> np.ndarray | None:
        """Each channel's upward share of its direction, if the two phases are P and S with sharp onsets."""
        return None

    def chords(self, position: np.ndarray) -> Chords:
        """What spectra are corrected with, if the medium `hears_motion`."""
        raise NotImplementedError

    def remainder(self, position: np.ndarray) -> Any:
        """What a costlier physics would add to `response` there, timed from the arrivals, or None."""
        return None

    def delay_kernel(self, position: np.ndarray, length: float | None) -> np.ndarray:
        """Arrivals' derivatives (phase, channel, unknown) by independent relative errors of velocity."""
        arrivals = self.traveltimes(position[None])[0]
        return -arrivals[..., None] * np.eye(len(arrivals))[:, None]

    def require_updatable(self) -> None:
        """Raise unless the velocity can be updated."""

    def with_change(
        self, unknowns: np.ndarray, length: float | None, bounds: tuple[float, float]
    ) -> "Medium":
        """The medium for values of the unknowns of `delay_kernel`, with the velocity kept within bounds."""
        raise NotImplementedError

    def faster_s(self, length: float | None) -> np.ndarray:
        """The unknowns of `delay_kernel` that add one to the logarithm of Vs, where there are S waves."""
        raise NotImplementedError

    @cached_property
    def speed_ratio(self) -> float:
        """Vp / Vs, as the last phase's traveltimes over the first's, from the middle of the box."""
        traveltimes = self.traveltimes(self.bounds.mean(axis=0)[None])[0].sum(axis=1)
        return float(traveltimes[-1] / traveltimes[0])

    def learnt(
        self, start: "Medium", root: Array | MaybeNone, spread: float, length: float | None
    ) -> dict[str, Any]:
        """The fields of a result that show an update. `root` and `spread` are its posterior and its prior."""
        return {}

    def reach(self, position: np.ndarray) -> float:
        """How far from a position its linearisation holds, in m."""
        return 0.7 * self.wavelength

    def symmetric(self, position: np.ndarray) -> np.ndarray:
        """Other points, as rows, from which waves would arrive at the same times."""
        return np.zeros((0, len(position)))

    def blind(self, known: np.ndarray) -> bool:
        """Whether the channels whose direction is `known` could not tell those points apart in any record."""
        return False

    def aliases(self, position: np.ndarray) -> np.ndarray:
        """Those, and points from which waves would arrive at the same times at many of the sensors."""
        return self.symmetric(position)

    def statics(self, recording: Recording) -> Array | float:
        """Delays of each channel that `response` leaves out, in s."""
        return 0.0

    def rows(self, recording: Recording) -> np.ndarray:
        """For each of a recording's channels, its place among this physics' own."""
        checked_band(self.band, recording.dt)
        if len(recording.receivers) != len(self.receivers):
            raise InputError(
                f"the physics has {len(self.receivers)} channels and the recording "
                f"{len(recording.receivers)}; give the same ones, in the same order."
            )
        return np.arange(len(self.receivers))

    def align(self, recording: Recording) -> Recording:
        """A recording with this physics' channels, in their order."""
        self.rows(recording)
        return recording
