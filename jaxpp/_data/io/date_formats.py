"""Rewrite dates in common formats as ISO 8601. An ambiguous date is an error."""

import datetime as dt
import re
from collections.abc import Callable, Sequence
from typing import Any

_MONTHS = "january february march april may june july august september october november december"
_MONTH_OF = {
    abbreviation: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for abbreviation in (name, name[:3], name[:4])
}
_TIME_OF_DAY = (
    r"(?:(?P<gap>T|,?\s+)(?P<hour>\d\d?):(?P<minute>\d\d)(?P<second>:\d\d(?:[.,]\d+)?)?"
    r"(?P<half>\s*[AP]M)?(?P<zone>\s*(?:Z|(?:UTC|GMT)?[+-]\d\d(?::?\d\d)?|UTC|GMT))?)?"
)
_AMBIGUOUS, *_UNAMBIGUOUS = (
    re.compile(date + _TIME_OF_DAY, re.IGNORECASE)
    for date in (
        r"(?P<first>\d\d?)(?P<mark>[-/.])(?P<next>\d\d?)(?P=mark)(?P<year>\d{4}|\d\d)",
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        r"(?P<day>\d\d?)\.?[-/ ](?P<month>[a-z]+)\.?[-/ ](?P<year>\d{4})",
        r"(?P<month>[a-z]+)\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    )
)


def is_date_text(text: str) -> bool:
    """Whether all of `text` is one date in a known format, with or without a time of day."""
    return any(pattern.fullmatch(text) for pattern in (_AMBIGUOUS, *_UNAMBIGUOUS))


def as_iso(
    values: Sequence[Any], locate: Callable[[int], str], date_format: str | None
) -> list[Any]:
    """Each text date as ISO 8601 text or a `datetime`. Other values are returned unchanged.

    Dates such as 03/04/2021 are read only if a day above 12 in the column settles their order.
    `locate(row)` says where a value is, for error messages.
    """
    values = [" ".join(x.split()) if isinstance(x, str) else x for x in values]
    texts = {row: x for row, x in enumerate(values) if isinstance(x, str)}
    if date_format is not None:
        written = {row: _parse_with_format(x, date_format, locate(row)) for row, x in texts.items()}
    else:
        ambiguous = {row: m for row, x in texts.items() if (m := _AMBIGUOUS.fullmatch(x))}
        order = _day_month_order(ambiguous, locate)
        written = {row: _rewritten(x, ambiguous.get(row), order) for row, x in texts.items()}
    return [written.get(row, x) for row, x in enumerate(values)]


def _parse_with_format(text: str, date_format: str, location: str) -> dt.datetime:
    try:
        return dt.datetime.strptime(text, date_format)
    except ValueError as error:
        raise ValueError(
            f"{location} holds {text!r}, which does not match `date_format`, {date_format!r}."
        ) from error


def _day_month_order(
    dates: dict[int, re.Match[str]], locate: Callable[[int], str]
) -> tuple[str, str]:
    """The names of the regex groups that hold the day and the month, in that order."""

    def error_at(row: int, problem: str) -> ValueError:
        day_first, month_first = (_format_of(dates[row], x) for x in ("dm", "md"))
        return ValueError(
            f"{locate(row)} holds {dates[row][0]!r}, {problem}. Give `date_format`, such as "
            f"{day_first!r} or {month_first!r}, or write the dates as year-month-day."
        )

    if short := [row for row, x in dates.items() if len(x["year"]) == 2]:
        raise error_at(short[0], "which has no century, and could be day-first or month-first")
    by_day, by_month = (
        [row for row, x in dates.items() if 12 < int(x[day]) <= 31 and int(x[month]) <= 12]
        for day, month in (("first", "next"), ("next", "first"))
    )
    if by_day and by_month:
        row = max(by_day[0], by_month[0])
        raise error_at(row, "so some rows are day-first and some month-first")
    unclear = [row for row, x in dates.items() if int(x["first"]) != int(x["next"])]
    if unclear and not by_day and not by_month:
        raise error_at(unclear[0], "which could be day-first or month-first")
    return ("first", "next") if by_day else ("next", "first")


def _format_of(date: re.Match[str], order: str) -> str:
    """The `strptime` format that reads this date, where `order` is "dm" or "md"."""
    text = date["mark"].join(f"%{x}" for x in (*order, "Y" if len(date["year"]) == 4 else "y"))
    if date["hour"] is None:
        return text
    text += date["gap"] + ("%I:%M" if date["half"] else "%H:%M")
    if second := date["second"]:
        text += ":%S" + f"{second[3:4]}%f" * (len(second) > 3)
    for part, code in ((date["half"], "%p"), (date["zone"], "%z")):
        text += "" if part is None else " " * part.startswith(" ") + code
    return text


def _rewritten(text: str, ambiguous: re.Match[str] | None, order: tuple[str, str]) -> str:
    if date := ambiguous:
        day, month = date.group(*order)
    elif date := next(filter(None, (pattern.fullmatch(text) for pattern in _UNAMBIGUOUS)), None):
        day, month = date["day"], _MONTH_OF.get(date["month"].lower(), date["month"])
    else:
        return text
    iso = f"{date['year']}-{month:0>2}-{day:0>2}"
    if date["hour"] is None:
        return iso
    hour, half, zone = int(date["hour"]), date["half"], (date["zone"] or "").strip().upper()
    if half and hour <= 12:
        hour = hour % 12 + 12 * ("P" in half.upper())
    offset = zone and (re.sub("UTC|GMT", "", zone) or "Z")
    return f"{iso}T{hour:02}:{date['minute']}{date['second'] or ''}{offset}"
