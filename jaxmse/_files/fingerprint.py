"""Describing and fingerprinting inputs, so that saved work is only ever reused for the same ones."""

import functools
import hashlib
import json
from typing import Any

import numpy as np

from .._physics.acoustic.setup import Setup
from .._types.model import stored


def describe(value: Any) -> Any:
    """A setting as JSON values."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, tuple | list):
        return [describe(item) for item in value]
    if isinstance(value, dict):
        return {str(key): describe(item) for key, item in value.items()}
    if hasattr(value, "__array__"):
        return (
            np.asarray(value).tolist()
            if np.size(value) <= 8 and np.isrealobj(value)
            else digest(np.asarray(value))
        )
    if isinstance(value, functools.partial):
        return describe([value.func, value.args, value.keywords])
    name = getattr(value, "__qualname__", None)
    if name is not None:
        return name
    return {"type": type(value).__qualname__, **describe(getattr(value, "__dict__", {}))}


def digest(*parts: Any) -> str:
    """A SHA-256 of arrays and of anything that `describe` takes."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            total.update(f"{part.shape}{part.dtype}".encode())
            total.update(np.ascontiguousarray(part).tobytes())
        else:
            total.update(json.dumps(describe(part), sort_keys=True).encode())
    return total.hexdigest()


def setup_settings(setup: Setup) -> dict[str, Any]:
    """The keywords of `prepare` that give this set-up again."""
    # Options that are not in use are left out, so that they change no fingerprint.
    optional = {"region": setup.region and list(setup.region), "quality": setup.quality}
    return {name: value for name, value in optional.items() if value} | {
        "band": list(setup.band),
        "frequency_count": len(setup.frequencies),
        "depth": list(setup.depth),
        "component": setup.component,
        "source": setup.source,
        "points_per_wavelength": setup.points_per_wavelength,
        "layered": setup.layered,
    }


def fingerprint(setup: Setup) -> str:
    """Changes whenever the Green functions would."""
    model = setup.model
    velocity = (
        model.velocity[(slice(None),) + (0,) * (model.ndim - 1)]
        if model.is_layered
        else stored(model.velocity)
    )
    grid = model.velocity.shape, model.spacing, model.origin, model.free_surface
    return digest(velocity, grid, setup.receivers, setup_settings(setup))
