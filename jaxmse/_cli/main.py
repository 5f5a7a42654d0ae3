"""The `jaxmse` command."""

import argparse
import contextlib
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._files.models.survey import require_new
from .._files.models.velocity import read_model
from .._files.results.result import require_free
from .._files.waveforms.recording import WHAT_THERE_IS, read_recording
from .._inversion.settings import Settings
from .._signal.band import choose_band
from .._types.errors import InputError, checked_band
from .._types.model import VelocityModel
from .._types.recording import ACOUSTIC, Recording
from .._workflow.inputs import require_signal
from .._workflow.locating import checked_inputs, locate
from .._workflow.media import require_profile
from .._workflow.result import Result
from .._workflow.scheduling import checked_cluster
from .._workflow.survey import Survey, load_survey, prepare
from .._workflow.synthetic import elastic_example, example
from .arguments import ACOUSTIC_OPTIONS, SETTINGS, SURVEY_OPTIONS, build_parser
from .batch import begin, end, unfinished
from .process import keep_compiled_programs, start_devices

CHECKPOINTS = ".jaxmse-windows"


def _say(text: object) -> None:
    """Print, and carry on if the reader has gone, as `head` does."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _given(args: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name, None) is not None}


def _read_model(args: argparse.Namespace) -> Any:
    top = None if args.top is None else args.top == "free"
    return read_model(
        args.velocity,
        spacing=args.spacing,
        shape=args.shape,
        order=args.order,
        origin=args.origin,
        free_surface=top,
    )


def _read_recording(args: argparse.Namespace, paths: list[Path], model: Any) -> Recording:
    options = _given(
        args, ("stations", "component", "dt", "crs", "profile", "start", "end", "fibre", "gauge_length")
    )
    if isinstance(model, Survey):
        options, model = {"component": model.setup.component} | options, model.model
    acoustic = args.command == "prepare" or args.source == "monopole" or _given(args, ACOUSTIC_OPTIONS)
    choosing = "component" not in options and getattr(model, "vs", None) is not None and not acoustic
    if args.component == "all" or "fibre" in options:
        with _naming(args, paths):
            require_profile(model)
    dimensions = args.dimensions or (model.ndim if isinstance(model, VelocityModel) else None)
    if choosing:
        options["component"] = WHAT_THERE_IS
    recording = read_recording(paths, dimensions=dimensions, **options)
    chose = "Using all components, with P and S waves, since the recording has them and the model has Vs."
    for note in *recording.notes, *[chose] * (choosing and recording.component not in ACOUSTIC):
        print(f"note: {note}", file=sys.stderr)
    return recording


@contextlib.contextmanager
def _naming(args: argparse.Namespace, paths: list[Path]) -> Any:
    """Name the inputs in an error that comes from how they fit together."""
    try:
        yield
    except InputError as error:
        others = [
            str(name) for name in (args.stations, args.velocity, getattr(args, "prepared", None)) if name
        ]
        raise InputError(
            f"{paths[0]}{' and others' * (len(paths) > 1)} with {' and '.join(others)}: {error}"
        ) from None


def _survey(args: argparse.Namespace, recording: Recording, model: Any) -> Survey:
    require_signal(recording)
    if recording.component not in ACOUSTIC:
        raise InputError(
            "elastic runs have nothing to prepare; use jaxmse locate, with --station-terms to go on "
            "from an earlier run."
        )
    if args.band is None:
        args.band = choose_band(recording)
        print(
            f"note: Chose the band {args.band[0]:g}-{args.band[1]:g} Hz from the data; --band sets another.",
            file=sys.stderr,
        )
    gridded = getattr(args, "update_velocity", False) or getattr(args, "algorithm", None) == "admm"
    options = ({"layered": False} if gridded else {}) | _given(args, SURVEY_OPTIONS)
    return prepare(
        model,
        recording.receivers,
        band=checked_band(args.band, recording.dt),
        component=recording.component,
        progress=not args.quiet,
        **options,
    )


def _prepare(args: argparse.Namespace) -> None:
    if args.velocity is None:
        raise InputError("give a velocity model with --velocity.")
    require_new(args.out, args.overwrite)
    model = _read_model(args)
    recording = _read_recording(args, args.recordings, model)
    with _naming(args, args.recordings):
        survey = _survey(args, recording, model)
    if jax.process_index() == 0:
        survey.save(args.out, overwrite=args.overwrite)
        _say(f"{survey}\nWrote {args.out}")


def _finish(result: Result, known_notes: int, folder: Path | None, overwrite: bool) -> None:
    for note in result.notes[known_notes:]:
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


def _locate(args: argparse.Namespace) -> None:
    jobs = (
        {args.out / path.stem: [path] for path in args.recordings}
        if args.each
        else {args.out: args.recordings}
    )
    if args.each and len(jobs) < len(args.recordings):
        raise InputError(
            "two recordings have the same name, so --each would write them to one folder; rename one."
        )
    if args.velocity is None and args.prepared is None:
        raise InputError("give a velocity model with --velocity, or a prepared one with --prepared.")
    jobs = unfinished(args, jobs)
    for folder in jobs:
        require_free(folder, args.overwrite)
    settings = _given(args, SETTINGS)
    Settings(**settings)
    checked_cluster(None, args.workers, args.scheduler)
    settings |= _given(args, ("shots", "station_terms", "workers", "scheduler"))
    model: Any = None if args.velocity is None else _read_model(args)
    if args.prepared is not None:
        model = load_survey(
            args.prepared, model=model, **_given(args, ("band", "component", *SURVEY_OPTIONS))
        )
    writes = jax.process_index() == 0
    for folder, paths in jobs.items():
        recording = _read_recording(args, paths, model)
        with _naming(args, paths):
            if args.each and not isinstance(model, Survey) and recording.component in ACOUSTIC:
                checked_inputs(recording, model, args.band, _given(args, (*SETTINGS, *SURVEY_OPTIONS)))
                model = _survey(args, recording, model)
            options = {} if isinstance(model, Survey) else _given(args, ("band", *SURVEY_OPTIONS))
            # Processes that resumed differently would wait on one another for ever.
            checkpoint = folder / CHECKPOINTS if jax.process_count() == 1 else None
            result = locate(
                recording, model, checkpoint=checkpoint, progress=not args.quiet, **options, **settings
            )
        if writes:
            begin(args)
            _finish(result, len(recording.notes), folder, args.overwrite)
    if writes:
        end(args)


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
    _finish(result, 0, args.out, args.overwrite)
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


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0 on success, 2 for bad input and 1 for any other failure."""
    args = build_parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
            if argv is None and getattr(args, "distributed", None) is None:
                keep_compiled_programs()
            if args.command != "demo":
                start_devices(args)
            {"demo": _demo, "prepare": _prepare, "locate": _locate}[args.command](args)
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
