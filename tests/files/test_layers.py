"""Other programs' layered models: every row is read or named, whatever the file is called."""

import numpy as np
import pytest

import jaxmse

SEISAN = """RESET TEST(02)=500.0
RESET TEST(07)=-3.0

  BER 6023.02N  520.03E  21
 LONGN 1 5000S12030500W1204
- DEEP4400.00N13000.00W1500

  5.000  0.000
  6.600 12.000  3.700B
  8.05     31.0      N
  8.250100.000

15.0 1100.2200. 1.74
BER
"""
VELEST = """2 layers each
 2        vel,depth,vdamp,phase (f5.2,5x,f7.2,2x,f7.3,3x,a1)
 5.00       -3.00    1.000   P-VELOCITY MODEL
 6.60       12.00    1.000
 2
 2.90       -3.00    1.000   S-VELOCITY MODEL
 3.70       12.00    1.000
"""
# Each with its suffix, and Vp and any Vs at 5, 20 and 150 km.
MODELS = {
    "hypoinverse": (".crh", "1985 CRUST\n 5.00 0.00\n 6.6012.00\n 8.25100.0\n", [5000, 6600, 8250], None),
    "implied decimals": (".crh", "CRUST\n  500\n  660 1200\n", [5000, 6600, 6600], None),
    "hypo71": (".cru", "  5.000  0.000\n  6.600 12.000\n  8.250100.000\n", [5000, 6600, 8250], None),
    "velest": (".mod", VELEST, [5000, 6600, 6600], [2900, 3700, 3700]),
    "above sea level": (".mod", "title\n 2\n 4.00 -3.00 1.0\n 5.00 0.00 1.0\n", [5000] * 3, None),
    "seisan": (".HYP", SEISAN, [5000, 6600, 8250], [5000 / 1.74, 3700, 8250 / 1.74]),
    "no densities": (
        ".in",
        "LAYER -2 5 0 2.9 0\nLAYER 12 6.6 0 3.7 0 # crust\n",
        [5000, 6600, 6600],
        [2900, 3700, 3700],
    ),
    "half space": (".in", "LAYER -2.0 5 0 2.9 0 2.7 0\n", [5000] * 3, [2900] * 3),
    "taup": (
        ".nd",
        "# depth vp vs\n/* was\n0 3 1.7\n*/\n0 5 2.9 2.6\n12 5 2.9 // as above\nmantle\n12 6.6 3.7 2.9\n",
        [5000, 6600, 6600],
        [2900, 3700, 3700],
    ),
    "tvel": (
        ".tvel",
        "mine - P\nmine - S\n0 5 2.9 2.6\n12 5 2.9 2.6\n12 6.6 3.7 2.9\n",
        [5000, 6600, 6600],
        [2900, 3700, 3700],
    ),
    "table": (".csv", "top_km,vp_km_s\n0,5\n12,6.6\n", [5000, 6600, 6600], None),
}


@pytest.mark.parametrize("called", ["its own", "", ".dat", ".txt", ".mod"])
@pytest.mark.parametrize("name", MODELS)
def test_model_is_known_by_its_content(name, called, tmp_path):
    suffix, text, vp, vs = MODELS[name]
    path = tmp_path / f"model{suffix if called == 'its own' else called}"
    path.write_text(text, newline="\r\n")
    profile, depths = jaxmse.read_model(path), [5e3, 20e3, 150e3]
    assert profile.at(depths) == pytest.approx(vp)
    assert (
        profile.vs is None
        if vs is None
        else np.interp(depths, profile.depth, profile.vs) == pytest.approx(vs)
    )


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("a.crh", "CRUST\n 5.00 0.00\n 6.6O12.00\n 8.0030.00\n", "6.6O12.00"),
        ("a.crh", "CRUST\n 5.00 0.00 2.90\n 6.60 12.00 3.70\n", "5.00 0.00 2.90"),
        ("a.mod", VELEST.replace(" 2        vel", " 1        vel"), "correct the count"),
        ("a.mod", VELEST.replace("6.60 ", "6.6O "), "6.6O"),
        ("a.nd", "0 5 2.9\n12 5,5 3,1\n30 8 4.5\n", "line 2"),
        ("a.nd", "0 5 2.9\nl2 5.5 3.1\n30 8 4.5\n", "line 2"),
        ("a.in", "LAYER 0 5 0 2.9 0 2.7 0\nLAYER 3 6 0 3.4\n", "LAYER 3 6 0 3.4"),
        ("a.in", "LAYER 0 5 0 2.9 0 2.7 0\nSURFACE moho.grd 0 0 8 0 4.5 0 3.3 0\n", "SURFACE lines"),
        ("STATION0.HYP", SEISAN.replace(" 1.74", ""), "no Vp / Vs"),
    ],
)
def test_row_that_cannot_be_read_is_named(name, text, said, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(jaxmse.InputError, match=said):
        jaxmse.read_model(tmp_path / name)


def test_tvel_without_headings_loses_no_row_and_bare_rows_are_not_taken_in_silence(tmp_path):
    for name in "a.tvel", "a":
        (tmp_path / name).write_text("0 4 2.3 2.5\n2 5 2.9 2.6\n12 6 3.4 2.7\n")
    assert jaxmse.read_model(tmp_path / "a.tvel").velocity.tolist() == [4000, 5000, 6000]
    with pytest.warns(UserWarning, match="taken for TauP's"):
        jaxmse.read_model(tmp_path / "a")


def test_log_s_own_null_is_no_height_and_no_depth(tmp_path):
    (tmp_path / "a.las").write_text(
        "~V\nVERS. 2.0 :\nWRAP. NO :\n~W\nNULL. 7777 :\nEKB.M 7777 :\nEGL.M 800 :\n"
        "~C\nDEPT.M :\nDT.US/M :\n~A\n100 400\n200 9999\n300 250\n7777 200\n"
    )
    profile = jaxmse.read_model(tmp_path / "a.las")
    assert (profile.depth.tolist(), profile.velocity.tolist()) == ([100, 300], [2500, 4000])
