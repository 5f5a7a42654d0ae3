"""Progress bars, one for each stage in turn."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from .._types.progress import Progress, silent

# The bar is drawn again after so many seconds, also while a program compiles.
PULSE = 1.0
FORMAT = "{desc} {percentage:3.0f}%|{bar:16}| {elapsed} spent, {remaining} left"


@contextmanager
def progress_bars(enabled: bool) -> Iterator[Progress]:
    """Yield a function that draws progress on standard error, or that does nothing.

    What follows a colon in a stage's name may change within the stage.
    """
    if not enabled:
        yield silent
        return
    bars: list[tqdm] = []
    finished = threading.Event()

    def report(stage: str, done: int, total: int) -> None:
        if not bars or bars[-1].desc.split(":")[0] != stage.split(":")[0] or done < bars[-1].n:
            if bars:
                bars.pop().close()
            bars.append(
                tqdm(desc=stage, total=total, initial=done, leave=False, mininterval=PULSE, bar_format=FORMAT)
            )
        bars[-1].set_description_str(stage, refresh=False)
        bars[-1].update(done - bars[-1].n)

    def keep_moving() -> None:
        while not finished.wait(PULSE):
            for bar in list(bars):
                bar.refresh()

    drawing = threading.Thread(target=keep_moving, daemon=True)
    drawing.start()
    try:
        yield report
    finally:
        finished.set()
        drawing.join()
        for bar in bars:
            bar.close()
