"""The scoreboard's harsh records. Each family has one thing that real networks do to a catalogue."""

import dataclasses

import numpy as np
import obspy
import records
import swarms
from records import Network, seeded

import jaxmse

LOCAL = records.FAMILIES["local network"]


def _giant(seed, number, random):
    """One event has 1000 times the moment of the median of its neighbours."""
    network = Network.of(seed, number)
    events = network.events(6, random)
    events.amplitudes[random.integers(6)] = 1000 * np.median(events.amplitudes)
    return network.record(LOCAL, events, random)


def _glitches(seed, number, random):
    """One bad sample on every channel, and a calibration pulse at nearly one time on all stations."""
    network = Network.of(seed, number)
    record = network.record(LOCAL, network.events(4, random), random)
    traces, times = record.recording.traces, record.recording.times
    traces[:, random.integers(len(times))] += network.noise * 10 ** random.uniform(2, 5)
    starts = random.uniform(5, 80) + np.repeat(random.uniform(0, 0.3, len(network.stations)), 3)
    ages = np.maximum(times - starts[:, None], 0)
    traces += network.noise * 10 ** random.uniform(2, 4) * np.sin(2 * np.pi * ages) * np.exp(-4 * ages)
    return record


def _crowded(seed, number, random):
    """An event every two seconds, within a kilometre of one another."""
    network = Network.of(seed, number)
    events = network.events(24, random, (1, 49))
    places = events.positions[0] + random.normal(0, 400, events.positions.shape)
    return network.record(LOCAL, dataclasses.replace(events, positions=places), random, 60)


def _outside(seed, number, random):
    """One event lies beyond the stations but in the region. Another, beyond that, should not be listed."""
    network = Network.of(seed, number)
    events = network.events(5, random, (1, 60))
    for row, distance in zip(random.permutation(5), (random.uniform(40e3, 70e3), random.uniform(17e3, 22e3))):
        angle = random.uniform(0, 2 * np.pi)
        events.positions[row, :2] = distance * np.array([np.cos(angle), np.sin(angle)])
        events.amplitudes[row] *= (distance / 8e3) ** 2
    record = network.record(LOCAL, events, random)
    return record._replace(truth=events[np.hypot(*events.positions.T[:2]) < 30e3], within=(5000, 1.0))


def _wrong_ratio(seed, number, random):
    """The true Vp / Vs is 30% above the stated one."""
    network = Network.of(seed, number)
    network = network._replace(earth=network.earth._replace(ratio=1.3 * 1.75))
    return network.record(LOCAL, network.events(5, random), random)._replace(within=(5000, 1.0))


def _few_verticals(seed, number, random):
    """The inner five to seven stations, with no horizontals."""
    network = Network.of(seed, number)
    network = network._replace(stations=network.stations[: random.integers(5, 8)])
    record = network.record(LOCAL, network.events(5, random), random)
    return record._replace(recording=record.recording.as_component("vertical"))


def _turned_well(seed, number, random):
    """A well whose levels have each turned by any angle, after one shot."""
    record, (place, shot) = records.make("elastic, well", seed, number), records.shot_in_well(seed, number)
    recording, lead = record.recording, shot.shape[1] * record.recording.dt
    noise = random.normal(size=shot.shape) * np.median(np.abs(recording.traces), axis=1, keepdims=True)
    traces = np.hstack([shot + noise, recording.traces]).reshape(len(shot) // 3, 3, -1)
    turned = (traces[:, 0] + 1j * traces[:, 1]) * np.exp(2j * np.pi * random.random((len(traces), 1)))
    traces[:, 0], traces[:, 1] = turned.real, turned.imag
    recording = dataclasses.replace(
        recording, traces=traces.reshape(len(shot), -1), oriented=(False, False, True) * len(traces)
    )
    fired = jaxmse.Events(place[None], [25 * recording.dt])
    truth = jaxmse.Events(
        np.vstack([place, record.truth.positions]), [*fired.times, *record.truth.times + lead]
    )
    return record._replace(recording=recording, truth=truth, options=record.options | {"shots": fired})


def _triggered(seed, number, random):
    """Eight files of 20 s, a day apart, each with one event and with only some of the stations."""
    network, count, seconds, day = Network.of(seed, number), 8, 20, 86400
    events, files = network.events(count, random, (2, 6)), np.arange(count)
    record = network.record(
        LOCAL, dataclasses.replace(events, times=events.times + seconds * files), random, count * seconds
    )
    pieces, stream = record.recording.traces.reshape(len(network.stations), 3, count, -1), obspy.Stream()
    for file in files:
        for station in random.permutation(len(pieces))[: random.integers(6, 13)]:
            for axis, code in enumerate("ENZ"):
                start = obspy.UTCDateTime(2024, 1, 1) + day * int(file)
                header = {"station": f"S{station}", "channel": "HH" + code, "delta": network.dt}
                stream += obspy.Trace(pieces[station, axis, file], header | {"starttime": start})
    table = records.CACHE / f"network-{seed}-{number % records.SITES}.csv"
    table.parent.mkdir(parents=True, exist_ok=True)
    rows = [f"S{row},{x},{y},{z}" for row, (x, y, z) in enumerate(network.stations)]
    table.write_text("\n".join(["station,x_m,y_m,z_m", *rows]))
    recording = jaxmse.read_recording(stream, stations=table, component="all")
    return record._replace(
        recording=recording, truth=dataclasses.replace(events, times=events.times + day * files)
    )


def _repeating(seed, number, random):
    """Forty events on one fault, of which most are too weak for their onsets. Repeats are sought."""
    return swarms.record(Network.of(seed, number), 40, random)


FAMILIES = {
    "a giant": _giant,
    "glitches and pulses": _glitches,
    "an event every 2 s": _crowded,
    "events outside": _outside,
    "Vp / Vs 30% off": _wrong_ratio,
    "a few verticals": _few_verticals,
    "a turned well": _turned_well,
    "triggered files": _triggered,
    "repeating events": _repeating,
}


def make(name, seed, number):
    """One record of a family."""
    return FAMILIES[name](seed, number, seeded(name, seed, number))
