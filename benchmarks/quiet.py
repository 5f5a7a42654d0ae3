"""How much faster than real time a quiet record is searched: twelve stations across 25 km, at 100 Hz.

Start-up is left out, since a short record is searched first. Choose the cores with `taskset`.
"""

import argparse
import time

import gradient
import numpy as np
from common import print_row

import jaxmse

STATIONS, DT = 12, 0.01


def searched(minutes):
    """The events that are found in so many minutes of noise with microseism, and the seconds that takes."""
    random = np.random.default_rng(1)
    stations = np.pad(gradient.spiral(STATIONS, 12.5e3, random), ((0, 0), (0, 1)))
    traces = gradient.noise(random, (STATIONS, 3, round(60 * minutes / DT)), DT, microseism=100)
    recording = jaxmse.Recording(traces.reshape(STATIONS, 3, -1), DT, stations, component="all")
    model = gradient.Earth(4300.0, (0, 0, 0.15), 1.75).profile(0, 20e3)
    start = time.perf_counter()
    events = jaxmse.locate(recording, model, band=(3, 40), depth=(1e3, 10e3)).events
    return len(events), time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=60)
    minutes = parser.parse_args().minutes
    searched(2)
    events, seconds = searched(minutes)
    print_row("minutes | events | s | times faster than real time", heading=True)
    print_row(f"{minutes:g}", events, f"{seconds:.0f}", f"{60 * minutes / seconds:.0f}")


if __name__ == "__main__":
    main()
