"""The acoustic accuracy table: `jaxmse locate` with default settings, and with Algorithm 1 alone."""

import tempfile
from pathlib import Path

import numpy as np
from common import parser, print_row, run_command
from inputs import acoustic, write_table
from scoring import Match, match

import jaxmse

UPDATE, TENSOR, SHOTS = "--update-velocity", "--source tensor", "--update-velocity --shots"
ALONE, ALONE_UPDATE = "--algorithm admm", "--algorithm admm --update-velocity"
ROWS = [
    ("one", "smooth15", ""),
    ("four", "smooth15", ""),
    ("swarm", "smooth15", ""),
    ("swarm", "smooth60", ""),
    ("noise_only", "smooth15", ""),
    ("shear", "smooth15", TENSOR),
    ("four", "smooth15", TENSOR),
    ("volume", "volume", ""),
    *((case, "smooth60", UPDATE) for case in ("one", "four", "four_5db")),
    ("four", "smooth150", UPDATE),
    *(("many", model, UPDATE) for model in ("smooth150", "profile", "smooth15")),
    ("many", "profile", SHOTS),
    ("swarm", "smooth60", UPDATE),
    *((case, "smooth15", ALONE) for case in ("four", "noise_only")),
    *((case, "smooth30", ALONE_UPDATE) for case in ("four", "four_5db")),
    ("four", "smooth60", ALONE_UPDATE),
    ("many", "smooth150", ALONE_UPDATE),
]


def model_error(cases: Path, start: str, updated: jaxmse.VelocityModel) -> float:
    """The error of the updated slowness over that of the start, between the receivers and the events."""
    true, before = (jaxmse.read_model(cases / f"{name}.velocity.npz").velocity for name in ("true", start))
    after, before = (
        np.linalg.norm((1 / velocity - 1 / true)[10:141, 100:401]) for velocity in (updated.velocity, before)
    )
    return after / before


def signatures(result: jaxmse.Result, paired: Match, band: tuple[int, int]) -> tuple[float, float]:
    """The least correlation of a signature with its Ricker wavelet inside the band, and the worst gain."""
    frequencies, lags = np.linspace(band[0] + 3, band[1] - 3, 35), np.linspace(-0.02, 0.02, 201)
    fourier, truth, scores = np.exp(-2j * np.pi * np.outer(result.times, frequencies)), paired.truth, []
    for row, time, peak, amplitude in zip(
        *(truth[name] for name in ("row", "time_s", "peak_hz", "amplitude"))
    ):
        found, true = (
            np.array([result.signatures[row], amplitude * jaxmse.ricker(result.times - time, peak)]) @ fourier
        )
        product = (
            np.exp(2j * np.pi * np.outer(lags, frequencies)) @ (found * true.conj())
        ).real.max() / np.linalg.norm(true)
        scores.append((product / np.linalg.norm(found), product / np.linalg.norm(true)))
    return min(scores)[0], max((gain for _, gain in scores), key=lambda gain: abs(gain - 1))


def row(cases: Path, case: str, model: str, option: str, scratch: Path) -> None:
    band, truth, options = (
        (5, 25) if case == "volume" else (5, 45),
        cases / f"{case}.truth.csv",
        option.split(),
    )
    if option == SHOTS:
        shots = np.genfromtxt(truth, delimiter=",", names=True)[::12]
        write_table(
            scratch / "shots.csv", x_m=shots["x_m"], z_m=shots["z_m"], time_s=shots["time_s"].round(1)
        )
        options.append(scratch / "shots.csv")
    inputs = cases / f"{case}.npz", "--velocity", cases / f"{model}.velocity.npz", "--band", *band
    seconds, memory = run_command("locate", *inputs, "--out", scratch / "out", *options)
    result = jaxmse.load_result(scratch / "out")
    paired, cells = match(result, truth, 150, 0.15), [""] * 8
    if len(paired.events):
        cells[:4] = (
            *(
                f"{value:.1f}"
                for value in (np.median(paired.metres), paired.metres.max(), 1e3 * np.abs(paired.lags).max())
            ),
            f"{paired.covered:.2f}",
        )
    if len(paired.events) and option != TENSOR:
        cells[4:6] = (f"{value:.3f}" for value in signatures(result, paired, band))
    if UPDATE in option:
        cells[6] = f"{model_error(cases, model, result.model):.2f}"
        cells[7] = f"{result.history[-1].misfit / result.history[0].misfit:.2f}"
    print_row(
        case,
        model,
        option,
        f"{len(paired.events)} of {paired.listed}",
        paired.extra,
        *cells,
        f"{seconds:.0f}",
        f"{memory:.1f}",
    )


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument(
        "--rows", type=int, nargs="+", default=range(len(ROWS)), help="row numbers, from 0"
    )
    args = arguments.parse_args()
    print_row(
        "case | model | option | found | false | median m | worst m | worst ms | covered | "
        "correlation | gain | model error | misfit | s | GB",
        heading=True,
    )
    for case, model, option in (ROWS[number] for number in args.rows):
        cases = acoustic(args.reference, case)
        if (cases / f"{case}.npz").exists():
            with tempfile.TemporaryDirectory() as scratch:
                row(cases, case, model, option, Path(scratch))


if __name__ == "__main__":
    main()
