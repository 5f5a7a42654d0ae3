"""The benchmarks' own inputs, laid out like the reference folder. Each is simulated once, and kept in the
cache.
"""

from pathlib import Path

import numpy as np
import obspy
from platformdirs import user_cache_path

import jaxmse

OWN = user_cache_path("jaxmse") / "benchmarks"
# The count of events, the seconds over which they occur, and the signal-to-noise ratio in dB.
CASES = {
    "one": (1, 0.4, None),
    "four": (4, 0.5, None),
    "four_5db": (4, 0.5, 5),
    "swarm": (10, 2, 15),
    "many": (36, 11, 15),
}


def write_table(path: Path, **columns: object) -> None:
    rows = [",".join(columns), *(",".join(map(str, row)) for row in zip(*columns.values()))]
    path.write_text("\n".join(rows) + "\n")


def acoustic(reference: Path | None, name: str) -> Path:
    """The folder that holds a case and its models: by default the faulted model, 2500 x 1000 m."""
    folder = (reference or OWN) / "cases"
    if reference is not None or name not in CASES or (folder / f"{name}.truth.csv").exists():
        return folder
    folder.mkdir(parents=True, exist_ok=True)
    true = jaxmse.VelocityModel(jaxmse.faulted_model(spacing=2.4).velocity[:201], 5.0)
    models = {f"smooth{length}": jaxmse.smooth_model(true, length).velocity for length in (15, 60, 150)}
    models |= {
        "true": true.velocity,
        "profile": np.tile(models["smooth150"].mean(axis=1, keepdims=True), 501),
    }
    for model, velocity in models.items():
        np.savez(folder / f"{model}.velocity.npz", velocity=velocity, spacing=5.0)
    (count, seconds, snr_db), random = CASES[name], np.random.default_rng(0)
    places, peaks = random.uniform([700, 450], [1800, 750], (count, 2)), random.uniform(22, 30, count)
    events = jaxmse.Events(places, 0.6 + np.sort(random.uniform(0, seconds, count)))
    receivers = np.column_stack([np.arange(10.0, 2500, 20), np.full(125, 10.0)])
    options = {"peak_frequency": peaks, "max_frequency": 52, "snr_db": snr_db, "noise_band": (5, 45)}
    traces = jaxmse.simulate(
        true, receivers, events, dt=0.002, duration=max(seconds + 3, 5), **options
    ).traces
    np.savez(folder / f"{name}.npz", traces=traces, dt=0.002, receivers=receivers)
    write_table(
        folder / f"{name}.truth.csv",
        x_m=places[:, 0],
        z_m=places[:, 1],
        peak_hz=peaks,
        time_s=events.times,
        amplitude=events.amplitudes,
    )
    return folder


def write_three_components(
    folder: Path, name: str, traces: np.ndarray, dt: float, places: np.ndarray
) -> None:
    """Traces (station, east north up, sample) as NAME.mseed and NAME.stations.csv."""
    header = {"network": "XX", "delta": dt, "starttime": obspy.UTCDateTime(2024, 1, 1)}
    channels = (
        obspy.Trace(
            np.float32(1e9 * traces[row, axis]),
            header | {"station": f"S{row}", "channel": f"DP{'ENZ'[axis]}"},
        )
        for row, axis in np.ndindex(traces.shape[:2])
    )
    obspy.Stream(list(channels)).write(folder / f"{name}.mseed")
    write_table(
        folder / f"{name}.stations.csv",
        station=[f"S{row}" for row in range(len(places))],
        **dict(zip(("x_m", "y_m", "z_m"), places.T)),
        sensitivity_counts_per_m_s=[1e9] * len(places),
    )


def elastic() -> Path:
    """The folder that holds the elastic example, as `example`, with its `true` and its `wrong` profile."""
    folder = OWN / "elastic"
    if not (folder / "example.truth.csv").exists():
        folder.mkdir(parents=True, exist_ok=True)
        recording, wrong, _, events, true = jaxmse.elastic_example()
        write_three_components(
            folder, "example", recording.traces.reshape(16, 3, -1), recording.dt, recording.receivers[::3]
        )
        for name, profile in ("true", true), ("wrong", wrong):
            write_table(
                folder / f"{name}.velocity.csv",
                depth_m=profile.depth,
                vp_m_s=profile.velocity,
                vs_m_s=profile.vs,
            )
        write_table(
            folder / "example.truth.csv",
            **dict(zip(("x_m", "y_m", "z_m"), events.positions.T)),
            time_s=events.times,
            mw=events.magnitudes,
        )
    return folder
