"""A traffic jam dissolves: exclusion from a step. Needs the `plot` extra.

python examples/exclusion.py [PICTURE]
"""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxpp as pp

road = pp.exclusion.Exclusion([(0.0, 1.0)], periodic=False)
x, times, cars = np.arange(-200, 200) + 0.5, np.linspace(0, 150, 301), np.array([199, 180, 140])
keys = jax.random.split(jax.random.key(0), 100)
paths = jax.vmap(lambda key: road.sample(key, x < 0, times, tagged=cars))(keys)
print(
    f"Jumps by time {times[-1]:g}: {paths.current[:, -1, 0].mean():.0f}, "
    f"near t² / 6 = {times[-1] ** 2 / 6:.0f}"
)

figure, (diagram, profile) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
diagram.pcolormesh(x, times, paths.occupied[0], cmap="Greys", vmax=1.5)
diagram.plot(x[cars] + np.asarray(paths.displacement[0, :, :, 0]), times, linewidth=2)
diagram.set(xlabel="site", ylabel="time", title="One path, with three tagged particles")
profile.plot(x, paths.occupied[:, -1].mean(0), ".", markersize=3, label="mean of 100 paths")
profile.plot(x, np.clip((1 - x / times[-1]) / 2, 0, 1), color="black", label="(1 − x / t) / 2")
profile.set(xlabel="site", ylabel="density", title=f"At time {times[-1]:g}")
profile.legend()
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "exclusion.png")
