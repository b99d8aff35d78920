"""Fit Poisson and Hawkes processes to a CSV catalogue of events, such as a USGS ComCat export.

    python examples/fit_catalogue.py FILE [--start 2019-07-04 --end 2019-08-03]

Times are ISO 8601 dates or numbers, in any order.
"""

import argparse
import csv
import datetime as dt
import math
import sys

import numpy as np

import jaxpp as pp


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file")
    parser.add_argument("--time", help="the column of times (default: 'time', or else the first)")
    parser.add_argument("--types", help="a column of event types, for a multivariate fit")
    parser.add_argument("--start", help="when observation began (default: the first event's day)")
    parser.add_argument("--end", help="when it ended (default: the end of the last event's day)")
    parser.add_argument("--unit", default="days", help="for dates (default: days)")
    return parser.parse_args()


def read_columns(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        rows = [[cell.strip() for cell in row] for row in csv.reader(file) if "".join(row).strip()]
    if len(rows) < 2:
        raise ValueError(f"{path} needs a header and at least one row.")
    header, *rows = rows
    for number, row in enumerate(rows):
        if len(row) != len(header):
            raise ValueError(
                f"Row {number} has {len(row)} cells, but the header has {len(header)}."
            )
    return dict(zip(header, zip(*rows, strict=True), strict=True))


def column(columns, name):
    if name not in columns:
        raise ValueError(f"There is no column {name!r}. The columns are {list(columns)}.")
    return columns[name]


def parse_time(text, where):
    """A number, or a datetime that is in UTC unless it says otherwise."""
    try:
        if math.isfinite(number := float(text)):
            return number
    except ValueError:
        pass
    try:
        moment = dt.datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(f"{where} is {text!r}: neither a number nor an ISO 8601 date.") from None
    return moment if moment.tzinfo else moment.replace(tzinfo=dt.UTC)


def choose_window(times, start, end):
    if isinstance(times[0], float):
        whole = [float(math.floor(min(times))), float(math.ceil(max(times)))]
    else:
        whole = [
            t.replace(hour=0, minute=0, second=0, microsecond=0) for t in (min(times), max(times))
        ]
        whole[1] += dt.timedelta(days=1)
    window = [
        guess if given is None else given for given, guess in zip((start, end), whole, strict=True)
    ]
    print(f"Window: {window[0]} to {window[1]}.")
    if None in (start, end):
        print("That is rounded out from the events. Give the true one with --start and --end.")
    return tuple(window)


def read_events(arguments):
    columns = read_columns(arguments.file)
    name = arguments.time or next((x for x in columns if x.lower() == "time"), next(iter(columns)))
    times = [parse_time(x, f"Row {row} of {name!r}") for row, x in enumerate(column(columns, name))]
    ends = [x and parse_time(x, "The window's end") for x in (arguments.start, arguments.end)]
    if len({type(x) for x in (*times, *ends) if x is not None}) > 1:
        raise ValueError(f"Column {name!r}, --start and --end must be all dates or all numbers.")

    start, end = window = choose_window(times, *ends)
    kept = [row for row, time in enumerate(times) if start <= time <= end]
    print(f"Using {len(kept)} of {len(times)} rows; {len(times) - len(kept)} are outside it.\n")
    frame = {"time": [times[row] for row in kept]}
    if arguments.types:
        frame["type"] = [column(columns, arguments.types)[row] or None for row in kept]
    types = "type" if arguments.types else None
    return pp.Events.from_frame(frame, time="time", window=window, unit=arguments.unit, types=types)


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
        events = read_events(parse_arguments())
        results = {name: pp.fit(model, events) for name, model in candidates(events).items()}
    except (OSError, ValueError) as error:
        sys.exit(f"error: {error}")
    for name, result in results.items():
        print(f"== {name}", result, pp.goodness_of_fit(result.model, events), "", sep="\n")
    print("Lowest AIC:", min(results, key=lambda name: results[name].aic))


if __name__ == "__main__":
    main()
