"""Fit Poisson and Hawkes processes to a CSV catalogue of events, such as a USGS ComCat export.

    python examples/fit_catalogue.py FILE [--start 2019-07-04 --end 2019-08-03]

Times are dates, Unix times or plain numbers, in any order. The file may be as a spreadsheet saved
it: see `pp.read_events`.
"""

import argparse
import datetime as dt
import logging
import re
import sys
import warnings

import numpy as np

import jaxpp as pp


def number_or_date(text):
    try:
        return float(text)
    except ValueError:
        moment = dt.datetime.fromisoformat(text)
        return moment if moment.tzinfo else moment.replace(tzinfo=dt.UTC)


def with_flags(message):
    """The library's message, with this program's flags in place of its arguments."""
    message = str(message).replace("`window`", "--start and --end").replace("`date_", "`date-")
    return re.sub(r"`(time|unit|date-format|decimal|encoding)`", r"--\1", message)


parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("file")
parser.add_argument("--time", help="the column of times (default: the likeliest)")
parser.add_argument("--types", help="a column of event types, for a multivariate fit")
parser.add_argument("--start", type=number_or_date, help="default: the first event's day, in UTC")
parser.add_argument("--end", type=number_or_date, help="default: the end of the last event's day")
parser.add_argument("--unit", default="days", help="for dates (default: days)")
parser.add_argument("--date-format", help="as for strptime, if the dates could be misread")
parser.add_argument("--decimal", choices=[".", ","], help="if the numbers could be misread")
parser.add_argument("--encoding", help="if the file is neither UTF-8 nor UTF-16")
options = vars(parser.parse_args())
path, window = options.pop("file"), (options.pop("start"), options.pop("end"))

# Show which column and rows were read, and what was assumed.
logging.getLogger("jaxpp").addHandler(logging.StreamHandler(sys.stdout))
logging.getLogger("jaxpp").setLevel(logging.INFO)
warnings.formatwarning = lambda message, *_: f"warning: {with_flags(message)}\n"

try:
    events = pp.read_events(path, window=window, outside="drop", **options)
    if options["types"] and not events.labels:  # Types 1 and 2 are two types, not three.
        codes = np.asarray(events.types[events.mask]).astype(str)
        events = pp.Events.from_times(events.to_numpy(), events.window, types=codes)
    types = (len(events.labels),) if events.labels else ()
    baseline, branching = np.ones(types), np.full(types * 2, 0.1)
    two_terms = pp.kernels.SumExponential(np.stack([branching] * 2, -1), [1.0, 10.0])
    models = {
        "Poisson": pp.Poisson(baseline),
        "Hawkes, one exponential": pp.Hawkes(baseline, pp.kernels.Exponential(branching, 1.0)),
        "Hawkes, two exponentials": pp.Hawkes(baseline, two_terms),
    }
    results = {name: pp.fit(model, events) for name, model in models.items()}
except (OSError, ValueError) as error:
    sys.exit(f"error: {with_flags(error)}")
for name, result in results.items():
    print(f"\n== {name}", result, pp.goodness_of_fit(result.model, events), sep="\n")
print("\nLowest AIC:", min(results, key=lambda name: results[name].aic))
