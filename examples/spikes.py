"""Fit a neuron's stimulus filter and refractory history to spikes from repeated trials."""

import jax
import numpy as np

import jaxpp as pp

TRIALS, SECONDS, FRAMES, LAGS = 50, 12.0, 2400, 8

# The same white noise is played in every trial. Each row holds a frame and those just before it.
noise = np.random.default_rng(0).normal(size=FRAMES + LAGS - 1)
stimulus = np.lib.stride_tricks.sliding_window_view(noise, LAGS)[:, ::-1]
breaks = np.arange(1, FRAMES) * SECONDS / FRAMES
true_filter = 0.5 * np.sin(np.arange(LAGS) * 0.9) * np.exp(-np.arange(LAGS) / 5)

# A spike multiplies the rate by exp(height) in each bin after it. A weight is height × width.
edges = np.array([0, 2, 4, 7, 11, 16, 24, 36, 60]) / 1000
true_heights = np.array([-4.0, -2.5, -1.2, -0.4, 0.2, 0.1, -0.1, -0.1])
truth = pp.NonlinearHawkes(
    pp.rates.Covariates(breaks, stimulus, np.log(18.0), true_filter),
    pp.kernels.SignedHistogram(true_heights * np.diff(edges), edges),
    link="exp",
)
trials = pp.simulate(jax.random.key(0), truth, pp.Interval(0, SECONDS), TRIALS)

blank = pp.NonlinearHawkes(
    pp.rates.Covariates(breaks, stimulus),
    pp.kernels.SignedHistogram(np.zeros(len(edges) - 1), edges),
    link="exp",
)
result = pp.fit(blank, trials)
print(f"{result.count} spikes in {TRIALS} trials. {result.message}\n")


def numbers(model):
    rate, heights = model.baseline, model.kernel.weights / np.diff(edges)
    return np.hstack([rate.intercept, rate.coefficients, heights])


names = ["log rate"] + [f"stimulus {1000 * k * SECONDS / FRAMES:.0f} ms ago" for k in range(LAGS)]
names += [f"spike up to {1000 * x:.0f} ms ago" for x in edges[1:]]
print(f"{'':22}{'truth':>8}{'estimate':>10}{'std. error':>12}")
for row in zip(names, *map(numbers, (truth, result.model, result.standard_errors)), strict=True):
    print("{:22}{:8.3f}{:10.3f}{:12.3f}".format(*row))

without_history = pp.fit(pp.Poisson(blank.baseline), trials).model
print("\nGoodness of fit, by time rescaling")
for name, model in [("with the history", result.model), ("without it", without_history)]:
    print(f"{name:22}p-value {pp.goodness_of_fit(model, trials).p_value:.3g}")
