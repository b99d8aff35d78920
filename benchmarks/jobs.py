"""Everyday jobs, each of which is timed from just after the imports in a process of its own.

    python benchmarks/jobs.py NAME SHARE FOLDER

This file stands alone, so that any release of jaxpp can run it. `SHARE` is how much of the data to
use, and `FOLDER` holds the public data sets.
"""

import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxpp as pp


def table(folder, name, share):
    rows = np.loadtxt(Path(folder) / f"{name}.csv", delimiter=",", skiprows=1, usecols=(0, 1))
    return rows[: round(share * len(rows))]


def catalogue(folder, name, end, share, with_marks=False):
    times, magnitudes = table(folder, name, share).T
    window = pp.Interval(0.0, end if share == 1 else times[-1])
    return pp.Events.from_times(times, window, marks=magnitudes if with_marks else None)


def hawkes_analysis(share, folder):
    """phuket: fit exponential Hawkes, test the fit, and forecast 1000 paths over 30 days"""
    events = catalogue(folder, "phuket", 1827.0, share)
    result = pp.fit(pp.Hawkes(0.5, pp.kernels.Exponential(0.5, 1.0)), events)
    paths = pp.forecast(jax.random.key(0), result.model, events, 30.0, 1000)
    print(result, pp.goodness_of_fit(result.model, events), paths.count_quantiles([0.05, 0.95]))


def etas(share, folder):
    """tangshan: fit ETAS"""
    events = catalogue(folder, "tangshan", 4018.0, share, with_marks=True)
    print(pp.fit(pp.ETAS(0.05, 0.02, 1.0, 0.01, 1.1, 0.0), events))


def renewal_hawkes(share, folder):
    """phuket: fit Weibull renewal Hawkes"""
    model = pp.RenewalHawkes(pp.laws.Weibull(1.0, 2.0), pp.kernels.Exponential(0.5, 1.0))
    print(pp.fit(model, catalogue(folder, "phuket", 1827.0, share)))


def network(share, _):
    """simulate a 3-type Hawkes process of 1500 events, and fit it"""
    branching = np.array([[0.3, 0.1, 0.0], [0.2, 0.3, 0.1], [0.0, 0.2, 0.3]])
    truth = pp.Hawkes([0.3, 0.2, 0.25], pp.kernels.Exponential(branching, 2.0))
    events = pp.simulate(jax.random.key(0), truth, pp.Interval(0.0, 1000.0 * share))
    start = pp.Hawkes(np.full(3, 0.5), pp.kernels.Exponential(np.full((3, 3), 0.1), 1.0))
    print(pp.fit(start, events))


def thomas(share, folder):
    """redwood: fit Thomas"""
    places = table(folder, "redwood", 1)[:: round(1 / share)]
    points = pp.Points.from_coords(places, pp.Box([0, -1], [1, 0]))
    print(pp.fit(pp.Thomas(10.0, 5.0, 0.1), points))


def count_law(share, _):
    """`count_pmf` to 80 of a gamma renewal Hawkes process on [0, 10]"""
    model = pp.RenewalHawkes(pp.laws.Gamma(2.0, 2.0), pp.kernels.Exponential(0.5, 2.0))
    print(pp.count_pmf(model, pp.Interval(0.0, 10.0 * share), round(80 * share)))


def default_times(share, _):
    """1000 default times on a CIR driver"""
    model = pp.credit.DefaultTime(pp.fields.CIR(0.5, 0.04, 0.15, 0.02))
    times = model.sample(jax.random.key(0), 5.0, round(1000 * share))
    print(np.mean(np.isfinite(np.asarray(times))))


JOBS = {
    "W1": hawkes_analysis,
    "W2": etas,
    "W3": renewal_hawkes,
    "W4": network,
    "W5": thomas,
    "W6": count_law,
    "W7": default_times,
}

if __name__ == "__main__":
    name, share, folder = sys.argv[1:]
    start = time.perf_counter()
    JOBS[name](float(share), folder)
    print(time.perf_counter() - start)
