"""A table of stations' corrections to the local magnitude."""

from pathlib import Path

from ..._types.errors import InputError
from ..access import reading
from ..spreadsheet import Vocabulary, decode, read_table
from .lists import VOCABULARY as STATIONS

VOCABULARY: Vocabulary = {
    "station": STATIONS["station"],
    "network": STATIONS["network"],
    "correction": (("correction", "mlcorrection", "stationcorrection"), {"": 1.0}),
}


def read_corrections(path: Path) -> dict[str, float]:
    """What is added to each station's magnitude."""
    with reading(path):
        table = read_table(
            decode(path),
            VOCABULARY,
            lambda found: {"station", "correction"} <= found,
            "station and correction",
        )
        networks = table.text("network") if "network" in table else [""] * len(table.rows)
        corrections: dict[str, float] = {}
        for network, station, value in zip(
            networks, table.text("station"), table.numbers("correction").tolist()
        ):
            name = f"{network}.{station}" if network else station
            if corrections.setdefault(name, value) != value:
                raise InputError(f"station {name} has two different corrections; keep one.")
        return corrections
