"""Grids with Vs: NonLinLoc's, written here as Vel2Grid writes them, and .npz."""

import numpy as np
import pyproj
import pytest
from scipy.interpolate import RegularGridInterpolator

import jaxmse
from jaxmse._files.models.transforms import Transform

# The cells' centres in km and their speeds in km/s, as (x, y, z), which is NonLinLoc's order.
X, Y, Z = np.meshgrid(
    *(np.arange(low + 0.25, high + 0.3, 0.5) for low, high in ((-4, 4), (-3, 3), (-1, 4))), indexing="ij"
)
VP = 4 + 0.05 * X - 0.02 * Y + 0.4 * Z


def speed_at(model, places):
    axes = [model.grid.axis(axis) for axis in (2, 1, 0)]
    return RegularGridInterpolator(axes, np.array(model.velocity).T)(places)


def write(
    folder, kind="VELOCITY", numbers=lambda speed: speed, dtype="<f4", transform="NONE", axes=(0, 1, 2)
):
    for phase, speed in ("P", VP), ("S", VP / 1.8):
        header = f"17 13 11 -4 -3 -1 0.5 0.5 0.5 {kind} {'DOUBLE' if '8' in dtype else 'FLOAT'}"
        (folder / f"a.{phase}.mod.hdr").write_text(f"{header}\nTRANSFORM  {transform}\n")
        (folder / f"a.{phase}.mod.buf").write_bytes(numbers(speed).transpose(axes).astype(dtype).tobytes())
    return folder / "a.P.mod.hdr"


@pytest.mark.parametrize(
    ("kind", "numbers", "dtype"),
    [
        ("VELOCITY", lambda speed: speed, "<f4"),
        ("VELOCITY_METERS", lambda speed: 1000 * speed, "<f8"),
        ("SLOWNESS", lambda speed: 1 / speed, ">f4"),
        ("SLOW_LEN", lambda speed: 0.5 / speed, "<f4"),
        ("SLOW2", lambda speed: speed**-2, "<f8"),
    ],
)
def test_every_type_gives_the_same_model(tmp_path, kind, numbers, dtype):
    model = jaxmse.read_model(write(tmp_path, kind, numbers, dtype))
    assert model.velocity[1:, 1:, 1:] == pytest.approx(1000 * VP.T, rel=1e-6)
    assert model.vs == pytest.approx(model.velocity / 1.8)
    assert speed_at(model, [(0, 0, 1000), (-4000, -3000, -1000)]) == pytest.approx([4400, 1000 * VP[0, 0, 0]])
    assert model.spacing == 500 and model.crs is None


def test_origin_moves_a_grid_that_has_no_map(tmp_path):
    assert speed_at(
        jaxmse.read_model(write(tmp_path), origin=(96e3, -3000, 0)), [(1e5, 0, 2000)]
    ) == pytest.approx(4400)
    with pytest.raises(jaxmse.InputError, match="takes an --origin"):
        jaxmse.read_model(write(tmp_path, transform="SIMPLE LatOrig 46 LongOrig 8 RotCW 0"), origin=(0, 0, 0))


@pytest.mark.parametrize(
    ("statement", "place", "wanted"),
    [
        # Worked from the formulas of latlon2rect, and of azeqdist on a sphere of 6378137 m.
        ("SIMPLE 64 -21 0", (-20, 64.4), (48045.81, 44478.03)),
        ("SIMPLE 64 -21 90", (-20, 64.4), (44478.03, -48045.81)),
        ("SDC 64 -21 0", (-20, 64.4), (48581.73, 44594.96)),
        ("AZIMUTHAL_EQUIDIST WGS-84 10 -84 0", (-84, 10.45), (0, 50093.77)),
        # Snyder's worked examples on Clarke's ellipsoid of 1866 (USGS Professional Paper 1395).
        ("LAMBERT NAD-27 23 -96 33 45 0", (-75, 35), (1894410.9, 1564649.5)),
        ("TRANS_MERC Clarke-1866 0 -75 0 1 500000 0.9996", (-73.5, 40.5), (627106.5, 4484124.4)),
    ],
)
def test_transform_gives_its_own_coordinates(statement, place, wanted):
    transform = Transform.of_statement(statement.split())
    on_map = pyproj.Transformer.from_crs("EPSG:4326", transform.crs, always_xy=True).transform(*place)
    assert transform.from_map(np.array([on_map]))[0] == pytest.approx(wanted, abs=1)
    assert transform.to_globe(np.array([wanted], float))[0] == pytest.approx(place, abs=2e-5)


@pytest.mark.parametrize(
    "transform",
    [
        "SIMPLE LatOrig 46.2  LongOrig -122.2  RotCW 30.0",
        "LAMBERT RefEllipsoid WGS-84 LatOrig 46.2 LongOrig -122.2 FirstStdParal 46 SecondStdParal 47"
        " RotCW 30",
        "SDC LatOrig 46.2  LongOrig -122.2  RotCW 30.0",
        "TRANS_MERC RefEllipsoid GRS-80  LatOrig 46.2  LongOrig -122.2  RotCW 30",
        "AZIMUTHAL_EQUIDIST RefEllipsoid WGS-84  LatOrig 46.2  LongOrig -122.2  RotCW 30",
    ],
)
def test_a_place_on_the_globe_has_its_own_speed_in_a_turned_grid(tmp_path, transform):
    model = jaxmse.read_model(write(tmp_path, transform=transform))
    # The grid's x is 30 degrees north of east, so 2 km along it is at an azimuth of 60.
    longitude, latitude, _ = pyproj.Geod(ellps="WGS84").fwd(-122.2, 46.2, 60, 2000)
    east, north = pyproj.Transformer.from_crs("EPSG:4326", model.crs, always_xy=True).transform(
        longitude, latitude
    )
    assert speed_at(model, [(east, north, 0)]) == pytest.approx(4100, abs=1)


def test_faulty_grids_are_refused_by_name(tmp_path):
    with pytest.raises(jaxmse.InputError, match=r"a.P.mod.buf: it looks transposed"):
        jaxmse.read_model(write(tmp_path, axes=(2, 1, 0)))
    assert jaxmse.read_model(tmp_path / "a.P.mod.hdr", order="C").velocity[1:, 1:, 1:] == pytest.approx(
        1000 * VP.T, rel=1e-6
    )
    with pytest.raises(jaxmse.InputError, match="no header of a model"):
        jaxmse.read_model(write(tmp_path, "TIME"))
    with pytest.raises(jaxmse.InputError, match="GLOBAL is not supported"):
        jaxmse.read_model(write(tmp_path, transform="GLOBAL"))
    with pytest.raises(jaxmse.InputError, match="its header says"):
        jaxmse.read_model(write(tmp_path, numbers=lambda speed: speed[1:]))
    (tmp_path / "a.P.mod.hdr").write_text("4000 4000 4000 0 0 0 1 1 1 VELOCITY FLOAT")
    with pytest.raises(jaxmse.InputError, match="will not fit in memory"):
        jaxmse.read_model(tmp_path / "a.P.mod.hdr")


def test_npz_with_vs_is_turned_whole_or_refused(tmp_path):
    np.savez(tmp_path / "a.npz", vp=1000 * VP, vs=500 * VP, spacing=500)
    with pytest.raises(jaxmse.InputError, match="looks transposed"):
        jaxmse.read_model(tmp_path / "a.npz")
    assert jaxmse.read_model(tmp_path / "a.npz", order="F").vs == pytest.approx(500 * VP.T)
