"""Three components, wells, fibre and real arrays: `jaxmse locate` with default settings, and QuakeMigrate."""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import obspy
from common import parser, print_row, run_command
from inputs import elastic
from scoring import match

import jaxmse

SURFACE = (
    "elastic/{0}.mseed --stations elastic/surface.stations.csv --velocity elastic/{1}.velocity.csv "
    "--depth 1200 2600"
)
WELL = "{0} --stations elastic/well.stations.csv --velocity elastic/{1}.velocity.csv --depth 1500 2200"
FIBRE = (
    "elastic/fibre.h5 --fibre elastic/fibre.path.csv --velocity elastic/true.velocity.csv --depth 1500 2200"
)
REAL = "real/{0}/{1}.mseed --stations real/{0}/stations.csv --velocity real/{0}/velocity.csv --depth {2}"
WHATAROA = REAL.format("whataroa", "*", "0 15000")
RIDGE = (
    "ridge/ridge.mseed --stations ridge/stations.csv --velocity ridge/ridge.P.mod.hdr --datum 0 "
    "--depth 300 1300"
)
SWARM = (
    "swarm/{0}.mseed --stations swarm/stations.xml --velocity swarm/velocity.csv --datum 0 --depth 1000 10000"
)
OWN = (
    "elastic/example.mseed --stations elastic/example.stations.csv --velocity elastic/wrong.velocity.csv "
    "--depth 800 1600"
)
UPDATE, SHOTS = " --update-velocity", " --update-velocity --shots elastic/well.shots.csv"
# The arguments, the truth, and the metres and seconds within which an event is a listed one.
ROWS = {
    "clean": (SURFACE.format("clean", "true"), "elastic/clean.truth.csv", 300, 0.25),
    "rough": (SURFACE.format("rough", "wrong"), "elastic/rough.truth.csv", 300, 0.25),
    "rough+update": (SURFACE.format("rough", "wrong") + UPDATE, "elastic/rough.truth.csv", 300, 0.25),
    "sparse": (SURFACE.format("sparse", "wrong"), "elastic/sparse.truth.csv", 300, 0.25),
    "sparse+update": (SURFACE.format("sparse", "wrong") + UPDATE, "elastic/sparse.truth.csv", 300, 0.25),
    "quiet": (SURFACE.format("quiet", "wrong"), "elastic/quiet.truth.csv", 300, 0.25),
    "well": (WELL.format("elastic/well.mseed", "true"), "elastic/well.truth.csv", 100, 0.05),
    "well+shots": (WELL.format("elastic/well.mseed", "wrong") + SHOTS, "elastic/well.truth.csv", 100, 0.05),
    "turned+shots": (WELL.format("TURNED", "wrong") + SHOTS, "elastic/well.truth.csv", 100, 0.05),
    "fibre": (FIBRE + " --region -200 1100 0 800", "elastic/fibre.truth.csv", 100, 0.05),
    "rutford": (REAL.format("rutford", 20090121, "1000 3000"), "real/rutford/reference.csv", 300, 0.25),
    "ruhr-2006": (REAL.format("ruhr", 20060708, "300 3000"), "real/ruhr/reference.csv", 600, 0.3),
    "ruhr-2007": (REAL.format("ruhr", 20070618, "300 3000"), "real/ruhr/reference.csv", 600, 0.3),
    "toc2me": (REAL.format("toc2me", 20161104, "2000 4500"), "real/toc2me/reference.csv", 400, 0.25),
    "bardarbunga": (
        REAL.format("bardarbunga", 20140824, "0 15000"),
        "real/bardarbunga/reference.csv",
        4000,
        1,
    ),
    "hengill": (REAL.format("hengill", 20181230, "0 10000"), "real/hengill/reference.csv", 2000, 0.5),
    "andorra": (
        REAL.format("andorra", "*", "0 20000").replace("s.csv", "s.xml"),
        "real/andorra/reference.csv",
        8000,
        1,
    ),
    "helens-swarm": (REAL.format("helens-swarm", "*", "0 6000"), "real/helens-swarm/reference.csv", 3000, 1),
    "whataroa": (WHATAROA, "real/whataroa/reference.csv", 6000, 1),
    "whataroa+picks": (WHATAROA + " --picks real/whataroa/picks.csv", "real/whataroa/reference.csv", 6000, 1),
    "ridge": (RIDGE, "ridge/ridge.truth.csv", 400, 0.25),
    "swarm": (SWARM.format("swarm"), "swarm/truth.csv", 2000, 0.5),
    "swarm+repeats": (SWARM.format("swarm") + " --repeats", "swarm/truth.csv", 2000, 0.5),
    "coherent": (SWARM.format("coherent"), "swarm/truth.csv", 2000, 0.5),
}
OWN_ROWS = {
    name: (OWN + option, "elastic/example.truth.csv", 300, 0.25)
    for name, option in (("example", ""), ("example+update", UPDATE))
}
# The trigger thresholds at which QuakeMigrate finds most, with at most one false event.
PEER = {
    "clean": ("clean", "true", 2.0),
    "rough+update": ("rough", "wrong", 2.1),
    "sparse+update": ("sparse", "wrong", 2.3),
}


def turned(source: Path, path: Path) -> Path:
    """A copy of a well's record with each level turned by a random azimuth, as channels 1 and 2."""
    stream, random = obspy.read(source), np.random.default_rng(1)
    for north, east in zip(*(stream.select(component=axis).sort() for axis in "NE")):
        motion = (north.data + 1j * east.data) * np.exp(2j * np.pi * random.random())
        for trace, values, code in (north, motion.real, "1"), (east, motion.imag, "2"):
            trace.data, trace.stats.channel = (
                values.round().astype(trace.data.dtype),
                trace.stats.channel[:2] + code,
            )
    stream.write(path)
    return path


def words_of(folder: Path, command: str) -> list[object]:
    """The arguments, with each path or pattern as the files that it names in a folder."""
    parts = [sorted(folder.glob(word)) if "/" in word else [word] for word in command.split()]
    return [word for part in parts for word in part]


def row(folder: Path, name: str, command: str, truth: str, metres: float, seconds: float, out: Path) -> None:
    words = words_of(folder, command)
    if words[0] == "TURNED":
        words[0] = turned(folder / "elastic/well.mseed", out.with_suffix(".mseed"))
    wall, memory = run_command("locate", *words, "--out", out, "--overwrite")
    paired, cells = match(jaxmse.load_result(out), folder / truth, metres, seconds), [""] * 5
    events, true = paired.events, paired.truth
    if len(events):
        relative = np.linalg.norm(paired.errors - np.median(paired.errors, axis=0), axis=1)
        cells[:3] = (
            f"{np.median(paired.metres):.1f}",
            f"{np.median(relative):.1f}" * (len(events) > 2),
            f"{paired.covered:.2f}",
        )
    if len(events) and "mw" in true and "real" not in truth:
        cells[3] = f"{np.median(np.abs(events.magnitudes - true['mw'])):.2f}"
    if len(events) and "strike" in true:
        tensors, weights = jaxmse.double_couple(true["strike"], true["dip"], true["rake"]), [1, 1, 1, 2, 2, 2]
        cosines = (tensors * events.tensors) @ weights / np.sqrt(tensors**2 @ weights)
        cells[4] = f"{np.nanmedian(np.degrees(np.arccos(cosines.clip(-1, 1)))):.1f}"
    print_row(name, f"{len(events)} of {paired.listed}", paired.extra, *cells, f"{wall:.0f}", f"{memory:.1f}")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--rows", nargs="+", choices=[*ROWS, *OWN_ROWS])
    arguments.add_argument(
        "--peer", metavar="PYTHON", help="one with QuakeMigrate, to time the reference folder's script for it"
    )
    arguments.add_argument("--keep", type=Path, metavar="DIR", help="where to leave the results")
    args = arguments.parse_args()
    folder, rows = (elastic().parent, OWN_ROWS) if args.reference is None else (args.reference, ROWS)
    print_row(
        "recording | found | extra | median m | relative m | covered | Mw | degrees | s | GB", heading=True
    )
    for name in args.rows or rows:
        with tempfile.TemporaryDirectory() as scratch:
            row(folder, name, *rows[name], (args.keep or Path(scratch)) / name)
            if args.peer and name in PEER:
                (case, model, threshold), start = PEER[name], time.perf_counter()
                command = [
                    args.peer,
                    folder / "peer_quakemigrate.py",
                    folder / "elastic",
                    case,
                    model,
                    scratch,
                    str(threshold),
                ]
                subprocess.run(command, check=True, capture_output=True)
                print_row(f"QuakeMigrate on {case}", *[""] * 7, f"{time.perf_counter() - start:.0f}", "")


if __name__ == "__main__":
    main()
