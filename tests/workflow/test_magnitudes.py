"""Magnitudes of events whose waveforms no model predicts, against closed forms and ObsPy's seismograph."""

import dataclasses
from datetime import datetime

import fullspace
import numpy as np
import obspy
import pytest
from fullspace import BOX, DT, PROFILE, STATIONS
from scipy.signal import butter, sosfilt

import jaxmse
from jaxmse._measure.local_magnitude import amplitudes_of, with_unread_from_moments
from jaxmse._measure.moment import learn_sites, size_of
from jaxmse._measure.shaking import Motion, shakings
from jaxmse._signal.noise import clipped
from jaxmse._types.mechanism import moment_magnitude
from jaxmse._types.recording import Frame
from jaxmse._workflow.elastic import elastic_medium

PLACE, TIME = np.array([-80.0, 55, 620]), 12.0
WIDE = np.random.default_rng(5).uniform([-2500, -2500, 0], [2500, 2500, 60], (9, 3))


def shaking_of(magnitude, corner, spoil=lambda traces: traces, noise=1e-4):
    """One double couple in a full space, where it truly is. `spoil` does what an instrument might."""
    event = {"positions": [PLACE], "times": [TIME], "magnitudes": [magnitude], "corner": corner}
    recording = fullspace.recording(WIDE, noise=noise, duration=24, **event)
    recording = dataclasses.replace(recording, traces=spoil(recording.traces))
    medium = elastic_medium(PROFILE, recording, (8, 50), depth=(400, 900))
    distances = np.linalg.norm(WIDE - PLACE, axis=1)
    arrivals = TIME + distances / np.array([[[fullspace.VP], [fullspace.VS]]])
    return shakings(Motion.of(medium, recording), [PLACE - medium.origin], arrivals, np.ones(1))[0]


def measured(shaking):
    size = size_of(shaking, learn_sites([shaking]))
    return moment_magnitude(np.exp(size.moment)), np.exp(size.corner), size.is_bound


@pytest.mark.parametrize(("magnitude", "corner"), [(0.5, 40), (2.0, 10), (3.5, 2)])
def test_spectra_give_the_moment_also_where_the_corner_is_below_the_band(magnitude, corner):
    found, found_corner, is_bound = measured(shaking_of(magnitude, corner))
    assert found == pytest.approx(magnitude, abs=0.15) and not is_bound
    assert np.log(found_corner / corner) == pytest.approx(0, abs=0.5)


def test_noise_as_large_as_the_waves_does_not_raise_the_moment():
    assert measured(shaking_of(0.5, 40, noise=0.1))[0] == pytest.approx(0.5, abs=0.2)


def test_a_filter_above_the_corner_gives_a_bound_and_one_below_it_does_not():
    def high_passed(traces):
        return sosfilt(butter(4, 5, "highpass", fs=1 / DT, output="sos"), traces)

    assert measured(shaking_of(3.5, 2, high_passed))[2]
    found, _, is_bound = measured(shaking_of(0.5, 40, high_passed))
    assert found == pytest.approx(0.5, abs=0.15) and not is_bound


def test_clipped_stations_are_left_out_and_all_of_them_give_a_bound():
    def clip(rows):
        def cut_off(traces):
            limits = (
                np.where(np.arange(len(traces)) < rows, 0.1, 2)[:, None] * np.abs(traces).max(axis=1)[:, None]
            )
            return np.clip(traces, -limits, limits)

        return cut_off

    some = shaking_of(2.0, 10, clip(15))
    found, _, is_bound = measured(some)
    assert found == pytest.approx(2.0, abs=0.2) and not is_bound
    assert np.isnan(amplitudes_of(some)[0]).tolist() == [True] * 5 + [False] * 4
    assert measured(shaking_of(2.0, 10, clip(27)))[2]


def test_clipping_is_still_known_once_a_response_is_removed():
    counts = np.clip(
        1000 * np.sin(np.arange(3000) / 9) * np.exp(-((np.arange(3000) - 1500) ** 2) / 4e4), -500, 500
    )
    inventory, stream = obspy.read_inventory(), obspy.read()
    for trace in stream:
        trace.data = counts + np.random.default_rng(0).normal(size=3000) * (np.abs(counts) < 490)
    recording = jaxmse.read_recording(stream, stations=inventory, component="all")
    assert any("response" in note for note in recording.notes)
    known = clipped(recording.traces)
    assert known[:, np.abs(counts) == 500].mean() > 0.95 and not known[:, :1000].any()


def test_amplitudes_are_those_of_a_wood_anderson_seismograph():
    shaking = shaking_of(2.0, 10)
    seismograph = {
        "poles": [-5.49779 + 5.60886j, -5.49779 - 5.60886j],
        "zeros": [0j],
        "gain": 1,
        "sensitivity": 1e9,
    }
    peaks = [
        np.abs(obspy.Trace(trace, {"delta": DT}).simulate(paz_simulate=seismograph).data).max()
        for trace in shaking.motion.samples.astype(float)
    ]
    amplitudes, times = amplitudes_of(shaking)
    assert amplitudes == pytest.approx(np.reshape(peaks, (-1, 3))[:, :2].mean(axis=1), rel=0.03)
    assert np.median(np.abs(times - shaking.arrivals[1])) < 0.05


def dated():
    recording = fullspace.recording(magnitudes=[0.5, 0.0])
    names = tuple(f"S{row}" for row in range(len(STATIONS)) for _ in range(3))
    frame = Frame("EPSG:3857")
    return dataclasses.replace(recording, names=names, start=datetime(2024, 3, 5), frame=frame)


@pytest.mark.slow
def test_a_scale_and_corrections_of_ones_own_reach_the_table_and_the_quakeml(tmp_path):
    (tmp_path / "c.csv").write_text("Station;Correction\ns2;0,25\nelsewhere;1\n")
    usual = jaxmse.locate(dated(), PROFILE, **BOX)
    own = jaxmse.locate(dated(), PROFILE, ml_scale=(1, 0, -2), ml_corrections=tmp_path / "c.csv", **BOX)
    kilometres = np.linalg.norm(own.events.positions[:, None] - STATIONS, axis=-1) / 1e3
    logarithms = np.log10(own.events.wood_anderson)
    assert usual.table()["ml"] == pytest.approx(
        np.median(logarithms + 1.11 * np.log10(kilometres) + 0.00189 * kilometres - 2.09, axis=1)
    )
    expected = logarithms + np.log10(kilometres) - 2 + 0.25 * (np.arange(9) == 2)
    assert any("corrections of elsewhere" in note for note in own.notes)
    own.save(tmp_path / "out")
    assert jaxmse.load_result(tmp_path / "out").table()["ml"] == pytest.approx(np.median(expected, axis=1))
    table = np.genfromtxt(tmp_path / "out/amplitudes.csv", delimiter=",", names=True)
    assert table["ml"] == pytest.approx(expected.ravel(), abs=0.006)
    first = obspy.read_events(tmp_path / "out/events.xml")[0]
    assert [magnitude.magnitude_type for magnitude in first.magnitudes] == ["Mw", "ML"]
    assert [one.mag for one in first.station_magnitudes] == pytest.approx(expected[0])
    assert [one.generic_amplitude for one in first.amplitudes] == pytest.approx(1e-9 * 10 ** logarithms[0])
    assert obspy.io.quakeml.core._validate(str(tmp_path / "out/events.xml"))


@pytest.mark.slow
def test_an_event_beyond_the_region_is_marked_and_few_stations_can_be_left_out(tmp_path):
    recording = dated()
    recording.traces[:12, round(1.8 / DT) :] = 0
    result = jaxmse.locate(recording, PROFILE, **BOX | {"depth": (400, 690)})
    assert result.table()["edge"] == [0, 1] and result.table()["stations"] == [9, 5]
    result.save(tmp_path)
    assert [len(event.origins[0].comments) for event in obspy.read_events(tmp_path / "events.xml")] == [0, 1]
    fewer = jaxmse.locate(recording, PROFILE, min_stations=6, **BOX | {"depth": (400, 690)})
    assert fewer.events.times == result.events.times[:1] and len(fewer.signatures) == 1
    assert "Events with arrivals at under 6 stations are not listed: 1." in fewer.notes


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"min_stations": 10}, "up to 9"),
        ({"min_stations": 2.5}, "whole number"),
        ({"ml_scale": (1, 2)}, "a, b and c"),
        ({"ml_corrections": {"S1": "high"}}, "mapping from stations to numbers"),
        ({"ml_corrections": {"T1": 0.1}}, "none of the recording's stations"),
    ],
)
def test_choices_that_cannot_hold_are_refused(options, message):
    with pytest.raises(jaxmse.InputError, match=message):
        jaxmse.locate(dated(), PROFILE, **BOX, **options)


def test_a_small_event_that_no_station_reads_takes_its_ml_from_its_moment():
    """The last three are unread: a small one, a clipped one and a large one."""
    read = np.array([-0.5, 0.25, 1.0, np.nan, np.nan, np.nan])
    events = jaxmse.Events(
        np.zeros((6, 3)),
        np.arange(6.0),
        magnitudes=[0.5, 1.0, 1.5, 0.0, 1.0, 3.0],
        magnitude_sigmas=np.full(6, 0.1),
        lower_bounds=[0, 0, 0, 0, 1, 0],
        local_magnitudes=read,
        local_magnitude_sigmas=0 * read,
        station_magnitudes=np.tile(read[:, None], 4),
    )
    filled = with_unread_from_moments(events)
    np.testing.assert_allclose(filled.local_magnitudes, [-0.5, 0.25, 1.0, -1.25, np.nan, np.nan])
    assert filled.local_magnitude_sigmas[3] == pytest.approx(0.15)
