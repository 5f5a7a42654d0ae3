"""The files of a watch, its alerts, and what it goes on learning."""

import contextlib
import json
import logging
import math
import sqlite3
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest

import jaxmse
from jaxmse._calibrate import recursive
from jaxmse._files.results import swapping
from jaxmse._files.results.ledger import Entry, Ledger
from jaxmse._likelihood.terms import Calibration
from jaxmse._workflow.live import announcing


@pytest.mark.parametrize("copied", [0, 1e9])
def test_growing_file_is_whole_after_each_change_and_writes_only_its_end(copied, tmp_path, monkeypatch):
    monkeypatch.setattr(swapping, "COPIED_BYTES", copied)
    path, rows, written = tmp_path / "events.csv", {}, []
    file = swapping.SwappedFile(path)

    def texts(begin, end, before):
        own = [
            f"{number},{rows[time]}\n"
            for number, time in enumerate(sorted(t for t in rows if begin <= t < end), before)
        ]
        written[-1] += len(own)
        return own

    for step in range(30):
        rows |= {step: "first", step - 1: "revised", step - 1.5: "late"}
        if step == 10:
            path.write_text("edited")
        before = path.exists() and path.open()
        text, heading = before and path.read_text(), "new\n" if step >= 15 else "old\n"
        written.append(0)
        assert file.write(heading, texts, step - 2) == len(rows)
        assert path.read_text() == heading + "".join(
            f"{number},{rows[time]}\n" for number, time in enumerate(sorted(rows))
        )
        if before:
            with before:
                assert before.read() == text
    assert max(written[20:]) <= 8 and len(list(tmp_path.iterdir())) == 1 + (not copied)


def test_ledger_of_a_later_release_or_a_damaged_one_is_refused(tmp_path):
    Ledger(path := tmp_path / "catalogue.sqlite").close()
    with pytest.raises(jaxmse.InputError, match="searched nothing yet"):
        jaxmse.load_result(tmp_path)
    sqlite3.connect(path).execute("PRAGMA user_version = 99").connection.close()
    with pytest.raises(jaxmse.InputError, match="upgrade jaxmse"):
        jaxmse.load_result(tmp_path)
    path.write_bytes(b"?" * 5000)
    with pytest.raises(jaxmse.InputError, match=r"catalogue\.sqlite: it is damaged"):
        jaxmse.load_result(tmp_path)


def ledger_of(path, rows):
    with contextlib.closing(Ledger(path)) as ledger, ledger.changing():
        ledger.put([Entry(row, "", "", {"times": np.array(0.0)}) for row in rows], {}, "confirmed", False)
    return path


def test_alert_is_given_once_though_its_watch_is_killed_as_the_program_starts(tmp_path):
    rows, got = [{"id": "first"}, {"id": "second"}], tmp_path / "got"
    ledger = ledger_of(tmp_path / "ledger", rows)
    program = [sys.executable, "-c", "import sys; open(sys.argv[1], 'a').write(sys.stdin.read())", str(got)]
    killed = f"""
import os, signal, subprocess
from jaxmse._workflow.live.announcing import Announcer
start = subprocess.Popen
subprocess.Popen = lambda *given, **named: (start(*given, **named), os.killpg(0, signal.SIGKILL))
announcer = Announcer({program!r}, {str(ledger)!r})
announcer.add({rows!r})
announcer.close(at_once=False)
"""
    assert (
        subprocess.run([sys.executable, "-c", killed], start_new_session=True, check=False).returncode == -9
    )
    deadline = time.monotonic() + 60
    while not (got.exists() and got.read_text()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    announcer = announcing.Announcer(program, ledger)
    announcer.add(rows)
    announcer.close(at_once=False)
    assert [json.loads(line) for line in got.read_text().splitlines()] == rows
    with contextlib.closing(Ledger(ledger)) as opened:
        assert not opened.unannounced()


def test_slow_or_failing_program_is_logged_and_holds_up_no_other(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(announcing, "SLOW", 3)
    script = tmp_path / "an alert; rm.py"
    script.write_text(
        "import json, sys, time\n"
        "row = json.load(sys.stdin)\n"
        "time.sleep(8 * (row['id'] == 'slow'))\n"
        "print(json.dumps(row), file=open(sys.argv[1], 'a'))\n"
        "sys.exit('no mail server' if row['id'] == 'failing' else 0)\n"
    )
    program = announcing.checked_program(f"{sys.executable} '{script}' {tmp_path / 'got'}")
    rows = [{"id": name} for name in ("slow", "failing", "$(x)")]
    announcer = announcing.Announcer(program, ledger_of(tmp_path / "ledger", rows))
    with caplog.at_level(logging.WARNING):
        announcer.add(rows)
        announcer.close(at_once=False)
    got = [json.loads(line) for line in (tmp_path / "got").read_text().splitlines()]
    assert rows[1] in got and rows[2] in got and got[0] != rows[0]
    assert (
        "for slow is slow" in caplog.text
        and "for failing failed with status 1. no mail server" in caplog.text
    )
    with pytest.raises(jaxmse.InputError, match="no such program"):
        announcing.checked_program(script)


def test_delays_learnt_window_by_window_are_those_of_one_solve_that_shifts_no_event(monkeypatch):
    monkeypatch.setattr(recursive, "MEMORY", math.inf)
    random, spreads = np.random.default_rng(0), np.array([0.05, 0.1, 0.5])
    rows, data, following = (
        random.normal(0, 20, (5, 4, 6)),
        random.normal(size=(5, 4)),
        random.normal(size=(3, 6)),
    )
    calibration, curvature = Calibration(np.zeros((2, 3)), *[None] * 4, spreads, None), np.zeros((6, 6))
    for own, observed in zip(rows, data):
        gradient = own.T @ (own @ calibration.delays.ravel() - observed)
        evidence = SimpleNamespace(curvature=own.T @ own, gradient=gradient, following=following)
        tally = recursive.tallied(calibration, [evidence], slice(0, 2), 1)
        calibration, curvature = recursive.relearnt(calibration, curvature, tally)
    whole = np.vstack([*rows, np.diag(1 / np.repeat(spreads[:2], 3)), 1e7 * following[:2]])
    assert calibration.delays.ravel() == pytest.approx(
        np.linalg.lstsq(whole, np.pad(data.ravel(), (0, 8)))[0], abs=1e-7
    )
    assert (calibration.onset_counts == 5).all()
