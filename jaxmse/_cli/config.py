"""--config: flags from a TOML file, and the flags of a run for its settings.toml."""

import argparse
import difflib
import os
import tomllib
from pathlib import Path
from typing import Any
from urllib.parse import unquote_to_bytes

from .._files.access import reading, require_version
from .._files.results.config import FORMAT_VERSION
from .._files.spreadsheet import decode
from .._types.errors import InputError

# Flags that say nothing of what a run found.
IDLE = ("command", "config", "out", "overwrite", "quiet", "workers", "scheduler", "distributed", "each")


def _actions(parser: argparse.ArgumentParser) -> dict[str, argparse.Action]:
    actions = [action for action in parser._actions if action.dest not in ("help", "config")]
    return {(action.option_strings or [action.dest])[0].lstrip("-"): action for action in actions}


def _value(key: str, value: Any, action: argparse.Action, folder: Path) -> Any:
    """One value, as its flag would have it. A path counts from the file's folder."""
    kinds: dict[Any, tuple[Any, str]] = {
        int: (int, "a whole number"),
        float: (int | float, "a number"),
        Path: (str, "a path"),
    }
    kind, wanted = (
        (bool, "true or false") if action.nargs == 0 else kinds.get(action.type, (object, "one value"))
    )
    if (
        not isinstance(value, kind)
        or isinstance(value, list | dict)
        or (isinstance(value, bool) and action.nargs != 0)
    ):
        raise InputError(f"{key} is {value!r}; give {wanted}.")
    if action.choices is not None and value not in action.choices:
        raise InputError(f"{key} is {value!r}; give one of {', '.join(map(str, action.choices))}.")
    if isinstance(value, str) and value.startswith("file:///"):
        value = os.fsdecode(unquote_to_bytes(value.removeprefix("file://")))
    if action.type is Path:
        return folder / Path(str(value)).expanduser()
    if key == "velocity" and isinstance(value, str) and not value.replace(".", "").isdigit():
        return str(folder / Path(value).expanduser())
    convert: Any = action.type or str
    return value if action.nargs == 0 else convert(value)


def read_config(path: Path, parser: argparse.ArgumentParser) -> dict[str, Any]:
    """The values that a file gives a command's flags, by their names in the parsed arguments."""
    actions, values = _actions(parser), {}
    with reading(path):
        try:
            stated = {key.replace("_", "-"): value for key, value in tomllib.loads(decode(path)).items()}
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"it is not TOML ({error}); write lines such as: depth = [1000, 3000]") from None
        require_version(stated.pop("format-version", 1), FORMAT_VERSION)
        if "feed" in actions:
            # A run's settings.toml serves `watch` too, which has its own source.
            stated.pop("recordings", None)
        for key, value in stated.items():
            if key not in actions:
                nearest = difflib.get_close_matches(key, actions, 1, cutoff=0)[0]
                raise InputError(
                    f"{key} is not a setting; did you mean {nearest}? jaxmse locate --help lists them."
                )
            action, parts = actions[key], value if isinstance(value, list) else [value]
            if action.nargs in (None, 0):
                values[action.dest] = _value(key, value, action, path.parent)
            elif isinstance(action.nargs, int) and len(parts) != action.nargs:
                raise InputError(f"{key} is {value!r}; give a list of {action.nargs} values.")
            else:
                values[action.dest] = [_value(key, part, action, path.parent) for part in parts]
    return values


def flags_of(args: argparse.Namespace, paths: list[Path]) -> dict[str, Any]:
    """The flags that were given for a run on some files, with paths that hold from any folder."""

    def anywhere(value: Any) -> Any:
        return str(value.absolute()) if isinstance(value, Path) else value

    flags = {
        name: anywhere(value) for name, value in vars(args).items() if name not in IDLE and value is not None
    }
    if args.velocity is not None and Path(args.velocity).exists():
        flags["velocity"] = anywhere(Path(args.velocity))
    return flags | {"recordings": [anywhere(path) for path in paths]}
