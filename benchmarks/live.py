"""`jaxmse watch` on 20 stations at 100 Hz: its delay, and the memory and cost of a day.

delay: a SeedLink server on this machine plays a record in real time. A row's delay runs from the moment that
the packet with its last arrival is served to the moment that it is in events.csv.
day: a folder grows by 20 minutes of a repeated record whenever the watch has caught up.
Run it under `taskset -c 0` for one core.
"""

import argparse
import contextlib
import csv
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import gradient
import numpy as np
import obspy
import psutil
from common import print_row, run_command

import jaxmse

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import seedlink

EARTH, START = gradient.Earth(4200.0, (0, 0, 0.15)), obspy.UTCDateTime(2024, 3, 5, 23, 55)
# Counts for a metre a second, and the noise in m/s.
SENSITIVITY, NOISE = 1e9, 2e-8


def network(folder, stations, dt, seconds, interval, seed=0):
    """A record with an event in each `interval`, its true origin times, and the flags that locate them."""
    random = np.random.default_rng(seed)
    places = np.pad(gradient.spiral(stations, 12e3, random), ((0, 0), (0, 1)))
    count = int((seconds - 15) / interval)
    events = jaxmse.Events(
        random.normal([1000, -1000, 5000], 700, (count, 3)),
        3 + interval * (np.arange(count) + random.uniform(0, 0.7, count)),
        4e9 * np.minimum(random.random(count) ** -1.5, 100),
        tensors=jaxmse.double_couple(*random.uniform([0, 40, -180], [360, 90, 180], (count, 3)).T),
    )
    samples = round(seconds / dt)
    traces = gradient.traces(
        EARTH, places, events, dt=dt, samples=samples, corner=9.0, scattered=30, random=random
    )[0]
    counts = SENSITIVITY * (traces + NOISE * gradient.noise(random, traces.shape, dt, microseism=100))
    stream = obspy.Stream()
    for number, station in enumerate(counts.round().astype(np.int32)):
        header = {"network": "XX", "station": f"S{number:02d}", "delta": dt, "starttime": START}
        stream.extend(
            [obspy.Trace(trace, header | {"channel": f"HH{axis}"}) for trace, axis in zip(station, "ENZ")]
        )
    rows = [
        f"S{number:02d},{5e5 + x:.1f},{5e6 + y:.1f},0,{SENSITIVITY}"
        for number, (x, y, _) in enumerate(places)
    ]
    (folder / "stations.csv").write_text("\n".join(["station,x_m,y_m,z_m,sensitivity_counts_per_m_s", *rows]))
    (folder / "velocity.csv").write_text("depth_m,vp_m_s,vp_vs\n0,4200,1.75\n20000,7200,1.75\n")
    flags = [
        "--stations",
        folder / "stations.csv",
        "--velocity",
        folder / "velocity.csv",
        "--crs",
        "EPSG:32632",
    ]
    return stream, events.times, [*map(str, flags), "--depth", "0", "12000"]


def rows_of(path):
    with contextlib.suppress(FileNotFoundError), path.open(newline="") as file:
        return list(csv.DictReader(file))
    return []


def watching(source, flags, out, *more):
    command = [sys.executable, "-m", "jaxmse", "watch", source, *flags, "--out", out, *more]
    with out.with_suffix(".log").open("a") as log:
        return subprocess.Popen(list(map(str, command)), stderr=log)


def delay(folder, minutes):
    stream, _, flags = network(folder, 20, 0.01, 60 * minutes, 20)
    stream.write(folder / "all.mseed")
    run_command("locate", folder / "all.mseed", *flags, "--out", folder / "located")
    packets, listed = seedlink.packets_of(stream), {}
    with contextlib.closing(seedlink.Server({packet[:2] for packet in packets})) as server:
        process = watching(
            server.address, flags, folder / "out", "--start", START, "--until", START + 60 * minutes
        )
        lead = time.time() - START.timestamp
        while process.poll() is None:
            server.ring += [
                packet for packet in packets[len(server.ring) :] if packet.end + lead < time.time()
            ]
            listed = {row["id"]: time.time() for row in rows_of(folder / "out/events.csv")} | listed
            time.sleep(0.25)
    served = dict.fromkeys(listed, 0.0)
    for row in rows_of(folder / "out/arrivals.csv"):
        arrival = START.timestamp + float(row["time_s"])
        ends = [
            one.end for one in packets if one.station == row["station"] and one.begin <= arrival < one.end
        ]
        served[row["id"]] = max(served[row["id"]], max(ends) + lead)
    delays = np.array([listed[name] - served[name] for name in listed if served[name]])
    print(*delays.round(), file=sys.stderr)
    watched, located = (jaxmse.load_result(folder / name).events.times for name in ("out", "located"))
    shared = np.sum(np.abs(located[:, None] - watched).min(axis=1) < 0.5)
    print_row("events of locate | of watch | of both | median delay, s | longest | within 30 s", heading=True)
    print_row(
        len(located),
        len(watched),
        shared,
        f"{np.median(delays):.0f}",
        f"{delays.max():.0f}",
        np.sum(delays <= 30),
    )


def confirmed_until(out):
    with contextlib.suppress(FileNotFoundError):
        return obspy.UTCDateTime(json.loads((out / "status.json").read_text())["confirmed_until"] or 0)
    return obspy.UTCDateTime(0)


def day(folder, hours):
    (stream, _, flags), out = network(folder, 20, 0.01, 1200, 60), folder / "out"
    (folder / "data").mkdir()
    process = watching(folder / "data", flags, out, "--until", START + 3600 * hours)
    usage, memory = psutil.Process(process.pid), []
    print_row("hours | events | memory, MB | core-seconds", heading=True)
    for number in range(3 * hours):
        stream.write(folder / f"data/{number}.mseed")
        # An hour waits at all times, so this is a backlog.
        while process.poll() is None and number > 2 and confirmed_until(out) < START + 1200 * (number - 2):
            memory.append(usage.memory_info().rss / 1e6)
            time.sleep(0.5)
        for trace in stream:
            trace.stats.starttime += 1200
        if memory and (number + 1) % 6 == 0:
            events, seconds = len(rows_of(out / "events.csv")), sum(usage.cpu_times()[:2])
            print_row((number + 1) // 3, events, f"{np.median(memory):.0f}", f"{seconds:.0f}")
            memory = []
    process.wait()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("delay", "day"))
    parser.add_argument("--minutes", type=int, default=20, help="of the delay's record")
    parser.add_argument("--hours", type=int, default=24)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="an empty folder to work in")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = args.keep or Path(scratch)
        delay(folder, args.minutes) if args.what == "delay" else day(folder, args.hours)


if __name__ == "__main__":
    main()
