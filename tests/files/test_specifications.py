"""Files mean what their specifications say: the right channel, depth, sign, scale and unit."""

import numpy as np
import obspy
import pyproj
import pytest
from fieldfiles import START, write_segy
from obspy.core.inventory import Channel, InstrumentSensitivity, Inventory, Network, Response, Station

import jaxmse

PLACES = [(47.10, 8.50), (47.10, 8.52), (47.11, 8.50), (47.11, 8.52)]
SQUARE = "station,latitude,longitude,elevation_m\n" + "".join(
    f"A{n},{lat},{lon},400\n" for n, (lat, lon) in enumerate(PLACES)
)
WAVE = jaxmse.ricker(0.005 * np.arange(400) - 1, 12.0)


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(name, text):
    with open(name, "w") as file:
        file.write(text)
    return name


def trace(n, code, size=1.0, **header):
    return obspy.Trace(
        np.float32(size * WAVE),
        {"network": "XX", "station": f"A{n}", "channel": code, "delta": 0.005, "starttime": START} | header,
    )


def stream(**sizes):
    return obspy.Stream([trace(n, code, size) for n in range(4) for code, size in sizes.items()])


def channel(
    n, code, gain=1.0, *, location="", depth=0, azimuth=0, dip=-90, units="M/S", response=None, **dates
):
    response = response or Response(instrument_sensitivity=InstrumentSensitivity(gain, 10, units, "COUNTS"))
    return Channel(code, location, *PLACES[n], 400 - depth, depth, azimuth, dip, response=response, **dates)


def inventory(channels):
    return Inventory(
        [
            Network(
                "XX", [Station(f"A{n}", *place, 400, channels=channels(n)) for n, place in enumerate(PLACES)]
            )
        ]
    )


def read(source, stations=None, **options):
    return jaxmse.read_recording(
        source, stations=stations or written("s.csv", SQUARE), **{"component": "vertical"} | options
    )


def peaks(recording):
    return np.asarray(recording.traces)[:, 200]


def test_station_without_a_trace_changes_nothing():
    plain, listed = (
        read(stream(HHZ=1)),
        read(stream(HHZ=1), written("more.csv", SQUARE + "FAR,47.9,8.51,2400\n")),
    )
    assert listed.frame.datum == 400 and np.diff(listed.receivers, axis=0) == pytest.approx(
        np.diff(plain.receivers, axis=0), abs=0.1
    )


@pytest.mark.parametrize("others", [{"HH2": 5, "HH3": 7}, {"HNZ": 5}])
def test_vertical_seismometer_is_chosen(others):
    assert peaks(read(stream(**others, HHZ=2))) == pytest.approx(2, rel=0.01)


def test_stationxml_is_read_for_the_channel_location_and_epoch():
    def channels(n):
        old = channel(n, "HH1", 9.0, location="10", dip=0, start_date=START - 1e7, end_date=START)
        new = channel(n, "HH1", 4.0, location="10", depth=80, dip=90, start_date=START)
        return [channel(n, "HH1", 100.0, location="00"), old, new]

    found = read(obspy.Stream([trace(n, "HH1", 8, location="10") for n in range(4)]), inventory(channels))
    assert peaks(found) / np.abs(peaks(found)) == pytest.approx(-1) and found.receivers[
        :, 2
    ] == pytest.approx(80)


def test_three_components_have_their_directions_and_units():
    listed = inventory(
        lambda n: [
            channel(n, "HHZ", 4.0),
            channel(n, "HH1", 2.0, azimuth=30, dip=0),
            channel(n, "HH2", 1.0, azimuth=120, dip=0),
        ]
    )
    found = read(stream(HHZ=4, HH1=4, HH2=3), listed, component="all")
    motion = peaks(found)[:3] @ found.directions[:3]
    assert found.calibrated and motion == pytest.approx([1 + 1.5 * 3**0.5, 3**0.5 - 1.5, -1], abs=0.02)


def test_response_of_a_geophone_is_removed():
    poles = 20 * np.pi * np.array([-0.7 + 0.714j, -0.7 - 0.714j])
    response = Response.from_paz([0j, 0j], list(poles), 50.0, 80.0, "M/S", "COUNTS", 80.0)
    s = 2j * np.pi * np.fft.rfftfreq(400, 0.005)
    data = stream(HHZ=1)
    for one in data:
        one.data = np.fft.irfft(np.fft.rfft(WAVE) * 50 * s**2 / (s - poles[0]) / (s - poles[1]))
    found = read(data, inventory(lambda n: [channel(n, "HHZ", response=response)]), component="all")
    assert np.abs(found.traces - WAVE).max() < 0.05


def test_levels_of_a_well_stay_apart():
    levels = [channel(0, "HHZ", location=f"0{n}", depth=200 + 25 * n) for n in range(4)]
    data = obspy.Stream([trace(0, "HHZ", location=f"0{n}") for n in range(4)])
    assert read(
        data, Inventory([Network("XX", [Station("A0", *PLACES[0], 400, channels=levels)])])
    ).receivers[:, -1] == pytest.approx([200, 225, 250, 275])


def test_projection_that_stretches_distance_is_refused_or_true():
    with pytest.raises(jaxmse.InputError, match=r"stretch|scale"):
        read(stream(HHZ=1), crs="EPSG:3857")
    places = read(stream(HHZ=1), crs="EPSG:32632").receivers
    assert np.linalg.norm(places[1] - places[0]) == pytest.approx(
        pyproj.Geod(ellps="WGS84").inv(8.5, 47.1, 8.52, 47.1)[2], rel=1e-3
    )


def test_npz_keeps_its_component_beside_a_table():
    np.savez(
        "a.npz",
        traces=np.tile(WAVE, (4, 1)),
        dt=0.005,
        receivers=np.ones((4, 2)),
        names=[f"A{n}" for n in range(4)],
        component="vertical",
    )
    assert read("a.npz", component=None).component == "vertical"


def test_segy_impulse_polarity_and_long_su_traces(tmp_path):
    places = [(50.0 * n, 5.0) for n in range(4)]
    path = write_segy(tmp_path / "a.sgy", np.tile(WAVE, (4, 1)), 0.005, places)
    content = bytearray(path.read_bytes())
    content[3256:3258] = b"\0\1"
    path.write_bytes(content)
    assert peaks(jaxmse.read_recording(path, component="vertical")) == pytest.approx(-1, abs=0.01)
    assert jaxmse.read_recording(
        write_segy(tmp_path / "a.su", np.tile(WAVE, (4, 90)), 0.005, places)
    ).traces.shape == (4, 36_000)


def test_sac_inclination_and_interval():
    for n, (latitude, longitude) in enumerate(PLACES):
        trace(
            n,
            "HHZ",
            delta=1 / 7000,
            sac={"stla": latitude, "stlo": longitude, "stel": 400, "cmpinc": 180 * (n % 2)},
        ).write(f"{n}.sac", format="SAC")
    found = jaxmse.read_recording([f"{n}.sac" for n in range(4)], component="vertical")
    assert peaks(found) == pytest.approx([1, -1, 1, -1], abs=0.01) and found.dt == pytest.approx(
        1 / 7000, rel=1e-6
    )


@pytest.mark.parametrize(
    ("name", "text", "speeds"),
    [
        ("v.txt", "LAYER 0 2.0 0 1.1 0 2.2 0\nLAYER 0.4 3.0 1.0 1.7 0 2.4 0\n", [2000, 3200]),
        (
            "v.las",
            "~V\nVERS. 2.0 :\nWRAP. NO :\n~W\nNULL. -999.25 :\n~C\nDEPT.M :\nDT.US/F :\n~A\n0 "
            "-999.25\n100 152.4\n300 152.4\n500 76.2\n700 76.2\n",
            [2000, 4000],
        ),
    ],
)
def test_profiles_as_people_have_them(name, text, speeds):
    assert jaxmse.read_model(written(name, text)).at([200, 600]) == pytest.approx(speeds, rel=0.01)


def test_table_of_x_z_and_velocity_is_a_grid():
    rows = "".join(f"{x},{z},{1800 + x + 3 * z}\n" for x in (0, 50, 100, 150) for z in (0, 50, 100))
    assert jaxmse.read_model(written("v.csv", "x_m,z_m,vp_m_s\n" + rows)).velocity[2].tolist() == [
        2100,
        2150,
        2200,
        2250,
    ]


def test_fdsn_text_gives_the_epoch_of_the_record():
    rows = "".join(
        f"XX|A{n}|{lat}|{lon}|400|here|2022-01-01T00:00:00|\n" for n, (lat, lon) in enumerate(PLACES)
    )
    moved = "XX|A1|47.3|8.1|900|there|2019-01-01T00:00:00|2021-06-01T00:00:00\n"
    listed = written(
        "s.txt", "#Network|Station|Latitude|Longitude|Elevation|SiteName|StartTime|EndTime\n" + rows + moved
    )
    assert read(stream(HHZ=1), listed).receivers == pytest.approx(read(stream(HHZ=1)).receivers)


@pytest.mark.parametrize("most_bytes", [None, 100])
def test_sds_archive_is_read_between_two_times(tmp_path, monkeypatch, most_bytes):
    for module in ("sources", "clock") * bool(most_bytes):
        monkeypatch.setattr(f"jaxmse._files.waveforms.{module}.MOST_MEMORY_BYTES", most_bytes)
    midnight = obspy.UTCDateTime(2024, 3, 6)
    for n in range(4):
        folder = tmp_path / f"sds/2024/XX/A{n}/HHZ.D"
        folder.mkdir(parents=True)
        for day, start, size in (60, midnight - 6 * 86400, 9), (65, midnight - 2, 1), (66, midnight, 2):
            trace(n, "HHZ", size, starttime=start).write(
                folder / f"XX.A{n}..HHZ.D.2024.{day:03}", format="MSEED"
            )
    found = read("sds", start="2024-03-05T23:59:58.5", end="2024-03-06T00:00:01.5")
    assert found.duration == pytest.approx(3, abs=0.01) and np.asarray(found.traces)[
        :, [100, 500]
    ] == pytest.approx(np.tile([1, 2], (4, 1)), abs=0.01)
