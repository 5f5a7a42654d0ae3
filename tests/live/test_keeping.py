"""The files of a watch, its alerts, and what it goes on learning."""

import json
import logging
import math
import sqlite3
import sys
from types import SimpleNamespace

import numpy as np
import pytest

import jaxmse
from jaxmse._calibrate import recursive
from jaxmse._files.results import swapping
from jaxmse._files.results.ledger import Ledger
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
    announcer, rows = (
        announcing.Announcer(program, tmp_path / "ledger"),
        [{"id": name} for name in ("slow", "failing", "$(x)")],
    )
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
