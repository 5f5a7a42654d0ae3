"""A table of stations' corrections to the local magnitude."""

from pathlib import Path

from ..._types.errors import InputError
from ..access import reading
from ..spreadsheet import Vocabulary, decode, read_table
from .tables import VOCABULARY as STATIONS
from .tables import names_with_networks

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
        corrections: dict[str, float] = {}
        for name, value in zip(names_with_networks(table), table.numbers("correction").tolist()):
            if corrections.setdefault(name, value) != value:
                raise InputError(f"station {name} has two different corrections; keep one.")
        return corrections
