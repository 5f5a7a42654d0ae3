"""The accuracy table: `jaxmse locate` with default settings on recordings from another code."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import parser, run_command

import jaxmse

UPDATE, TENSOR = "--update-velocity", "--source tensor"
# Case, model, options, and the limits in metres, milliseconds, correlation and gain.
ROWS = [
    ("one", "smooth15", "", (3, 3, 0.99, 0.1)),
    ("four", "smooth15", "", (4, 3, 0.98, 0.1)),
    ("one", "smooth60", UPDATE, (8, 5, 0.98)),
    ("four", "smooth60", UPDATE, (10, 6, 0.95)),
    ("four_5db", "smooth60", UPDATE, (15, 8, 0.85)),
    ("swarm", "smooth15", "", (8, 5, 0.95)),
    ("noise_only", "smooth15", "", (0,)),
    ("four", "smooth150", UPDATE, (np.inf, np.inf, -1)),
    ("shear", "smooth15", TENSOR, (8, 8)),
    ("four", "smooth15", TENSOR, (8,)),
    ("volume", "volume", "", (15, 8)),
]


def model_error(cases: Path, start: str, out: Path) -> str:
    """The updated model's error over the starting one's, from the receivers down to the events."""
    true, before, after = (
        jaxmse.read_model(path)
        for path in (cases / "true.velocity.npz", cases / f"{start}.velocity.npz", out / "velocity.npz")
    )
    rows = slice(round(jaxmse.load_result(out).events.positions[:, 1].max(initial=0) / true.spacing) + 1)
    errors = [np.linalg.norm((model.velocity - true.velocity)[rows]) for model in (after, before)]
    return f"{errors[0] / errors[1]:.2f}"


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument(
        "--rows", type=int, nargs="+", default=range(len(ROWS)), help="row numbers, from 0"
    )
    args = arguments.parse_args()
    cases = args.reference / "cases"
    print(
        "| case | model | option | found | m | ms | correlation | gain | model error | limits | holds | s "
        "| GB |"
    )
    print("|---" * 13 + "|")
    for case, model, option, limits in (ROWS[row] for row in args.rows):
        with tempfile.TemporaryDirectory() as scratch:
            out = Path(scratch) / "out"
            band = (5, 25) if case == "volume" else (5, 45)
            seconds, memory = run_command(
                "locate",
                cases / f"{case}.npz",
                "--velocity",
                cases / f"{model}.velocity.npz",
                "--band",
                *band,
                "--out",
                out,
                *option.split(),
            )
            flags = [
                f"--{name}={limit}" for name, limit in zip(("metres", "ms", "correlation", "gain"), limits)
            ]
            scored = subprocess.run(
                [sys.executable, args.reference / "score.py", out, cases / f"{case}.truth.csv", *flags],
                capture_output=True,
                text=True,
            )
            metres, ms, correlation, gain = (
                [float(value) for value in re.findall(pattern, scored.stdout)]
                for pattern in (r": (\S+) m,", r"(\S+) ms", r"correlation (\S+),", r"gain (\S+)")
            )
            worst = (
                max(metres, default=""),
                max(ms, default=""),
                min(correlation, default=""),
                max(gain, key=lambda value: abs(value - 1), default=""),
            )
            found = re.findall(r"(\d+) found of (\d+)", scored.stdout)[0]
            judged = np.isfinite(limits[0])
            cells = (
                case,
                model,
                option,
                " of ".join(found),
                *worst,
                model_error(cases, model, out) if option == UPDATE else "",
                " / ".join(map(str, limits)) if judged else "none",
                ("no" if scored.returncode else "yes") if judged else "",
                f"{seconds:.0f}",
                f"{memory:.1f}",
            )
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main()
