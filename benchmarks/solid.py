"""P-SV waves that owe nothing to jaxmse's solver: a full space in closed form, and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.special import hankel2

import jaxmse

DT = 0.008


def double_couples(degrees):
    """The unit terms (xx, zz, xz) of slip on faults with some dips."""
    angles = 2 * np.radians(degrees)
    return np.column_stack([-np.sin(angles), np.sin(angles), np.cos(angles)]) / 2**0.5


def angles_between(first, second):
    """In degrees, between rows of tensors of either sign."""
    first, second = (rows * [1, 1, 2**0.5] for rows in (first, second))
    cosines = np.sum(first * second, axis=1) / np.linalg.norm(first, axis=1) / np.linalg.norm(second, axis=1)
    return np.degrees(np.arccos(np.minimum(np.abs(cosines), 1)))


def full_space(offsets, tensor, frequency, vp, vs, density):
    """The displacement (receiver, x z) at offsets from a line source whose moment has a unit spectrum."""
    omega = 2 * np.pi * frequency

    def to_a_force(offsets):
        distance = np.linalg.norm(offsets, axis=1)[:, None, None]
        along = offsets[:, :, None] * offsets[:, None] / distance**2
        (p0, s0), (p2, s2) = ([hankel2(n, omega * distance / v) / v**2 for v in (vp, vs)] for n in (0, 2))
        return -1j / (8 * density) * ((p0 + s0) * np.eye(2) - (p2 - s2) * (2 * along - np.eye(2)))

    slopes = [(to_a_force(offsets - step) - to_a_force(offsets + step)) / 2e-3 for step in 1e-3 * np.eye(2)]
    return np.einsum("krij,jk->ri", np.array(slopes), np.asarray(tensor)[[[0, 2], [2, 1]]])


def rough_model(shape, spacing, seed, strength=0.08, length=50.0):
    """A gradient with two dipping beds, and lumps of Vp and Vs that are only half alike."""
    random = np.random.default_rng(seed)
    z, x = np.indices(shape) * spacing
    depth = z / z.max()
    beds = 0.08 * (depth + 0.1 * x / x.max() > 0.35) + 0.08 * (depth - 0.1 * x / x.max() > 0.65)
    lumps = [gaussian_filter(random.normal(size=shape), length / spacing) for _ in range(2)]
    common, own = (lump / lump.std() for lump in lumps)
    trend = 1 + 0.2 * depth + beds
    vp, vs = (
        2800 * trend * (1 + strength * common),
        1500 * trend * (1 + strength * (0.8 * common + 0.6 * own)),
    )
    return jaxmse.VelocityModel(vp, spacing, vs=vs)


def smoothed(model, metres):
    vp, vs = (1 / gaussian_filter(1 / speed, metres / model.spacing) for speed in (model.velocity, model.vs))
    return jaxmse.VelocityModel(vp, model.spacing, vs=vs)


def _tent(places, first, spacing, shape):
    """Bilinear weights (point, z, x) on nodes that begin at the point `first`."""
    along = [
        np.maximum(1 - np.abs((places[:, 1 - axis, None] - first[1 - axis]) / spacing - np.arange(size)), 0)
        for axis, size in enumerate(shape)
    ]
    return (along[0][:, :, None] * along[1][:, None]).astype(np.float32)


def finite_differences(model, receivers, events, peak_frequency, duration, spacing, sponge=600.0):
    """Ground velocity (station, x up, sample) under a free surface, for Ricker wavelets of moment rate.

    It is Virieux's staggered scheme, of second order, with Gardner's density and a wide sponge.
    """
    border = round(sponge / spacing)
    nx, nz = np.round(model.grid.extent / spacing).astype(int) + 1 + np.array([2 * border, border])
    z, x = np.indices((nz, nx)) * spacing - np.array([0, border * spacing])[:, None, None]

    def sampled(values, right, down):
        places = np.array([z + down * spacing / 2, x + right * spacing / 2]) / model.spacing
        return map_coordinates(values, places, order=1, mode="nearest")

    density = 310 * model.velocity**0.25
    p_modulus, rigidity, shear = (
        sampled(density, *shift) / sampled(speed**-2.0, *shift)
        for speed, shift in ((model.velocity, (0, 0)), (model.vs, (0, 0)), (model.vs, (1, 1)))
    )
    lame, along_x = p_modulus - 2 * rigidity, p_modulus.copy()
    # The top row is the surface, where the normal stress is zero and a cell has half its mass.
    along_x[0] -= lame[0] ** 2 / p_modulus[0]
    lame[0] = p_modulus[0] = 0
    substeps = int(np.ceil(DT * model.velocity.max() / spacing / 0.65))
    step, count = DT / substeps, round(duration / DT)
    beyond = np.maximum(np.maximum(-x, x - model.grid.extent[0]), z - model.grid.extent[1]).clip(0) / sponge
    decay = np.exp(-step * 7 * model.velocity.max() / sponge * beyond**2)
    lightness = [step / spacing / sampled(density, *shift) for shift in ((1, 0), (0, 1))]
    moduli = [step / spacing * values for values in (along_x, lame, p_modulus, shear)]

    def weights(places, right, down):
        first = x[0, 0] + right * spacing / 2, down * spacing / 2
        return _tent(np.maximum(places, [-np.inf, first[1]]), first, spacing, (nz, nx))

    sizes = events.tensors.T[..., None, None] * events.amplitudes[:, None, None] * step / spacing**2
    shifts = (0, 0), (0, 0), (1, 1)
    sources = np.array([size * weights(events.positions, *shift) for size, shift in zip(sizes, shifts)])
    places = np.nonzero(sources.any(axis=1))
    sensors = [weights(receivers, *shift).reshape(len(receivers), -1) for shift in ((1, 0), (0, 1))]
    rates = jaxmse.ricker(step * np.arange(count * substeps)[:, None] - events.times, peak_frequency)
    gluts = (rates @ sources.swapaxes(0, 1)[:, *places]).reshape(count, substeps, -1)

    def ahead(field, axis):
        return jnp.diff(field, axis=axis, append=0)

    def behind(field, axis):
        return jnp.diff(field, axis=axis, prepend=0)

    def advance(fields, glut):
        vx, vz, (xx, zz, xz) = fields
        strain_x, strain_z = behind(vx, 1), behind(vz, 0)
        xx += moduli[0] * strain_x + moduli[1] * strain_z
        zz += moduli[1] * strain_x + moduli[2] * strain_z
        xz += moduli[3] * (ahead(vx, 0) + ahead(vz, 1))
        xx, zz, xz = stresses = (decay * jnp.stack([xx, zz, xz])).at[places].add(-glut)
        vx += lightness[0] * (ahead(xx, 1) + jnp.diff(xz, axis=0, prepend=-xz[:1]))
        vz += lightness[1] * (behind(xz, 1) + ahead(zz, 0))
        return (decay * vx, decay * vz, stresses), None

    def sample(fields, gluts):
        later = jax.lax.scan(advance, fields, gluts)[0]
        return later, [part.ravel()[np.flatnonzero(rows.any(axis=0))] for part, rows in zip(fields, sensors)]

    rest = jnp.zeros((nz, nx)), jnp.zeros((nz, nx)), jnp.zeros((3, nz, nx))
    near = jax.jit(lambda gluts: jax.lax.scan(sample, rest, gluts)[1])(gluts)
    east, down = (rows[:, rows.any(axis=0)] @ np.asarray(values).T for rows, values in zip(sensors, near))
    return np.stack([east, -down], axis=1)


def recording(traces, receivers, snr_db=None, band=(3, 25), seed=0):
    """Two components, with Gaussian noise in a band that is `snr_db` below their mean power."""
    if snr_db is not None:
        frequencies = np.fft.rfftfreq(traces.shape[-1], DT)
        white = np.fft.rfft(np.random.default_rng(seed).normal(size=traces.shape))
        noise = np.fft.irfft(white * ((band[0] <= frequencies) & (frequencies <= band[1])), traces.shape[-1])
        traces = traces + noise * np.linalg.norm(traces) / np.linalg.norm(noise) * 10 ** (-snr_db / 20)
    return jaxmse.Recording(traces, DT, receivers, component="all")


def _recorded(model, stations, events, duration, seed):
    """On stations along the surface, at 10 dB."""
    receivers = np.column_stack([np.linspace(20, model.grid.extent[0] - 20, stations), np.zeros(stations)])
    traces = finite_differences(model, receivers, events, 10, duration, spacing=3.125)
    return recording(traces, receivers, 10, seed=seed)


def overlapping(seed, shape=(51, 101), stations=25):
    """A rough model, three double couples within 0.1 s, and their recording."""
    model, random = rough_model(shape, 10.0, seed, 0.05), np.random.default_rng(seed)
    shares = np.column_stack(
        [random.uniform(-0.05, 0.05, 3) + np.array([0.3, 0.5, 0.7]), random.uniform(0.5, 0.8, 3)]
    )
    events = jaxmse.Events(
        shares * model.grid.extent,
        np.sort(random.uniform(0.35, 0.45, 3)),
        1e9 * random.uniform(0.7, 1.4, 3),
        tensors=double_couples(random.uniform(0, 180, 3)),
    )
    return model, events, _recorded(model, stations, events, 2.4, seed)


def in_turn(seed, shape=(51, 101), stations=25, count=16):
    """A rough model, double couples that are 1.5 s apart, and their recording."""
    model, random = rough_model(shape, 10.0, seed, 0.05), np.random.default_rng(seed)
    shares = np.linspace(0.12, 0.88, count)[random.permutation(count)], random.uniform(0.56, 0.9, count)
    events = jaxmse.Events(
        np.column_stack(shares) * model.grid.extent,
        0.4 + 1.5 * np.arange(count),
        1e9 * random.uniform(0.7, 1.4, count),
        tensors=double_couples(random.uniform(0, 180, count)),
    )
    return model, events, _recorded(model, stations, events, 1.5 * count + 0.5, seed)


def error_ratios(found, start, true, events=None):
    """The errors of Vp and Vs over the start's. With events, it is between them and the surface."""
    z, x = np.indices(true.grid.shape) * true.spacing
    places = np.array([[0, np.inf], [np.inf, np.inf]]) if events is None else events.positions
    inside = (z <= places[:, 1].mean()) & (places[:, 0].min() <= x) & (x <= places[:, 0].max())
    errors = [[(one.velocity - true.velocity)[inside], (one.vs - true.vs)[inside]] for one in (found, start)]
    return np.divide(*np.linalg.norm(errors, axis=-1))
