"""What the benchmarks share: the folder of cases, and running the command as a user would."""

import argparse
import subprocess
import sys
import time
from pathlib import Path

# A child inherits its parent's peak memory, so a small process stands between the benchmark and the command.
MEASURE = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser whose first argument, the reference folder, may be left out."""
    made = argparse.ArgumentParser(description=description)
    made.add_argument(
        "reference",
        type=Path,
        nargs="?",
        help="a folder with cases/, elastic/, real/ and data/ (default: simulate inputs)",
    )
    return made


def print_row(*cells: object, heading: bool = False) -> None:
    """A row of a Markdown table."""
    line = " | ".join(map(str, cells))
    print(f"| {line} |" + ("\n" + "|---" * (line.count("|") + 1) + "|") * heading, flush=True)


def run_command(*arguments: object, python: str = sys.executable) -> tuple[float, float]:
    """Run jaxmse in a new process. Returns its wall time in s and its peak resident memory in GB."""
    start = time.perf_counter()
    # With -P, another installation is not shadowed by the checkout that this runs from.
    command = [python, "-P", "-m", "jaxmse", *map(str, arguments), "--quiet"]
    done = subprocess.run([sys.executable, "-c", MEASURE, *command], stdout=subprocess.PIPE)
    if done.returncode:
        raise SystemExit(f"jaxmse {' '.join(map(str, arguments))} failed")
    return time.perf_counter() - start, int(done.stdout) * 1024 / 1e9
