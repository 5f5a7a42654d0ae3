"""The `jaxmse` command."""

import argparse
import contextlib
import dataclasses
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._files.access import as_text
from .._files.models.survey import require_new
from .._files.results.locking import locked
from .._files.results.ownership import REPORT
from .._files.results.result import require_free, require_writable
from .._files.results.watched import read_statuses
from .._files.waveforms.sources import expanded
from .._inversion.settings import Settings
from .._signal.band import choose_band
from .._types.errors import InputError, checked_band
from .._types.recording import ACOUSTIC, UPRIGHT_NOTE, Frame, Recording
from .._workflow.elastic import ElasticSurvey
from .._workflow.identities import with_ids_of
from .._workflow.inputs import require_signal
from .._workflow.locating import checked_inputs, locate
from .._workflow.preparing import on_mean_ground
from .._workflow.repeats import find_repeats
from .._workflow.report.page import write_report
from .._workflow.result import Result, load_result
from .._workflow.scheduling import checked_cluster
from .._workflow.survey import Survey, prepare
from .._workflow.synthetic import elastic_example, example
from .._workflow.verticals import needs_rays, verticals_by_rays
from .arguments import KNOWN, LISTING, SETTINGS, SURVEY_OPTIONS, parsers
from .batch import begin, each_job, earlier_result, end, extends, is_first_search, may_extend, unfinished
from .config import flags_of, read_config
from .inputs import (
    common_frame,
    given,
    model_of,
    model_or_survey,
    naming,
    recording_again,
    recording_of,
    require_numbers,
)
from .live import run_watch
from .process import keep_compiled_programs, start_devices

CHECKPOINTS = ".jaxmse-windows"
# The commands that take a model, devices and --config.
SEARCHING = "locate", "prepare", "watch"


def _say(text: object) -> None:
    """Print, and carry on if the reader has gone, as `head` does."""
    try:
        print(as_text(str(text)), flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _survey(args: argparse.Namespace, recording: Recording, model: Any) -> Any:
    require_signal(recording)
    if recording.component in ACOUSTIC and needs_rays(
        recording, model, args.band, given(args, SURVEY_OPTIONS)
    ):
        recording, model, note = verticals_by_rays(recording, model)
        print(f"note: {note}", file=sys.stderr)
    if args.band is None:
        args.band = choose_band(recording)
        print(
            f"note: Chose the band {args.band[0]:g}-{args.band[1]:g} Hz from the data; --band sets another.",
            file=sys.stderr,
        )
    gridded = getattr(args, "update_velocity", False) or getattr(args, "algorithm", None) == "admm"
    options = ({"layered": False} if gridded else {}) | given(args, SURVEY_OPTIONS)
    return prepare(
        model, recording, band=checked_band(args.band, recording.dt), progress=not args.quiet, **options
    )


def _shared_survey(
    args: argparse.Namespace, recording: Recording, model: Any, known: Survey | None
) -> Survey | None:
    """The Green functions for one file of --each. The `known` ones are reused if they have its receivers."""
    options = given(args, SURVEY_OPTIONS)
    prepared = isinstance(model, Survey | ElasticSurvey)
    if prepared or recording.component not in ACOUSTIC or needs_rays(recording, model, args.band, options):
        return None
    if known is not None:
        with contextlib.suppress(InputError):
            known.placed(on_mean_ground(recording))
            return known
    checked_inputs(recording, model, args.band, given(args, SETTINGS) | options)
    return _survey(args, recording, model)


def _prepare(args: argparse.Namespace) -> None:
    if args.velocity is None:
        raise InputError("give a velocity model with --velocity.")
    require_new(args.out, args.overwrite)
    model = model_of(args)
    recording = recording_of(args, args.recordings, model)
    with naming(args, args.recordings):
        survey = _survey(args, recording, model)
    if jax.process_index() == 0:
        survey.save(args.out, overwrite=args.overwrite)
        _say(f"{survey}\nWrote {args.out}")


def _finish(result: Result, known_notes: Sequence[str], folder: Path | None, overwrite: bool) -> None:
    for note in result.notes:
        if note not in known_notes or note == UPRIGHT_NOTE:
            print(f"note: {note}", file=sys.stderr)
    try:
        if folder is not None:
            result.save(folder, overwrite=overwrite)
            for path in (folder / CHECKPOINTS).glob("*window-*"):
                path.unlink()
            with contextlib.suppress(OSError):
                (folder / CHECKPOINTS).rmdir()
    finally:
        # A full disk does not cost the table.
        _say(result)
    if folder is not None:
        _say(f"Wrote {folder}")


def _flags(args: argparse.Namespace, paths: list[Path], frame: Frame | None) -> dict[str, Any]:
    """The flags that repeat a run on some files. With --each, they include the `frame` that all share."""
    shared = {} if frame is None else {"datum": frame.datum, "crs": frame.crs} | given(args, ("datum", "crs"))
    return flags_of(args, paths) | shared


def _locate_one(
    args: argparse.Namespace, folder: Path, paths: list[Path], model: Any, frame: Frame | None, survey: Any
) -> Survey | None:
    """Locate the events of some files, and save them. Returns any Green functions that the next may use."""
    flags, earlier = _flags(args, paths, frame), earlier_result(folder)
    # The first catalogue stays in the result, so going on from it loses nothing.
    first = earlier if earlier is not None and is_first_search(args, earlier, folder, flags) else None
    replaces = args.overwrite or first is not None
    require_free(folder, replaces or (earlier is not None and may_extend(earlier, folder, flags)))
    recording = recording_of(args, paths, model, frame)
    replaces = replaces or (earlier is not None and extends(recording, earlier))
    require_free(folder, replaces)
    # Processes that resumed differently would wait on one another for ever.
    run: dict[str, Any] = given(args, ("workers", "scheduler")) | {
        "checkpoint": folder / CHECKPOINTS if jax.process_count() == 1 else None,
        "progress": not args.quiet,
    }
    with naming(args, paths):
        if first is not None:
            print(f"note: Going on from the catalogue in {folder}.", file=sys.stderr)
            result = find_repeats(first, recording, **run)
        else:
            survey = _shared_survey(args, recording, model, survey) if args.each else None
            prepared = survey is not None or args.prepared is not None
            options = given(
                args, (*SETTINGS, *LISTING, *KNOWN, *(() if prepared else ("band", *SURVEY_OPTIONS)))
            )
            result = locate(recording, survey or model, **run, **options)
    if jax.process_index() == 0:
        begin(args)
        result = dataclasses.replace(result, given=flags)
        _finish(
            result if earlier is None else with_ids_of(result, earlier), recording.notes, folder, replaces
        )
    return survey


def _locate(args: argparse.Namespace) -> None:
    jobs = each_job(args) if args.each else {args.out: args.recordings}
    writes = jax.process_index() == 0
    require_writable(args.out)
    with locked(args.out) if writes else contextlib.nullcontext():
        files, jobs = [path for paths in jobs.values() for path in paths], unfinished(args, jobs)
        for folder in jobs:
            # Whether one result is extended is known only once its recording has been read.
            require_free(folder, args.overwrite or bool(args.repeats) or not args.each)
        Settings(**given(args, SETTINGS))
        checked_cluster(None, args.workers, args.scheduler)
        model, survey = model_or_survey(args), None
        frame = common_frame(args, model, files) if args.each else None
        for folder, paths in jobs.items():
            survey = _locate_one(args, folder, paths, model, frame, survey)
        if writes:
            end(args)


def _report(args: argparse.Namespace) -> None:
    result = load_result(args.out)
    try:
        recording = recording_again(result, args.recordings, args.stations)
    except InputError as error:
        if args.recordings or args.traces_of:
            raise
        recording = None
        print(f"note: The report has no traces, since {error}", file=sys.stderr)
    write_report(result, args.out / REPORT, recording, args.traces_of, read_statuses(args.out))
    _say(f"Wrote {args.out / REPORT}")


def _demo(args: argparse.Namespace) -> None:
    if args.out is not None:
        require_free(args.out, args.overwrite)
    options: dict[str, Any]
    if args.elastic:
        print(
            "Simulating eight events under 16 stations, with coda, knocks and a wrong model...",
            file=sys.stderr,
        )
        case, options = elastic_example(), {"depth": (800, 1600), "update_velocity": True}
    else:
        print("Simulating three events in a faulted model, with noise 10 dB below them...", file=sys.stderr)
        case, options = example(), {}
    result = locate(case.recording, case.model, band=case.band, progress=not args.quiet, **options)
    _finish(result, (), args.out, args.overwrite)
    if args.out is not None:
        try:
            result.report(args.out / REPORT, recording=case.recording)
            _say(f"Wrote {args.out / REPORT}")
        except InputError as error:
            print(f"note: There is no report, since {error}", file=sys.stderr)
    heading = f"{'x, y, z' if args.elastic else 'x, z'} (m), t (s)"
    width = 8 * case.events.positions.shape[1] + 10
    _say(f"\n{'true ' + heading:>{width}}{'found ' + heading:>{width}}{'error':>10}")
    for true in case.events if len(result.events) else ():
        found = result.events[np.abs(result.events.times - true.times).argmin()]
        cells = [
            "".join(f"{value:8.1f}" for value in event.positions) + f"{event.times:8.3f}"
            for event in (true, found)
        ]
        _say(
            f"{cells[0]:>{width}}{cells[1]:>{width}}{np.linalg.norm(found.positions - true.positions):8.1f} m"
        )


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    """Parse the flags. Those of any --config file are their defaults."""
    known = parsers()
    args = known[""].parse_args(argv)
    if args.command not in SEARCHING:
        return args
    if args.config is not None:
        # A run's settings.toml serves `prepare` too, which ignores the flags of the inversion.
        stated = read_config(args.config, known["watch" if args.command == "watch" else "locate"])
        stated = {name: value for name, value in stated.items() if name in args}
        known[args.command].set_defaults(**stated)
        args = known[""].parse_args(argv)
        if args.command != "watch":
            args.recordings = args.recordings or stated.get("recordings")
    has_data = args.command == "watch" or args.recordings
    if not has_data or args.out is None:
        known[args.command].error(f"give {'--out' if has_data else 'a RECORDING'}, here or in --config")
    return args


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0 on success, 2 for bad input and 1 for any other failure."""
    args = argparse.Namespace(out=None)
    try:
        args = _arguments(argv)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            if argv is None and getattr(args, "distributed", None) is None:
                keep_compiled_programs()
            if getattr(args, "recordings", None):
                args.recordings = expanded(args.recordings)
            if args.command in SEARCHING:
                require_numbers(args)
                start_devices(args)
            commands = {
                "demo": _demo,
                "prepare": _prepare,
                "locate": _locate,
                "watch": run_watch,
                "report": _report,
            }
            commands[args.command](args)
    except InputError as error:
        print(f"jaxmse: error: {error}", file=sys.stderr)
        return 2
    except OSError as error:
        where = error.filename or args.out
        print(
            f"jaxmse: error: {where}: {error.strerror or error}. Free space or check permissions, then run "
            "the same command; finished windows are kept.",
            file=sys.stderr,
        )
        return 1
    except (FloatingPointError, MemoryError) as error:
        print(f"jaxmse: error: {str(error) or 'out of memory; set a budget with --memory.'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("jaxmse: interrupted; the same command resumes a long record.", file=sys.stderr)
        return 130
    return 0
