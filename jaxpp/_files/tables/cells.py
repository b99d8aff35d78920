"""Recognise and convert the text in a table's cells."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ..._data.columns import reject_rows

MISSING = frozenset({"", "-", "na", "n/a", "#n/a", "nan", "nat", "null", "none"})
# Loose on purpose: these tell data from words, and parsing then checks each value.
DATE_LIKE = re.compile(
    r"\d{4}[-/.]\d\d?[-/.]\d.*|(\w+\.? )?\d\d?\W+(\w+\W+)?\d{4}\b.*|\d\d?([-/.]\d\d?){2}\b.*"
    r"|\d\d?-[A-Za-z]{3}-\d\d\b.*|\d{8}T\d.*|.*[A-Za-z]{3} .*\d:\d\d:\d\d.*"
)
VALUE_LIKE = re.compile(
    rf"{DATE_LIKE.pattern}|[-+−]?[.,]?\d[\d\We]*|[-+]?inf(inity)?|#\S+[!?]", re.IGNORECASE
)
# For each decimal mark: what may separate thousands, and the form of a number.
_SEPARATORS = {".": " '’,", ",": " '’."}
_NUMBER = {
    mark: re.compile(
        rf"[-+−]?(?=.?\d)(?:\d*|[1-9]\d{{0,2}}(?:[{separators}]\d{{3}})+)"
        rf"(?:\{mark}\d*)?(?:[eE][-+−]?\d+)?"
    )
    for mark, separators in _SEPARATORS.items()
}
_TYPE_CODE = re.compile(r"(0|[1-9]\d{0,8})(?:\.0*)?")


def clean(cell: str) -> str:
    """Without padding, and with one form for each accent, space and digit."""
    return unicodedata.normalize("NFKC", cell).replace("\0", "").strip()


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBER.values())


class Cells(NamedTuple):
    """The text of one column, and its `name` for error messages."""

    texts: list[str]
    name: str

    def take(self, rows: np.ndarray) -> Self:
        if len(rows) == len(self.texts):
            return self
        return self._replace(texts=[self.texts[row] for row in rows.tolist()])

    def reject_missing(self) -> None:
        if not MISSING.isdisjoint(map(str.casefold, self.texts)):
            absent = np.array([x.casefold() in MISSING for x in self.texts])
            texts = np.array(self.texts, object)
            reject_rows(absent, texts, self.name, "missing", "Fill or delete those lines.")

    def is_numeric(self) -> bool:
        """Whether most cells are numbers, so that a stray word is reported as the mistake."""
        sample = self.texts[:1000]
        return 2 * sum(map(is_number, sample)) > len(sample)

    def types(self, labels: Sequence[Any] | None) -> np.ndarray:
        """The `labels` that the cells spell. Without those, whole numbers or else text."""
        codes = {x: _TYPE_CODE.fullmatch(x) for x in set(self.texts)}
        whole = {x: int(code[1]) for x, code in codes.items() if code}
        if labels is None:
            is_coded = len(whole) == len(codes)
            return np.array([whole[x] for x in self.texts] if is_coded else self.texts)
        known = {x: n for x, n in whole.items() if n in labels} | {clean(str(x)): x for x in labels}
        if unknown := codes.keys() - known.keys():
            bad, texts = np.array([x in unknown for x in self.texts]), np.array(self.texts, object)
            remedy = f"Correct it, or add it to `labels`, now {tuple(labels)}."
            reject_rows(bad, texts, self.name, "an unknown type", remedy)
        return np.array([known[x] for x in self.texts])


class NumberFormat(NamedTuple):
    """What is known of a file's decimal mark.

    Attributes:
        marks: the marks that are allowed: the user's, or both.
        likeliest: the one to use for a column such as 1,234 that can be read with either.
        is_shown: whether numbers elsewhere in the file show that. If only the delimiter suggests
            it, it is not trusted to turn the other mark into a thousands separator.
    """

    marks: str
    likeliest: str
    is_shown: bool

    @classmethod
    def of(cls, decimal: str | None, sample: list[list[str]], delimiter: str) -> Self:
        cells = [x for row in sample for x in row]
        lead = _count_numbers(cells, ".") - _count_numbers(cells, ",")
        is_comma = lead < 0 or (lead == 0 and delimiter == ";")
        return cls(decimal or ".,", "," if is_comma else ".", lead != 0)

    def parse(self, cells: Cells) -> np.ndarray:
        """The column in int64 if it is written as whole numbers, and otherwise in float64."""
        cells.reject_missing()
        mark, text = self._mark_for(cells), "\n".join(cells.texts)
        for separator in _SEPARATORS[mark]:
            text = text.replace(separator, "")
        numbers = text.replace(",", ".").replace("−", "-").split()
        try:
            # Unix times in nanoseconds have more digits than a float64.
            return np.array(list(map(int, numbers)), np.int64)
        except (OverflowError, ValueError):
            return np.array(list(map(float, numbers)))

    def _mark_for(self, cells: Cells) -> str:
        texts = cells.texts
        valid = [mark for mark in self.marks if all(map(_NUMBER[mark].fullmatch, texts))]
        if len(valid) == 1:
            return valid[0]
        if not valid:
            mark = max(self.marks, key=lambda x: _count_numbers(texts, x))
            row = next(row for row, x in enumerate(texts) if not _NUMBER[mark].fullmatch(x))
            detail = f" with the decimal mark {mark!r}" if is_number(texts[row]) else ""
            raise ValueError(
                f"{cells.name} at row {row} holds {texts[row]!r:.80}, which is not a number"
                f"{detail}. Correct it, or delete the line if it is not data."
            )
        other = ".,".replace(self.likeliest, "")
        if not self.is_shown and (rows := [row for row, x in enumerate(texts) if other in x]):
            raise ValueError(
                f"{cells.name} at row {rows[0]} holds {texts[rows[0]]!r}, which could be thousands "
                "or a decimal. Give the decimal mark as `decimal`."
            )
        return self.likeliest


def _count_numbers(cells: list[str], mark: str) -> int:
    return sum(map(bool, map(_NUMBER[mark].fullmatch, cells)))
