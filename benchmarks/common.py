"""What the benchmarks share: the folder of cases, and running the command as a user would."""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser whose first argument is the reference folder, which holds cases/, toc2me/ and score.py."""
    made = argparse.ArgumentParser(description=description)
    made.add_argument("reference", type=Path, help="the folder with cases/, toc2me/ and score.py")
    return made


def run_command(*arguments: object) -> tuple[float, float]:
    """Run jaxmse in a new process. Returns its wall time in s and its peak resident memory in GB."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "jaxmse", *map(str, arguments), "--quiet"], stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"jaxmse {' '.join(map(str, arguments))} failed")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9
