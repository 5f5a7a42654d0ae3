import dataclasses
import errno
import json
import shutil
from datetime import datetime
from pathlib import Path

import analytic
import numpy as np
import obspy
import pytest
from obspy.io.quakeml.core import _validate

import jaxmse
from jaxmse._files.results import result as writer
from jaxmse._types.recording import Frame


@pytest.fixture(scope="module")
def result(survey):
    frame = Frame("EPSG:32611", 850.0, (499_800.0, 6_000_000.0), (1.0, 0.0))
    return jaxmse.locate(
        dataclasses.replace(analytic.recording(), start=datetime(2024, 3, 5), frame=frame, notes=("<b>",)),
        survey,
    )


def test_result_opens_whole(result, tmp_path):
    result.save(tmp_path)
    found = jaxmse.load_result(tmp_path)
    assert found.table() == result.table()
    for name in "history", "status", "notes", "settings", "start", "frame", "image_grid":
        assert getattr(found, name) == getattr(result, name)
    assert np.array_equal(found.image, result.image) and np.array_equal(
        found.model.velocity, result.model.velocity
    )
    assert np.array_equal(np.load(tmp_path / "signatures.npz")["signatures"], result.signatures)
    assert "&lt;b&gt;" in found._repr_html_()


def test_first_format_still_opens():
    found = jaxmse.load_result(Path(__file__).parent / "result_v1")
    assert analytic.distances(found).max() < 2 and found.signatures.shape == (2, 450)


def test_quakeml_validates_and_reads_back(result, tmp_path):
    result.save(tmp_path)
    assert _validate(str(tmp_path / "events.xml"))
    origin = obspy.read_events(str(tmp_path / "events.xml"))[0].preferred_origin()
    # The zone's central meridian is at an easting of 500 km, 3 m from the first event.
    assert origin.longitude == pytest.approx(-117, abs=1e-4)
    assert origin.depth == pytest.approx(187 - 850, abs=2)
    assert origin.time - obspy.UTCDateTime(2024, 3, 5) == pytest.approx(0.35, abs=2e-3)


def test_earlier_result_is_kept_unless_overwritten_and_survives_a_full_disk(result, tmp_path, monkeypatch):
    result.save(tmp_path)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(jaxmse.InputError, match="earlier result"):
        result.save(tmp_path)

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(writer, "write_signatures", full)
    for folder in tmp_path, tmp_path / "new":
        with pytest.raises(OSError, match="No space"):
            result.save(folder, overwrite=True)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_later_format_is_refused(result, tmp_path):
    result.save(tmp_path)
    (tmp_path / "run.json").write_text(
        json.dumps(json.loads((tmp_path / "run.json").read_text()) | {"format_version": 99})
    )
    with pytest.raises(jaxmse.InputError, match="upgrade jaxmse"):
        jaxmse.load_result(tmp_path)


def test_survey_is_reused_unless_stale_or_damaged(survey, tmp_path):
    path, recording = tmp_path / "survey.npz", analytic.recording()
    survey.save(path)
    loaded = jaxmse.load_survey(path, model=analytic.uniform_model(), band=analytic.BAND)
    assert isinstance(loaded.green.table, np.memmap)
    assert jaxmse.locate(recording, loaded).table() == jaxmse.locate(recording, survey).table()
    for stale in (
        {"model": analytic.uniform_model(free_surface=False)},
        {"band": (5, 30)},
        {"source": "tensor"},
    ):
        with pytest.raises(jaxmse.InputError, match="stale"):
            jaxmse.load_survey(path, **stale)
    data, half = path.read_bytes(), path.stat().st_size // 2
    for damaged in data[:half], data[:half] + b"12345678" + data[half + 8 :]:
        (tmp_path / "damaged.npz").write_bytes(damaged)
        with pytest.raises(jaxmse.InputError, match="damaged"):
            jaxmse.load_survey(tmp_path / "damaged.npz")


def test_only_what_a_run_wrote_is_replaced(result, tmp_path):
    mine = {name: f"my {name}" for name in ("velocity.csv", "velocity.npz", "station_terms.csv")}
    for name, text in mine.items():
        (tmp_path / name).write_text(text)
    for overwrite in False, True:
        with pytest.warns(UserWarning, match="velocity.npz is yours"):
            result.save(tmp_path, overwrite=overwrite)
    assert {name: (tmp_path / name).read_text() for name in mine} == mine
    assert jaxmse.load_result(tmp_path).model.velocity == pytest.approx(result.model.velocity)
    (tmp_path / "other").mkdir()
    (tmp_path / "other" / "events.csv").write_text("my shots")
    with pytest.raises(jaxmse.InputError, match="would be lost"):
        result.save(tmp_path / "other", overwrite=True)


def test_result_of_an_earlier_format_is_replaced_but_not_a_table_beside_it(result, tmp_path):
    shutil.copytree(Path(__file__).parent / "result_v1", tmp_path, dirs_exist_ok=True)
    (tmp_path / "velocity.csv").write_text("mine")
    result.save(tmp_path, overwrite=True)
    assert (tmp_path / "velocity.csv").read_text() == "mine" and not list(tmp_path.glob("result.velocity*"))
