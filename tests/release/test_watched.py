"""A stored watch's folder opens whole, and the watch goes on from it."""

import csv
import shutil
from pathlib import Path

import numpy as np
import obspy
import pytest

import jaxmse

HERE = Path(__file__).parent
START, SECONDS = obspy.UTCDateTime(2024, 3, 5), 20


def watch_until(files, folder):
    """Watch an archive of so many files, each with the stored event in it. The sample had one file."""
    recording = jaxmse.read_recording(HERE / "components.npz")
    traces, samples = np.asarray(recording.traces), round(SECONDS / recording.dt)
    (archive := folder / "archive").mkdir()
    for number in range(files):
        values = np.random.default_rng(number).normal(0, traces[:, :100].std(), (len(traces), samples))
        values[:, 800:1200] = traces
        header = {"network": "XX", "delta": recording.dt, "starttime": START + number * SECONDS}
        channels = [
            obspy.Trace(np.float32(own), header | {"station": name, "channel": f"HH{axis}"})
            for own, name, axis in zip(values, recording.names, "ENZ" * len(values))
        ]
        obspy.Stream(channels).write(archive / f"{number}.mseed")
    rows = [f"{name},{x},{y},{z}" for name, (x, y, z) in zip(recording.names, recording.receivers)][::3]
    (folder / "stations.csv").write_text("\n".join(["station,x_m,y_m,z_m", *rows]))
    jaxmse.watch(
        archive,
        jaxmse.load_survey(HERE / "rays_v1.npz"),
        stations=folder / "stations.csv",
        out=folder / "out",
        until=str(START + files * SECONDS),
    )
    return jaxmse.load_result(folder / "out")


def test_first_format_of_a_watch_opens_whole(tmp_path):
    # SQLite writes beside any database that it opens.
    folder = shutil.copytree(HERE / "watch_v1", tmp_path / "watched")
    jaxmse.load_result(folder).save(tmp_path / "saved")
    for name in "events.csv", "arrivals.csv":
        old, new = (
            list(csv.DictReader((one / name).read_text().splitlines()))
            for one in (folder, tmp_path / "saved")
        )
        assert len(old) == len(new) > 0
        for column in old[0].keys() - {"status"}:
            assert [row[column] for row in new] == [row[column] for row in old]


@pytest.mark.slow
def test_watch_goes_on_from_its_first_format(tmp_path):
    stored = jaxmse.load_result(shutil.copytree(HERE / "watch_v1", tmp_path / "out"))
    result = watch_until(2, tmp_path)
    assert result.ids[:1] == stored.ids
    assert result.events.times == pytest.approx([9.54, 9.54 + SECONDS], abs=0.05)
