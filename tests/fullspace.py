"""Elastic waves in a uniform full space (Aki and Richards, equation 4.29). No code is shared with the
package.
"""

import numpy as np

import jaxmse

VP, VS, DENSITY, DT, CORNER, BAND = 3500.0, 2000.0, 2400.0, 0.005, 45.0, (8, 50)
PROFILE = jaxmse.VelocityProfile(
    [0.0], [VP], vs=[VS], density=[DENSITY], qp=[1e5], qs=[1e5], free_surface=False
)
GRID = jaxmse.VelocityModel(
    np.full((11, 15, 15), VP), 100.0, origin=(-700, -700, 0), vs=np.full((11, 15, 15), VS), free_surface=False
)
STATIONS = np.random.default_rng(3).uniform([-600, -600, 0], [600, 600, 60], (9, 3))
BOX = {"depth": (400, 900), "region": (-300, 300, -300, 300), "band": BAND}
POSITIONS, TIMES = np.array([[-80.0, 55, 620], [110, -40, 700]]), np.array([0.6, 2.0])
FAULTS, MAGNITUDES = np.array([[30.0, 70, -20], [120, 50, 80]]), np.array([-0.5, -0.8])
SCATTERED = np.random.default_rng(1).uniform([-150, -150, 550], [150, 150, 750], (10, 3))


def moment_tensor(strike, dip, rake):
    """A unit double couple, with x east, y north and z down."""
    strike, dip, rake = np.radians([strike, dip, rake])
    along = np.array([np.sin(strike), np.cos(strike), 0])
    down = np.array([np.cos(dip) * np.cos(strike), -np.cos(dip) * np.sin(strike), np.sin(dip)])
    normal, slip = np.cross(along, down), np.cos(rake) * along - np.sin(rake) * down
    normal *= -np.sign(normal[2])
    return np.outer(normal, slip) + np.outer(slip, normal)


def velocity(offset, tensor, omega):
    """Ground velocity (axis, frequency) for an impulse of moment rate."""
    r = np.linalg.norm(offset)
    g = offset / r
    radial, turned, dilated = g * (g @ tensor @ g), tensor @ g, g * np.trace(tensor)
    p, s = (np.exp(-1j * omega * r / speed) for speed in (VP, VS))
    near = (s * (1 + 1j * omega * r / VS) - p * (1 + 1j * omega * r / VP)) / omega**2
    terms = [
        (15 * radial - 3 * dilated - 6 * turned, near / r**4),
        (6 * radial - dilated - 2 * turned, p / (VP * r) ** 2),
        (3 * turned + dilated - 6 * radial, s / (VS * r) ** 2),
        (radial, 1j * omega * p / (VP**3 * r)),
        (turned - radial, 1j * omega * s / (VS**3 * r)),
    ]
    return sum(np.outer(*term) for term in terms) / (4 * np.pi * DENSITY)


def motion(
    places,
    positions=POSITIONS,
    times=TIMES,
    faults=FAULTS,
    magnitudes=MAGNITUDES,
    duration=3.5,
    corner=CORNER,
):
    """Velocity (place, axis, sample), with z down."""
    samples = round(duration / DT)
    frequencies = np.fft.rfftfreq(2 * samples, DT)[1:]
    omega, spectra = 2 * np.pi * frequencies, np.zeros((len(places), 3, samples + 1), complex)
    for position, time, fault, magnitude in zip(positions, times, faults, magnitudes):
        tensor = np.eye(3) if fault is None else moment_tensor(*fault)
        source = (
            10 ** (1.5 * magnitude + 9.1)
            * np.exp(-1j * omega * time - (frequencies / 90) ** 30)
            / (1 + 1j * frequencies / corner) ** 2
        )
        spectra[..., 1:] += np.array([velocity(place - position, tensor, omega) for place in places]) * source
    return np.fft.irfft(spectra)[..., :samples] / DT


def noisy(traces, noise, seed=0):
    return traces + noise * (np.abs(traces).max() or 1) * np.random.default_rng(seed).standard_normal(
        traces.shape
    )


def recording(stations=STATIONS, noise=0.005, **events):
    traces = noisy(motion(stations, **events) * [[1], [1], [-1]], noise)
    return jaxmse.Recording(traces, DT, stations, component="all", calibrated=True)


def long_recording():
    """Ten events, one every 15 s."""
    sources = {"faults": np.tile(FAULTS, (5, 1)), "magnitudes": np.tile(MAGNITUDES, 5)}
    return recording(duration=150, positions=SCATTERED, times=np.arange(2.0, 150, 15), **sources)


def strain_rate(places, directions, gauge, **events):
    ahead, behind = (motion(places + side * gauge / 2 * directions, **events) for side in (1, -1))
    return np.einsum("cas,ca->cs", ahead - behind, directions) / gauge
