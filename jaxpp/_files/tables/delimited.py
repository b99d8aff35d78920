"""Split delimited text into columns, finding its delimiter and its header."""

import contextlib
import csv
import io
import itertools
import re
import statistics
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple, Self

from ..._data.io.date_formats import is_date_text
from .cells import MISSING, VALUE_LIKE, Cells, clean, is_number

# A column is chosen by its name, or by its position from 0.
Key = str | int
# The rows from which the layout is found, by their line numbers.
_Rows = dict[int, list[str]]
_SAMPLE_ROWS = 1000
# Stands for the delimiter of a file with one column.
_NO_DELIMITER = "\x1f"


def simplified(name: Key) -> str:
    """A column's name without its case, a leading # or a unit in brackets."""
    return re.sub(r"^#\s*|\s*[(\[].*[)\]]$", "", clean(str(name))).casefold()


class Table(NamedTuple):
    """A file's layout, found from its first rows.

    Attributes:
        names: the header's cells, or the columns' positions if there is no header.
        header_line: the number of the header's line, or 0.
        sample: the first rows of data.
    """

    lines: list[str]
    delimiter: str
    names: list[Key]
    header_line: int
    sample: list[list[str]]

    @classmethod
    def parse(cls, text: str, expected: Collection[str], needed: int, decimal: str | None) -> Self:
        """Try each delimiter, and keep the one that gives the widest regular table.

        Args:
            expected: simplified names, which tell the header from other rows of words.
            needed: the least number of columns that the caller will read.
            decimal: the decimal mark, if the user gave it.
        """
        lines = list(io.StringIO(text, newline=""))
        single, *tables = (cls._with_delimiter(lines, x, expected) for x in _NO_DELIMITER + ";\t|,")
        # With no header to count the columns, decimal commas would pass for more of them.
        has_other = any(_regular_width(x) > 1 for x in tables[:2])
        if not tables[-1].header_line and (decimal == "," or has_other):
            tables.pop()
        table = max([single, *tables], key=_regular_width)
        if _regular_width(table) == 1:
            # Spaces also occur within dates and numbers, so they are the last resort.
            whole = sum(is_number(row[0]) or is_date_text(row[0]) for row in single.sample)
            if needed > 1 or 2 * whole < len(single.sample):
                table = max(table, cls._with_delimiter(lines, " ", expected), key=_regular_width)
        if _regular_width(table) == 1:
            # If no table is regular, a header that splits still shows the delimiter.
            table = max([single, *(x for x in tables if x.header_line)], key=lambda x: len(x.names))
        if not table.names:
            raise ValueError("The file is empty. Export it again, with a header if it has no rows.")
        return table

    @classmethod
    def _with_delimiter(cls, lines: list[str], delimiter: str, expected: Collection[str]) -> Self:
        rows: _Rows = {}
        # A wrong delimiter may break the quoting. If this is the right one, `read` reports it.
        with contextlib.suppress(ValueError):
            for line, row in itertools.islice(_split(lines, delimiter, False), _SAMPLE_ROWS):
                rows[line] = [clean(x) for x in row]
        if header_line := _find_header(rows, expected):
            header = rows[header_line]
            body = [row for line, row in rows.items() if line > header_line and row != header]
            return cls(lines, delimiter, list(header), header_line, body)
        body = list(rows.values())
        width = statistics.mode(map(len, body)) if body else 0
        # NumPy's `savetxt` writes the header as a comment.
        if (above := min(rows, default=1) - 1) and lines[above - 1].startswith("# "):
            for _, row in _split([lines[above - 1][2:]], delimiter, False):
                if len(row) == width and not _is_data(header := [clean(x) for x in row]):
                    return cls(lines, delimiter, list(header), above, body)
        return cls(lines, delimiter, list(range(width)), 0, body)

    def position(self, key: Key) -> int:
        """The position of a column. A name need not match in case, or have the header's unit."""
        if not isinstance(key, str):
            found = [x for x in range(len(self.names)) if x == key]
        else:
            found = [i for i, x in enumerate(self.names) if x == clean(key)]
            for form in (lambda x: clean(str(x)).casefold(), simplified):
                found = found or [
                    i for i, x in enumerate(self.names) if form(x) == clean(key).casefold()
                ]
        if len(found) > 1:
            raise ValueError(f"The columns {found} are all named {key!r}. Give one by position.")
        if not found:
            known = "The columns are" if self.header_line else "It has no header, so use one of"
            raise ValueError(f"There is no column {key!r}. {known} {self.names!s:.500}.")
        return found[0]

    def examples(self, index: int) -> list[str]:
        """A column's values in the first rows, without the missing ones."""
        cells = (row[index] for row in self.sample if index < len(row))
        return [x for x in cells if x.casefold() not in MISSING]

    def read(self, indices: Iterable[int]) -> tuple[dict[int, Cells], list[int]]:
        """The chosen columns of the whole file, and the number of each row's line."""
        columns: dict[int, list[str]] = {index: [] for index in indices}
        width, numbers = len(self.names), []
        for line, row in _split(self.lines, self.delimiter, True):
            if line <= self.header_line:
                if len(row) >= width - 1 and VALUE_LIKE.fullmatch(clean(row[0])) and all(row):
                    raise ValueError(
                        f"Line {line} looks like data, but is above the header on line "
                        f"{self.header_line}. Put a header first, or delete one of those lines."
                    )
                continue
            # Files that were joined end to end repeat their header.
            if clean(row[0]) == self.names[0] and list(map(clean, row)) == self.names:
                continue
            if len(row) != width:
                row = self._padded(row, line)
            numbers.append(line)
            for index, column in columns.items():
                column.append(clean(row[index]))
        return {i: Cells(x, f"Column {self.names[i]!r}") for i, x in columns.items()}, numbers

    def _padded(self, row: list[str], line: int) -> list[str]:
        width = len(self.names)
        # Between spaces, an empty cell leaves no trace of which column it was in.
        if any(map(clean, row[width:])) or (self.delimiter == " " and len(row) < width):
            raise ValueError(
                f"Line {line} has {len(row)} cells, but the table has {width} columns. Give each "
                f"column a name and a cell, and quote any cell that holds {self.delimiter!r}."
            )
        return row + [""] * (width - len(row))


def _split(lines: list[str], delimiter: str, check_quotes: bool) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not blank or a comment, with the number of its first line."""
    source = (x.strip() + "\n" for x in lines) if delimiter == " " else lines
    reader, done = csv.reader(source, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for row in reader:
            if check_quotes and reader.line_num > done + 1:
                # A stray quote would silently swallow the following rows into one cell.
                own = lines[done : reader.line_num]
                list(csv.reader(own, delimiter=delimiter, skipinitialspace=True, strict=True))
            text = "".join(row).strip()
            if text and not (text[0] == "#" and _is_comment(row, delimiter)):
                yield done + 1, row
            done = reader.line_num
    except csv.Error:
        raise ValueError(
            f"Line {done + 1} opens a quote that is not closed. Close it or remove it."
        ) from None


def _is_comment(row: list[str], delimiter: str) -> bool:
    # A # with no space after it may start a header, or a spreadsheet's error such as #N/A.
    first = clean(row[0])
    return first.startswith("# ") or (first == "#" and (delimiter == " " or not any(row[1:])))


def _is_data(row: list[str]) -> bool:
    return any(map(VALUE_LIKE.fullmatch, row))


def _value_cells(row: list[str]) -> list[bool]:
    return [bool(VALUE_LIKE.fullmatch(x)) for x in row]


def _find_header(rows: _Rows, expected: Collection[str]) -> int:
    """The header's line, or 0 if there is none.

    It is the row of words with the most names. Ties go to one that has an expected name, then to
    one just above data, then to the first.
    """
    is_data = {line: _is_data(row) for line, row in rows.items()}
    # Commas in a title must not give it more names than the header.
    width = max((len(row) for line, row in rows.items() if is_data[line]), default=0)
    ranks = {}
    for line, following in itertools.pairwise([*rows, 0]):
        if is_data[line]:
            continue
        names = [x for x in rows[line] if x.casefold() not in MISSING]
        is_expected = any(simplified(x) in expected for x in names)
        # Words between two similar rows of data are a bad row, and the one above is no title.
        above, below = (_value_cells(rows.get(x, [])) for x in (line - 1, following))
        is_amid_data = any(above) and above == below
        if names and (following or not width) and (is_expected or not is_amid_data):
            ranks[line] = (min(len(names), width), is_expected, is_data.get(following, False))
    return max(ranks, key=lambda line: ranks[line], default=0)


def _regular_width(table: Table) -> int:
    """The number of columns if most rows have that many cells, and otherwise 1."""
    matching = sum(len(row) == len(table.names) for row in table.sample)
    return max(len(table.names), 1) if 2 * matching > len(table.sample) else 1
