"""XML as text. A catalogue of millions of picks has no room for a tree of objects."""

from functools import lru_cache
from typing import Any
from xml.sax.saxutils import escape, quoteattr


@lru_cache(4096)
def quoted(text: str) -> str:
    """An attribute's value in its quotes, without the characters that XML cannot hold."""
    return quoteattr("".join(filter(str.isprintable, text)))


def element(tag: str, *children: str, **attributes: str) -> str:
    """An element around `children`, which are markup already."""
    stated = "".join([f" {name}={quoted(value)}" for name, value in attributes.items()])
    return f"<{tag}{stated}>{''.join(children)}</{tag}>"


def fields(**values: Any) -> str:
    """An element for each text or number. One that is None or NaN is left out."""
    return "".join(
        [
            f"<{tag}>{escape(value) if isinstance(value, str) else value}</{tag}>"
            for tag, value in values.items()
            if value is not None and value == value
        ]
    )
