"""Grids with Vs: NonLinLoc's, written here from its manual, and .npz."""

import numpy as np
import pyproj
import pytest

import jaxmse

# In km and km/s, as (x, y, z), which is NonLinLoc's order.
X, Y, Z = np.meshgrid(
    np.arange(-4, 4.1, 0.5), np.arange(-3, 3.1, 0.5), np.arange(-1, 4.1, 0.5), indexing="ij"
)
VP = 4 + 0.05 * X - 0.02 * Y + 0.4 * Z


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
    assert model.velocity == pytest.approx(1000 * VP.T, rel=1e-6) and model.vs == pytest.approx(
        model.velocity / 1.8
    )
    assert (model.origin, model.spacing, model.crs) == ((-4000, -3000, -1000), 500, None)


@pytest.mark.parametrize(
    "transform",
    [
        "SIMPLE LatOrig 46.2  LongOrig -122.2  RotCW 30.0",
        "LAMBERT RefEllipsoid WGS-84 LatOrig 46.2 LongOrig -122.2 FirstStdParal 46 SecondStdParal 47"
        " RotCW 30",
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
    rows = [np.interp(east, model.grid.axis(2), row) for row in model.velocity[2]]
    assert np.interp(north, model.grid.axis(1), rows) == pytest.approx(4100, abs=1)


def test_faulty_grids_are_refused_by_name(tmp_path):
    with pytest.raises(jaxmse.InputError, match=r"a.P.mod.buf: it looks transposed"):
        jaxmse.read_model(write(tmp_path, axes=(2, 1, 0)))
    assert jaxmse.read_model(tmp_path / "a.P.mod.hdr", order="C").velocity == pytest.approx(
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
