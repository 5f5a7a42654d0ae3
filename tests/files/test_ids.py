"""Events' ids, output that grows with the events alone, and one writer to a folder."""

import dataclasses
import errno
import threading
from datetime import timedelta

import analytic
import fieldfiles
import live
import month
import numpy as np
import obspy
import pytest
from obspy.io.quakeml.core import _validate

import jaxmse
from jaxmse._cli.main import main
from jaxmse._files.results import result as writer
from jaxmse._files.results.locking import locked
from jaxmse._types.ids import new_serials
from jaxmse._workflow.identities import with_ids_of


def numbered(result):
    events = dataclasses.replace(result.events, serials=new_serials(result.events.times, result.start))
    return dataclasses.replace(result, events=events, id_prefix=result.ids[0].partition("-")[0])


def test_id_is_the_same_in_every_file_and_differs_between_arrays_and_days(tmp_path):
    result = numbered(month.made_up(30, 4, 20))
    result.save(tmp_path)
    events, arrivals = (live.rows_of(tmp_path / name) for name in ("events.csv", "arrivals.csv"))
    assert [row["id"] for row in events] == list(result.ids) and len(set(result.ids)) == 30
    assert all(row["id"] == result.ids[int(row["event"]) - 1] for row in arrivals) and len(arrivals) == 240
    assert (
        tuple(str(one.resource_id).rpartition("/")[2] for one in obspy.read_events(tmp_path / "events.xml"))
        == result.ids
    )
    others = (
        {"start": result.start + timedelta(days=1)},
        {"receivers": result.receivers + np.array([900, 0, 0]), "id_prefix": ""},
    )
    assert all(set(dataclasses.replace(result, **other).ids).isdisjoint(result.ids) for other in others)


def test_event_keeps_its_id_when_it_moves_and_a_new_one_takes_no_other_s():
    earlier = numbered(month.made_up(40, 6, 400))
    kept = np.arange(40) % 10 > 0
    # Deeper and earlier, with the same arrivals. The dropped events' seconds hold new ones.
    later = dataclasses.replace(
        earlier.events,
        times=earlier.events.times - 0.9 + 7.25,
        traveltimes=earlier.events.traveltimes + np.where(kept, 0.9, 3.3)[:, None, None],
    )
    ids = np.array(
        with_ids_of(
            numbered(
                dataclasses.replace(earlier, events=later, start=earlier.start - timedelta(seconds=7.25))
            ),
            earlier,
        ).ids
    )
    assert (ids[kept] == np.array(earlier.ids)[kept]).all()
    assert len(set(ids)) == 40 and set(ids[~kept]).isdisjoint(earlier.ids)


def test_finished_run_is_extended_without_overwrite(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").mkdir()
    stream = fieldfiles.make_stream(analytic.recording(noise=0.02).traces, analytic.DT)
    fieldfiles.write_stations(tmp_path / "stations.csv", analytic.RECEIVERS)
    command = ["locate", "data", "--stations", "stations.csv", "--out", "out", "--quiet"]
    command += ["--velocity", "2000", "--depth", "100", "300", "--band", "5", "35"]
    catalogues = []
    for number in range(2):
        stream.write(f"data/{number}.mseed")
        assert main(["report", "out"]) == (0 if number else 2)
        assert main(command) == 0
        catalogues.append(jaxmse.load_result("out").ids)
        for trace in stream:
            trace.stats.starttime += 1.8
    assert len(catalogues[1]) == 4 and catalogues[1][:2] == catalogues[0]
    assert main(command) == 2 and "holds an earlier result" in capsys.readouterr().err


def test_long_names_keep_quakeml_valid_and_stations_apart(tmp_path):
    for number, pattern in enumerate(("GEOPHONE_{:02d}", "{}<&_GEOPHONE")):
        names = tuple(map(pattern.format, range(4)))
        dataclasses.replace(month.made_up(1, 4, 60), station_names=names).save(tmp_path / str(number))
        path = str(tmp_path / f"{number}/events.xml")
        assert _validate(path)
        catalogue = obspy.read_events(path)
        assert len({pick.waveform_id.station_code for pick in catalogue[0].picks}) == 4
        assert names[0] in catalogue.comments[0].text


def test_signatures_of_a_long_record_are_its_pulses(tmp_path):
    short, long = (month.made_up(5, 4, seconds) for seconds in (60, 86400))
    short.save(tmp_path / "short")
    long.save(tmp_path / "long")
    saved = np.load(tmp_path / "short/signatures.npz")
    for pulse, start, signature in zip(saved["pulses"], saved["pulse_start_s"], saved["signatures"]):
        assert np.array_equal(signature[round(start / saved["dt"]) :][: len(pulse)], pulse)
    assert np.array_equal(np.load(tmp_path / "long/signatures.npz")["pulses"], long.pulses)
    assert (tmp_path / "long/signatures.npz").stat().st_size < 5000


def test_large_catalogue_is_there_first_and_survives_a_full_disk(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    result = month.made_up(5, 4, 60)
    with monkeypatch.context() as patched, pytest.raises(OSError, match="No space"):
        patched.setattr(writer, "MANY_PICKS", 10)
        patched.setattr(writer, "write_quakeml", full)
        result.save(tmp_path)
    assert len(live.rows_of(tmp_path / "events.csv")) == 5
    with pytest.raises(jaxmse.InputError, match="cut off"):
        jaxmse.load_result(tmp_path)
    result.save(tmp_path)
    assert jaxmse.load_result(tmp_path).ids == result.ids


def test_second_writer_is_told(tmp_path, capsys):
    statuses = []
    command = ["locate", "a.mseed", "--velocity", "2000", "--out", str(tmp_path / "out")]
    with locked(tmp_path / "out"):
        second = threading.Thread(target=lambda: statuses.append(main(command)))
        second.start()
        second.join()
    assert statuses == [2] and "another run is writing to" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
