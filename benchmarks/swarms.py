"""Swarms on one fault. No model predicts their waveforms, but neighbours share them.

Each arrival has a coda of waves that leave the fault in all directions, and so change from place to place.
Each site rings in its own way, alike for all events.
"""

import gradient
import numpy as np
import records
from spoiling import in_the_field

import jaxmse

# The scattered waves of each arrival, the seconds in which they fade, and their energy over its own.
WAVES, FADING, SCATTERED = 40, 0.5, 1.5
# The seconds in which a site's ringing fades.
RINGING = 0.15
# The seconds between events, on average, and those that one event's waves last.
INTERVAL, LASTING = 6.0, 16.0
CORNER, FAULT_METRES, LEAST_MOMENT = 12.0, 700.0, 4e8


def on_a_fault(count, random):
    """Events of like mechanism, with sizes by Gutenberg and Richter's law."""
    angles = random.uniform([0, 50, -180], [360, 90, 180])
    strike, dip = np.radians(angles[:2])
    along = [np.sin(strike), np.cos(strike), 0]
    down = [np.cos(dip) * np.cos(strike), -np.cos(dip) * np.sin(strike), np.sin(dip)]
    centre = random.uniform([-4e3, -4e3, 4e3], [4e3, 4e3, 8e3])
    places = centre + FAULT_METRES * random.uniform(-0.5, 0.5, (count, 2)) @ np.array([along, down])
    times = 2 + INTERVAL * (np.arange(count) + random.uniform(0, 0.8, count))
    moments = LEAST_MOMENT * np.minimum(random.random(count) ** -1.5, 1e3)
    tensors = jaxmse.double_couple(*(angles + random.normal(0, 6, (count, 3))).T)
    return jaxmse.Events(places, times, moments, tensors=tensors)


def traces(earth, stations, events, dt, random):
    """Ground velocity (station, east north up, sample)."""
    shape, size = (2, len(stations), WAVES), round(LASTING / dt)
    lags, slowness = random.exponential(FADING, shape), random.normal(size=(*shape, 3))
    slowness *= earth.ratio / earth.vp(events.positions[0]) / np.linalg.norm(slowness, axis=-1, keepdims=True)
    motions = random.normal(size=(*shape, 3)) * np.sqrt(SCATTERED / (3 * WAVES))
    delays = random.normal(0, 0.04, len(stations)) * np.array([[1], [earth.ratio]])
    frequencies, centre = np.fft.rfftfreq(size, dt), events.positions.mean(axis=0)
    pulse = gradient.brune(frequencies, CORNER, dt)
    echoes = random.normal(size=(len(stations), 3, size)) * np.exp(-dt * np.arange(size) / RINGING)
    pulse = pulse * np.fft.rfft(echoes / np.linalg.norm(echoes, axis=-1, keepdims=True))
    total = np.zeros((len(stations), 3, round(events.times.max() / dt) + size + 1))
    for event in events:
        first, offset = int(event.times / dt), event.positions - centre
        due = event.times - first * dt + earth.traveltimes(event.positions, stations) + delays
        direct = event.amplitudes * 2**0.5 * gradient.motions(earth, event.positions, event.tensors, stations)
        sizes = np.linalg.norm(direct, axis=-1)[..., None, None]
        times = due[..., None] + np.dstack([0 * due, 0.05 + lags + slowness @ offset])
        waves = np.concatenate([direct[:, :, None], sizes * motions], axis=2)
        spectra = (waves.mT @ np.exp(-2j * np.pi * times[..., None] * frequencies)).sum(axis=0)
        total[..., first : first + size] += np.fft.irfft(pulse * spectra, size) / dt
    return total


def record(network, count, random):
    """So many events under a network, with its noise and knocks, to be searched for repeats."""
    (earth, stations, dt, band, noise), truth = network, on_a_fault(count, random)
    samples = traces(earth, stations, truth, dt, random)
    samples += noise * gradient.noise(random, samples.shape, dt, microseism=100)
    samples = in_the_field(
        samples, records.Family("network", (0, 0), knocks=count // 4), noise, band, dt, random
    )
    recording = jaxmse.Recording(
        samples.reshape(len(stations), 3, -1), dt, stations, component="all", calibrated=True
    )
    stated = earth._replace(speed=earth.speed * np.exp(random.normal(0, 0.02)), ratio=1.75).profile(0, 20e3)
    return records.Record(
        recording, stated, {"band": band, "depth": (0, 15e3), "repeats": True}, truth, (3000, 0.7)
    )
