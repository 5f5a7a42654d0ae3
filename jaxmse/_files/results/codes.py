"""The SEED codes by which other programs know a result's stations and traces."""

from ..._types.findings import Findings
from ..._types.streams import Stream

# QuakeML allows so many characters in a code.
LONGEST = 8


def station_codes(name: str) -> tuple[str, str]:
    """The network and the station in a name, without the characters that XML cannot hold."""
    parts = "".join(filter(str.isprintable, name)).split(".")
    has_network = len(parts) > 1 and len(parts[0]) <= 2
    return (parts[0], parts[1]) if has_network else ("", parts[0])


def streams_by_station(result: Findings) -> list[list[Stream]]:
    """Each station's traces. Where they are not known, its name gives the codes of one."""
    known: dict[str, list[Stream]] = {}
    for stream in result.streams:
        known.setdefault(stream.station, []).append(stream)
    return [
        known.get(name) or [Stream(name, station_codes(name), True, 0, 0)] for name in result.station_names
    ]


def shortened(streams: list[list[Stream]]) -> dict[str, str]:
    """Distinct codes for those that are too long: their ends, or numbers where those are alike."""
    codes = dict.fromkeys(code for own in streams for stream in own for code in stream.codes)
    long = [code for code in codes if len(code) > LONGEST]
    ends = [code[-LONGEST:] for code in long]
    if len({*ends, *codes}) < len(ends) + len(codes):
        ends = [f"N{number:07d}" for number in range(1, len(long) + 1)]
    return dict(zip(long, ends))
