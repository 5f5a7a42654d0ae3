"""How an elastic run's cost grows with the record's length, its events, its stations, and a fibre's channels.

Each record repeats one event, and station terms are not solved for. The noise under the surface array is the
reference folder's, with its knocks and pumps, or else white. A first run's times include compilation.
"""

import sys
import tempfile
from pathlib import Path

import dascore
import numpy as np
from common import parser, print_row, run_command
from inputs import write_table, write_three_components
from scipy.signal import resample_poly

import jaxmse

DT, TOP = 0.004, 60.0
PROFILE = jaxmse.VelocityProfile([0, 500, 500], [2900, 2900, 4000], vs=[1500, 1500, 2300])
EVENT = jaxmse.Events([[150.0, 250, 1800]], [1.0], [3e8], tensors=jaxmse.double_couple([20], [75], [5]))


def record(
    places: np.ndarray, seconds: float, every: float, noise: np.ndarray | None, **sensors: object
) -> np.ndarray:
    one = np.asarray(
        jaxmse.simulate(
            PROFILE, places, EVENT, dt=DT, duration=4, corner_frequency=60, max_frequency=TOP, **sensors
        ).traces
    )
    count = round(seconds / DT)
    if noise is None:
        traces = np.random.default_rng(0).standard_normal((len(one), count), np.float32)
    else:
        # Each further copy of the array hears the noise at other times.
        rows = np.arange(len(one))
        noise = np.stack([np.roll(noise[row % len(noise)], 997 * (row // len(noise))) for row in rows])
        traces = np.pad(noise, ((0, 0), (0, count)), "reflect")[:, :count]
    traces *= np.median(np.abs(one).max(axis=1)) / 15
    for first in range(
        round(min(seconds, every) / 3 / DT), traces.shape[1] - one.shape[1], round(every / DT)
    ):
        traces[:, first : first + one.shape[1]] += one
    return traces


def surface(
    folder: Path, stations: int, seconds: float, every: float, noise: np.ndarray | None
) -> list[object]:
    places = np.random.default_rng(0).uniform([-2000, -2000, 0], [2000, 2000, 0], (stations, 3))
    write_three_components(
        folder, "a", record(places, seconds, every, noise).reshape(stations, 3, -1), DT, places
    )
    return [folder / "a.mseed", "--stations", folder / "a.stations.csv"]


def fibre(folder: Path, channels: int, seconds: float, every: float, _: object) -> list[object]:
    """A level fibre, 1000 m long, that turns a corner half way."""
    along, path = (
        np.linspace(10, 990, channels),
        np.array([[0, -500, 0, 1600], [500, 0, 0, 1600], [1000, 0, 500, 1600]]),
    )
    places = np.column_stack([np.interp(along, path[:, 0], column) for column in path.T[1:]])
    traces = record(
        places, seconds, every, None, directions=np.eye(3)[(along > 500).astype(int)], gauge_length=10.0
    )
    coords = {
        "distance": along,
        "time": np.datetime64("2024-01-01") + np.arange(traces.shape[1]) * np.timedelta64(4, "ms"),
    }
    attrs = {"data_type": "strain_rate", "data_units": "1/s", "gauge_length": 10.0}
    dascore.Patch(data=traces, coords=coords, dims=("distance", "time"), attrs=attrs).io.write(
        folder / "a.h5", "dasdae"
    )
    write_table(folder / "path.csv", **dict(zip(("distance_m", "x_m", "y_m", "z_m"), path.T)))
    return [folder / "a.h5", "--fibre", folder / "path.csv", "--region", -400, 600, -400, 600]


def field_noise(reference: Path | None) -> np.ndarray | None:
    if reference is None:
        return None
    folder = reference / "elastic"
    quiet = jaxmse.read_recording(
        folder / "quiet.mseed", stations=folder / "surface.stations.csv", component="all"
    )
    traces = resample_poly(quiet.traces, round(1 / DT), round(1 / quiet.dt), axis=1)
    return np.float32(traces / np.median(traces.std(axis=1)))


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--minutes", type=float, default=6, help="of the shorter surface record")
    arguments.add_argument(
        "--workers", type=int, help="of a local cluster; memory is then the largest process's"
    )
    arguments.add_argument("--rows", type=int, nargs="+", default=range(6), help="row numbers, from 0")
    arguments.add_argument(
        "--python", default=sys.executable, help="that of another installation, to time it"
    )
    args = arguments.parse_args()
    noise, short = field_noise(args.reference), 60 * args.minutes
    # The array, its sensors, the record's length, and the seconds from event to event.
    rows = (
        (surface, 49, short, 60),
        (surface, 49, 10 * short, 60),
        (surface, 49, short, 6),
        (surface, 490, short, 60),
        (fibre, 200, 12, 60),
        (fibre, 2000, 12, 60),
    )
    options = "--depth 1650 2600 --band 5 50 --no-solve-station-terms"
    options += f" --workers {args.workers}" if args.workers else ""
    print_row("sensors | seconds | events | run time, s | times faster than real time | GB", heading=True)
    for make, count, seconds, every in (rows[number] for number in args.rows):
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            write_table(folder / "v.csv", depth_m=PROFILE.depth, vp_m_s=PROFILE.velocity, vs_m_s=PROFILE.vs)
            inputs = *make(folder, count, seconds, every, noise), "--velocity", folder / "v.csv"
            wall, memory = run_command(
                "locate", *inputs, *options.split(), "--out", folder / "out", python=args.python
            )
            found = len(jaxmse.load_result(folder / "out").events)
        print_row(
            f"{make.__name__}, {count}",
            f"{seconds:.0f}",
            found,
            f"{wall:.0f}",
            f"{seconds / wall:.1f}",
            f"{memory:.1f}",
        )


if __name__ == "__main__":
    main()
