"""From a folder's path or a server's address to a feed."""

import os
import re
from pathlib import Path
from typing import Any

from ..._types.errors import InputError
from ..stations.lists import read_stations
from .fdsn import FdsnFeed
from .feed import Feed
from .folder import FolderFeed
from .seedlink import SeedLinkFeed

SERVERS = {
    r"seedlink://[\w.-]+(:\d{1,5})?/?": SeedLinkFeed,
    r"https?://[\w.-]+(:\d{1,5})?(/[^\s?#]*)?": FdsnFeed,
}


def _codes(stations: Any) -> list[tuple[str, str]]:
    """The (network or "", station) of a list's rows. A name that no server could have is left out."""
    listed, codes = read_stations(stations), dict[tuple[str, str], None]()
    for name, entries in zip(listed.names, listed.entries):
        parts = name.split(".")
        has_network = len(parts) > 1 and len(parts[0]) <= 2
        network, station = parts[:2] if has_network else (entries[0].network.strip("'- "), parts[0])
        if re.fullmatch(r"[\w-]*", network, re.ASCII) and re.fullmatch(r"[\w-]+", station, re.ASCII):
            codes[network, station] = None
    if not codes:
        raise InputError("no station of the list has a SEED code, which a server needs; correct their names.")
    return list(codes)


def open_feed(source: str | os.PathLike[str], stations: Any, out: Path) -> Feed:
    """The feed of a source. Nothing is read or connected to before its first poll."""
    if "://" not in (address := os.fspath(source)):
        if not Path(source).is_dir():
            raise InputError(
                f"{source} is not a folder; give one, or a server's address. A file takes jaxmse locate."
            )
        if Path(source).resolve() == out.resolve():
            raise InputError(f"{out} is the folder that is watched; write to another.")
        return FolderFeed(Path(source), out)
    kind = next((kind for pattern, kind in SERVERS.items() if re.fullmatch(pattern, address)), None)
    if kind is None:
        raise InputError(
            f"{address} is no server's address; give seedlink://HOST:PORT or http(s)://HOST[:PORT]."
        )
    if stations is None:
        raise InputError("a server is asked for stations by name; give a list (--stations, stations=).")
    _codes(stations)
    return kind(address, lambda: _codes(stations))
