"""Simulate thousands of Hawkes paths, fit one of them, and check the fit."""

import jax

import jaxpp as pp

truth = pp.Hawkes(baseline=1.0, kernel=pp.kernels.Exponential(branching=0.5, decay=2.0))
window = pp.Interval(0.0, 500.0)

paths = pp.simulate(jax.random.key(0), truth, window, n=4096)
print(f"Simulated {len(paths)} paths with {paths.count.sum()} events in all.\n")

# The model given to `fit` sets the form. Its values need not be close.
guess = pp.Hawkes(baseline=5.0, kernel=pp.kernels.Exponential(branching=0.1, decay=0.1))
result = pp.fit(guess, paths[0])
print(result, end="\n\n")

print("The fitted model, on a path that it has not seen:")
print(pp.goodness_of_fit(result.model, paths[1]), end="\n\n")

print("A Poisson process, on the same path:")
print(pp.goodness_of_fit(pp.fit(pp.Poisson(1.0), paths[0]).model, paths[1]), end="\n\n")

print(pp.fit_each(guess, paths[:1000]))
