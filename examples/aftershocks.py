"""Forecast a week of aftershocks with ETAS, with bands, and set it beside what happened.

    python examples/aftershocks.py [FILE START DAYS]

FILE is a CSV export from the USGS ComCat, of which DAYS from the date START are fitted. Without
one, a sequence after a magnitude 7 is simulated.
"""

import sys

import jax
import numpy as np

import jaxpp as pp

LEAST, LARGEST, LARGE, HORIZON = 3.0, 7.5, 5.0, 7
MAGNITUDES = pp.laws.GutenbergRichter(1.0, limit=LARGEST - LEAST)


def read(path, start, days):
    window = np.datetime64(start, "s") + np.array([0, (days + HORIZON) * 86400], int)
    events = pp.read_events(path, window=window, unit="days", marks="mag", outside="drop")
    times, sizes = events.to_numpy(), np.asarray(events.marks)[: events.count]
    return pp.Events.from_times(times[sizes >= LEAST], events.window, marks=sizes[sizes >= LEAST])


def simulated(days):
    truth = pp.ETAS(0.3, 0.015, 1.8, 0.02, 1.2, LEAST, MAGNITUDES)
    mainshock = pp.Events.from_times([0.0], (0, 0), marks=[7.0])
    return pp.forecast(jax.random.key(1), truth, mainshock, days + HORIZON, 1)[0]


now = float(sys.argv[3]) if len(sys.argv) > 1 else 5.0
past, future = (read(*sys.argv[1:3], now) if len(sys.argv) > 1 else simulated(now)).split(now)
# Small events go unrecorded just after a large one, which would bias a fitted b-value.
result = pp.fit(pp.ETAS(1.0, 0.1, 1.0, 0.1, 1.1, LEAST, MAGNITUDES), past, fixed="magnitudes")
print(result)
print(f"Background events: {result.model.immigrant_probability(past).sum():.1f}\n")

paths = pp.forecast(jax.random.key(0), result.model, past, HORIZON, n=2000, keep_history=False)
days = now + np.arange(1, HORIZON + 1)
bands = paths.count_quantiles([0.05, 0.25, 0.5, 0.75, 0.95], days)
print(f"Events of magnitude {LEAST} or more since day {now:g}")
print("by day     5%    25%    50%    75%    95%  observed")
for day, band in zip(days, bands.T, strict=True):
    print(f"{day:6g}", *(f"{x:6}" for x in band), f"{np.sum(future.to_numpy() <= day):9}")
chance = np.mean(np.any(paths.mask & (paths.marks >= LARGE), axis=1))
print(f"\nChance of magnitude {LARGE} or more within {HORIZON} days: {chance:.0%}")
