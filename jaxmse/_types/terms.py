"""What is known of each station beyond its place."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .errors import InputError
from .names import match_names
from .pytree import Array, assign


@dataclass(frozen=True, eq=False)
class StationTerms:
    """A row for each station. Give them to `locate` as `station_terms` to start from.

    p_delays, s_delays: added to the model's traveltimes, in s.
    gains: factors on the predicted amplitude.
    azimuths: of the first horizontal, in degrees clockwise from north. NaN where it is unknown or absent.
    flipped: whether the vertical (or only) channel and the second horizontal are reversed, as two columns.
    """

    names: tuple[str, ...]
    p_delays: Array
    s_delays: Array
    gains: Array
    azimuths: Array
    flipped: Array

    def __post_init__(self) -> None:
        columns = {
            name: np.asarray(getattr(self, name), float)
            for name in ("p_delays", "s_delays", "gains", "azimuths")
        }
        assign(self, names=tuple(map(str, self.names)), flipped=np.asarray(self.flipped, bool), **columns)
        if any(values.shape != (len(self.names),) for values in columns.values()) or self.flipped.shape != (
            len(self.names),
            2,
        ):
            raise InputError("station terms need one row for each name.")
        if not (np.isfinite([self.p_delays, self.s_delays, self.gains]).all() and (self.gains > 0).all()):
            raise InputError("station terms need finite delays, and gains above zero.")

    def rows(self, names: Sequence[str]) -> list[int | None]:
        """The row of each station. Case and a network prefix need not agree."""
        return match_names(list(names), list(self.names))

    def chosen(self, rows: Sequence[int]) -> "StationTerms":
        """The terms of some rows, in that order."""
        columns = {name: values[list(rows)] for name, values in vars(self).items() if name != "names"}
        return StationTerms(tuple(self.names[row] for row in rows), **columns)
