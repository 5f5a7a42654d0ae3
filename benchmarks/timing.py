"""Whole runs of `jaxmse locate`: first and second, on one core and on all, and beside another installation.

A first run has nothing compiled. It needs Linux, to choose the cores.
"""

import os
import tempfile
from pathlib import Path
from unittest import mock

from common import parser, print_row, run_command
from elastic import OWN_ROWS, ROWS, words_of
from inputs import elastic

USUAL = ("rough", "clean", "swarm", "coherent")


def seconds(words: list[object], cores: set[int], **options: str) -> float:
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    with tempfile.TemporaryDirectory() as scratch:
        wall, _ = run_command("locate", *words, "--out", Path(scratch) / "out", **options)
    os.sched_setaffinity(0, allowed)
    return wall


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--rows", nargs="+", choices=[*ROWS, *OWN_ROWS])
    arguments.add_argument("--against", metavar="PYTHON", help="that of another installation")
    arguments.add_argument(
        "--runs", type=int, default=2, help="of that one; 1 if it has compiled its programs"
    )
    args = arguments.parse_args()
    folder, rows = (elastic().parent, OWN_ROWS) if args.reference is None else (args.reference, ROWS)
    cores = os.sched_getaffinity(0)
    one = {min(cores)}
    print_row(
        f"recording | first on {len(cores)} cores, s | second, s | second on one, s | the other on one, s",
        heading=True,
    )
    for name in args.rows or (OWN_ROWS if args.reference is None else USUAL):
        words = words_of(folder, rows[name][0])
        with (
            tempfile.TemporaryDirectory() as cache,
            mock.patch.dict(os.environ, JAX_COMPILATION_CACHE_DIR=cache),
        ):
            first, second = seconds(words, cores), seconds(words, cores)
            alone = second if cores == one else seconds(words, one)
        other = [seconds(words, one, python=args.against) for _ in range(args.runs if args.against else 0)]
        print_row(name, *(f"{value:.0f}" for value in (first, second, alone, *other[-1:])))


if __name__ == "__main__":
    main()
