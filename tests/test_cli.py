import os
import socket
import subprocess
import sys

import analytic
import numpy as np
import pytest
from fieldfiles import write_stations, write_untidy_miniseed

import jaxmse
from jaxmse._cli.main import main
from jaxmse._cli.process import trim


@pytest.fixture
def command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, recording in (
        ("two", analytic.recording(noise=0.01)),
        ("none", analytic.recording([], [], [], noise=1)),
    ):
        np.savez(name, traces=recording.traces, dt=recording.dt, receivers=recording.receivers)
    np.savez("model", velocity=analytic.uniform_model().velocity, spacing=10)
    return ["--velocity", "model.npz", "--band", "5", "35"]


def test_untidy_field_files_give_the_catalogue(command, tmp_path, capsys):
    write_untidy_miniseed(tmp_path / "a.mseed", analytic.recording(noise=0.01).traces, analytic.DT, 0.44)
    write_stations(tmp_path / "s.csv", analytic.RECEIVERS)
    assert main(["locate", "a.mseed", "--stations", "s.csv", *command, "--out", "out"]) == 0
    assert analytic.distances(jaxmse.load_result("out")).max() < 3
    printed = capsys.readouterr()
    assert "2024-03-05T10:20:30.3" in printed.out and "S003" in printed.err and "gap" in printed.err


def test_prepare_once_and_locate_each(command, tmp_path):
    assert main(["prepare", "two.npz", *command, "--out", "ready.npz"]) == 0
    assert main(["locate", "two.npz", "none.npz", "--each", "--prepared", "ready.npz", "--out", "out"]) == 0
    assert [
        len((tmp_path / "out" / name / "events.csv").read_text().splitlines()) for name in ("two", "none")
    ] == [3, 1]
    assert main(["locate", "two.npz", "--prepared", "ready.npz", "--band", "5", "30", "--out", "stale"]) == 2


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        (["--band", "5", "200"], "two.npz with model.npz: the band"),
        (["--velocity", "2.0"], "km/s"),
        (["--velocity", "absent.npz"], "absent.npz: no such file"),
        (["--memory", "0.5"], "too large"),
    ],
)
def test_bad_input_gives_one_message_and_no_output(command, tmp_path, capsys, extra, words):
    assert main(["locate", "two.npz", *command, "--out", "out", *extra]) == 2
    assert words in capsys.readouterr().err and not (tmp_path / "out").exists()


@pytest.mark.parametrize("processes", [1, 2])
@pytest.mark.slow
def test_sharded_run_finds_the_same_events(command, survey, processes):
    # 21 frequencies divide evenly over neither four devices nor two processes.
    options = [["--cpu-devices", "4"]]
    if processes == 2:
        with socket.create_server(("127.0.0.1", 0)) as server:
            port = server.getsockname()[1]
        options = [["--distributed", f"127.0.0.1:{port}", "2", str(rank)] for rank in range(2)]
    runs = [
        subprocess.Popen(
            [sys.executable, "-m", "jaxmse", "locate", "two.npz", *command, "--out", "out", *extra]
        )
        for extra in options
    ]
    try:
        assert [run.wait(200) for run in runs] == [0] * processes
    finally:
        for run in runs:
            run.kill()
    sharded, alone = jaxmse.load_result("out"), jaxmse.locate(analytic.recording(noise=0.01), survey)
    assert sharded.settings["devices"] == (4 if processes == 1 else 2)
    assert analytic.distances(sharded, alone.events.positions).max() < 0.01


@pytest.mark.slow
def test_closed_pipe_does_not_cost_the_result(command):
    arguments = [sys.executable, "-m", "jaxmse", "locate", "two.npz", *command, "--out", "out"]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE) as run:
        run.stdout.close()
    assert run.returncode == 0 and len(jaxmse.load_result("out").events) == 2


@pytest.mark.slow
def test_demo_finds_its_events(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    errors = [float(line.split()[-2]) for line in printed.splitlines()[-3:]]
    assert printed.startswith("3 events") and max(errors) < 5


def test_settings_file_repeats_a_run_from_any_folder_and_a_flag_wins(command, tmp_path, monkeypatch):
    assert main(["locate", "two.npz", *command, "--threshold", "0.25", "--out", "out"]) == 0
    assert "# depth = [0.0, 320.0]" in (tmp_path / "out/settings.toml").read_text()
    monkeypatch.chdir(tmp_path / "out")
    assert main(["locate", "--config", "settings.toml", "--out", "again"]) == 0
    assert (tmp_path / "out/again/events.csv").read_text() == (tmp_path / "out/events.csv").read_text()
    assert (
        main(["locate", "../none.npz", "--config", "settings.toml", "--threshold", "0.4", "--out", "none"])
        == 0
    )
    other = jaxmse.load_result("none")
    assert not len(other.events) and (other.settings["threshold"], other.settings["band"]) == (0.4, [5, 35])
    assert main(["report", "."]) == 0 and 'id="section-0"' in (tmp_path / "out/report.html").read_text(
        "utf-8"
    )


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("update-velocty = true", "did you mean update-velocity?"),
        ("depth = 300", "give a list of 2 values"),
        ("threshold = true", "give a number"),
        ('each = "no"', "give true or false"),
        ('algorithm = "adm"', "give one of search, admm"),
        ("depth: 0 300", "it is not TOML"),
    ],
)
def test_faulty_settings_file_is_named_with_the_remedy(command, tmp_path, capsys, line, words):
    (tmp_path / "a.toml").write_text(line)
    assert main(["locate", "two.npz", *command, "--config", "a.toml", "--out", "out"]) == 2
    said = capsys.readouterr().err
    assert "a.toml: " in said and words in said


@pytest.mark.slow
def test_datum_moves_an_acoustic_catalogue_with_its_profile(command, tmp_path):
    (tmp_path / "v.csv").write_text("top_m,vp_m_s\n-900,5000\n-520,2000\n100,2000\n")
    rows = [f"{row + 1},{x},500,{z}" for row, (x, z) in enumerate(analytic.RECEIVERS)]
    (tmp_path / "s.csv").write_text("\n".join(["station,x_m,elevation_m,burial_m", *rows]))
    arguments = (
        "locate two.npz --stations s.csv --velocity v.csv --band 5 35 --datum 0 --depth -450 -200 --out out"
    )
    assert main(arguments.split()) == 0
    assert analytic.distances(jaxmse.load_result("out"), analytic.POSITIONS - [0, 500]).max() < 3


def test_cache_keeps_the_programs_that_were_used_last(tmp_path):
    for age, name in enumerate(["new-cache", "old-cache", "notes"]):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1e9 - age, 1e9 - age))
    trim(tmp_path, 150)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["new-cache", "notes"]
