import contextlib

import numpy as np
import obspy
import pytest
from fieldfiles import make_stream, write_segy
from hypothesis import given, settings
from hypothesis import strategies as st
from obspy.core.inventory import Channel, Inventory, Network, Station

import jaxmse
from jaxmse._files.stations.geometry import to_geographic
from jaxmse._files.stations.lists import read_stations

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=80)
TRACES = np.random.default_rng(0).standard_normal((4, 50))


def read(tmp_path, header, rows, **options):
    path = tmp_path / "stations.csv"
    path.write_text(
        "\n".join([header, *(f"S{row:03}," + ",".join(map(str, cells)) for row, cells in enumerate(rows))])
    )
    return jaxmse.read_recording(make_stream(TRACES, 0.01), stations=path, **options)


@seeded
@given(
    values=st.lists(st.tuples(st.integers(-(10**9), 10**9), st.integers(0, 10**6)), min_size=1, max_size=6),
    style=st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", ","), (" ", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    header=st.sampled_from(
        [("station", "x_m", "z_m"), ("STATION", "Easting (m)", "Depth [m]"), ("Name", "X_M", "depth_m")]
    ),
    title=st.sampled_from(["", "Réseau 2024", "# survey"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
)
def test_station_table_survives_how_it_is_saved(
    tmp_path_factory, values, style, encoding, header, title, newline
):
    delimiter, mark = style
    rows = [
        [f"S{row}", *(f"{value / 100:.2f}".replace(".", mark) for value in pair)]
        for row, pair in enumerate(values)
    ]
    path = tmp_path_factory.mktemp("table") / "stations.csv"
    path.write_bytes(
        newline.join([title, *(delimiter.join(row) for row in [header, *rows])]).encode(encoding)
    )
    found = read_stations(path)
    assert np.array_equal(np.column_stack([found.places[:, 0], found.depths]), np.array(values) / 100)


@seeded
@given(
    cut=st.integers(0, 6000),
    junk=st.binary(max_size=12),
    name=st.sampled_from(["a.csv", "a.npz", "a.npy", "a.sgy"]),
)
def test_damaged_velocity_file_gives_a_model_or_a_message(tmp_path_factory, cut, junk, name):
    path, velocity = tmp_path_factory.mktemp("damaged") / name, np.full((3, 4), 2000.0)
    {
        "a.csv": lambda: path.write_text("depth_m,vp_m_s\n0,2000\n100,2500\n"),
        "a.npz": lambda: np.savez(path, velocity=velocity, spacing=5.0),
        "a.npy": lambda: np.save(path, velocity),
        "a.sgy": lambda: write_segy(path, velocity, 0.005, np.ones((3, 2))),
    }[name]()
    data = path.read_bytes()
    path.write_bytes(data[: cut % len(data)] + junk + data[cut % len(data) + len(junk) :])
    with contextlib.suppress(jaxmse.InputError):
        assert jaxmse.read_model(path, spacing=5).velocity.min() >= 50


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("station,x_m,z\nA,100,5", "depth or elevation"),
        ("station,x_m,z_m\nA,100,-5", "like an elevation"),
        ("station,x_m\nA,100", "vertical position"),
        ("station;x_m;z_m\nA;990;5\nB;1.010;5", "decimal or for thousands"),
        ("station,x_m,z_m\nA,100,5,5", "more cells"),
        ("station,x_m,z_m\nA,100,5\na,200,5", "listed twice"),
        ("station,x_m,z_m\nA,,5", "line 2"),
        ("station,lat,lon,elev\nA,-117,54,5", "swapped"),
    ],
)
def test_ambiguous_station_table_is_refused(tmp_path, text, message):
    (tmp_path / "s.csv").write_text(text)
    with pytest.raises(jaxmse.InputError, match=rf"s\.csv.*{message}"):
        read_stations(tmp_path / "s.csv")


@pytest.mark.parametrize("azimuth", [0, 37, 90, 140])
def test_line_at_any_azimuth_in_utm_kilometres(tmp_path, azimuth):
    along = np.array([0, 100.001, 250, 400])
    places = [512_345.678, 6_021_345.678] + along[:, None] * [
        np.sin(np.radians(azimuth)),
        np.cos(np.radians(azimuth)),
    ]
    found = read(tmp_path, "station,x_km,y_km,z_m", [(*place / 1000, 10) for place in places])
    assert found.receivers[:, 0] - found.receivers[0, 0] == pytest.approx(along, abs=1e-5)
    assert found.frame.to_map(found.receivers) == pytest.approx(places, abs=1e-5)


def test_crooked_line_is_noted_and_an_area_is_refused_in_two_dimensions(tmp_path):
    assert (
        "crooked"
        in read(tmp_path, "station,x_m,y_m,z_m", [(100 * n, 12 * (n % 2), 5) for n in range(4)]).notes[0]
    )
    square = [(100 * (n // 2), 100 * (n % 2), 5) for n in range(4)]
    assert read(tmp_path, "station,x_m,y_m,z_m", square).receivers.shape == (4, 3)
    with pytest.raises(jaxmse.InputError, match="too far for 2-D"):
        read(tmp_path, "station,x_m,y_m,z_m", square, dimensions=2)


def test_stationxml_matches_the_table_and_rights_a_reversed_channel(tmp_path):
    rows = [(54.3 + 0.01 * (n // 2), -117.2 + 0.02 * (n % 2), 900 + 10 * n, 27) for n in range(4)]
    table = read(tmp_path, "Station,Lat,Long,Elev (m),burial_m", rows)
    sites = [
        Station(
            f"S{n:03}",
            lat,
            lon,
            ground,
            channels=[Channel("HHZ", "", lat, lon, ground - depth, depth, dip=90 if n == 1 else -90)],
        )
        for n, (lat, lon, ground, depth) in enumerate(rows)
    ]
    Inventory([Network("XX", sites)]).write(str(tmp_path / "s.xml"), format="STATIONXML")
    found = jaxmse.read_recording(make_stream(TRACES, 0.01, "HHZ"), stations=tmp_path / "s.xml")
    assert np.array_equal(found.receivers, table.receivers) and found.heights.tolist() == [-15, -5, 5, 15]
    assert np.array_equal(found.traces, table.traces * [[1], [-1], [1], [1]])
    assert np.linalg.norm(found.receivers[3] - found.receivers[0]) == pytest.approx(
        obspy.geodetics.gps2dist_azimuth(*rows[0][:2], *rows[3][:2])[0], abs=0.01
    )
    assert np.transpose(to_geographic(found.frame, found.receivers)[::-1]) == pytest.approx(
        np.array(rows)[:, :2], abs=1e-8
    )


def test_velocity_grids_read_alike(tmp_path):
    velocity = (1500 + 40 * np.arange(12)[:, None] + 3 * np.arange(20)).astype(np.float32)
    np.save(tmp_path / "v.npy", velocity)
    velocity.astype(">f4").tofile(tmp_path / "big.bin")
    velocity.T.astype("<f8").tofile(tmp_path / "down.bin")
    write_segy(tmp_path / "v.sgy", velocity.T, 0.005, np.ones((20, 2)), sample_format=1)
    for name, order in ("v.npy", None), ("big.bin", None), ("down.bin", "F"), ("v.sgy", None):
        assert np.array_equal(
            jaxmse.read_model(tmp_path / name, spacing=5, shape=(12, 20), order=order).velocity, velocity
        )
    assert jaxmse.read_model(tmp_path / "v.npy", spacing=(10, 5)).grid.extent.tolist() == [190, 55]
    with pytest.raises(jaxmse.InputError, match="--order F"):
        jaxmse.read_model(tmp_path / "down.bin", spacing=5, shape=(12, 20))
    velocity[:, :12].T.tofile(tmp_path / "square.bin")
    with pytest.raises(jaxmse.InputError, match="--order F"):
        jaxmse.read_model(tmp_path / "square.bin", spacing=5, shape=(12, 12))
    with pytest.raises(jaxmse.InputError, match="--spacing"):
        jaxmse.read_model(tmp_path / "v.npy")


@pytest.mark.parametrize(
    ("text", "middle"),
    [
        ("Depth (km);Vp (km/s)\n0;2,0\n0,4;3,0", 2500),
        ("0 2000\n400 3000", 2500),
        ("top_m,vp\n0,2000\n400,3000", 2000),
        ("vp_m_s,depth_m\n3000,400\n2000,0", 2500),
    ],
)
def test_velocity_profiles(tmp_path, text, middle):
    (tmp_path / "v.csv").write_text(text)
    assert jaxmse.read_model(tmp_path / "v.csv").at([0, 200, 900]).tolist() == [2000, middle, 3000]


@pytest.mark.parametrize(
    ("value", "message"), [(2.5, "km/s"), (0.0, "not positive"), (np.nan, "not positive")]
)
def test_impossible_velocity_is_refused(tmp_path, value, message):
    np.savez(tmp_path / "v.npz", velocity=np.full((3, 3), value), spacing=5)
    with pytest.raises(jaxmse.InputError, match=rf"v\.npz.*{message}"):
        jaxmse.read_model(tmp_path / "v.npz")


def test_comments_and_sums_are_skipped_but_spreadsheet_errors_are_not(tmp_path):
    path = tmp_path / "v.csv"
    path.write_text("depth_m,vp\n0,1800\n#50,9\n100,2400\nTotal,4200\n")
    assert jaxmse.read_model(path).velocity.tolist() == [1800, 2400]
    for error in "#DIV/0!", "#N/A", "#NAME?", "####":
        path.write_text(f"depth_m,vp\n{error},1800\n100,2400\n")
        with pytest.raises(jaxmse.InputError, match="line 2"):
            jaxmse.read_model(path)
