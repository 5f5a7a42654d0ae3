"""Adapters for what earlier releases offered or saved. Nothing but the public interface imports them."""

from . import checkpoints  # noqa: F401 (registers the readers of old windows)
