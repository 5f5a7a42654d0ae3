"""Saving a month's catalogue: 50,000 events with a P and an S pick at each of 50 stations."""

import dataclasses
import resource
import tempfile
import threading
import time
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from common import print_row

import jaxmse
from jaxmse._types.recording import Frame


def made_up(count, stations, seconds):
    """A dated result at 100 Hz. Its numbers are random, and only its size means anything."""
    random, ones = np.random.default_rng(0), np.ones(count)
    places = random.uniform([-9e3, -9e3, 0], [9e3, 9e3, 0], (stations, 3))
    positions = random.normal([0, 0, 4000], 500, (count, 3))
    distances = np.linalg.norm(positions[:, None] - places, axis=-1)
    events = jaxmse.Events(
        positions,
        np.sort(random.uniform(0, seconds - 10, count)),
        1e9 * ones,
        tensors=np.outer(ones, jaxmse.double_couple(30, 80, -30)),
        covariances=np.multiply.outer(ones, 1e4 * np.eye(3)),
        tensor_covariances=np.multiply.outer(ones, 1e-3 * np.eye(6)),
        magnitudes=random.exponential(0.43, count),
        traveltimes=distances[:, None] / [[5500], [3200]],
        onset_residuals=random.normal(0, 0.02, (count, 2, stations)),
        onset_sigmas=np.full((count, 2, stations), 0.02),
        **dict.fromkeys(
            ("coherence", "snr", "magnitude_sigmas", "corner_frequencies", "corner_sigmas"), ones / 2
        ),
    )
    model = jaxmse.VelocityModel(np.full((5, 5, 5), 5500.0), 5000, origin=(-1e4, -1e4, 0))
    result = jaxmse.Result(
        events=events,
        pulses=random.normal(size=(count, 55)),
        model=model,
        image=np.ones((5, 5, 5)),
        image_grid=model.grid,
        history=(),
        status="converged",
        notes=(),
        settings={"band": [3, 40]},
        receivers=places,
        dt=0.01,
        samples=100 * seconds,
    )
    return dataclasses.replace(
        result,
        start=datetime(2024, 3, 1, tzinfo=UTC),
        frame=Frame("+proj=aeqd +lat_0=46 +lon_0=8 +datum=WGS84 +units=m", 500.0),
        station_names=tuple(f"XX.S{number:02d}" for number in range(stations)),
        station_places=places,
    )


def main():
    result = made_up(50_000, 50, 30 * 86400)
    with tempfile.TemporaryDirectory() as scratch:
        folder, start = Path(scratch), time.perf_counter()
        saving = threading.Thread(target=result.save, args=(folder,))
        saving.start()
        while saving.is_alive() and not (folder / "events.csv").exists():
            time.sleep(0.1)
        first = time.perf_counter() - start
        saving.join()
        whole, size = time.perf_counter() - start, sum(path.stat().st_size for path in folder.iterdir())
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print_row("events.csv after, s | all after, s | memory, GB | disk, GB", heading=True)
    print_row(f"{first:.0f}", f"{whole:.0f}", f"{memory / 1e9:.1f}", f"{size / 1e9:.1f}")


if __name__ == "__main__":
    main()
