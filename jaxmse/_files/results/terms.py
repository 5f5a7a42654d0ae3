"""station_terms.csv."""

from pathlib import Path
from typing import Any

import numpy as np

from ..._types.errors import InputError
from ..._types.terms import StationTerms
from ..access import reading, require_version
from ..spreadsheet import NUMBER, SECONDS, Vocabulary, decode, read_table
from ..stations.tables import VOCABULARY as PLACES
from ..stations.tables import station_names

FORMAT_VERSION = 1
VOCABULARY: Vocabulary = {name: PLACES[name] for name in ("station", "azimuth", "polarity")} | {
    "p": (("p", "pdelay"), SECONDS),
    "s": (("s", "sdelay"), SECONDS),
    "gain": (("gain",), NUMBER),
    "second": (("secondpolarity",), NUMBER),
    "version": (("formatversion",), NUMBER),
}


def term_columns(terms: StationTerms) -> dict[str, Any]:
    signs = 1 - 2 * terms.flipped.T
    columns = {"station": terms.names, "p_s": terms.p_delays, "s_s": terms.s_delays, "gain": terms.gains}
    columns |= {"azimuth_deg": terms.azimuths, "z_polarity": signs[0], "second_polarity": signs[1]}
    return columns | {"format_version": [FORMAT_VERSION] * len(terms.names)}


def read_station_terms(path: Path) -> StationTerms:
    """Only `station` and `p_s` must be there."""
    with reading(path):
        table = read_table(
            decode(path),
            VOCABULARY,
            lambda found: {"station", "p"} <= found,
            "station, p_s, s_s, gain and azimuth_deg",
            lambda cells: cells[0].isalpha() and cells[0].isupper() and all(cells[:4]),
        )
        require_version(table.numbers("version", 1).max(), FORMAT_VERSION)
        names = station_names(table)
        columns = [
            table.numbers("p"),
            *(table.numbers(*pair) for pair in (("s", 0), ("gain", 1), ("azimuth", np.nan))),
        ]
        flipped = np.column_stack([table.signs("polarity"), table.signs("second")]) < 0
        rows, first = np.nan_to_num(np.column_stack([*columns, flipped])), dict[str, int]()
        for index, name in enumerate(names):
            if (rows[first.setdefault(name.casefold(), index)] != rows[index]).any():
                raise InputError(f"station {name} is listed twice, with different terms; keep one.")
        kept = list(first.values())
        return StationTerms(
            tuple(names[row] for row in kept), *(column[kept] for column in columns), flipped[kept]
        )  # type: ignore[call-arg]
