"""`read_stations`: a list in any format, which is known by its content."""

import math
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from ..._types.errors import InputError
from ..access import reading
from ..models.cards import seisan_blocks
from ..spreadsheet import decode
from .cards import from_gtsrce, from_seisan
from .inventories import from_inventory, parsed
from .listed import Stations
from .tables import from_table


def read_stations(
    source: Any, span: tuple[float, float] = (-math.inf, math.inf), wanted: Collection[str] = ()
) -> Stations:
    """The stations of a file or an ObsPy inventory that ran within `span`, in nanoseconds since 1970.

    `wanted` are the traces' names, which tell a station named SUM from a row of totals.
    """
    if hasattr(source, "networks"):
        return from_inventory(source, span)
    path = Path(source)
    with reading(path), path.open("rb") as file:
        # StationXML with responses is far larger than any table.
        if file.read(200).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<") or (
            text := decode(path)
        ).lstrip().startswith("<"):
            file.seek(0)
            return from_inventory(parsed(file.read()), span)
        if re.match(r"\s*#\s*network\s*\|\s*station\s*\|.*starttime", text, re.IGNORECASE):
            return from_inventory(parsed(text.strip()), span, is_text=True)
        if blocks := seisan_blocks(text):
            return from_seisan(blocks.stations)
        stations = (from_gtsrce if re.search(r"(?m)^\s*GTSRCE\s", text) else from_table)(text, wanted)
        if stations.geographic and (np.abs(stations.places) > [360, 90]).any():
            raise InputError(
                "a latitude is beyond 90 degrees or a longitude beyond 360; check that the columns are not "
                "swapped."
            )
        return stations
