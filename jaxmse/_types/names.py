"""Matching the names of stations, as files and tables variously write them."""

from collections import defaultdict

from .errors import InputError


def _forms(name: str) -> tuple[str, ...]:
    whole = name.strip().casefold()
    bare = whole.split(".", 1)[1] if "." in whole else whole
    return whole, bare, bare.lstrip("0")


def match_names(wanted: list[str], listed: list[str]) -> list[int | None]:
    """The listed name of each wanted one. Case, a network prefix and leading zeros need not agree."""
    rows = defaultdict(list)
    for index, name in enumerate(listed):
        for level, form in enumerate(_forms(name)):
            rows[level, form].append(index)
    matches: list[int | None] = []
    for name in wanted:
        found: list[int] = []
        for level, form in enumerate(_forms(name)):
            # Two names that both carry a network must agree on it.
            found = found or [
                index for index in rows[level, form] if not (level and "." in listed[index] and "." in name)
            ]
        if len(found) > 1:
            raise InputError(
                f"trace {name} matches the stations {', '.join(listed[index] for index in found)}; "
                "make their "
                "names distinct."
            )
        matches.append(found[0] if found else None)
    return matches
