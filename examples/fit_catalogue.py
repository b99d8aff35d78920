"""Fit Poisson and Hawkes processes to a CSV catalogue of events, such as a USGS ComCat export.

    python examples/fit_catalogue.py FILE [--start 2019-07-04 --end 2019-08-03]

Times are dates, Unix times or plain numbers, in any order. The file may be as a spreadsheet saved
it: in UTF-8 or UTF-16, with commas, semicolons or tabs, with decimal commas, and with a title above
its header.
"""

import argparse
import codecs
import csv
import datetime as dt
import io
import itertools
import math
import re
import sys
from pathlib import Path
from unicodedata import normalize

import numpy as np

import jaxpp as pp

TIME_NAMES = ("time", "timestamp", "datetime")
MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "nat", "null", "none"}
DATE = r"\d{4}[-/.]\d\d?[-/.]\d.*|(\w+\.? )?\d\d?\W+(\w+\W+)?\d{4}\b.*|\d\d?([-/.]\d\d?){2}\b.*"
# What a header never holds: a date, a number, or a spreadsheet's error.
VALUE = re.compile(rf"{DATE}|[-+]?[.,]?\d[\d\We]*|[-+]?inf(inity)?|#\S+[!?]", re.IGNORECASE)
ALL_TIME = tuple(dt.datetime(year, 1, 1, tzinfo=dt.UTC) for year in (1, 3000))
# Numbers above this are taken for Unix times, of which it is March 1973 in seconds.
EARLIEST_EPOCH = 1e8


def parse_arguments(words):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file")
    parser.add_argument("--time", help="the column of times (default: the likeliest)")
    parser.add_argument("--types", help="a column of event types, for a multivariate fit")
    parser.add_argument("--start", help="when observation began (default: the first event's day)")
    parser.add_argument("--end", help="when it ended (default: the end of the last event's day)")
    parser.add_argument("--unit", default="days", help="for dates (default: days)")
    parser.add_argument("--date-format", help="as for strptime, if the dates could be misread")
    parser.add_argument("--decimal", choices=[".", ","], help="if the numbers could be misread")
    parser.add_argument("--encoding", help="if the file is neither UTF-8 nor UTF-16")
    return parser.parse_args(words)


def decode(data, encoding):
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise ValueError("The file is a workbook or an archive. Save it as CSV.")
    marks = {
        "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
        "utf-16": (b"\xff\xfe", b"\xfe\xff"),
    }
    encoding = encoding or next((x for x in marks if data.startswith(marks[x])), None)
    if encoding is None and data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise
        print("Bytes that are not UTF-8 are read as Windows-1252. Change that with --encoding.")
        codecs.register_error("cp1252", as_windows)
        text = data.decode(errors="cp1252")
    return text.replace("\ufeff", "").rstrip("\x1a")


def as_windows(error):
    return error.object[error.start : error.end].decode("cp1252", "backslashreplace"), error.end


def split_rows(text, delimiter):
    """Each row that is not empty or a comment, by the number of its line."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows = ((reader.line_num, [normalize("NFKC", x).strip() for x in row]) for row in reader)
    return {line: x for line, x in rows if any(x) and not x[0].startswith("# ")}


def find_header(rows, time):
    """Of the rows that are all words, the fullest. One that names the time, or else tops data."""
    wanted = {time.casefold()} if time else {*TIME_NAMES, "date"}
    is_data = {line: any(VALUE.fullmatch(x) for x in row) for line, row in rows.items()}
    # Commas in a title must not make it fuller than the header.
    width = max((len(row) for line, row in rows.items() if is_data[line]), default=0)

    def merit(line, following):
        names = [x.casefold() for x in rows[line] if x.casefold() not in MISSING]
        return min(len(names), width), bool(wanted.intersection(names)), is_data[following], -line

    merits = {x: merit(x, y) for x, y in itertools.pairwise(rows) if not is_data[x]}
    return max(merits, key=merits.get, default=None)


def read_table(arguments):
    """The columns by name, each row's line in the file, and the delimiter."""
    text, tables = decode(Path(arguments.file).read_bytes(), arguments.encoding), []
    for delimiter in ";\t|,":
        rows = split_rows(text, delimiter)
        if top := find_header(rows, arguments.time):
            body = {line: x for line, x in rows.items() if line > top and x != rows[top]}
            regular = sum(len(x) == len(rows[top]) for x in body.values()) > len(body) / 2
            tables.append(((regular and len(rows[top]) > 1, len(rows[top])), top, body, delimiter))
    if not any(body for _, _, body, _ in tables):
        raise ValueError(f"{arguments.file} needs a header that names its columns, and a row.")
    _, top, body, delimiter = max(tables, key=lambda table: table[0])
    rows = split_rows(text, delimiter)
    header = rows[top]
    for line, row in rows.items():
        if line < top and len(row) >= len(header) - 1 and VALUE.fullmatch(row[0]) and all(row):
            raise ValueError(f"Line {line} looks like data, but no header is above it. Add one.")
        if line > top and any(row[len(header) :]):
            raise ValueError(f"Line {line} has {len(row)} cells, but the header has {len(header)}.")
    padded = [row + [""] * len(header) for row in body.values()]
    columns = {}
    for index, name in enumerate(header):
        name = f"{name}.{index}" if name in columns else name
        columns[name] = [row[index] for row in padded]
    return columns, list(body), delimiter


def find_column(columns, name):
    for found in sorted(columns, key=lambda x: x != name):
        if found.casefold() == name.casefold():
            return found
    raise ValueError(f"There is no column {name!r}. The columns are {list(columns)}.")


def time_column(columns, wanted):
    """Its name and its cells. A time of day is joined to the date in another column."""
    names = [x for x in columns if x]
    dated = [x for x in names if re.search("(?<!up)date|datum", x, re.IGNORECASE)]
    timed = [x for x in names if x.casefold() in TIME_NAMES]
    likely = [x for x in names if re.fullmatch(DATE, columns[x][0])]
    name = (
        find_column(columns, wanted) if wanted else [*timed, *dated, *likely, *names, *columns][0]
    )
    print(f"The times are in the column {name!r}.")
    cells = [None if x.casefold() in MISSING else x for x in columns[name]]
    if dated and all(re.match(r"\d\d?:\d\d", x) for x in cells if x):
        cells = [x and f"{day} {x}" for day, x in zip(columns[dated[0]], cells, strict=True)]
    return name, cells


def as_number(text, decimal):
    grouping = re.escape(" '’" + ".,".replace(decimal, ""))
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{grouping}]\d{{3}})+"
    text = text.replace("−", "-")
    if re.fullmatch(rf"[-+]?(?=.?\d)({whole})?(\{decimal}\d*)?([eE][-+]?\d+)?", text):
        return float(re.sub(f"[{grouping}]", "", text).replace(",", "."))
    return None


def parse_numbers(name, cells, columns, delimiter, decimal):
    """The cells as numbers, or `None` if they are mostly something else."""

    def fits(cells, mark):
        return sum(as_number(x, mark) is not None for x in cells if x)

    own = {mark: fits(cells, mark) for mark in decimal or ".,"}
    if 2 * max(own.values()) <= sum(map(bool, cells)):
        return None
    mark = max(own, key=own.get)
    unclear = [row for row, x in enumerate(cells) if x and as_number(x, ".") != as_number(x, ",")]
    if unclear and not decimal and own["."] == own[","]:
        others = [x for column in columns.values() for x in column[:1000]]
        lead = fits(others, ".") - fits(others, ",")
        mark = "," if lead < 0 or (not lead and delimiter == ";") else "."
        if not lead and mark not in cells[unclear[0]]:
            raise ValueError(
                f"Column {name!r} at row {unclear[0]} holds {cells[unclear[0]]!r}, which could be "
                "thousands or a decimal. Give the decimal mark with --decimal."
            )
    numbers = [x and as_number(x, mark) for x in cells]
    for row, (cell, number) in enumerate(zip(cells, numbers, strict=True)):
        if cell and number is None:
            raise ValueError(f"Column {name!r} at row {row} holds {cell!r}, which is not a number.")
    return numbers


def parse_end(text):
    """A number, or a datetime that is in UTC unless it says otherwise."""
    if (number := as_number(text, ".")) is not None:
        return number
    try:
        moment = dt.datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(f"The window's end {text!r} is no number or ISO 8601 date.") from None
    return moment if moment.tzinfo else moment.replace(tzinfo=dt.UTC)


def events_from(columns, delimiter, arguments):
    name, cells = time_column(columns, arguments.time)
    numbers = parse_numbers(name, cells, columns, delimiter, arguments.decimal)
    frame, types = (
        {name: numbers or cells},
        arguments.types and find_column(columns, arguments.types),
    )
    if types:
        frame[types] = columns[types]
    given = [x and parse_end(x) for x in (arguments.start, arguments.end)]
    kinds = {isinstance(x, float) for x in given if x is not None}
    if len(kinds) > 1 or (True in kinds and not numbers):
        raise ValueError(f"Column {name!r}, --start and --end must be all dates or all numbers.")

    def read(window, unit):
        return pp.Events.from_frame(
            frame,
            time=name,
            window=window,
            unit=unit,
            types=types,
            date_format=arguments.date_format,
        )

    known = [x for x in numbers or () if x is not None]
    if known and (True in kinds or (not kinds and min(known) < EARLIEST_EPOCH)):
        whole = [float(math.floor(min(known))), float(math.ceil(max(known)))]
    else:
        days = read(ALL_TIME, "days").to_numpy()
        whole = [ALL_TIME[0] + dt.timedelta(int(x)) for x in (days[0], days[-1] + 1)]
    start, end = (guess if x is None else x for x, guess in zip(given, whole, strict=True))
    print(f"Window: {start} to {end}.")
    if None in given:
        print("That is rounded out from the events. Give the true one with --start and --end.")

    covering = (min(start, whole[0]), max(end, whole[1]))
    events = read(covering, arguments.unit)
    ends = pp.Events.from_times([start, end], covering, unit=arguments.unit).to_numpy()
    return within(events, ends if start <= end else ends[::-1])


def within(events, ends):
    table, window = events.to_numpy(), pp.Interval(*ends)
    kept = (table >= ends[0]) & (table <= ends[1])
    print(f"Using {kept.sum()} of {len(kept)} rows; {np.sum(~kept)} are outside it.\n")
    types = events.labels and np.array(events.labels)[events.types[: len(kept)]][kept]
    return pp.Events.from_times(table[kept], window, types=types)


def read_events(words=None):
    arguments = parse_arguments(words)
    columns, lines, delimiter = read_table(arguments)
    try:
        return events_from(columns, delimiter, arguments)
    except ValueError as error:
        message = re.sub(
            r"row (\d+)", lambda x: f"{x[0]} (line {lines[int(x[1])]})", str(error), count=1
        )
        raise ValueError(message.replace("`date_format`", "--date-format")) from error


def candidates(events):
    types = (len(events.labels),) if events.labels else ()
    baseline, branching = np.ones(types), np.full(types * 2, 0.1)
    two_terms = pp.kernels.SumExponential(np.stack([branching] * 2, -1), [1.0, 10.0])
    return {
        "Poisson": pp.Poisson(baseline),
        "Hawkes, one exponential": pp.Hawkes(baseline, pp.kernels.Exponential(branching, 1.0)),
        "Hawkes, two exponentials": pp.Hawkes(baseline, two_terms),
    }


def main():
    try:
        events = read_events()
        results = {name: pp.fit(model, events) for name, model in candidates(events).items()}
    except (OSError, LookupError, ValueError, csv.Error) as error:
        sys.exit(f"error: {error}")
    for name, result in results.items():
        print(f"== {name}", result, pp.goodness_of_fit(result.model, events), "", sep="\n")
    print("Lowest AIC:", min(results, key=lambda name: results[name].aic))


if __name__ == "__main__":
    main()
