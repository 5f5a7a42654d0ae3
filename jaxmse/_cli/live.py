"""`jaxmse watch`: its flags, its log and its signals."""

import argparse
import contextlib
import logging
import signal
import sys
import threading
import time
from collections.abc import Iterator

from .._files.live.feed import log
from .._types.errors import InputError
from .._workflow.live.watching import watch
from .arguments import KNOWN, LISTING, NOT_LIVE, SETTINGS, SURVEY_OPTIONS
from .inputs import given, model_or_survey

READING = "stations", "component", "dimensions", "crs", "profile", "datum"
RUNNING = "start", "until", "on_event", "overwrite", "workers", "scheduler"


@contextlib.contextmanager
def _logging() -> Iterator[None]:
    """The watch's log goes to standard error, dated in UTC."""
    handler = logging.StreamHandler(sys.stderr)
    formatter = logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler.setFormatter(formatter)
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


@contextlib.contextmanager
def _stopping() -> Iterator[threading.Event]:
    """An event that SIGTERM and Ctrl-C set."""
    stop, is_main = threading.Event(), threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGTERM, signal.SIGINT) if is_main else ()
    # The handler may interrupt a thread that holds the event's lock, so another thread sets it.
    before = [
        signal.signal(number, lambda *_: threading.Thread(target=stop.set).start()) for number in numbers
    ]
    try:
        yield stop
    finally:
        for number, handler in zip(numbers, before):
            signal.signal(number, handler)


def run_watch(args: argparse.Namespace) -> None:
    for name, remedy in NOT_LIVE.items():
        if getattr(args, name):
            raise InputError(f"--{name.replace('_', '-')} is not a flag of watch; {remedy}.")
    physics = () if args.prepared else ("band", *SURVEY_OPTIONS)
    options = given(args, (*READING, *RUNNING, *SETTINGS, *LISTING, *KNOWN, *physics))
    with _stopping() as stop, _logging():
        watch(args.feed, model_or_survey(args), out=args.out, stop=stop, **options)
