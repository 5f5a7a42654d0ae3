"""From flags to a model and a recording."""

import argparse
import contextlib
import math
import sys
import tempfile
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from .._files.models.velocity import read_model
from .._files.results.config import FLAGS
from .._files.spreadsheet import write_table
from .._files.waveforms.recording import WHAT_THERE_IS, read_recording
from .._types.errors import InputError, positive
from .._types.model import VelocityModel
from .._types.recording import ACOUSTIC, DEPTH_NOTE, UPRIGHT_NOTE, Frame, Recording
from .._workflow.elastic import ElasticSurvey, require_solid
from .._workflow.media import datum_notes
from .._workflow.preparing import is_acoustic
from .._workflow.result import Result
from .._workflow.survey import Survey, load_survey
from .arguments import SURVEY_OPTIONS

READING = "stations", "component", "dt", "crs", "profile", "start", "end", "fibre", "gauge_length"
POSITIVE = "memory_gb", "dt", "gauge_length", "spacing", "shape"


def given(args: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names if getattr(args, name, None) is not None}


def require_numbers(args: argparse.Namespace) -> None:
    """Raise for a flag's number that is none, or that is not above zero where it must be."""
    for name, values in vars(args).items():
        flag = "--" + FLAGS.get(name, name).replace("_", "-")
        for value in values if isinstance(values, list) else [values]:
            if name in POSITIVE and value is not None:
                positive(value, flag)
            elif isinstance(value, float) and math.isnan(value):
                raise InputError(f"{flag} is nan; give a number.")


def model_of(args: argparse.Namespace) -> Any:
    top = None if args.top is None else args.top == "free"
    return read_model(
        args.velocity,
        spacing=args.spacing,
        shape=args.shape,
        order=args.order,
        origin=args.origin,
        free_surface=top,
    )


def model_or_survey(args: argparse.Namespace) -> Any:
    """The model of --velocity, or the survey of --prepared, which is checked against that."""
    if args.velocity is None and args.prepared is None:
        raise InputError("give a velocity model with --velocity, or a prepared one with --prepared.")
    model = None if args.velocity is None else model_of(args)
    if args.prepared is None:
        return model
    return load_survey(args.prepared, model=model, **given(args, ("band", "component", *SURVEY_OPTIONS)))


def _read(args: argparse.Namespace, paths: list[Path], model: Any, crs: str | None = None) -> Recording:
    options = given(args, READING)
    if isinstance(model, Survey):
        options, model = {"component": model.setup.component} | options, model.model
    if isinstance(model, ElasticSurvey):
        crs, model = model.frame.crs if model.frame else None, model.model
    # In layers, `prepare` takes three components only on request, since only its wave solve saves time there.
    in_layers = args.command == "prepare" and not isinstance(model, VelocityModel)
    acoustic = in_layers or is_acoustic(vars(args))
    if "component" not in options and getattr(model, "vs", None) is not None and not acoustic:
        options["component"] = WHAT_THERE_IS
    is_section = isinstance(model, VelocityModel) and model.ndim == 2 and model.vs is not None
    if (args.component == "all" and not is_section) or "fibre" in options:
        with naming(args, paths):
            require_solid(model)
    dimensions = args.dimensions or (model.ndim if isinstance(model, VelocityModel) else None)
    options.setdefault("crs", getattr(model, "crs", None) or crs)
    return read_recording(paths, dimensions=dimensions, **options)


def common_frame(args: argparse.Namespace, model: Any, files: list[Path]) -> Frame | None:
    """For --each: the first file's map, and the mean surface of all stations that recorded in any file."""
    elevations, recordings = dict[str, float](), []
    for path in files if not isinstance(model, Survey | ElasticSurvey) else ():
        # A file that cannot be read is reported in its turn.
        with contextlib.suppress(InputError):
            recording = _read(args, [path], model)
            datum = recording.frame.datum if recording.frame else 0.0
            elevations |= dict(zip(recording.names, datum + recording.heights))
            recordings.append((recording.frame, recording.receivers.shape[1], datum_notes(recording, model)))
    if len({frame for frame, *_ in recordings}) < 2:
        return None
    (first, ndim, asked), datum = recordings[0], float(np.mean(list(elevations.values())))
    if args.datum is None:
        for note in f"{DEPTH_NOTE}, at an elevation of {datum:.1f} m, in every file.", *asked:
            print(f"note: {note}", file=sys.stderr)
    return Frame(first.crs if first and ndim == 3 else None, datum)


def recording_of(
    args: argparse.Namespace, paths: list[Path], model: Any, frame: Frame | None = None
) -> Recording:
    """The recording in some files, on a `frame` if one is given. Its notes are printed."""
    recording = _read(args, paths, model, frame.crs if frame else None)
    if args.datum is not None or frame is not None:
        recording = recording.with_datum(frame.datum if frame and args.datum is None else args.datum)
    chose = args.component is None and args.fibre is None and recording.component not in ACOUSTIC
    note = "Using all components, with P and S waves, since the recording has them and the model has Vs."
    for one in *recording.notes, *[note] * chose:
        # Whether verticals are taken for pressure is not yet decided.
        if one != UPRIGHT_NOTE:
            print(f"note: {one}", file=sys.stderr)
    return recording


def recording_again(result: Result, paths: list[Path], stations: Path | None) -> Recording:
    """A result's recording, read as its run read it: from these files, or else from those that it names."""
    options = {name: result.given[name] for name in READING if result.given.get(name) is not None}
    if not (paths := paths or result.given.get("recordings", [])):
        raise InputError("the result names no recording; give its files after the folder.")
    if result.events.magnitudes is not None and "fibre" not in options:
        options["component"] = "all"
    options |= {} if stations is None else {"stations": stations}
    if result.start is not None:
        # Files may have come into a folder since.
        options |= {"start": result.start, "end": result.start + timedelta(seconds=result.elapsed)}
    try:
        return read_recording(paths, dimensions=result.model.ndim, **options)
    except InputError:
        # Traces with no places in their headers are known by the result's own stations.
        if options.keys() & {"stations", "fibre"} or result.station_places is None or result.model.ndim != 3:
            raise
        names = result.station_names or (result.station_terms.names if result.station_terms else ())
        with tempfile.TemporaryDirectory() as folder:
            write_table(
                {"station": names} | dict(zip(("x_m", "y_m", "z_m"), result.station_places.T)),
                Path(folder) / "stations.csv",
            )
            return read_recording(paths, dimensions=3, stations=Path(folder) / "stations.csv", **options)


@contextlib.contextmanager
def naming(args: argparse.Namespace, paths: list[Path]) -> Any:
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
