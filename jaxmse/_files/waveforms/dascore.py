"""Loading DASCore, safely in many processes at once."""

import contextlib
import pickle
from functools import cache
from typing import Any

import filelock
from platformdirs import user_cache_path

from ..access import extra_module


@cache
def load_dascore() -> Any:
    """The module, with its units ready.

    Pint writes their cache in place, where another process would find it half written. So processes take
    turns, and a cache that was cut short is made again.
    """
    folder = user_cache_path("pint", appauthor=False)
    with contextlib.ExitStack() as turn:
        with contextlib.suppress(OSError):
            user_cache_path("jaxmse").mkdir(parents=True, exist_ok=True)
            turn.enter_context(filelock.FileLock(user_cache_path("jaxmse") / "units.lock"))
        for path in folder.glob("*.pickle"):
            # A whole pickle ends in its mark of the end.
            with contextlib.suppress(OSError):
                if not path.read_bytes().endswith(pickle.STOP):
                    path.unlink()
        dascore = extra_module("dascore", "fibre")
        dascore.get_quantity("m")
    return dascore
