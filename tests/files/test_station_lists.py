"""Nothing in a list of stations moves a sensor, or fails to, in silence."""

import fieldfiles
import numpy as np
import pyproj
import pytest
from obspy.core.inventory import Channel, Inventory, Network, Station

import jaxmse
from jaxmse._files.stations.lists import read_stations
from jaxmse._workflow.media import datum_notes

SITES = [(54.3, -117.2), (54.31, -117.2), (54.3, -117.18), (54.315, -117.17)]
TRACES = np.random.default_rng(0).normal(size=(4, 50))


@pytest.fixture
def read(tmp_path):
    def recording(header, rows, **options):
        lines = [",".join(map(str, (f"S{number:03}", *row))) for number, row in enumerate(rows)]
        (tmp_path / "stations").write_text("\n".join([header, *lines]) if rows else header)
        stream = fieldfiles.make_stream(TRACES, 0.01, "HHZ")
        return jaxmse.read_recording(stream, stations=tmp_path / "stations", component="vertical", **options)

    return recording


def elevations(recording):
    return recording.frame.datum + recording.heights - recording.receivers[:, -1]


@pytest.mark.parametrize(
    ("unknown", "unit"), [(9999, "m"), (123456, "m"), (-999, "m"), (-9999, "m"), (9999, "ft")]
)
def test_placeholder_of_elevation_takes_the_neighbour_s(unknown, unit, read):
    found = read(
        f"station,latitude,longitude,elevation_{unit}",
        [(*site, height) for site, height in zip(SITES, (unknown, 800, 820, 830))],
    )
    assert elevations(found) == pytest.approx(np.array([800, 800, 820, 830]) * (1 if unit == "m" else 0.3048))
    assert any("placeholder, at: S000." in note for note in found.notes)


def test_sea_bed_at_999_m_is_no_placeholder_and_its_model_asks_for_the_datum(read):
    found = read(
        "station,latitude,longitude,elevation_m",
        [(*site, height) for site, height in zip(SITES, (-999, -950, -1010, -980))],
    )
    assert elevations(found)[0] == -999
    below, from_bed = (jaxmse.VelocityProfile([top, 5000], [3000, 5000]) for top in (985, 0))
    assert "--datum 0" in datum_notes(found, below)[0] and not datum_notes(found, from_bed)
    assert not datum_notes(found.with_datum(0), below)


def test_placeholders_of_an_inventory_move_nothing():
    heights = [(123456, 123456), (800, 123456), (123456, 0), (750, 50)]
    stations = [
        Station(f"S{number:03}", *site, 800 if number else 123456, channels=[Channel("HHZ", "", *site, *own)])
        for number, (site, own) in enumerate(zip(SITES, heights))
    ]
    found = jaxmse.read_recording(
        fieldfiles.make_stream(TRACES, 0.01, "HHZ"), stations=Inventory([Network("XX", stations)])
    )
    assert found.frame.datum == 800 and elevations(found) == pytest.approx([800, 800, 800, 750])


def test_place_at_zero_degrees_is_named(read):
    with pytest.raises(jaxmse.InputError, match="S003 is at latitude and longitude 0"):
        read("station,latitude,longitude,elevation_m", [(*site, 0) for site in [*SITES[:3], (0, 0)]])


def test_column_that_could_move_a_sensor_is_used_or_named(read):
    header, rows = "station,latitude,longitude,elevation_m,{},gain", [(*site, 800, 200, 5) for site in SITES]
    assert elevations(read(header.format("borehole_depth_m"), rows)) == pytest.approx([600] * 4)
    for name in "Well Depth (m)", "dz", "height_above_ground":
        assert any(f"columns {name}." in note for note in read(header.format(name), rows).notes)
    assert not any("columns" in note for note in read(header.format("serial"), rows).notes)


def test_metres_beside_degrees_are_tied_to_the_globe_or_ask_for_their_map(read):
    header, to_map = (
        "station,lat,lon,x_m,y_m,elevation_m",
        pyproj.Transformer.from_crs("EPSG:4326", "EPSG:32611").transform,
    )
    rows = np.array([(*site, *to_map(*site), 800) for site in SITES])
    assert read(header, rows.tolist()).frame.crs == "EPSG:32611"
    rows[:, 2] -= 4e5
    assert any("give their --crs" in note for note in read(header, rows.tolist()).notes)
    assert any("400000 m from" in note for note in read(header, rows.tolist(), crs="EPSG:32611").notes)


def test_millimetres_are_read_and_an_unknown_unit_is_named(read):
    places = [(0, 0, 10), (50, 0, 20), (0, 50, 30), (50, 50, 40)]
    assert 1e3 * read("station,x_mm,y_mm,z_mm", places).receivers == pytest.approx(np.array(places))
    with pytest.raises(jaxmse.InputError, match="the unit in x_yd, y_yd, z_yd is not known"):
        read("station,x_yd,y_yd,z_yd", places)


def test_row_of_each_instrument_describes_its_own_channels(read):
    rows = [
        f"XX.S{number:03}..{band},{latitude},{longitude},800,{burial},{gain}"
        for number, (latitude, longitude) in enumerate(SITES)
        for band, burial, gain in (("HN", 0, 1), ("HH", 90, 100))
    ]
    found = read(
        "\n".join(["id,latitude,longitude,elevation_m,burial_m,sensitivity_counts_per_m_s", *rows]), []
    )
    assert found.names[0] == "XX.S000" and elevations(found) == pytest.approx([710] * 4)
    assert 100 * np.diff(found.traces) == pytest.approx(np.diff(TRACES), abs=1e-5)


def test_xyz_turns_with_its_transform(read):
    lines = [
        f"GTSRCE S{number:03} XYZ {x} {y} 0 0"
        for number, (x, y) in enumerate([(0, 0), (2, 0), (0, 2), (2, 2)])
    ]
    turned = read("\n".join(["TRANS SIMPLE 64 -21 30", *lines]), [])
    assert turned.receivers[1, :2] == pytest.approx([1000 * 3**0.5, 1000], abs=0.01)
    assert any("add its TRANS line" in note for note in read("\n".join(lines), []).notes)


def test_seisan_s_stations(tmp_path):
    lines = [
        "RESET TEST(02)=500.0",
        "",
        "  BER 6023.02N  520.03E  21",
        " LONGN 1 5000S12030500W1204",
        "- DEEP4400.00N13000.00W1500",
    ]
    (tmp_path / "STATION0.HYP").write_text("\n".join([*lines, "", "  6.2  0.0"]))
    found = read_stations(tmp_path / "STATION0.HYP")
    assert found.names == ["BER", "LONGN", "DEEP"] and found.elevations.tolist() == [21, 1204, -1500]
    assert found.places == pytest.approx(
        np.array([[5 + 20.03 / 60, 60 + 23.02 / 60], [-120 - 30.5 / 60, -1 - 5 / 60], [-130, 44]])
    )
