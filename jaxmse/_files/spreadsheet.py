"""Reading a table as people and spreadsheets save it, and writing one that they can open."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._types.errors import InputError

MOST_TABLE_BYTES = 50e6
# A spreadsheet takes a cell that begins with one of these for a formula, or for a comment.
FORMULA_SIGNS = "=", "+", "-", "@", "#", "\t", "\r"
FOOT = 0.3048
LENGTHS = {"": 1.0, "km": 1000.0, "kilometres": 1000.0, "kilometers": 1000.0, "ft": FOOT, "feet": FOOT}
LENGTHS |= {"mm": 1e-3, "millimetres": 1e-3, "millimeters": 1e-3, "cm": 1e-2}
LENGTHS |= dict.fromkeys(("m", "metre", "metres", "meter", "meters"), 1.0)
NUMBER, SECONDS = {"": 1.0}, {"": 1.0, "s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6}
DELIMITERS = (",", ";", "\t", "|", " ")
# The first cell of a row that holds no data: a sum, or a comment, which an error such as #N/A is not.
SKIPPED = re.compile(r"(?i:(grand )?total|sum|average|mean):?$|#(?!N/A$|[A-Z/0]+[!?]$|#+$)")

# For each quantity: its spellings, and the factor to SI for each unit that may follow them.
Vocabulary = dict[str, tuple[tuple[str, ...], dict[str, float]]]


def decode(path: Path) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or a Windows code page, all of which share digits."""
    if path.stat().st_size > MOST_TABLE_BYTES:
        raise InputError(
            f"it is larger than the {MOST_TABLE_BYTES / 1e6:g} MB that a table may be; check the path."
        )
    data = path.read_bytes()
    if data.startswith((b"PK", b"\xd0\xcf\x11\xe0")):
        raise InputError("it is a workbook or an archive; save the table as CSV.")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        text = data.decode("utf-32")
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16")
    elif data.count(0) > len(data) / 4:
        text = data.decode("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    else:
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            text = data.decode("cp1252", errors="replace")
    return re.sub("[\ufeff\u200b\x1a\x00]", "", unicodedata.normalize("NFKC", text)).replace("\u2212", "-")


def _rows(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    if delimiter == " ":
        # A unit in brackets belongs to the header before it.
        text = re.sub(r" +(?=[(\[])", "", text.replace("\t", " "))
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [
            (reader.line_num, [re.sub(r'^="(.*)"$', r"\1", cell.strip()).strip() for cell in row])
            for row in reader
        ]
    except csv.Error as error:
        raise InputError(
            f"line {reader.line_num} cannot be read ({error}); save the table as CSV."
        ) from error
    return [(line, cells) for line, cells in rows if any(cells)]


def _recognise(cell: str, vocabulary: Vocabulary) -> tuple[str, str] | None:
    key = re.sub(r"[^a-z0-9]", "", cell.lower())
    for quantity, (spellings, units) in vocabulary.items():
        for spelling in spellings:
            if key.startswith(spelling) and key[len(spelling) :] in units:
                return quantity, key[len(spelling) :]
    return None


@dataclass(frozen=True)
class Table:
    """The rows under a header. `columns` maps each quantity to its index and the unit in its header."""

    columns: dict[str, tuple[int, str]]
    rows: list[tuple[int, list[str]]]
    vocabulary: Vocabulary
    delimiter: str
    header: list[str]

    def __contains__(self, quantity: str) -> bool:
        return quantity in self.columns

    def text(self, quantity: str) -> list[str]:
        index = self.columns[quantity][0]
        return [cells[index] if index < len(cells) else "" for _, cells in self.rows]

    def unit(self, quantity: str) -> str:
        return self.columns[quantity][1]

    def _decimal_marks(self, cells: list[str]) -> set[str]:
        """The marks that some cell shows to be decimal, by not fitting the pattern of thousands."""
        marks = set()
        for cell in cells:
            found = re.search(r"([.,])\d*(?:[eE][-+]?\d+)?$", cell)
            if found and not re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(\{found[1]}\d{{3}})+", cell):
                marks.add(found[1])
        return marks

    def lengths(self, quantity: str) -> np.ndarray:
        """A column in metres. One with no unit is in metres only if no length beside it is in another."""
        others = [
            name
            for name in self.columns
            if "ft" in self.vocabulary[name][1] and self.vocabulary[name][1][self.unit(name)] != 1
        ]
        values = self.numbers(quantity)
        if others and not self.unit(quantity) and values.any():
            raise InputError(
                f"{quantity} has no unit, and {others[0]} is in {self.unit(others[0])}; name the column "
                f"{quantity}_m or {quantity}_{self.unit(others[0])}."
            )
        return values

    def signs(self, quantity: str) -> np.ndarray:
        """A column of 1 or -1. It is 1 where it is empty or absent."""
        values = self.numbers(quantity, 1)
        if (wrong := np.abs(values) != 1).any():
            raise InputError(
                f"line {self.rows[wrong.argmax()][0]}: a polarity is {values[wrong][0]:g}; give 1 or -1."
            )
        return values

    def numbers(self, quantity: str, default: float | None = None) -> np.ndarray:
        """A column in SI units. A cell that could be read in two ways stops the reading.

        With a `default`, cells may be empty and the column absent.
        """
        if default is not None and quantity not in self:
            return np.full(len(self.rows), float(default))
        cells = [re.sub(r"(?<=\d)[ '\u2019](?=\d{3})", "", cell).lstrip("'") for cell in self.text(quantity)]
        numeric = [name for name in self.columns if name not in ("station", "network", "location", "date")]
        marks = self._decimal_marks(cells) or self._decimal_marks(
            [cell for name in numeric for cell in self.text(name)]
        )
        # With no other evidence, 1.234 is a decimal if the whole column has points, or commas part the cells.
        if (
            not marks
            and (self.delimiter == "," or all("." in cell for cell in cells if cell))
            and not any("," in cell for cell in cells)
        ):
            marks = {"."}
        values = []
        for (line, _), cell in zip(self.rows, cells):
            if default is not None and cell.lower() in ("", "na", "n/a", "nan"):
                values.append(default / self.vocabulary[quantity][1][self.unit(quantity)])
                continue
            plain = cell
            if len(marks) == 1:
                mark, other = (".", ",") if marks == {"."} else (",", ".")
                if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(\{other}\d{{3}})+(\{mark}\d*)?", cell):
                    plain = cell.replace(other, "")
                plain = plain.replace(mark, ".")
            elif re.search(r"\d[.,]\d", cell):
                raise InputError(
                    f"line {line}: in {quantity} {cell!r}, the mark could be decimal or for thousands. Use "
                    "one decimal mark throughout, and no thousands separator."
                )
            if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", plain):
                raise InputError(
                    f"line {line}: {quantity} is {cell!r}; give a plain number, with any unit in the header."
                )
            values.append(float(plain))
        return np.array(values) * self.vocabulary[quantity][1][self.unit(quantity)]


def _header_fault(text: str, vocabulary: Vocabulary) -> str:
    """Why no row is a header: a unit that is not known, in the row that comes nearest to being one."""
    rows = [cells for delimiter in DELIMITERS for _, cells in _rows(text, delimiter)[:100]]
    spellings = {spelling for own, _ in vocabulary.values() for spelling in own}

    def with_odd_units(cells: list[str]) -> list[str]:
        words = [re.findall(r"[^\W_]+", cell.lower()) for cell in cells]
        return [
            cell
            for cell, own in zip(cells, words)
            if len(own) == 2 and own[0] in spellings and not _recognise(cell, vocabulary)
        ]

    known = [cells for cells in rows if any(_recognise(cell, vocabulary) for cell in cells)]
    odd = max(map(with_odd_units, known), key=len, default=[])
    return f"the unit in {', '.join(odd)} is not known" if odd else "no header row was found"


def read_table(
    text: str,
    vocabulary: Vocabulary,
    complete: Callable[[set[str]], bool],
    wanted: str,
    keep: Callable[[list[str]], bool] = lambda cells: False,
) -> Table:
    """Find the header, under any title rows, as the first row whose quantities are `complete`.

    Rows of totals and comments are left out, unless `keep` says that they are data.
    """
    for delimiter in DELIMITERS:
        rows = _rows(text, delimiter)
        for position, (line, header) in enumerate(rows[:100]):
            found = [
                (index, *known)
                for index, cell in enumerate(header)
                if (known := _recognise(cell, vocabulary))
            ]
            if not complete({quantity for _, quantity, _ in found}):
                continue
            columns: dict[str, tuple[int, str]] = {}
            for index, quantity, unit in found:
                if quantity in columns:
                    raise InputError(
                        f"line {line}: {header[columns[quantity][0]]!r} and {header[index]!r} both give "
                        f"{quantity}; keep one."
                    )
                columns[quantity] = index, unit
            body = [
                row
                for row in rows[position + 1 :]
                if row[1] != header and (keep(row[1]) or not SKIPPED.match(row[1][0]))
            ]
            for number, cells in body:
                if any(cells[len(header) :]):
                    raise InputError(
                        f"line {number} has more cells than the header; quote any decimal commas, or part "
                        "the cells with semicolons."
                    )
            if not body:
                raise InputError("there are no rows under the header; export the table again.")
            return Table(columns, body, vocabulary, delimiter, header)
    raise InputError(f"{_header_fault(text, vocabulary)}; name the columns {wanted}.")


def _cells(name: str, values: Any) -> list[Any]:
    """A column as it is written. Lengths of 100 m keep millimetres, and other numbers twelve digits."""

    def text(value: Any) -> Any:
        if isinstance(value, str):
            return "'" + value if value.startswith(FORMULA_SIGNS) else value
        if isinstance(value, float):
            return "" if value != value else format(round(value, 3) if is_length else value, ".12g")
        return value

    values = values if isinstance(values, list) else np.asarray(values).tolist()
    is_length = name.endswith("_m") and any(isinstance(one, float) and abs(one) >= 100 for one in values)
    return [text(value) for value in values]


def table_text(columns: dict[str, Any], *, heading: bool = True) -> str:
    """Columns as the lines of a CSV file, in which text is never taken for a formula."""
    lines = io.StringIO()
    writer = csv.writer(lines)
    writer.writerows([columns] if heading else [])
    writer.writerows(zip(*(_cells(name, values) for name, values in columns.items())))
    return lines.getvalue()


def write_blocks(blocks: Iterable[dict[str, Any]], path: Path) -> None:
    """A CSV file from blocks of rows that have the same columns."""
    with path.open("w", newline="", encoding="utf-8") as file:
        file.writelines(table_text(columns, heading=not number) for number, columns in enumerate(blocks))


def write_table(columns: dict[str, Any], path: Path) -> None:
    """A CSV file."""
    write_blocks([columns], path)
