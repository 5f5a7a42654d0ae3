"""Where things lie in a SEG-Y or Seismic Unix file. Byte positions are the standard's, counted from one.

segyio and ObsPy read neither revision 2's further trace headers nor SU's longest traces, so the file is
mapped.
"""

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._types.errors import InputError
from ..access import extra_module

SUFFIXES = (".sgy", ".segy", ".su")
IBM = 1
TYPES = {
    IBM: "u4",
    2: "i4",
    3: "i2",
    5: "f4",
    6: "f8",
    8: "i1",
    9: "i8",
    10: "u4",
    11: "u2",
    12: "u8",
    16: "u1",
}
STANZA = 3200


@dataclass(frozen=True)
class SegyFile:
    """`count` traces from byte `offset`, each with `headers` blocks of 240 bytes and `samples` samples."""

    path: Path
    order: str
    binary: bytes
    code: int
    offset: int
    headers: int
    samples: int
    count: int

    def field(self, byte: int, kind: str) -> Any:
        """A value of the binary header. SU has none, and gives zeros."""
        return struct.unpack_from(self.order + kind, self.binary, byte - 3201)[0]

    @property
    def revision(self) -> int:
        # Revision 1 wrote this as one 16-bit number, which a little-endian file reverses.
        return self.binary[300] or (self.binary[301] if self.order == "<" else 0)

    def _mapped(self) -> np.ndarray:
        kind = np.dtype(
            [
                ("header", "u1", (240 * self.headers,)),
                ("data", self.order + TYPES[self.code], (self.samples,)),
            ]
        )
        return np.memmap(self.path, kind, "r", self.offset, self.count)

    def column(self, byte: int, kind: str) -> np.ndarray:
        """A value of every trace header. Bytes from 241 on are those of the first extension."""
        raw = np.ascontiguousarray(self._mapped()["header"][:, byte - 1 :][:, : np.dtype(kind).itemsize])
        return raw.view(self.order + kind)[:, 0].astype(float)

    @property
    def has_extension(self) -> np.ndarray:
        """For each trace, whether its second header is the standard's own extension, and not a vendor's."""
        names = [bytes(name) for name in self._mapped()["header"][:, 472:480]]
        return np.isin(names, [b"SEG00001", "SEG00001".encode("cp037")])

    def read(self, traces: Any, first: int = 0, last: int | None = None) -> np.ndarray:
        values = np.array(self._mapped()["data"][traces, first:last])
        if self.code != IBM:
            return values
        # segyio's conversion needs its compiled part, which it loads only to open a file.
        extra_module("segyio._segyio")
        return extra_module("segyio").tools.native(values.astype(">u4").view("f4"))


def _su(path: Path) -> SegyFile:
    """SU has no file header. The right order gives a trace length at which the next header repeats it."""
    fits, size = [], path.stat().st_size
    with path.open("rb") as file:
        head = file.read(240).ljust(240, b"\0")
        for order in "><":
            samples, interval = struct.unpack_from(f"{order}2H", head, 114)
            file.seek(240 + 4 * samples + 114)
            if samples and size % (240 + 4 * samples) == 0 and file.read(2) in (head[114:116], b""):
                fits.append(
                    (
                        interval,
                        SegyFile(path, order, bytes(400), 5, 0, 1, samples, size // (240 + 4 * samples)),
                    )
                )
    # A length such as 257 reads the same both ways. A real sampling interval is the rounder number.
    fits = [fit for fit in fits if len(fits) == 1 or fit[0] % 25 == 0]
    if len(fits) != 1:
        raise InputError("its headers fit neither byte order, so it is cut short or not SU; export it again.")
    return fits[0][1]


def _text_stanzas(path: Path) -> int:
    """How many extended textual headers there are, where the binary header leaves that open."""
    with path.open("rb") as file:
        file.seek(3600)
        for number, stanza in enumerate(iter(lambda: file.read(STANZA), b""), 1):
            if any("endtext" in stanza.decode(code).lower() for code in ("latin-1", "cp037")):
                return number
    raise InputError("its extended textual headers have no end; export it again.")


def open_segy(path: Path) -> SegyFile:
    """The layout of a file of either byte order."""
    path = path.resolve()
    if path.suffix.lower() == ".su":
        return _su(path)
    with path.open("rb") as file:
        binary = file.read(3600)[3200:].ljust(400, b"\0")
    orders = [order for order in "><" if struct.unpack_from(f"{order}H", binary, 24)[0] in TYPES]
    if len(orders) != 1:
        raise InputError(
            "its sample format (bytes 3225-3226) is not one that is read, in either byte order, so it is cut "
            "short or not SEG-Y; export it again, as IEEE floats."
        )
    head = SegyFile(path, orders[0], binary, 5, 0, 1, 0, 0)
    code, second, stanzas = (
        head.field(3225, "H"),
        head.revision == 2,
        head.field(3505, "h") * (head.revision > 0),
    )
    offset = (second and head.field(3521, "Q")) or 3600 + STANZA * (
        _text_stanzas(path) if stanzas < 0 else stanzas
    )
    # Revision 2.1 shortened the count of further headers to two bytes.
    headers = 1 + second * head.field(3507, "H" if binary[301] else "I")
    size = path.stat().st_size - offset - STANZA * second * max(head.field(3529, "i"), 0)
    samples = (second and head.field(3269, "I")) or head.field(3221, "H")
    if not samples and size > 240:
        samples = int(SegyFile(path, head.order, binary, code, offset, 1, 0, 1).column(115, "u2")[0])
    stride = 240 * headers + samples * np.dtype(TYPES[code]).itemsize
    if not samples or size <= 0 or size % stride:
        raise InputError(
            "its size disagrees with its headers; it is cut short, or its traces differ in length. "
            "Export it again."
        )
    return SegyFile(path, head.order, binary, code, offset, headers, samples, size // stride)
