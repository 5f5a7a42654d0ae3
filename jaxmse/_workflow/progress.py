"""Progress bars, one for each stage in turn."""

from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from .._types.progress import Progress, silent


@contextmanager
def progress_bars(enabled: bool) -> Iterator[Progress]:
    """Yield a function that draws progress on standard error, or that does nothing."""
    bars: list[tqdm] = []

    def report(stage: str, done: int, total: int) -> None:
        if not bars or bars[-1].desc != stage or done < bars[-1].n:
            if bars:
                bars.pop().close()
            bars.append(tqdm(desc=stage, total=total, leave=False, mininterval=1.0))
        bars[-1].update(done - bars[-1].n)

    try:
        yield report if enabled else silent
    finally:
        for bar in bars:
            bar.close()
