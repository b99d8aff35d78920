"""From earthquakes in longitude and latitude to a fit, a held-out score, a map and a CSEP test.

    python examples/earthquake_map.py san_jacinto.csv [FOLDER]

The file is the San Jacinto catalogue of Ross, Trugman, Hauksson and Shearer (2019), as in
EarthquakeNPP, with the columns time, longitude, latitude and magnitude. The map and the catalogues
go into FOLDER. It needs pandas, matplotlib, pyproj and pycsep.
"""

import sys
from pathlib import Path

import csep
import jax
import numpy as np
import pandas as pd
from csep.core import catalog_evaluations, regions

import jaxpp as pp

WEST, EAST, SOUTH, NORTH = -117, -116, 33, 34
LEAST, LARGEST = 1.0, 7.0
FIRST, TRAINING, TESTING, LAST = "2008-01-01", "2009-01-01", "2016-01-01", "2018-01-01"
FORECAST_END = "2016-01-31"

frame, folder = pd.read_csv(sys.argv[1]), Path(sys.argv[2] if len(sys.argv) > 2 else ".")
frame = frame[frame.longitude.between(WEST, EAST) & frame.latitude.between(SOUTH, NORTH)]
projection = pp.EqualArea((WEST + EAST) / 2, (SOUTH + NORTH) / 2)
quakes = pp.Events.from_frame(
    frame,
    time="time",
    window=(FIRST, LAST),
    unit="days",
    marks="magnitude",
    coords=projection.project(frame.longitude, frame.latitude),
    region=projection.region(west=WEST, east=EAST, south=SOUTH, north=NORTH),
)
# The first year only triggers the later events.
training, testing = quakes.split(TRAINING)[1].split(TESTING)

magnitudes = pp.laws.GutenbergRichter(1.0, limit=LARGEST - LEAST, step=0.01)
rough = pp.SpaceTimeETAS(
    1.0, 0.01, 1.0, 0.01, 1.1, LEAST, d=0.1, gamma=0.5, q=1.5, tau=1000.0, magnitudes=magnitudes
)
result = pp.fit(rough, training, progress=True)
print(result)

# Poisson has no law for the magnitudes, so their share of ETAS' score is taken off.
of_magnitudes = result.model.magnitudes.log_density(
    testing.to_frame().mark.to_numpy() - LEAST
).sum()
scores = {
    "ETAS": result.model.log_likelihood(testing) - of_magnitudes,
    "Poisson": pp.fit(pp.SpaceTimePoisson(1.0), training).model.log_likelihood(testing),
}
print(f"\nLog-likelihood of each of the {testing.count} held-out events, in days and km")
for name, score in scores.items():
    print(f"{name:8}{score / testing.count:7.3f}")

paths = pp.forecast(
    jax.random.key(0), result.model, training, FORECAST_END, 1000, keep_history=False
)
observed = testing.split(FORECAST_END)[0]
ax = pp.plot.count_map(pp.spacetime.count_map(paths), observed)
ax.set(title=f"Forecast from {TESTING} to {FORECAST_END}", xlabel="km east", ylabel="km north")
ax.figure.savefig(folder / "forecast.png", dpi=150, bbox_inches="tight")

pp.spacetime.write_csep(folder / "forecast.csv", paths, projection)
pp.spacetime.write_csep(folder / "observed.csv", observed, projection)
corners = np.mgrid[WEST:EAST:0.1, SOUTH:NORTH:0.1].reshape(2, -1).T
grid = regions.CartesianGrid2D.from_origins(corners, 0.1, magnitudes=np.arange(LEAST, LARGEST, 0.1))
test = catalog_evaluations.number_test(
    csep.load_catalog_forecast(str(folder / "forecast.csv"), region=grid),
    csep.load_catalog(str(folder / "observed.csv"), region=grid),
)
print(f"\nForecast counts, 5% to 95%: {paths.count_quantiles([0.05, 0.95])}")
print(f"Observed: {test.observed_statistic}")
print(
    "pyCSEP's number test: P(at least as many) = {:.3f}, P(at most) = {:.3f}".format(*test.quantile)
)
print(f"The map is in {folder / 'forecast.png'}")
