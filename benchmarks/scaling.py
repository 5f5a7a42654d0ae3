"""Cost against size: the case `four` in its model extended sideways and down, under a memory budget.

The velocity range and the band stay the same, and with them the points a wavelength. Each time is that of a
whole process, compilation included.
"""

import tempfile
from pathlib import Path

import numpy as np
from common import parser, run_command
from inputs import acoustic
from matplotlib.figure import Figure

import jaxmse


def draw(path: Path, nodes: np.ndarray, seconds: np.ndarray, memory: np.ndarray, budget: float) -> None:
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.loglog(nodes, seconds, "o-", label="jaxmse locate")
    for power, style in (1, ":"), (1.5, "--"):
        left.loglog(nodes, seconds[0] * (nodes / nodes[0]) ** power, "k" + style, label=f"$N^{{{power}}}$")
    left.set(xlabel="model nodes, N", ylabel="wall time (s)")
    right.semilogx(nodes, memory, "o-", label="peak resident")
    right.axhline(budget, color="k", linestyle="--", label="--memory")
    right.set(xlabel="model nodes, N", ylabel="memory (GB)", ylim=(0, 1.2 * max(budget, *memory)))
    left.legend()
    right.legend(loc="lower right")
    figure.savefig(path, dpi=110)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--factors", type=float, nargs="+", default=[1, 3.2, 10])
    arguments.add_argument("--memory", type=float, default=4.0, help="the budget in GB")
    arguments.add_argument("--plot", type=Path)
    args = arguments.parse_args()
    cases, rows = acoustic(args.reference, "four"), []
    model = jaxmse.read_model(cases / "smooth15.velocity.npz")
    truth = np.loadtxt(cases / "four.truth.csv", delimiter=",", skiprows=1)[:, :2]
    print("| nodes | frequencies | events | worst error (m) | seconds | GB |\n" + "|---" * 6 + "|")
    for factor in args.factors:
        extra = [(0, round(size * (factor**0.5 - 1))) for size in model.velocity.shape]
        velocity = np.pad(model.velocity, extra, mode="edge")
        with tempfile.TemporaryDirectory() as scratch:
            path, out = Path(scratch) / "model.npz", Path(scratch) / "out"
            np.savez(path, velocity=velocity, spacing=model.spacing)
            options = "--band", 5, 45, "--memory", args.memory, "--out", out
            seconds, memory = run_command("locate", cases / "four.npz", "--velocity", path, *options)
            result = jaxmse.load_result(out)
        worst = np.linalg.norm(truth[:, None] - result.events.positions, axis=-1).min(axis=1).max()
        print(
            f"| {velocity.shape[1]} x {velocity.shape[0]} | {result.settings['frequency_count']} "
            f"| {len(result.events)} | {worst:.1f} | {seconds:.0f} | {memory:.1f} |",
            flush=True,
        )
        rows.append((velocity.size, seconds, memory))
    nodes, seconds, memory = np.transpose(rows)
    print(f"\ntime grows as N^{np.log(seconds[-1] / seconds[0]) / np.log(nodes[-1] / nodes[0]):.2f}")
    if args.plot:
        draw(args.plot, nodes, seconds, memory, args.memory)


if __name__ == "__main__":
    main()
