"""The traces that a recording was read from, so that a pick can name its own."""

from typing import NamedTuple


class Stream(NamedTuple):
    """A channel of the recording's `station`: its four SEED codes, and whether it `is_upright`.

    It recorded from `begin` to `end`, in s since 1970.
    """

    station: str
    codes: tuple[str, ...]
    is_upright: bool
    begin: float
    end: float


def likeliest(streams: list[Stream], time: float, *, upright: bool) -> Stream:
    """Of one station's, that which recorded at a time, or nearest to it, and points the right way."""
    return min(streams, key=lambda one: (max(one.begin - time, time - one.end, 0), one.is_upright != upright))
