"""Fit a Thomas process to a pattern, and draw its envelope beside that of a Poisson process.

    python examples/fit_pattern.py FILE --window X0 Y0 X1 Y1 [--picture envelope.png]

FILE is a CSV file with x and y in its first two columns. Needs the `plot` extra.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxpp as pp

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("file")
parser.add_argument(
    "--window", nargs=4, type=float, required=True, metavar=("X0", "Y0", "X1", "Y1")
)
parser.add_argument("--picture", default="envelope.png")
arguments = parser.parse_args()

lower, upper = np.reshape(arguments.window, (2, 2))
points = pp.read_points(arguments.file, coords=(0, 1), window=pp.Box(lower, upper))
result = pp.fit(pp.Thomas(1.0, 1.0, 1.0), points)
print(result)

figure, (pattern, *panels) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
pp.plot.pattern(points, ax=pattern).set_title(f"{points.count} points")
r = np.linspace(0, min(upper - lower) / 4, 51)[1:]
models = {"Poisson": pp.Poisson(int(points.count) / points.window.measure), "Thomas": result.model}
for axes, (name, model) in zip(panels, models.items(), strict=True):
    test = pp.summaries.envelope(jax.random.key(0), model, points, r, n=499)
    print(f"{name}: {test}")
    pp.plot.envelope(test, ax=axes).set(ylabel="L(r) less its mean", title=name)
figure.savefig(arguments.picture)
