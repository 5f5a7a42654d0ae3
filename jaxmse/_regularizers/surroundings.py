"""The numbers that a regularizer reads from outside its own attributes.

A compiled program has them built in. They are therefore part of its name, or it would go on using old ones.
"""

import contextlib
import dis
import functools
import inspect
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

from .._types.pytree import is_traced

LIBRARIES = {"jax", "jaxlib", "jaxmse", "numpy", "optax", "scipy", *sys.stdlib_module_names} - {"__main__"}
# References are followed through so many functions, objects and containers.
DEPTH = 6


class Fixed:
    """Makes any value hashable: by content where it can be, and else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        self.key: tuple[Any, ...] = (type(value), id(value))
        if isinstance(value, np.ndarray | jax.Array) and not is_traced(value):
            self.key = (value.shape, str(value.dtype), np.asarray(value).tobytes())
        else:
            with contextlib.suppress(TypeError):
                self.key = (type(value), hash(value), value)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and self.key == other.key


def _is_a_library(thing: Any) -> bool:
    return (thing.__module__ or "").partition(".")[0] in LIBRARIES


@functools.lru_cache(256)
def _names_read(code: CodeType) -> frozenset[str]:
    """The names that some code uses and never assigns to. One that it assigns to is a tally, not a weight."""
    inner = [_names_read(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    assigned = {one.argval for one in dis.get_instructions(code) if one.opname.startswith("STORE_")}
    return frozenset(code.co_names + code.co_freevars).union(*inner) - assigned


def _variables(function: FunctionType) -> list[Any]:
    """The globals, enclosing variables and defaults that a function reads."""
    names, enclosing = _names_read(function.__code__), {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        with contextlib.suppress(ValueError):  # It is not assigned yet.
            enclosing[name] = cell.cell_contents
    visible = function.__globals__ | enclosing
    return [visible[name] for name in sorted(names) if name in visible] + list(function.__defaults__ or ())


def _members(kind: type) -> list[Any]:
    """The methods of a class, and those of its attributes that they read."""
    members = {
        name: value
        for base in kind.__mro__[::-1]
        if not _is_a_library(base)
        for name, value in vars(base).items()
    }
    methods = [getattr(value, "fget", getattr(value, "__func__", value)) for value in members.values()]
    methods = [method for method in methods if isinstance(method, FunctionType)]
    read = frozenset[str]().union(*(_names_read(method.__code__) for method in methods))
    return methods + [value for name, value in members.items() if name in read]


def _reached(value: Any) -> list[Any]:
    """What a value leads to."""
    if isinstance(value, FunctionType):
        return (
            []
            if _is_a_library(value) and not hasattr(value, "__wrapped__")
            else _variables(inspect.unwrap(value))
        )
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, list | tuple):
        return [item for item in value if not isinstance(item, int)]
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, type):
        return _members(value)
    return [] if isinstance(value, ModuleType) else [type(value), *getattr(value, "__dict__", {}).values()]


def numbers_around(values: list[Any]) -> Iterator[Fixed]:
    """Every number and array that some values lead to."""
    seen: dict[int, Any] = {}
    for _ in range(DEPTH):
        following = []
        for value in values:
            if isinstance(value, int | float | complex | np.ndarray | np.generic | jax.Array):
                yield Fixed(value)
            elif id(value) not in seen:
                seen[id(value)] = value
                following += _reached(value)
        values = following
