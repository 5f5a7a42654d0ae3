"""Built-in examples that need no download."""

import dataclasses
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from .._types.errors import positive
from .._types.events import Events
from .._types.mechanism import double_couple
from .._types.model import VelocityModel, VelocityProfile
from .._types.recording import Recording
from .grid_seismograms import ricker
from .simulating import simulate


class Example(NamedTuple):
    """A recording, the inexact model to locate it in, a band for it, and the truth."""

    recording: Recording
    model: Any
    band: tuple[float, float]
    events: Events
    true_model: Any


def faulted_model(*, spacing: float = 4.0) -> VelocityModel:
    """Dipping layers cut by a normal fault, 1200 m wide and 600 m deep."""
    z, x = np.meshgrid(
        np.arange(0, 600 + spacing / 2, spacing), np.arange(0, 1200 + spacing / 2, spacing), indexing="ij"
    )
    bedding = z - 0.08 * (x - 600) - 12 * np.sin(x / 170) - 55 * (x > 520 + 0.5 * z)
    layers = np.array([1900.0, 2150, 2050, 2450, 2300, 2750, 3050])
    return VelocityModel(layers[np.searchsorted([70, 150, 215, 300, 370, 480], bedding)], spacing)


def smooth_model(model: VelocityModel, length: float) -> VelocityModel:
    """A model with its slowness smoothed by a Gaussian of standard deviation `length` metres."""
    slowness = gaussian_filter(1 / model.velocity, positive(length, "length") / model.spacing, mode="nearest")
    return VelocityModel(1 / slowness, model.spacing, origin=model.origin, free_surface=model.free_surface)


def example(*, snr_db: float | None = 10.0, smoothing: float = 12.0, seed: int = 0) -> Example:
    """Three events under 48 receivers, simulated in `faulted_model` on a finer mesh than `locate` uses."""
    truth, band = faulted_model(), (5.0, 40.0)
    events = Events(
        np.array([[428.0, 372.0], [701.0, 331.0], [757.0, 455.0]]),
        np.array([0.30, 0.52, 0.95]),
        np.array([1.0, -0.7, 0.8]),
    )
    receivers = np.stack([np.linspace(12.5, 1187.5, 48), np.full(48, 10.0)], axis=1)
    recording = simulate(
        truth,
        receivers,
        events,
        dt=0.002,
        duration=2.0,
        peak_frequency=[20, 22, 18],
        max_frequency=50.0,
        snr_db=snr_db,
        noise_band=band,
        seed=seed,
    )
    return Example(recording, smooth_model(truth, smoothing), band, events, truth)


def _in_the_field(traces: np.ndarray, dt: float, random: np.random.Generator) -> np.ndarray:
    """Traces (station, 3, sample) with coda, station delays, uneven gains and noise, knocks, a pump and a
    reversal.
    """
    count, samples = len(traces), traces.shape[-1]
    times, frequencies = dt * np.arange(samples), np.fft.rfftfreq(samples, dt)
    tails = random.standard_normal(traces.shape) * np.exp(-times / 0.2) * (times > 0.03)
    echoes = 1 + 0.4 * np.fft.rfft(tails / np.linalg.norm(tails, axis=-1, keepdims=True))
    delays = np.exp(-2j * np.pi * frequencies * random.normal(0, 0.008, (count, 1, 1)))
    traces = np.fft.irfft(np.fft.rfft(traces) * echoes * delays, samples)
    level = 0.008 * np.median(np.abs(traces).max(axis=(1, 2)))
    traces += level * np.exp(random.normal(0, 0.3, (count, 1, 1))) * random.standard_normal(traces.shape)
    traces[2] += 3 * level * np.sin(2 * np.pi * 17 * times)
    for station, time in zip(random.integers(count, size=4), random.uniform(0, times[-1], 4)):
        traces[station] += 60 * level * ricker(times - time, 25)
    traces[5, 2] *= -1
    return traces * np.exp(random.normal(0, 0.2, (count, 1, 1)))


def elastic_example(*, seed: int = 0) -> Example:
    """Eight events on a fault under 16 three-component stations, recorded as a field would.

    The model to locate them in has each layer's speeds off by about 3%. They lie 800 to 1600 m deep.
    """
    random, dt, tops = np.random.default_rng(seed), 0.008, np.repeat([0.0, 200, 700], 2)[1:]
    vp, vs = np.array([[2400.0, 3200, 4000], [1250, 1750, 2300]])
    truth, start = (
        VelocityProfile(tops, np.repeat(vp * error[0], 2)[:-1], vs=np.repeat(vs * error[1], 2)[:-1])
        for error in (np.ones((2, 3)), 1 + random.normal(0, 0.03, (2, 3)))
    )
    places = 550.0 * (np.argwhere(np.ones((4, 4))) - 1.5) + random.uniform(-120, 120, (16, 2))
    along, magnitudes = random.uniform(-250, 250, 8), random.permutation(np.linspace(-0.9, 0, 8))
    events = Events(
        np.column_stack([0.5 * along, 0.87 * along, random.uniform(1100, 1300, 8)]),
        np.linspace(1.0, 16.0, 8) + random.uniform(0, 1, 8),
        10 ** (1.5 * magnitudes + 9.1),
        tensors=double_couple(*random.normal([30, 80, 170], 6, (8, 3)).T),
        magnitudes=magnitudes,
    )
    clean = simulate(
        truth,
        np.pad(places, ((0, 0), (0, 1))),
        events,
        dt=dt,
        duration=20.0,
        corner_frequency=40.0,
        max_frequency=45.0,
    )
    traces = _in_the_field(np.asarray(clean.traces, float).reshape(16, 3, -1), dt, random).reshape(48, -1)
    names = tuple(f"S{name:0>2}" for name in clean.names)
    recording = dataclasses.replace(clean, traces=traces, names=names, start=datetime(2024, 1, 1, tzinfo=UTC))
    return Example(recording, start, (3.0, 35.0), events, truth)
