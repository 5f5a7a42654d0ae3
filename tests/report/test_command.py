"""`jaxmse report`, on what `locate` really found."""

import dataclasses
from pathlib import Path

import fullspace
import numpy as np
import pytest

import jaxmse
from jaxmse._cli.main import main

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("report command")]


@pytest.fixture(scope="module")
def located():
    recording = fullspace.recording()
    return jaxmse.locate(recording, fullspace.PROFILE, **fullspace.BOX), recording


def test_section_marks_the_true_arrivals(located, report, tmp_path):
    result, recording = located
    result.report(tmp_path / "report.html", recording=recording)
    report.open(tmp_path / "report.html").click("#event-table th:has-text('Mw')")
    assert report.listed() == [2, 1]
    assert report.click("#event-table tbody tr").chosen() == 2 and report.page.is_visible("#mechanism")
    due = np.sort(np.linalg.norm(fullspace.STATIONS - fullspace.POSITIONS[1], axis=1)) / fullspace.VS
    assert report.trace("section", "S predicted")[0] == pytest.approx(due, abs=0.003)
    picks, levels = report.trace("section", "S pick")
    assert np.median(np.abs(picks - due[levels])) < 0.01


@pytest.mark.parametrize("folder", ["files/result_v1", "release/result_v2", "release/result_v3"])
def test_results_of_earlier_releases_open(folder, report, tmp_path):
    result = jaxmse.load_result(Path(__file__).parents[1] / folder)
    result.report(tmp_path / "report.html")
    assert len(report.open(tmp_path / "report.html").listed()) == len(result.events)
    assert "jaxmse report FOLDER RECORDING" in report.text("#left-out")
    assert report.click("[data-tab=stations]").page.is_visible("#station-map .point >> nth=0")


def test_command_replaces_only_its_own_page_and_refuses_another_recording(located, tmp_path, capsys):
    result, recording = located
    result.save(tmp_path)
    assert main(["report", str(tmp_path)]) == main(["report", str(tmp_path)]) == 0
    assert "no traces" in capsys.readouterr().err
    assert (
        main(["report", str(tmp_path), "--traces-of", "1"]) == 2 and "no recording" in capsys.readouterr().err
    )
    with pytest.raises(jaxmse.InputError, match="give the files that were located"):
        result.report(
            tmp_path / "other.html", recording=dataclasses.replace(recording, traces=recording.traces[:, 1:])
        )
    result.save(tmp_path, overwrite=True)
    assert not (tmp_path / "report.html").exists()
    (tmp_path / "report.html").write_text("mine")
    result.save(tmp_path, overwrite=True)
    assert main(["report", str(tmp_path)]) == 2 and (tmp_path / "report.html").read_text() == "mine"


def test_printed_table_fits_a_terminal(located):
    far = dataclasses.replace(
        located[0].events, positions=located[0].events.positions + np.array([5e5, 6e6, 0])
    )
    lines = repr(dataclasses.replace(located[0], events=far)).splitlines()
    assert max(map(len, lines)) <= 100 and "mw" in lines[1] and len(lines) == 4
