"""Programs that are kept as they were traced, beside JAX's cache of compiled ones.

That cache is looked up by the traced program, so a second run would still spend seconds on tracing.
"""

import contextlib
import hashlib
import os
import pickle
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax


@cache
def _source_digest() -> str:
    """Changes with any of the package's code."""
    package = Path(__file__).parents[1]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(package.rglob("*.py")))).hexdigest()


def _folder() -> str | None:
    """JAX's cache of compiled programs, if it has one on this machine."""
    folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    return folder if folder and "://" not in folder else None


def _is_foreign(node: Any) -> bool:
    """Whether an argument brings a user's code, which may change unseen."""
    return getattr(node, "holds_foreign_code", False)


def _path(name: str, structure: Any, shapes: list[Any]) -> Path | None:
    """Where a function's program for such arguments is kept, if it can be."""
    folder, nodes = _folder(), jax.tree.leaves(structure.unflatten(shapes), is_leaf=_is_foreign)
    if folder is None or any(map(_is_foreign, nodes)):
        return None
    versions = _source_digest(), jax.__version__, jax.default_backend(), jax.config.read("jax_enable_x64")
    key = hashlib.sha256(repr((versions, structure, shapes)).encode())
    return Path(folder) / f"traced_{name}-{key.hexdigest()}-cache"


def kept_program(
    function: Callable[..., Any], structure: Any, shapes: list[Any], jit: Callable[..., Any]
) -> Callable[..., Any]:
    """A compiled function for the leaves of such arguments, which an earlier process may have traced."""
    answers: list[Any] = []

    def flat(*leaves: Any) -> list[Any]:
        values, answer = jax.tree.flatten(function(*structure.unflatten(leaves)))
        answers.append(answer)
        return values

    flat.__name__, path = function.__name__, _path(function.__name__, structure, shapes)
    program = jit(flat)
    if path is not None:
        try:
            stored, answer = pickle.loads(path.read_bytes())
            exported = jax.export.deserialize(stored)
            answers.append(answer)
        except Exception:  # A missing or damaged file is made again, and unpickling can raise anything.
            exported = jax.export.export(program)(*shapes)
            stored = exported.serialize()
            partial = path.with_name(f"{os.getpid()}-{threading.get_ident()}-cache")
            with contextlib.suppress(OSError), contextlib.ExitStack() as afterwards:
                afterwards.callback(partial.unlink, missing_ok=True)
                partial.write_bytes(pickle.dumps((stored, answers[0])))
                partial.replace(path)
            # Every process compiles the same text, so that each finds the others' work.
            exported = jax.export.deserialize(stored)
        program = jit(exported.call)

    def call(*leaves: Any) -> Any:
        values = program(*leaves)
        return answers[0].unflatten(values)

    return call
