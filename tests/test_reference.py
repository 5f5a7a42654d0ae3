"""Recordings from another code, and a real earthquake. They skip where the reference folder is absent."""

import dataclasses

import numpy as np
import obspy
import pytest
from fieldfiles import write_segy, write_stations, write_untidy_miniseed
from scoring import local_errors, match

import jaxmse

pytestmark = pytest.mark.slow


def test_four_events_from_clean_and_from_field_files(reference, tmp_path):
    clean = jaxmse.read_recording(reference / "cases" / "four.npz")
    truth = np.loadtxt(reference / "cases" / "four.truth.csv", delimiter=",", skiprows=1)
    truth = truth[np.argsort(truth[:, 3])]
    survey = jaxmse.prepare(
        jaxmse.read_model(reference / "cases" / "smooth15.velocity.npz"), clean.receivers, band=(5, 45)
    )
    segy = jaxmse.read_recording(write_segy(tmp_path / "a.sgy", clean.traces, clean.dt, clean.receivers))
    stations = write_stations(tmp_path / "s.csv", clean.receivers)
    miniseed = jaxmse.read_recording(
        write_untidy_miniseed(tmp_path / "a.mseed", clean.traces, clean.dt, 2.65), stations=stations
    )
    for recording, metres in (clean, 4), (segy, 5), (miniseed, 5):
        events = jaxmse.locate(recording, survey).events
        assert len(events) == 4 and np.linalg.norm(events.positions - truth[:, :2], axis=1).max() < metres
        assert events.times == pytest.approx(truth[:, 3], abs=3e-3)


def test_real_earthquake(reference):
    folder = reference / "toc2me"
    recording = jaxmse.read_recording(
        folder / "20161104.mseed", stations=folder / "stations.csv", component="vertical"
    )
    survey = jaxmse.prepare(
        jaxmse.read_model(folder / "velocity.csv"),
        recording.receivers,
        band=(6, 20),
        depth=(2000, 4500),
        source="tensor",
        component="vertical",
    )
    result = jaxmse.locate(recording, survey)
    event = {name: column[result.events.amplitudes.argmax()] for name, column in result.table().items()}
    assert (
        len(result.events) <= 2 and 3000 < event["z_m"] < 3800 and result.settings["solver_residual"] < 0.02
    )
    assert (
        obspy.geodetics.gps2dist_azimuth(event["latitude"], event["longitude"], 54.347328, -117.239845)[0]
        < 200
    )
    assert abs(obspy.UTCDateTime(event["time_utc"]) - obspy.UTCDateTime("2016-11-04T06:48:24.68")) < 0.2

    # With these stations the image peaks in a poorer minimum, above a layer boundary.
    fewer = recording.traces * (np.random.default_rng(1).random((69, 1)) > 0.2)
    again = jaxmse.locate(dataclasses.replace(recording, traces=fewer), survey).events
    assert len(again) == 1 and abs(again.positions[0, 2] - event["z_m"]) < 100


def test_elastic_earthquake_on_three_components(reference):
    folder = reference / "real" / "ruhr"
    recording = jaxmse.read_recording(
        folder / "20060708.mseed", stations=folder / "stations.csv", component="all"
    )
    table = jaxmse.locate(recording, jaxmse.read_model(folder / "velocity.csv"), depth=(300, 3000)).table()
    assert table["z_m"] == pytest.approx([1200], abs=200)
    assert (
        obspy.geodetics.gps2dist_azimuth(*table["latitude"], *table["longitude"], 51.65575, 7.737409)[0] < 200
    )


def test_large_station_delays_leave_no_strong_event_incoherent(reference):
    folder = reference / "elastic"
    stream = obspy.read(folder / "sparse.mseed")
    stream.trim(endtime=stream[0].stats.starttime + 30)
    recording = jaxmse.read_recording(stream, stations=folder / "surface.stations.csv", component="all")
    events = jaxmse.locate(
        recording, jaxmse.read_model(folder / "wrong.velocity.csv"), depth=(1200, 2600)
    ).events
    assert len(events) >= 11 and events.coherence[events.snr > 1000].min() > 0.4


def test_repeats_of_a_swarm_that_another_code_simulated(reference):
    folder = reference / "swarm"
    recording = jaxmse.read_recording(
        folder / "swarm.mseed", stations=folder / "stations.xml", component="all"
    )
    model = jaxmse.read_model(folder / "velocity.csv")
    result = jaxmse.locate(recording, model, datum=0, depth=(1000, 10000), repeats=True)
    paired = match(result, folder / "truth.csv", 2000, 0.5)
    assert len(paired.events) >= 125 and paired.extra <= 4 and np.median(paired.metres) < 200
    local = local_errors(paired.events.positions - paired.errors, paired.errors)
    assert np.median(np.linalg.norm(local, axis=1)) < 25
    assert np.median(np.abs(paired.events.magnitudes - paired.truth["mw"])) < 0.2
