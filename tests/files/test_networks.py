"""What real networks, loggers and their lists do."""

import dataclasses
import subprocess
import sys
from pathlib import Path

import analytic
import dascore
import fullspace
import numpy as np
import obspy
import pytest
from fieldfiles import make_stream, write_segy, write_stations
from obspy.core import inventory
from scipy.signal import resample_poly

import jaxmse
from jaxmse._cli import main as cli
from jaxmse._workflow.media import choose_physics

START, RATE = obspy.UTCDateTime(2023, 6, 1), 100
PLACES = [(-71.0, -60.0), (-70.99, -60.0), (-71.0, -59.97), (-70.99, -59.97)]
PULSE = analytic.ricker(np.arange(400) / RATE - 2, 8)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(name, text):
    Path(name).write_text(text)
    return name


def traces(code="HHZ", data=PULSE, after=0, stations=range(4), **header):
    header = {"network": "AB", "channel": code, "sampling_rate": RATE, "starttime": START + after} | header
    return obspy.Stream([obspy.Trace(np.array(data), {"station": f"K{n}"} | header) for n in stations])


def listed(extra=""):
    rows = "".join(f"K{n},{north},{east},100\n" for n, (north, east) in enumerate(PLACES))
    return written("list.csv", f"station,latitude,longitude,elevation_m\n{rows}{extra}")


def described(*epochs):
    """An inventory in which every station has the channels with these keywords."""
    usual = {"code": "HHZ", "location_code": "", "elevation": 100, "depth": 0, "azimuth": 0, "dip": -90}
    stations = [
        inventory.Station(
            f"K{n}",
            north,
            east,
            100,
            channels=[inventory.Channel(latitude=north, longitude=east, **usual | one) for one in epochs],
        )
        for n, (north, east) in enumerate(PLACES)
    ]
    return inventory.Inventory([inventory.Network("AB", stations)])


def gain(counts, units="M/S"):
    return inventory.Response(
        instrument_sensitivity=inventory.InstrumentSensitivity(counts, 8, units, "COUNTS")
    )


def verticals(stream, stations=None):
    return jaxmse.read_recording(stream, stations=stations or listed(), component="vertical")


@pytest.mark.parametrize("component", ["vertical", "all"])
def test_instruments_are_joined_in_turn_and_flat_or_slow_ones_passed_over(component):
    stream = traces("EHZ") + traces("HHZ", after=4) + traces("DPZ", np.zeros(800))
    for axis in "ZNE":
        stream += traces(f"LH{axis}", np.arange(8.0), sampling_rate=1)
    found = jaxmse.read_recording(stream, stations=listed(), component=component)
    assert found.traces == pytest.approx(np.tile(PULSE, (4, 2)), abs=1e-5)
    assert any("left out" in note and "DPZ" in note for note in found.notes)


def test_each_sample_has_the_gain_of_its_epoch():
    stream = traces(data=np.tile(PULSE, 3))
    within = {"start_date": START + 4, "end_date": START + 8, "response": gain(4)}
    peaks = verticals(stream, described({"start_date": START - 99, "response": gain(2)}, within)).traces
    assert peaks[0, 200::400] == pytest.approx([0.5, 0.25, 0.5])
    rates = [
        {"start_date": START - 9e3 / rate, "sample_rate": rate, "response": gain(rate)} for rate in (100, 200)
    ]
    assert verticals(stream, described(*rates)).traces.max() == pytest.approx(0.01)
    expired = verticals(stream, described({"end_date": START + 1, "response": gain(2)}))
    assert expired.traces[0, 1000] == pytest.approx(0.5) and "outside every epoch" in " ".join(expired.notes)


@pytest.mark.parametrize(("units", "size"), [("g", 9.80665), ("GAL", 0.01), ("M/S**2", 1)])
def test_acceleration_is_integrated_across_files_in_any_unit(units, size):
    counts = 7 * np.fft.irfft(2j * np.pi * np.fft.rfftfreq(400, 1 / RATE) * np.fft.rfft(PULSE)) / size
    stream = traces("HNZ", counts[:203]) + traces("HNZ", counts[200:], after=2)
    found = verticals(stream, described({"code": "HNZ", "response": gain(7, units)}))
    assert found.calibrated and found.traces[0] == pytest.approx(PULSE, abs=0.01)


def test_unknown_unit_gives_no_moment():
    assert not verticals(traces("HNZ"), described({"code": "HNZ", "response": gain(7, "V")})).calibrated


def test_zeros_in_counts_with_an_offset_are_a_gap_and_silence_is_not():
    counts = 900 + np.round(50 * PULSE + np.sin(np.arange(400)))
    counts[40:120] = 0
    assert np.abs(verticals(traces(data=counts)).traces).max() == pytest.approx(50, abs=2)
    silent = np.tile(np.where(np.abs(PULSE) > 1e-3, PULSE, 0), 2)
    assert verticals(traces(data=silent)).traces[0] == pytest.approx(silent, abs=1e-4)


def test_networks_and_locations_tell_stations_apart():
    rows = [("AB", "", 0), ("CD", "1", 50), ("CD", "02", 90)]
    stream = obspy.Stream()
    for network, location, depth in rows:
        stream += traces(
            data=(1 + depth) * PULSE,
            stations=[0],
            network=network,
            location=location.zfill(2 * bool(location)),
        )
    table = "".join(f"{network},K0,{location},{depth},0,{depth}\n" for network, location, depth in rows)
    found = verticals(stream, written("list.csv", f"network,station,location,x_m,y_m,z_m\n{table}"))
    assert found.traces.max(axis=1) == pytest.approx(1 + found.receivers[:, -1]) and len(found.traces) == 3


def test_lists_agree_whatever_their_format_and_idle_stations():
    wanted = verticals(traces())
    lines = [
        f"GTSRCE K{n} LATLON {north} {east} 0 0.1" for n, (north, east) in enumerate([*PLACES, (-70, -61)])
    ]
    lines[0] = "GTSRCE K0 LATLONDM 71 0.0 S 60 0.0 W 0 0.1"
    for stations in listed("K9,-70.9,-60.2,900\n"), written("nll.in", "\n".join(lines)), described({}):
        found = verticals(traces(), stations)
        assert found.frame == wanted.frame and found.receivers == pytest.approx(wanted.receivers)


def test_directions_count_from_true_north_and_keep_a_tilt():
    aims = [
        {"code": "HHZ", "azimuth": 90, "dip": -85},
        {"code": "HHN", "dip": 0},
        {"code": "HHE", "azimuth": 90, "dip": 0},
    ]
    stream = traces("HHZ") + traces("HHN") + traces("HHE")
    found = jaxmse.read_recording(stream, stations=described(*aims), component="all", crs="EPSG:3031")
    north, east = (row / np.linalg.norm(row) for row in found.receivers[[3, 6]] - found.receivers[0])
    upward = np.sin(np.radians(5)) * east - [0, 0, np.cos(np.radians(5))]
    assert found.directions[:3] == pytest.approx(np.array([upward, north, east]), abs=1e-3)
    assert abs(found.frame.convergence) == pytest.approx(60, abs=0.1)


def test_mirrored_map_is_refused():
    table = written("list.csv", "station,lat,lon,elevation_m\nK0,50,14,0\nK1,50.1,14,0\nK2,50,14.1,0\n")
    with pytest.raises(jaxmse.InputError, match="mirror image"):
        jaxmse.read_recording(traces(), stations=table, crs="EPSG:5513")


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.nd", "0 3.6 2 2.2\n1 3.6 2 2.2\nmantle\n1 5.1 3 2.6\n9 5.1 3 2.6\nouter-core\n9 8 0 9.9\n"),
        ("a.tvel", "2 layers\nof P and S\n0 3.6 2\n1 3.6 2\n1 5.1 3\n"),
        ("a.mod", "1 model\n 2  vel,depth\n3.6 0 1 P-VELOCITY\n5.1 1 1\n 3\n2 0 1\n3 1 1\n3 5 1\n"),
        ("a.csv", "top_km,vp_km_s,vp/vs\n0,3.6,1.8\n1,5.1,1.7\n"),
        ("a.crh", "A CRUST\n 3.60  0.00\n 5.10  1.00\n"),
        ("b.mod", "  3.600  0.000\n  5.100  1.000\n"),
    ],
)
def test_other_programs_layers(name, text):
    profile = jaxmse.read_model(written(name, text))
    assert profile.at([900, 1100]) == pytest.approx([3600, 5100])
    shear = None if profile.vs is None else np.interp([900, 1100], profile.depth, profile.vs)
    assert shear is None if name in ("a.crh", "b.mod") else shear == pytest.approx([2000, 3000])


def test_profile_from_sea_level_is_pointed_out():
    for top, noted in (-100, True), (0, False):
        profile = jaxmse.VelocityProfile([top, 900], [3000, 4000])
        notes = choose_physics(verticals(traces()), profile, (2, 10), jaxmse.Settings(), {}).notes
        assert any("at 100 m. Give --datum 0" in note for note in notes) == noted


def test_speed_with_no_unit_beside_feet_is_refused():
    with pytest.raises(jaxmse.InputError, match="velocity_ft_s"):
        jaxmse.read_model(written("a.csv", "depth_ft,vp\n0,6000\n900,8000\n"))


@pytest.mark.parametrize(
    ("header", "rig"),
    [("EKB.M 58 :\nEGL.M 50 :", 8), ("EKB.M 580 :\nEGL.M 0 :", 0), ("LMF. GL :\nEKB.M 58 :\nEGL.M 50 :", 0)],
)
def test_log_joins_its_runs_and_keeps_the_ratio_above_its_shear(header, rig):
    curves = "DEPT.M :\nDT.US/M :\nDT.US/M :\nDTCO.US/M :\nDTS.US/M :"
    rows = "100 500 -9 -9 -9\n200 **** -9 400 -9\n300 -9 250 -9 500\n"
    text = f"~V\nVERS. 2.0 :\nWRAP. NO :\n~W\nNULL. -9 :\n~P\n{header}\n~C\n{curves}\n~A\n{rows}"
    profile = jaxmse.read_model(written("a.las", text))
    assert profile.depth + rig == pytest.approx([100, 200, 300])
    assert profile.velocity == pytest.approx([2000, 2500, 4000]) and profile.vs == pytest.approx(
        profile.velocity / 2
    )


def fibre(after=0, rate=RATE, first=0, size=1, **attributes):
    times = np.datetime64("2023-06-01", "ns") + np.timedelta64(10**9 // rate, "ns") * (
        after * rate + np.arange(400)
    )
    patch = dascore.Patch(
        data=np.tile(1e-9 * size * PULSE, (5, 1)),
        coords={"distance": first + 10.0 * np.arange(5), "time": times},
        dims=("distance", "time"),
        attrs={"data_type": "strain", "data_units": "strain", "gauge_length": 10.0} | attributes,
    )
    patch.io.write(f"{after}.h5", "dasdae")
    return f"{after}.h5"


def test_every_file_of_a_fibre_is_checked():
    path = [[0, 0, 0, 0], [200, 0, 0, 200]]
    found = jaxmse.read_recording(
        [fibre(), fibre(4, size=1e6, data_units="microstrain"), fibre(5, size=9)], fibre=path
    )
    assert found.traces[0, [200, 600, 700]] == pytest.approx([1e-9, 1e-9, 0], abs=1e-12)
    for after, change in enumerate([{"rate": 200}, {"first": 30}, {"gauge_length": 4.0}], 6):
        with pytest.raises(jaxmse.InputError, match=f"{after}.h5: it differs"):
            jaxmse.read_recording(["0.h5", fibre(after, **change)], fibre=path)
    with pytest.raises(jaxmse.InputError, match="not in metres"):
        jaxmse.read_recording("0.h5", fibre=path, crs="EPSG:2277")


def test_linked_folder_is_read_once():
    Path("archive").mkdir()
    Path("disk").mkdir()
    traces().write("disk/a.mseed")
    Path("archive/year").symlink_to(Path("disk").resolve())
    Path("disk/back").symlink_to(Path("archive").resolve())
    assert verticals("archive").duration == 4


@pytest.mark.parametrize(
    ("recording", "model", "options"),
    [
        (fullspace.recording(), fullspace.PROFILE, {"region": (4e5, 4.1e5, 7e6, 7.1e6)}),
        (analytic.recording(), 2000, {"frequency_count": 10**9}),
    ],
)
def test_huge_problem_is_refused_before_it_is_allocated(recording, model, options):
    with pytest.raises(jaxmse.InputError, match=r"cycles|at most"):
        jaxmse.locate(recording, model, **options)


def test_each_goes_on_where_it_was_cut_off(survey, monkeypatch):
    survey.save("survey.npz")
    for name in "ab":
        np.savez(
            name, traces=analytic.recording(noise=0.05).traces, dt=analytic.DT, receivers=analytic.RECEIVERS
        )
    command, calls = ["locate", "a.npz", "b.npz", "--each", "--prepared", "survey.npz", "--out", "out"], []

    def locate(*arguments, **options):
        calls.append(options["checkpoint"].parent.name)
        if calls == ["a", "b"]:
            raise KeyboardInterrupt
        return jaxmse.locate(*arguments, **options)

    monkeypatch.setattr(cli, "locate", locate)
    assert [cli.main(command) for _ in range(3)] == [130, 0, 2] and calls == ["a", "b", "b"]


@pytest.mark.slow
def test_knock_at_a_station_is_no_wrong_clock():
    recording = fullspace.recording(duration=6)
    knocked, burst = np.array(recording.traces), np.exp(-(((recording.times - 4.5) / 0.1) ** 2))
    knocked[9:12] += (
        30 * np.abs(knocked).max() * burst * np.random.default_rng(0).standard_normal((3, len(burst)))
    )
    result = jaxmse.locate(dataclasses.replace(recording, traces=knocked), fullspace.PROFILE, **fullspace.BOX)
    assert len(result.events) == 2 and not any("clock" in note for note in result.notes)


@pytest.mark.slow
def test_slow_stations_count_in_their_band_and_a_wrong_clock_is_named():
    recording = fullspace.recording()
    stream = obspy.Stream()
    for number, samples in enumerate(recording.traces):
        station, slow = number // 3, number // 3 in (1, 5)
        stream += traces(
            f"HH{'ENZ'[number % 3]}",
            resample_poly(samples, 1, 4) if slow else samples,
            after=0.6 * (station == 7),
            stations=[station],
            sampling_rate=1 / recording.dt / (4 if slow else 1),
        )
    rows = "".join(f"K{n},{x},{y},{z}\n" for n, (x, y, z) in enumerate(fullspace.STATIONS))
    found = jaxmse.read_recording(
        stream, stations=written("list.csv", f"station,x_m,y_m,z_m\n{rows}"), component="all"
    )
    result = jaxmse.locate(found, fullspace.PROFILE, **fullspace.BOX)
    assert analytic.distances(result, fullspace.POSITIONS).max() < 15
    assert result.station_terms.gains[[1, 5]] / result.station_terms.gains[0] == pytest.approx(1, abs=0.1)
    assert any("clocks of AB.K7 (+0.6" in note or "clocks of K7 (+0.6" in note for note in result.notes)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ibm.sgy", "a.su", "a.mseed", "a.npz"])
def test_command_reads_a_format_in_a_fresh_process(name):
    recording = dataclasses.replace(analytic.recording(), names=tuple(f"S{row:03}" for row in range(24)))
    command = [Path(sys.executable).with_name("jaxmse"), "locate", name, "--out", "out", "--velocity", "2000"]
    if name == "a.npz":
        np.savez(name, traces=recording.traces, dt=recording.dt, receivers=recording.receivers)
    elif name == "a.mseed":
        make_stream(recording.traces, recording.dt).write(name)
        command += ["--stations", write_stations(Path("list.csv"), recording.receivers)]
    else:
        write_segy(
            Path(name),
            recording.traces,
            recording.dt,
            recording.receivers,
            sample_format=1 if "ibm" in name else 5,
        )
    # The band is chosen from the samples, and this refusal comes after that.
    ran = subprocess.run([*command, "--frequency-count", "2"], capture_output=True, text=True)
    assert ran.returncode == 2 and "frequency_count is 2" in ran.stderr
