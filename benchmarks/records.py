"""The scoreboard's records. Each is made from a family, a seed and a number, and nothing else."""

import dataclasses
import pickle
from functools import cache
from typing import NamedTuple

import gradient
import jax
import numpy as np
import waves
from platformdirs import user_cache_path
from scipy.ndimage import gaussian_filter
from spoiling import delayed, in_the_field, with_coda

import jaxmse

CACHE = user_cache_path("jaxmse") / "scoreboard-1"
# Each family draws on so many geologies, and an elastic one on so many sources in each.
SITES, SOURCES = 2, 8


class Record(NamedTuple):
    """What `locate` is given, the truth, and the metres and seconds within which an event is found."""

    recording: jaxmse.Recording
    model: object
    options: dict
    truth: jaxmse.Events
    within: tuple[float, float]


class Family(NamedTuple):
    """`counts` and `delay`, the spread of the stations' P delays in s, are ranges. `coda` is its energy.

    With `pairs`, each event has a close neighbour, and the earth has lumps that the model lacks.
    """

    array: str
    counts: tuple[int, int]
    delay: tuple[float, float] = (0, 0)
    coda: float = 0.0
    knocks: int = 0
    abreast: bool = False
    slip: bool = False
    pairs: bool = False


FAMILIES = {
    "acoustic, few": Family("line", (1, 2), knocks=1),
    "acoustic, crowded": Family("line", (5, 7)),
    "acoustic, abreast": Family("line", (2, 3), abreast=True),
    "acoustic, close pairs": Family("line", (1, 2), pairs=True),
    "acoustic, statics": Family("line", (2, 4), (0.004, 0.01), coda=0.05),
    "acoustic, well": Family("line and well", (2, 4), knocks=1),
    "acoustic, slip": Family("line", (1, 3), slip=True),
    "acoustic, none": Family("line", (0, 0), knocks=3),
    "elastic, surface": Family("surface", (3, 6), (0, 0.006), coda=0.15, knocks=2),
    "elastic, sparse": Family("sparse", (2, 5), (0.003, 0.01), coda=0.4, knocks=2),
    "elastic, well": Family("well", (2, 5), (0, 0.001), coda=0.1),
    "elastic, fibre": Family("fibre", (1, 3), coda=0.05),
    "elastic, none": Family("sparse", (0, 0), knocks=5),
    "local network": Family("network", (3, 7), (0.02, 0.06), coda=30.0, knocks=6),
    "topography": Family("mountain", (2, 4), (0, 0.004), coda=0.3, knocks=1),
}


def seeded(*keys):
    return np.random.default_rng([key if isinstance(key, int) else sum(key.encode()) for key in keys])


def _kept(name, make):
    """What `make` returns, from the user's cache folder if it has been made before."""
    path = CACHE / f"{name}.pickle"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_bytes(pickle.dumps(make()))
        path.with_suffix(".part").replace(path)
    return pickle.loads(path.read_bytes())


ACOUSTIC_BAND, ACOUSTIC_DT, ACOUSTIC_SECONDS = (5.0, 35.0), 0.004, 2.4
ARRAYS = {
    "line": np.column_stack([np.linspace(20, 780, 32), np.full(32, 12.0)]),
    "line and well": np.array(
        [[x, 12.0] for x in np.linspace(20, 780, 16)] + [[700.0, z] for z in np.linspace(60, 360, 16)]
    ),
}


@cache
def _geology(seed, site):
    """Dipping, faulted beds, 800 m by 440 m, and the smooth model that stands for them."""
    random = seeded("geology", seed, site)
    z, x = np.mgrid[0 : 441 : waves.SPACING, 0 : 801 : waves.SPACING]
    fault = x > random.uniform(250, 550) + 0.4 * z
    bedding = z - random.uniform(-0.12, 0.12) * (x - 400) - random.uniform(0, 40) * fault
    tops = np.sort(random.uniform(30, 440, 11))
    speeds = np.linspace(1900, 2700, 12) * np.exp(random.normal(0, 0.04 * (1 + site), 12))
    true = jaxmse.VelocityModel(speeds[np.searchsorted(tops, bedding)], waves.SPACING)
    return true.velocity, jaxmse.smooth_model(true, 12.0 * (1 + site))


@cache
def _survey(seed, site, array, source):
    model = _geology(seed, site)[1]
    return jaxmse.prepare(
        model, ARRAYS[array], band=ACOUSTIC_BAND, depth=(80, 420), source=source, frequency_count=25
    )


def _acoustic_sources(family, random):
    count = random.integers(family.counts[0], family.counts[1] + 1)
    places = random.uniform([150, 150], [620, 360], (count, 2))
    times, sizes = random.uniform(0.2, 1.7, count), 10 ** random.uniform(-0.6, 0, count)
    if family.abreast:
        x = random.uniform(200, 300) + random.uniform(100, 160) * np.arange(count)
        places = np.column_stack([x, places[0, 1] + random.normal(0, 8, count)])
        times, sizes = times[0] + random.normal(0, 0.004, count), random.uniform(0.6, 1, count)
    if family.pairs:
        # About a shortest wavelength apart, with arrivals one to two and a half pulse widths apart.
        angles, distances = random.uniform(0, 2 * np.pi, count), random.uniform(50, 80, count)
        offsets = distances[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
        lags = random.choice([-1, 1], count) * random.uniform(1, 2.5, count) / np.ptp(ACOUSTIC_BAND)
        places = np.vstack([places, np.clip(places + offsets, 0, [800, 410])])
        times = np.append(times, times + lags - offsets[:, 1] / 2400)
        sizes = np.append(sizes, sizes * random.uniform(0.6, 1, count))
    return jaxmse.Events(places, times, sizes * random.choice([-1, 1], len(sizes)))


def _acoustic_traces(family, velocity, truth, random):
    receivers, samples = ARRAYS[family.array], round(ACOUSTIC_SECONDS / ACOUSTIC_DT)
    # The same number of sources in every record, so that one compiled program serves all.
    places, wavelets = np.full((12, 2), 100.0), np.zeros((12, round(ACOUSTIC_SECONDS / waves.STEP)))
    for row, event in enumerate(truth):
        lags = waves.STEP * np.arange(wavelets.shape[1]) - event.times
        wavelet = event.amplitudes * jaxmse.ricker(lags, random.uniform(13, 18))
        if family.slip:
            angles = random.uniform(0, np.pi) + np.pi / 2 * np.arange(4)
            rows = slice(4 * row, 4 * row + 4)
            places[rows] = event.positions + 6 * np.column_stack([np.cos(angles), np.sin(angles)])
            wavelets[rows] = np.outer([1, -1, 1, -1], wavelet)
        else:
            places[row], wavelets[row] = event.positions, wavelet
    if not len(truth):
        return np.zeros((len(receivers), samples))
    return waves.record(velocity, receivers, places, wavelets, ACOUSTIC_DT)


def _acoustic(family, seed, number, random):
    """The earth also has smooth errors of the size that `locate` is told of."""
    error, velocity = random.choice([0.01, 0.02]), _geology(seed, number % SITES)[0]
    lumps = gaussian_filter(random.normal(size=(400, 400)), 160 / waves.SPACING, mode="wrap")
    velocity = velocity * np.exp(error * (lumps / lumps.std())[: velocity.shape[0], : velocity.shape[1]])
    if family.pairs:
        lumps = gaussian_filter(random.normal(size=velocity.shape), 25 / waves.SPACING)
        velocity = velocity * np.exp(0.05 * lumps / lumps.std())
    truth = _acoustic_sources(family, random)
    traces = _acoustic_traces(family, velocity, truth, random)
    level = (np.median(np.abs(traces).max(axis=1)) or 1) / 10 ** random.uniform(0.6, 2)
    traces = with_coda(traces, family.coda, ACOUSTIC_BAND, ACOUSTIC_DT, random)
    return in_the_field(traces[:, None], family, level, ACOUSTIC_BAND, ACOUSTIC_DT, random), truth, error


class Elastic(NamedTuple):
    """An array's sampling, the box that holds its events, and where they are sought."""

    dt: float
    band: tuple[float, float]
    box: tuple[list[float], list[float]]
    options: dict
    within: tuple[float, float]


SURFACE = Elastic(
    0.008,
    (4.0, 36.0),
    ([-200, -200, 700], [200, 200, 950]),
    {"depth": (400, 1300), "region": (-700, 700, -700, 700)},
    (200, 0.1),
)
DOWNHOLE = Elastic(
    0.004,
    (10.0, 80.0),
    ([120, 120, 720], [320, 300, 900]),
    {"depth": (550, 1100), "region": (-400, 500, -400, 500)},
    (100, 0.04),
)
ELASTIC = {
    "surface": SURFACE,
    "sparse": SURFACE,
    "well": DOWNHOLE,
    "fibre": DOWNHOLE._replace(options=DOWNHOLE.options | {"region": (-200, 600, 0, 500)}),
}
SAMPLES, RESPONSE = 900, 300


def _sensors(array, random):
    """Keywords of `simulate` that place the channels."""
    if array == "well":
        return {"receivers": np.array([[0.0, 0.0, z] for z in np.linspace(480, 750, 10)])}
    if array == "fibre":
        angles = np.clip(np.linspace(-1.2, 2.9, 41), 0, np.pi / 2)
        steps = 20 * np.column_stack([np.sin(angles), 0 * angles, np.cos(angles)])
        places = np.array([-100.0, 0, 330]) + np.cumsum(steps, axis=0)
        return {"receivers": places, "directions": steps / 20, "gauge_length": 10.0}
    count = 16 if array == "surface" else 8
    radii, angles = 950 * np.sqrt((np.arange(count) + 0.3) / count), 2.4 * np.arange(count)
    places = np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])
    return {"receivers": np.pad(places + random.normal(0, 60, places.shape), ((0, 0), (0, 1)))}


def _profile(tops, vp, vs):
    def layers(values):
        return np.repeat(values, 2)[:-1]

    losses = {"qp": np.full(2 * len(tops) - 1, 150.0), "qs": np.full(2 * len(tops) - 1, 90.0)}
    return jaxmse.VelocityProfile(np.repeat(tops, 2)[1:], layers(vp), vs=layers(vs), **losses)


@jax.enable_x64(True)
def _site(array, seed, site):
    """Five layers, and the complete response of some double couples in them."""
    random, plan = seeded(array, seed, site), ELASTIC[array]
    tops = np.array([0, 180, 420, 660, 980]) + np.append(0, random.uniform(-40, 40, 4))
    vp = np.array([2700, 3300, 3800, 4200, 4700]) * np.exp(random.normal(0, 0.04, 5))
    vs = vp / random.uniform(1.68, 1.85, 5)
    sensors, places = _sensors(array, random), random.uniform(*plan.box, (SOURCES, 3))
    tensors = jaxmse.double_couple(*random.uniform([0, 30, -180], [360, 90, 180], (SOURCES, 3)).T)
    recordings = [
        jaxmse.simulate(
            _profile(tops, vp, vs),
            events=jaxmse.Events(place[None], [25 * plan.dt], [1e8], tensors=tensor[None]),
            dt=plan.dt,
            duration=RESPONSE * plan.dt,
            corner_frequency=random.uniform(0.7, 1.5) * plan.band[1],
            max_frequency=1.15 * plan.band[1],
            **sensors,
        )
        for place, tensor in zip(places, tensors)
    ]
    fields = ("receivers", "component", "directions", "gauge_length", "names")
    channels = {name: getattr(recordings[0], name) for name in fields}
    return (tops, vp, vs), channels, places, np.array([one.traces for one in recordings], float)


def shot_in_well(seed, number):
    """The place of an explosion beside the well of a record, and its traces. It fires after 25 samples."""
    site, place = number % SITES, np.mean(DOWNHOLE.box, axis=0)

    @jax.enable_x64(True)
    def simulated():
        layers = _kept(f"well-{seed}-{site}", lambda: _site("well", seed, site))[0]
        shot = jaxmse.Events(place[None], [25 * DOWNHOLE.dt], [1e8], tensors=[np.repeat([3**-0.5, 0], 3)])
        options = {
            "dt": DOWNHOLE.dt,
            "duration": RESPONSE * DOWNHOLE.dt,
            "max_frequency": 1.15 * DOWNHOLE.band[1],
        }
        recording = jaxmse.simulate(
            _profile(*layers),
            events=shot,
            corner_frequency=DOWNHOLE.band[1],
            **options,
            **_sensors("well", None),
        )
        return np.array(recording.traces)

    return place, _kept(f"shot-{seed}-{site}", simulated)


def _elastic(family, seed, number, random):
    """The stated layers have errors of the size that `locate` is told of, half of them common to all."""
    array, plan, site = family.array, ELASTIC[family.array], number % SITES
    (tops, *speeds), channels, places, responses = _kept(
        f"{array}-{seed}-{site}", lambda: _site(array, seed, site)
    )
    count = random.integers(family.counts[0], family.counts[1] + 1)
    chosen, sizes = random.choice(SOURCES, count, replace=False), 10 ** random.uniform(-1, 0, count)
    times = plan.dt * random.uniform(50, SAMPLES - RESPONSE + 25, count)
    traces = np.zeros((len(channels["receivers"]), SAMPLES))
    for response, size, time in zip(responses[chosen], sizes, times):
        response = np.pad(size * response, ((0, 0), (0, SAMPLES - RESPONSE)))
        response = with_coda(response, family.coda, plan.band, plan.dt, random)
        traces += delayed(response, plan.dt, time - 25 * plan.dt)
    level = np.median(np.abs(responses).max(axis=-1)) / 10 ** random.uniform(0.9, 1.7)
    traces = traces.reshape(-1, 1 if array == "fibre" else 3, SAMPLES)
    traces = in_the_field(traces, family, level, plan.band, plan.dt, random)
    error = random.choice([0.01, 0.02])
    stated = speeds * np.exp(error * (random.normal(size=(2, 1)) + random.normal(size=(2, len(tops)))))
    recording = jaxmse.Recording(traces, plan.dt, calibrated=True, **channels)
    options = plan.options | {"band": plan.band, "velocity_uncertainty": error}
    truth = jaxmse.Events(places[chosen], times)
    return Record(recording, _profile(tops, *stated), options, truth, plan.within)


class Network(NamedTuple):
    """Twelve stations across 30 km, whose waveforms are scattered."""

    earth: gradient.Earth
    stations: np.ndarray
    dt: float = 0.02
    band: tuple[float, float] = (2.0, 16.0)
    noise: float = 2e-8

    @classmethod
    def of(cls, seed, number):
        site = seeded("network", seed, number % SITES)
        earth = gradient.Earth(
            site.uniform(3800, 4800), (0, 0, site.uniform(0.1, 0.2)), site.uniform(1.7, 1.8)
        )
        return cls(earth, np.pad(gradient.spiral(12, 15e3, site), ((0, 0), (0, 1))))

    def events(self, count, random, seconds=(1, 80)):
        return gradient.random_events(
            random, count, [-8e3, -8e3, 3e3], [8e3, 8e3, 10e3], seconds, (1e9, 3e10)
        )

    def record(self, family, truth, random, seconds=90):
        """Some events under it. The stated earth is 2% off, and has a Vp / Vs of 1.75."""
        (earth, stations, dt, band, noise), count = self, len(self.stations)
        delays = random.normal(0, random.uniform(*family.delay), count) * np.array([[1], [earth.ratio]])
        options = {"dt": dt, "samples": round(seconds / dt), "corner": 9.0, "scattered": family.coda}
        traces = gradient.traces(earth, stations, truth, random=random, delays=delays, **options)[0]
        traces += noise * gradient.noise(random, traces.shape, dt, microseism=100)
        traces = in_the_field(traces, family._replace(delay=(0, 0)), noise, band, dt, random)
        recording = jaxmse.Recording(
            traces.reshape(count, 3, -1), dt, stations, component="all", calibrated=True
        )
        stated = earth._replace(speed=earth.speed * np.exp(random.normal(0, 0.02)), ratio=1.75).profile(
            0, 20e3
        )
        return Record(recording, stated, {"band": band, "depth": (0, 15e3)}, truth, (3000, 0.7))


def _network(family, seed, number, random):
    """Every third record has verticals only."""
    network, count = Network.of(seed, number), random.integers(family.counts[0], family.counts[1] + 1)
    record = network.record(family, network.events(count, random), random)
    return record._replace(recording=record.recording.as_component("vertical")) if number % 3 == 2 else record


def _mountain(family, seed, number, random):
    """Twelve stations on 500 m of relief, over a grid whose speeds also rise sideways."""
    site, dt, band = seeded("mountain", seed, number % SITES), 0.008, (4.0, 30.0)
    earth = gradient.Earth(3300.0, (*site.uniform(-0.35, 0.35, 2), site.uniform(0.5, 1)))
    plan = gradient.spiral(12, 1000, site)
    heights = 500 * np.exp(-np.sum((plan - site.uniform(-300, 300, 2)) ** 2, axis=1) / 600**2)
    count = random.integers(family.counts[0], family.counts[1] + 1)
    truth = gradient.random_events(random, count, [-350, -350, 400], [350, 350, 900], (0.5, 5), (3e7, 3e8))
    options = {"dt": dt, "samples": SAMPLES, "corner": 25.0, "scattered": family.coda}
    traces = gradient.traces(earth, np.column_stack([plan, -heights]), truth, random=random, **options)[0]
    level = np.median(np.abs(traces).max(axis=-1)) / 10 ** random.uniform(1, 1.7)
    traces = in_the_field(traces, family, level, band, dt, random).reshape(12, 3, -1)
    places = np.pad(plan, ((0, 0), (0, 1)))
    recording = jaxmse.Recording(traces, dt, places, component="all", heights=heights, calibrated=True)
    stated = earth._replace(speed=earth.speed * np.exp(random.normal(0, 0.02)))
    options = {"band": band, "depth": (100, 1200), "region": (-700, 700, -700, 700)}
    return Record(
        recording, stated.grid((-1300, -1300, -600), (53, 53, 39), 50.0), options, truth, (200, 0.1)
    )


def make(name, seed, number):
    """One record of a family."""
    family, random = FAMILIES[name], seeded(name, seed, number)
    if family.array in ("network", "mountain"):
        return (_network if family.array == "network" else _mountain)(family, seed, number, random)
    if family.array in ELASTIC:
        return _elastic(family, seed, number, random)

    def simulated():
        traces, truth, error = _acoustic(family, seed, number, random)
        return traces, dataclasses.asdict(truth), error

    traces, truth, error = _kept(f"{name}-{seed}-{number}", simulated)
    survey = _survey(seed, number % SITES, family.array, "tensor" if family.slip else "monopole")
    recording = jaxmse.Recording(traces, ACOUSTIC_DT, ARRAYS[family.array])
    truth = jaxmse.Events(truth["positions"], truth["times"])
    return Record(recording, survey, {"velocity_uncertainty": error}, truth, (50, 0.04))
