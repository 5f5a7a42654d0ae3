"""Ten minutes of recording through `jaxmse locate`: events found, false events, time and memory.

The first record has 60 events at random places and times in the built-in faulted model. The second repeats
the case `four` at random times, at the paper's size. Noise in the band is 5 dB below the signal of
`four`'s kind of record, four events in five seconds, however long the pauses between events are.
"""

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from common import parser, run_command
from inputs import acoustic

import jaxmse

DURATION, EVENTS, SNR_DB, SECONDS_AN_EVENT = 600.0, 60, 5.0, 1.25


class Case(NamedTuple):
    recording: jaxmse.Recording
    events: jaxmse.Events
    model: jaxmse.VelocityModel
    band: tuple[float, float]


def scattered(random: np.random.Generator) -> Case:
    events = jaxmse.Events(
        random.uniform([250, 250], [950, 520], (EVENTS, 2)),
        np.sort(random.uniform(1, DURATION - 2, EVENTS)),
        random.choice([-1, 1], EVENTS) * random.uniform(0.6, 1.4, EVENTS),
    )
    earth = jaxmse.faulted_model()
    receivers = np.stack([np.linspace(12.5, 1187.5, 48), np.full(48, 10.0)], axis=1)
    recording = jaxmse.simulate(
        earth,
        receivers,
        events,
        dt=0.002,
        duration=DURATION,
        peak_frequency=random.uniform(18, 24, EVENTS),
        max_frequency=50,
    )
    return Case(recording, events, jaxmse.smooth_model(earth, 12), (5, 40))


def repeated(random: np.random.Generator, cases: Path) -> Case:
    four = jaxmse.read_recording(cases / "four.npz")
    truth = np.loadtxt(cases / "four.truth.csv", delimiter=",", skiprows=1)
    count, slot = EVENTS // 4, round(DURATION / four.dt) // (EVENTS // 4)
    firsts = slot * np.arange(count) + random.integers(slot - four.traces.shape[1], size=count)
    traces = np.zeros((len(four.traces), count * slot), np.float32)
    for first in firsts:
        traces[:, first : first + four.traces.shape[1]] = four.traces
    events = jaxmse.Events(
        np.tile(truth[:, :2], (count, 1)), (four.dt * firsts[:, None] + truth[:, 3]).ravel()
    )
    model = jaxmse.read_model(cases / "smooth15.velocity.npz")
    return Case(jaxmse.Recording(traces, four.dt, four.receivers), events, model, (5, 45))


def with_noise(case: Case, random: np.random.Generator) -> np.ndarray:
    traces = np.array(case.recording.traces)
    frequencies = np.fft.rfftfreq(traces.shape[1], case.recording.dt)
    inside = (frequencies >= case.band[0]) & (frequencies <= case.band[1])
    signal = np.mean([np.abs(np.fft.rfft(trace)[inside]) ** 2 for trace in traces], dtype=float)
    power = signal * DURATION / (EVENTS * SECONDS_AN_EVENT) * 10 ** (-SNR_DB / 10)
    for trace in traces:
        noise = np.fft.rfft(random.standard_normal(len(trace))) * inside
        trace += np.fft.irfft(noise, len(trace)) * np.sqrt(power / len(trace))
    return traces


def score(name: str, case: Case, traces: np.ndarray, seconds: float) -> None:
    dt = case.recording.dt
    with tempfile.TemporaryDirectory() as scratch:
        record, model, out = (Path(scratch) / name for name in ("record.npz", "model.npz", "out"))
        np.savez(record, traces=traces[:, : round(seconds / dt)], dt=dt, receivers=case.recording.receivers)
        np.savez(model, velocity=case.model.velocity, spacing=case.model.spacing)
        wall, memory = run_command("locate", record, "--velocity", model, "--band", *case.band, "--out", out)
        found = jaxmse.load_result(out).events
    true = case.events[case.events.times < seconds]
    metres = np.linalg.norm(true.positions[:, None] - found.positions, axis=-1)
    close = (metres <= 10) & (np.abs(true.times[:, None] - found.times) < 0.02)
    hits = int(close.any(axis=1).sum())
    print(
        f"| {name} | {seconds:.0f} | {hits} of {len(true)} | {len(found) - hits} | {wall / seconds:.2f} "
        f"| {memory:.1f} |",
        flush=True,
    )


def main() -> None:
    cases, random = acoustic(parser(__doc__).parse_args().reference, "four"), np.random.default_rng(0)
    print("| record | seconds | found within 10 m | false | run time over length | GB |")
    print("|---" * 6 + "|")
    case = scattered(random)
    traces = with_noise(case, random)
    for seconds in DURATION / 4, DURATION:
        score("faulted model, 48 receivers", case, traces, seconds)
    case = repeated(random, cases)
    score("`four` repeated, 125 receivers", case, with_noise(case, random), DURATION)


if __name__ == "__main__":
    main()
