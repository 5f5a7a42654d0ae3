"""The command line's grammar."""

import argparse
from importlib.metadata import version
from pathlib import Path
from typing import Any

from .._admm.shrinkage import COUPLINGS
from .._inversion.settings import ALGORITHMS
from .._types.recording import COMPONENTS
from .._workflow.preparing import ACOUSTIC_OPTIONS, SOURCES

# Flags that pass straight to `prepare` and to `Settings`, under these names.
SURVEY_OPTIONS = ("depth", "region", "source", "memory_gb", *ACOUSTIC_OPTIONS)
LISTING = ("min_stations", "ml_scale", "ml_corrections")
# The flags of locate that watch refuses, each with what to do.
NOT_LIVE = {
    "end": "give --until",
    "each": "a watch keeps one catalogue",
    "dt": "live data carry their own sampling rate",
    "distributed": "give --workers or --scheduler",
} | dict.fromkeys(("fibre", "gauge_length"), "a fibre's files take jaxmse locate")
KNOWN = ("shots", "station_terms", "picks", "repeats")
SETTINGS = (
    "algorithm",
    "cut",
    "slide",
    "least_signature",
    "low_iterations",
    "step_length",
    "multiplier_damping",
    "model_damping",
    "regularize_change",
    "update_velocity",
    "velocity_bounds",
    "max_iterations",
    "tolerance",
    "inner_iterations",
    "coupling",
    "threshold",
    "penalty_ratio",
    "wave_penalty_ratio",
    "min_snr",
    "min_coherence",
    "max_searches",
    "signature_length",
    "velocity_uncertainty",
    "correlation_length",
    "solve_station_terms",
    "sparse_image",
    "joint_wavefields",
)


def _pair(*names: str) -> dict[str, Any]:
    return {"type": float, "nargs": len(names), "metavar": names}


def _add_inputs(parser: argparse.ArgumentParser, out: str, *, live: bool = False) -> None:
    group = parser.add_argument_group("most runs need only these")
    if live:
        text = "a folder or an SDS archive, seedlink://HOST:PORT, or an FDSN service's http(s) address"
        group.add_argument("feed", metavar="SOURCE", help=text)
    else:
        text = "miniSEED, SAC, SEG-Y, SU, SEG-2, .npz..., a folder or an SDS archive"
        group.add_argument("recordings", nargs="*", type=Path, metavar="RECORDING", help=text)
    group.add_argument("--stations", type=Path, metavar="FILE", help="CSV, StationXML or FDSN text")
    group.add_argument(
        "--velocity",
        metavar="MODEL",
        help="a table of layers, a LAS log, a grid (.npz, NonLinLoc, SEG-Y...), or one number in m/s",
    )
    group.add_argument("--depth", **_pair("MIN", "MAX"), help="where events are sought, in m")
    group.add_argument(
        "--datum",
        type=float,
        metavar="M",
        help="elevation of z = 0 for the model, --depth and the output; 0 is sea level (default: the "
        "stations' mean surface)",
    )
    group.add_argument("--band", **_pair("LO", "HI"), help="in Hz (default: chosen from the data)")
    group.add_argument("--out", type=Path, metavar=out, help="where to write")


def _add_formats(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("recording")
    group.add_argument(
        "--component", choices=COMPONENTS, help="default: all, given horizontals and Vs, and else pressure"
    )
    group.add_argument(
        "--start", metavar="TIME", help="of the stretch to read: a date and time in UTC, or seconds"
    )
    group.add_argument("--end", metavar="TIME", help="the same")
    group.add_argument("--dt", type=float, help="sampling interval of an .npy recording, in s")
    group.add_argument(
        "--dimensions", type=int, choices=(2, 3), help="default: the model's, or 2 for a line of stations"
    )
    group.add_argument("--fibre", type=Path, metavar="FILE", help="a fibre's path: distance_m, x_m, y_m, z_m")
    group.add_argument("--gauge-length", type=float, metavar="M", help="a fibre's, where its files lack it")
    group.add_argument("--crs", help="projected system of x and y, such as EPSG:32611")
    group.add_argument(
        "--profile", **_pair("X0", "Y0", "X1", "Y1"), help="start of a 2-D profile, and a point along it"
    )

    group = parser.add_argument_group("velocity")
    group.add_argument(
        "--spacing", type=float, nargs="+", metavar="M", help="between nodes: one value, or x [y] z"
    )
    group.add_argument("--shape", type=int, nargs="+", metavar="N", help="of raw floats: nz [ny] nx")
    group.add_argument(
        "--order", choices=("C", "F"), help="F if depth varies fastest, or is an array's last axis"
    )
    group.add_argument(
        "--quality", type=float, metavar="Q", help="attenuation of acoustic waves (default: none)"
    )
    group.add_argument("--origin", type=float, nargs="+", metavar="M", help="the first node: x [y] z")
    group.add_argument("--top", choices=("free", "absorbing"), help="default: free")

    group = parser.add_argument_group("computation")
    group.add_argument(
        "--frequency-count", type=int, metavar="N", help="default: 21, or more for wells and large models"
    )
    group.add_argument(
        "--points-per-wavelength", type=float, metavar="N", help="default: 5, and 4.5 in full 3-D"
    )
    group.add_argument(
        "--layered",
        action=argparse.BooleanOptionalAction,
        help="axisymmetric solves (default: for a 1-D model in 3-D)",
    )
    group.add_argument(
        "--memory",
        dest="memory_gb",
        type=float,
        metavar="GB",
        help="a budget; what does not fit goes to disk",
    )
    group.add_argument(
        "--cpu-devices", type=int, metavar="N", help="shard frequencies over this many CPU devices"
    )
    group.add_argument(
        "--distributed",
        nargs=3,
        metavar=("HOST:PORT", "COUNT", "RANK"),
        help="shard over COUNT processes; rank 0 writes",
    )


def _add_general(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("the run")
    group.add_argument("-h", "--help", action="help", help="show this help")
    group.add_argument("--quiet", action="store_true", help="draw no progress bar")
    group.add_argument("--overwrite", action="store_true", help="replace what --out holds")
    return group


def _add_survey(parser: argparse.ArgumentParser) -> Any:
    group = _add_general(parser)
    group.add_argument(
        "--config", type=Path, metavar="FILE", help="TOML with these flags' names; a flag beside it wins"
    )
    group.add_argument(
        "--region", type=float, nargs="+", metavar="M", help="where events are sought in plan: X0 X1 [Y0 Y1]"
    )
    group.add_argument("--source", choices=SOURCES, help="of acoustic events (default: monopole)")
    _add_formats(parser)
    return group


def parsers() -> dict[str, argparse.ArgumentParser]:
    """Each command's parser, and under no name the one that chooses between them."""
    parser = argparse.ArgumentParser(
        prog="jaxmse", description="Locate microseismic events from waveforms, with no picks."
    )
    parser.add_argument("--version", action="version", version=f"jaxmse {version('jaxmse')}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str, usage: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name,
            help=text,
            description=text,
            usage=f"jaxmse {name} {usage}",
            allow_abbrev=False,
            add_help=False,
        )

    inputs = "RECORDING... --stations FILE --velocity MODEL --depth MIN MAX"
    locate = command("locate", "find the events in a recording", f"{inputs} --out DIR [options]")
    _add_inputs(locate, "DIR")
    _add_locating(locate)

    live = inputs.replace("RECORDING...", "SOURCE")
    watch = command("watch", "follow live data, and keep a catalogue of them", f"{live} --out DIR [options]")
    _add_inputs(watch, "DIR", live=True)
    _add_watching(watch)
    _add_locating(watch)
    for action in watch._actions:
        if action.dest in NOT_LIVE:
            action.help = argparse.SUPPRESS

    report = command(
        "report", "write DIR/report.html, a page to review a result on", "DIR [RECORDING...] [options]"
    )
    report.add_argument("out", type=Path, metavar="DIR", help="what jaxmse locate or watch wrote")
    report.add_argument(
        "recordings", nargs="*", type=Path, metavar="RECORDING", help="default: those that were located"
    )
    report.add_argument("--stations", type=Path, metavar="FILE", help="default: the one that was given")
    report.add_argument(
        "--traces-of",
        nargs="+",
        default=(),
        metavar="EVENT",
        help="ids or numbers of events whose traces the page must have, on all stations",
    )
    report.add_argument("-h", "--help", action="help", help="show this help")

    prepare = command(
        "prepare",
        "solve a model's Green functions or traveltimes once, for reuse",
        f"{inputs} --out FILE [options]",
    )
    _add_inputs(prepare, "FILE")
    _add_survey(prepare)

    demo = command("demo", "simulate a few events, and locate them", "[--elastic] [--out DIR]")
    demo.add_argument(
        "--elastic",
        action="store_true",
        help="a field-like array with three components, in place of an acoustic section",
    )
    demo.add_argument("--out", type=Path, metavar="DIR", help="save the result and its report here")
    _add_general(demo)
    return {"": parser} | commands.choices


def _add_watching(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("watching (see docs/live.md)")
    group.add_argument(
        "--until", metavar="TIME", help="exit once everything before this time is in the catalogue"
    )
    group.add_argument(
        "--on-event", metavar="PROGRAM", help="run for each new event, with its row as JSON on standard input"
    )


def _add_locating(parser: argparse.ArgumentParser) -> None:
    locate = _add_survey(parser)
    locate.add_argument("--update-velocity", action="store_true", help="correct the velocity model too")
    locate.add_argument(
        "--prepared", type=Path, metavar="FILE", help="from jaxmse prepare; checked against any --velocity"
    )
    locate.add_argument(
        "--each", action="store_true", help="treat each file as its own recording, written to DIR/NAME"
    )
    locate.add_argument(
        "--shots", type=Path, metavar="FILE", help="sources at known places: x_m, y_m, z_m and a rough time_s"
    )
    locate.add_argument(
        "--picks",
        type=Path,
        metavar="FILE",
        help="QuakeML, or station, phase, time_utc [, event, probability]",
    )
    locate.add_argument(
        "--station-terms", type=Path, metavar="FILE", help="start from an earlier run's station_terms.csv"
    )
    locate.add_argument(
        "--solve-station-terms",
        action=argparse.BooleanOptionalAction,
        help="default: in elastic runs, and in short acoustic ones whose events are incoherent",
    )
    catalogue = parser.add_argument_group("the catalogue")
    catalogue.add_argument(
        "--repeats",
        action="store_true",
        default=None,
        help="find weak repeats, and place neighbours by their lags; goes on from a finished --out",
    )
    catalogue.add_argument(
        "--min-stations", type=int, metavar="N", help="list only events with arrivals at so many stations"
    )
    catalogue.add_argument(
        "--ml-scale",
        **_pair("A", "B", "C"),
        help="ML = log10(nm) + A log10(km) + B km + C (default: IASPEI's, 1.11 0.00189 -2.09)",
    )
    catalogue.add_argument(
        "--ml-corrections", type=Path, metavar="FILE", help="added to each station's ML: station, correction"
    )
    cluster = locate.add_mutually_exclusive_group()
    cluster.add_argument(
        "--workers", type=int, metavar="N", help="search a long record on a local Dask cluster"
    )
    cluster.add_argument(
        "--scheduler", metavar="ADDRESS", help="or on a Dask scheduler's, whose workers see the same files"
    )
    group = parser.add_argument_group("inversion (see docs/settings.md)")
    group.add_argument("--algorithm", choices=ALGORITHMS, help="admm: the paper's Algorithm 1 alone")
    for flag, text in (
        ("--cut", "whether admm cuts the record into windows (default), or folds it whole as the paper does"),
        ("--slide", "whether admm's peaks slide and must fit the data (default), or stand as in the paper"),
        ("--regularize-change", "whether admm penalises the model's change (default), or the model itself"),
        ("--sparse-image", "whether the inner loop also images elastic triggers (default: back-projection)"),
        ("--joint-wavefields", "whether the velocity update takes its metric from the joint wavefields"),
    ):
        group.add_argument(flag, action=argparse.BooleanOptionalAction, help=text)
    group.add_argument("--velocity-bounds", **_pair("MIN", "MAX"), help="in m/s")
    group.add_argument("--coupling", choices=COUPLINGS, help="how the source prox ties frequencies together")
    for flag, kind, text in (
        ("--max-iterations", int, "outer iterations"),
        ("--tolerance", float, "share by which an outer iteration must improve the fit"),
        ("--inner-iterations", int, "the most iterations of the inner loop"),
        ("--max-searches", int, "searches of the residual in each outer iteration"),
        ("--signature-length", float, "room for one signature, in s (default: 20 over the band's width)"),
        ("--threshold", float, "of the source prox, as a share of the first image's peak"),
        ("--penalty-ratio", float, "lambda / mu of the inner loop, relative to the largest eigenvalue"),
        ("--wave-penalty-ratio", float, "the same for the velocity update"),
        ("--low-iterations", int, "of admm at the lower frequencies, which make its first correction"),
        ("--step-length", float, "of admm's model step, over the paper's (default: what best fits the data)"),
        ("--multiplier-damping", float, "share of admm's multipliers let go in each step; the paper has 0"),
        ("--model-damping", float, "of admm's model step, over the mean curvature; the paper has 0"),
        ("--least-signature", float, "of an event of admm, as a share of the largest"),
        ("--min-snr", float, "matched power over noise that an event needs"),
        ("--min-coherence", float, "share of an event's energy that must be coherent"),
        ("--velocity-uncertainty", float, "relative error of the velocity, for the ellipses (default: 0.02)"),
        ("--correlation-length", float, "of that error, in m"),
    ):
        group.add_argument(flag, type=kind, metavar="N", help=text)
