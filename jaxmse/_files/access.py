"""Opening and writing files safely: named errors, size limits, no pickle, and atomic writes."""

import errno
import importlib
import json
import math
import os
import struct
import tempfile
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from .._types.errors import InputError

# The largest array that is read into memory, and the largest recording, which is kept on disk.
MOST_ARRAY_BYTES = 4e9
MOST_RECORDING_BYTES = 200e9


def extra_module(name: str, extra: str = "field") -> Any:
    """Import a module of an extra, or say how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f'this needs {name.split(".")[0]}. In the jaxmse checkout, run: pip install ".[{extra}]"'
        ) from error


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Put the file's name on whatever goes wrong while it is read."""
    if not path.is_file():
        raise InputError(f"{path}: {'is a folder' if path.is_dir() else 'no such file'}; check the path.")
    if path.stat().st_size == 0:
        raise InputError(f"{path}: the file is empty; export or copy it again.")
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(f"{path}:") else f"{path}: {error}") from None
    except PermissionError as error:
        raise InputError(f"{path}: permission denied; make it readable.") from error
    except (
        OSError,
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        ValueError,
        KeyError,
        RuntimeError,
        struct.error,
    ) as error:
        # A damaged archive can point before its own start. Any other failure of the system is not the file's.
        if isinstance(error, OSError) and error.errno != errno.EINVAL:
            raise
        raise InputError(
            f"{path}: it is damaged, cut short or in another format ({error}); write or copy it again."
        ) from error


def as_text(name: str) -> str:
    """A file's name that can be written as UTF-8. Any other bytes of it are spelt out."""
    return name.encode(errors="surrogateescape").decode(errors="backslashreplace")


@contextmanager
def plainly_named(path: Path) -> Iterator[Path]:
    """A file under a name that any library can take: its own, or a link's if its own is not UTF-8."""
    if as_text(str(path)) == str(path):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        (link := Path(folder) / f"link{as_text(path.suffix)}").symlink_to(path.resolve())
        yield link


def array_header(
    file: IO[bytes], name: str, stored: int, limit: float
) -> tuple[tuple[int, ...], bool, np.dtype]:
    """Read an .npy header, and refuse objects and sizes that the file or the limit cannot bear out."""
    first = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
    try:
        shape, fortran, dtype = read(file)
    except (SyntaxError, TypeError, tokenize.TokenError) as error:
        raise ValueError(f"the header of {name} is garbled") from error
    if dtype.hasobject:
        raise InputError(f"{name} holds pickled objects, which are never loaded; save a plain numeric array.")
    size = math.prod(shape) * dtype.itemsize
    if size > limit:
        raise InputError(
            f"{name} claims the shape {shape}, {size / 1e9:.3g} GB, and the limit is {limit / 1e9:g} GB; "
            "split or crop it."
        )
    if size > stored:
        raise InputError(
            f"{name} claims the shape {shape} but holds only {stored} bytes; write or copy it again."
        )
    return shape, fortran, dtype


def read_npy(path: Path, limit: float = MOST_ARRAY_BYTES) -> np.ndarray:
    """An .npy file, mapped and not copied."""
    with path.open("rb") as file:
        array_header(file, "the array", path.stat().st_size, limit)
    return np.load(path, mmap_mode="r", allow_pickle=False)


class Archive(zipfile.ZipFile):
    """An .npz file whose members are checked before they are read."""

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self.namelist()

    @contextmanager
    def member(
        self, name: str, limit: float = MOST_ARRAY_BYTES
    ) -> Iterator[tuple[IO[bytes], tuple[int, ...], bool, np.dtype]]:
        """The open member, past its header, with its shape, order and type."""
        if name not in self:
            held = ", ".join(entry.removesuffix(".npy") for entry in self.namelist())
            raise InputError(
                f"there is no array named {name!r}, only: {held}. Check that this is the right file."
            )
        with self.open(f"{name}.npy") as file:
            yield file, *array_header(file, name, self.getinfo(f"{name}.npy").file_size, limit)

    def __getitem__(self, name: str) -> np.ndarray:
        with self.member(name) as (file, *_):
            file.seek(0)
            return np.lib.format.read_array(file, allow_pickle=False)

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def members(self, prefix: str) -> dict[str, Any]:
        """The members whose names have a prefix, by the rest of their names. Single values are plain."""
        names = [name.removesuffix(".npy") for name in self.namelist() if name.startswith(prefix)]
        arrays = {name.removeprefix(prefix): self[name] for name in names}
        return {name: values if values.ndim else values.item() for name, values in arrays.items()}

    def header(self, kind: str, newest: int) -> dict[str, Any]:
        """The JSON header of one of jaxmse's own files."""
        return checked_header(json.loads(str(self["header"])), kind, newest)


def checked_header(header: dict[str, Any], kind: str, newest: int) -> dict[str, Any]:
    """Raise unless a header is of the right kind, in a version that this release knows."""
    if not isinstance(header, dict) or header.get("format") != kind:
        raise InputError(f"this is not a {kind} file; check the path.")
    require_version(header["format_version"], newest)
    return header


def require_version(version: Any, newest: int) -> None:
    """Raise for a format that a later release wrote."""
    if version not in range(1, newest + 1):
        raise InputError(
            f"its format version is {version}, and this release reads up to {newest}; upgrade jaxmse."
        )


@contextmanager
def atomic(path: Path) -> Iterator[IO[bytes]]:
    """A file that appears under its name only once it is whole and on the disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_archive(
    path: Path, kind: str, version: int, header: dict[str, Any], arrays: dict[str, Any]
) -> None:
    """Atomically write an uncompressed .npz, with a JSON header that names its format."""
    text = json.dumps({"format": kind, "format_version": version, **header})
    with atomic(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, values in {"header": text, **arrays}.items():
            if values is None:
                continue
            entry = zipfile.ZipInfo(f"{name}.npy")
            # An extra field of padding aligns the array, so that it can be mapped. The fixed part of the
            # entry takes 30 bytes, the ZIP64 field 20 and the padding's own header 4.
            padding = -(file.tell() + 54 + len(entry.filename)) % 64
            entry.extra = struct.pack("<HH", 0xD935, padding) + bytes(padding)
            with archive.open(entry, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(values), allow_pickle=False)
