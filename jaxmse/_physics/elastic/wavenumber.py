"""The complete response of a layered earth, by discrete wavenumbers at a complex frequency.

For each frequency and horizontal wavenumber, the earth above the source and that below it are each reduced
to an impedance, which gives traction from displacement. The recursion holds only decaying exponentials, so
it is stable. The source is a jump in both between the two, and displacement is then carried back out.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._solvers.compiling import jit
from ..._solvers.kernels import summed
from ..._types.pytree import Array, is_traced
from ..protocol import UNIT_MOMENT
from .bessel import bessel
from .earth import Earth, Sensors
from .motion import in_plan

# Stresses are in GPa.
STRESS = 1e9
# A wave that decays by e to this power between source and sensor is left out.
DECAY = 8.0
# Beyond so many times the wavenumber of the fastest S, single precision cannot tell P from S.
STEEPEST = 100.0
# Wavenumbers are summed in blocks of so many, up to each frequency's own limit.
BLOCK = 64


class Block(NamedTuple):
    """A 2 x 2 matrix for P-SV motion (along the wavenumber, down), and a number for SH, on arrays."""

    a: Array
    b: Array
    c: Array
    d: Array
    sh: Array

    def plus(self, other: "Block", sign: int = 1) -> "Block":
        return Block(*(mine + sign * theirs for mine, theirs in zip(self, other)))

    def __matmul__(self, other: "Block") -> "Block":
        a, b, c, d, sh = self
        return Block(
            a * other.a + b * other.c,
            a * other.b + b * other.d,
            c * other.a + d * other.c,
            c * other.b + d * other.d,
            sh * other.sh,
        )

    def inverse(self) -> "Block":
        scale = 1 / (self.a * self.d - self.b * self.c)
        return Block(self.d * scale, -self.b * scale, -self.c * scale, self.a * scale, 1 / self.sh)

    def mirrored(self) -> "Block":
        """An impedance with depth reversed."""
        return Block(-self.a, self.b, self.c, -self.d, -self.sh)


class Folding(NamedTuple):
    """What outlasts the period folds back, weakened by e to the power `damping` in each one.

    The wavenumbers' spacing repeats the source on rings, whose waves arrive after so many `periods`.
    """

    damping: float = 3.0
    periods: float = 1.05


class Plan(NamedTuple):
    """The discretisation: wavenumbers are `step` times 1 to `wavenumbers`, up to `limits` at each
    frequency.
    """

    frequencies: np.ndarray
    damping: float
    step: Array
    limits: Array
    wavenumbers: int


def _plane_waves(k: Array, omega: Array, speeds: Array, density: Array) -> tuple[Any, ...]:
    """Displacement and traction of falling and of rising waves, and their vertical decay rates."""
    p, s = jnp.sqrt(k**2 - (omega / speeds[:, None]) ** 2)
    rigidity = density / STRESS * speeds[1] ** 2
    bend, one = rigidity * (2 * k**2 - (omega / speeds[1]) ** 2), jnp.ones_like(p)
    unit = 1 / (k + jnp.abs(omega / speeds[1]))
    ik, turn = 1j * k * unit, 2j * k * rigidity * unit
    motion = [Block(-ik, sign * s * unit, -sign * p * unit, -ik, one) for sign in (1, -1)]
    traction = [
        Block(sign * turn * p, -bend * unit, bend * unit, sign * turn * s, -sign * rigidity * s)
        for sign in (1, -1)
    ]
    return *motion, *traction, p, s


def _descend(k: Array, omega: Array, impedance: Block, layers: tuple[Array, ...]) -> tuple[Block, Block]:
    """Carry an impedance down through layers. Also returns, for each, its top's motion given its bottom's."""
    identity = Block(*(value + 0 * impedance.a for value in (1, 0, 0, 1, 1)))

    def through(impedance: Block, layer: Any) -> tuple[Block, Block]:
        thickness, speeds, density = layer
        down, up, pull_down, pull_up, p, s = _plane_waves(k, omega, speeds, density)
        returned = (impedance @ down).plus(pull_down, -1).inverse() @ pull_up.plus(impedance @ up, -1)
        p, s = jnp.exp(-p * thickness), jnp.exp(-s * thickness)
        below = Block(*(part * factor for part, factor in zip(returned, (p * p, p * s, p * s, s * s, s * s))))
        rising = (down @ below).plus(up).inverse()
        above = Block(*(part * factor for part, factor in zip((down @ returned).plus(up), (p, s, p, s, s))))
        return (pull_down @ below).plus(pull_up) @ rising, above @ rising

    def step(impedance: Block, layer: Any) -> Any:
        return jax.lax.cond(layer[0] > 0, through, lambda held, _: (held, identity), impedance, layer)

    return jax.lax.scan(step, impedance, layers)


def _outward(transfers: Block, motion: Array) -> Array:
    """Motion (component, source, wavenumber) at the far side of each layer, from that at the source."""

    def step(motion: Array, block: Block) -> Any:
        along, down, across = motion
        moved = jnp.stack(
            [block.a * along + block.b * down, block.c * along + block.d * down, block.sh * across]
        )
        return moved, moved

    return jax.lax.scan(step, motion, transfers, reverse=True)[1]


def _kernels(earth: Earth, depth: Array, levels: Array, k: Array, omega: Array) -> Array:
    """Motion (level, component, source, wavenumber) at each depth in `levels`.

    The components are along the wavenumber, down and across it. The sources are M_kk, M_kz and M_zz for
    the first two, and M_tk and M_tz for the third.
    """
    # Causal constant Q, continued to the complex frequency.
    speeds = earth.speeds * (1 + earth.losses / np.pi * jnp.log(1j * omega / (2 * np.pi * earth.reference)))
    edges = jnp.concatenate([levels, earth.surface[None], jnp.maximum(earth.tops[1:], earth.surface)])
    order = jnp.argsort(edges)
    edges, places = edges[order], jnp.argsort(order)[: len(levels)]
    ends = jnp.append(edges[1:], jnp.maximum(edges[-1], depth))
    which = earth.layer((edges + ends) / 2)
    starts = jnp.append(jnp.minimum(edges[0], depth), edges[:-1])
    below_which = earth.layer((starts + edges) / 2)

    def open_top(layer: Array | int) -> Block:
        _, up, _, pull_up, *_ = _plane_waves(k, omega, speeds[:, layer], earth.density[layer])
        return pull_up @ up.inverse()

    top = open_top(earth.layer(edges[0]))
    top = Block(*(0 * part for part in top)) if earth.free_surface else top
    upper, rising = _descend(
        k, omega, top, (jnp.minimum(ends, depth) - edges, speeds.T[which], earth.density[which])
    )
    # The earth below is the same problem upside down.
    layers = edges - jnp.maximum(starts, depth), speeds.T[below_which], earth.density[below_which]
    lower, falling = _descend(k, omega, open_top(len(earth.tops) - 1), tuple(part[::-1] for part in layers))
    lower = lower.mirrored()

    source = earth.layer(depth)
    modulus, rigidity = earth.density[source] / STRESS * speeds[:, source] ** 2
    zero, one = 0j * k, 1 + 0j * k
    jump = jnp.array(
        [[zero, one / rigidity, zero], [zero, zero, one / modulus], [zero, one / rigidity, zero]]
    )
    pull = jnp.array(
        [[-1j * k, zero, 1j * k * (1 - 2 * rigidity / modulus)], [zero] * 3, [-1j * k, zero, zero]]
    )

    def apply(block: Block, motion: Array) -> Array:
        return _outward(Block(*(part[None] for part in block)), motion)[0]

    above = apply(lower.plus(upper, -1).inverse(), pull - apply(lower, jump))
    flip = np.array([1, -1, 1], np.float32)[:, None, None]
    higher, deeper = _outward(rising, above), flip * _outward(falling, flip * (above + jump))[::-1]
    return jnp.where((levels < depth)[:, None, None, None], higher[places], deeper[places])


def _integral(kernel: Array, weight: Array) -> Array:
    """Each sensor's sum over wavenumbers of a real weight times its own kernel, or times one for all."""
    if len(kernel) > 1:
        return jax.lax.complex(summed(kernel.real * weight), summed(kernel.imag * weight))
    return jax.lax.complex(weight @ kernel[0].real, weight @ kernel[0].imag)


@partial(jit, static_argnames="count")
def _spectra(
    earth: Earth,
    sensors: Sensors,
    position: Array,
    levels: Array,
    level: Array,
    omegas: Array,
    limits: Array,
    step: Array,
    count: int,
) -> Array:
    apart, radius = in_plan(sensors.points, position)
    k = step * (1 + jnp.arange(count + -count % BLOCK)).reshape(-1, BLOCK)
    weights = bessel(radius[:, None] * k[:, None]) * k[:, None] * step / (2 * np.pi)

    def of_block(omega: Array, limit: Array, k: Array, weights: Array) -> Array:
        j0, j1, j2, j3 = weights
        fade = jnp.sin(np.pi / 2 * jnp.clip(4 * (1 - k / limit), 0, 1)) ** 2
        motion = _kernels(earth, position[2], levels, jnp.minimum(k, limit), omega) * fade
        (u2, u1, uz), (w2, w1, wz), (v2, v1, _) = jnp.moveaxis(
            motion[level] if len(levels) > 1 else motion, 0, 2
        )
        # M_kk has an even part and one in twice the azimuth, and M_tk is half the latter's derivative.
        terms = [
            *((-1j * u, j1) for u in (u2, uz)),
            *((w, j0) for w in (w2, wz)),
            ((u1 + v1) / 2, j0), ((v1 - u1) / 2, j2), (-1j * w1, j1),
            (-0.5j * (u2 + v2), j1), (-0.5j * (v2 - u2), j3), (-w2, j2),
        ]  # fmt: skip
        return jnp.stack([_integral(kernel, weight) for kernel, weight in terms])

    # Checkpointing keeps one frequency's kernels in memory for a gradient, not all.
    @jax.checkpoint
    def one(frequency: Any) -> Array:
        omega, limit = frequency

        def added(total: jax.Array, block: Any) -> tuple[jax.Array, None]:
            is_needed = block[0][0] < limit
            return jax.lax.cond(
                is_needed, lambda: total + of_block(omega, limit, *block), lambda: total
            ), None

        zeros = jnp.zeros((10, len(radius)), jnp.result_type(omega, weights))
        return jax.lax.scan(added, zeros, (k, jnp.moveaxis(weights, 1, 0)))[0]

    even_r, vertical_r, even_z, vertical_z, a1, b1, z1, a2, b2, z2 = jnp.moveaxis(
        jax.lax.map(one, (omegas, limits)), 0, -1
    )
    c, s = (apart / radius[:, None]).T[..., None]
    c2, s2, root = c * c - s * s, 2 * c * s, 0.5**0.5
    # Each term's share of the even part, of M_zz, and of the patterns of order one and two with their slopes.
    patterns = [
        (0.5, 0, 0, 0, c2 / 2, -s2 / 2),
        (0.5, 0, 0, 0, -c2 / 2, s2 / 2),
        (0, 1, 0, 0, 0, 0),
        (0, 0, 0, 0, root * s2, root * c2),
        (0, 0, root * c, -root * s, 0, 0),
        (0, 0, root * s, root * c, 0, 0),
    ]
    terms = []
    for even, vertical, first, first_slope, second, second_slope in patterns:
        radial = even * even_r + vertical * vertical_r + first * (a1 + b1) + second * (a2 + b2)
        across = first_slope * (a1 - b1) + second_slope * (a2 - b2)
        down = even * even_z + vertical * vertical_z + first * z1 + second * z2
        terms.append(jnp.stack([radial * c - across * s, radial * s + across * c, down], axis=1))
    heard = (jnp.stack(terms)[:, sensors.index] * sensors.weights[..., None]).sum(axis=(2, 3))
    return heard * (UNIT_MOMENT / STRESS) * (1j * omegas) ** (sensors.order - 1)


def plan(
    earth: Earth,
    sensors: Sensors,
    position: Array,
    top: float,
    period: float,
    count: int | None = None,
    *,
    folding: Folding = Folding(),  # noqa: B008
) -> Plan:
    """A discretisation for the first `period` seconds of the response, up to `top` Hz, near a position.

    Traced values cannot say how many wavenumbers they need. They are given a `count`, and use all of it.
    """
    xp = jnp if is_traced(earth, sensors, position) else np
    frequencies, apart = np.arange(math.ceil(top * period) + 1) / period, sensors.points - position
    farthest, crossed = xp.linalg.norm(apart[:, :2], axis=1).max(), earth.speeds[0].max() * period
    depth = xp.asarray(sensors.points)[xp.abs(apart[:, 2]).argmin(), 2]
    between = earth.crossed(xp.minimum(depth, position[2]), xp.maximum(depth, position[2]))
    shear = 2 * np.pi * frequencies[:, None] / earth.speeds[1]
    largest = 1.3 * shear.max(axis=1) + 40 / xp.linalg.norm(apart, axis=1).min()
    k = largest[:, None] * np.linspace(0.01, 1, 100)
    decay = xp.sqrt(xp.maximum(k[..., None] ** 2 - shear[:, None] ** 2, 0)) @ between
    limits = xp.where(decay > DECAY, k, k[:, -1:]).min(axis=1) / 0.75
    damping = folding.damping / period
    limits = xp.minimum(limits, STEEPEST * np.hypot(2 * np.pi * frequencies, damping) / earth.speeds[1].max())
    step = 2 * np.pi / (farthest + folding.periods * crossed)
    if count is None:
        # Few distinct counts, so that few programs are compiled.
        count = math.ceil(64 * 1.5 ** math.ceil(max(math.log(limits.max() / step / 64, 1.5), 0)))
    else:
        step = xp.minimum(limits.max() / (count - 1), 2 * np.pi / (farthest + Folding().periods * crossed))
    return Plan(frequencies, damping, step, limits, count)


def damped_spectra(earth: Earth, sensors: Sensors, position: Array, plan: Plan) -> Array:
    """Spectra (term, channel, frequency) of the response times exp(-damping t), for an impulse of moment
    rate.

    JAX can differentiate them in the position, the sensors' places and the layers' properties.
    """
    depths = sensors.points[:, 2]
    if is_traced(depths):
        # Two sensors at one depth have no layer between them to differentiate, so they are set apart.
        level = np.arange(len(depths))
        levels = depths + 1e-6 * jax.lax.stop_gradient(jnp.abs(sensors.points - position).max()) * (1 + level)
    else:
        levels, level = np.unique(depths, return_inverse=True)
    omegas = 2 * np.pi * plan.frequencies - 1j * plan.damping
    return _spectra(earth, sensors, position, levels, level, omegas, plan.limits, plan.step, plan.wavenumbers)
