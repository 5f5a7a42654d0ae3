"""A result as arrays and a JSON record, and back."""

import platform
from datetime import datetime
from importlib.metadata import version
from typing import Any

from ..._types.findings import Findings, Record
from ..._types.grid import Grid
from ..._types.health import StationHealth
from ..._types.model import VelocityProfile
from ..._types.recording import Frame
from ..._types.repeats import Repeats
from ..._types.streams import Stream
from ..._types.terms import StationTerms
from ..access import Archive
from .checkpoint import read_events

KIND, FORMAT_VERSION = "jaxmse result", 4
GRIDS = "station_places", "model_change", "model_constraint"


def arrays_of(result: Findings) -> dict[str, Any]:
    """The members of result.npz."""
    arrays = {name: getattr(result, name) for name in ("pulses", "image", "receivers", *GRIDS)}
    parts: dict[str, Any] = {"": result.events, "profile_": result.profile, "terms_": result.station_terms}
    if result.repeats is not None:
        parts["first_"] = result.repeats.first
        arrays |= {f"repeats_{name}": getattr(result.repeats, name) for name in Repeats._fields[1:]}
    for prefix, part in parts.items():
        arrays |= {} if part is None else {prefix + name: values for name, values in vars(part).items()}
    return {name: values for name, values in arrays.items() if values is not None} | {
        "format_version": FORMAT_VERSION
    }


def record_of(result: Findings) -> dict[str, Any]:
    """The contents of run.json, but for its list of files."""
    return {
        "format": KIND,
        "format_version": FORMAT_VERSION,
        "versions": {
            "python": platform.python_version(),
            **{name: version(name) for name in ("jaxmse", "jax", "numpy")},
        },
        "status": result.status,
        "notes": result.notes,
        "settings": result.settings,
        "given": result.given,
        "history": [record._asdict() for record in result.history],
        "dt": result.dt,
        "samples": result.samples,
        "skips": result.skips,
        "start": result.start and result.start.isoformat(),
        "id_prefix": result.id_prefix,
        "station_names": result.station_names,
        "station_health": {name: own._asdict() for name, own in result.station_health.items()},
        "streams": result.streams,
        "frame": result.frame and vars(result.frame),
        "image_grid": vars(result.image_grid),
    }


def with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    """Fields from JSON, with their lists as the tuples that they were."""
    return {name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()}


def fields_in_record(run: dict[str, Any]) -> dict[str, Any]:
    """The fields of `Findings` that run.json holds, in any version."""
    return {
        "image_grid": Grid(**with_tuples(run["image_grid"])),
        "history": tuple(Record(**record) for record in run["history"]),
        "notes": tuple(run["notes"]),
        "skips": tuple(map(tuple, run.get("skips", ()))),
        "given": run.get("given", {}),
        "id_prefix": run.get("id_prefix", ""),
        "station_names": tuple(run.get("station_names", ())),
        "station_health": {name: StationHealth(**own) for name, own in run.get("station_health", {}).items()},
        "streams": tuple(Stream(name, tuple(codes), *rest) for name, codes, *rest in run.get("streams", ())),
        "start": run["start"] and datetime.fromisoformat(run["start"]),
        "frame": run["frame"] and Frame(**with_tuples(run["frame"])),
        **{name: run[name] for name in ("status", "settings", "dt", "samples")},
    }


def fields_in_arrays(archive: Archive) -> dict[str, Any]:
    """The fields of `Findings` that result.npz holds, in any version."""
    profile, terms, repeats = map(archive.members, ("profile_", "terms_", "repeats_"))
    return {
        "events": read_events(archive),
        **{name: archive[name] for name in ("pulses", "image", "receivers")},
        **{name: archive.get(name) for name in GRIDS},
        "repeats": Repeats(read_events(archive, "first_"), **repeats) if repeats else None,
        "profile": VelocityProfile(**profile) if profile else None,
        "station_terms": StationTerms(**terms) if terms else None,
    }
