"""The other libraries, through their public interfaces. Each imports its library when called."""

import shutil
import subprocess
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Contender(NamedTuple):
    call: Callable
    # For a fit: the log-likelihood reached, from what `call` returned.
    log_likelihood: Callable | None = None


# The model H in each library's convention: baseline 1, branching 0.5, decay 2.
def hawkes_rs_simulate(end, paths):
    from hawkes import univariate

    model = univariate.Parameters(1.0, 0.5, 2.0)
    return Contender(lambda: [univariate.simulate(model, end, seed) for seed in range(paths)])


def hawkesbook_simulate(end, paths):
    from hawkesbook import exp_simulate_by_thinning

    model = np.array([1.0, 1.0, 2.0])
    return Contender(lambda: [exp_simulate_by_thinning(model, end) for _ in range(paths)])


def intensify_simulate(end, paths):
    import intensify

    model = intensify.Hawkes(mu=1.0, kernel=intensify.ExponentialKernel(alpha=0.5, beta=2.0))
    return Contender(lambda: [model.simulate(T=end, seed=seed) for seed in range(paths)])


def tick_simulate(end, paths):
    from tick.hawkes import SimuHawkesExpKernels

    def draw(seed):
        run = SimuHawkesExpKernels(
            [[0.5]], 2.0, baseline=[1.0], end_time=end, seed=seed, verbose=False
        )
        run.simulate()
        return run.timestamps

    return Contender(lambda: [draw(seed) for seed in range(paths)])


def hawkes_rs_gradient(times, end):
    from hawkes import univariate

    model = univariate.Parameters(1.0, 0.5, 2.0)
    return Contender(lambda: univariate.negative_log_likelihood_and_gradient(model, times, end))


def _total_log_likelihood(fits, sequences, end):
    """Score every peer's estimates by one formula, since their own reports differ in convention."""
    import jaxpp as pp

    models = (pp.Hawkes(baseline, pp.kernels.Exponential(*kernel)) for baseline, *kernel in fits)
    data = (pp.Events.from_times(times, pp.Interval(0, end)) for times in sequences)
    return sum(float(model.log_likelihood(x)) for model, x in zip(models, data, strict=True))


def _fitting(fit, sequences, end):
    return Contender(
        lambda: [fit(times) for times in sequences],
        lambda fits: _total_log_likelihood(fits, sequences, end),
    )


def hawkes_rs_fit(sequences, end):
    from hawkes import univariate

    def fit(times):
        found = univariate.fit(times, end).parameters
        return found.baseline, found.excitation, found.decay

    return _fitting(fit, sequences, end)


def hawkesbook_fit(sequences, end):
    from hawkesbook import exp_mle

    def fit(times):
        baseline, jump, decay = exp_mle(times, end, np.array([0.5, 0.3, 1.0]))
        return baseline, jump / decay, decay

    return _fitting(fit, sequences, end)


def intensify_fit(sequences, end):
    import intensify

    def fit(times):
        model = intensify.Hawkes(mu=0.5, kernel=intensify.ExponentialKernel(alpha=0.3, beta=1.0))
        found = model.fit(times, T=end).flat_params()
        return found["mu"], found["alpha"], found["beta"]

    return _fitting(fit, sequences, end)


def intensify_fit_network(streams, end, decay, fit_decay):
    import intensify

    types = range(len(streams))

    def fit():
        kernels = [
            [intensify.ExponentialKernel(0.3 / len(types), decay) for _ in types] for _ in types
        ]
        model = intensify.MultivariateHawkes(
            n_dims=len(types), mu=[0.3] * len(types), kernel=kernels
        )
        return model.fit(streams, T=end, fit_decay=fit_decay)

    return Contender(fit, lambda result: result.log_likelihood)


def hawkes_rs_simulate_network(baseline, branching, end):
    from hawkes import multivariate

    model = multivariate.Parameters(baseline, branching, 2.0)
    return Contender(lambda: multivariate.simulate(model, end, 0))


def intensify_simulate_network(baseline, branching, end):
    import intensify

    kernels = [[intensify.ExponentialKernel(max(x, 1e-12), 2.0) for x in row] for row in branching]
    model = intensify.MultivariateHawkes(n_dims=len(baseline), mu=list(baseline), kernel=kernels)
    return Contender(lambda: model.simulate(T=end, seed=0))


def quadratic_filter(times, end, shape, scale, branching, decay):
    """The renewal Hawkes likelihood for Weibull gaps, keeping every candidate, in plain NumPy."""

    def log_likelihood():
        resets = np.append(0.0, times)
        chances, spent = np.zeros(len(resets)), np.zeros(len(resets))
        chances[0], total, sums = 1.0, 0.0, 0.0
        for seen, t in enumerate(times, 1):
            sums = (sums + (seen > 1)) * np.exp(-decay * (t - resets[seen - 1]))
            ages = t - resets[:seen]
            now = (ages / scale) ** shape
            chances[:seen] *= np.exp(spent[:seen] - now)
            chances[seen], spent[:seen] = chances[:seen] @ (shape * now / ages), now
            chances[:seen] *= branching * decay * sums
            size = chances[: seen + 1].sum()
            chances[: seen + 1] /= size
            total += np.log(size)
        total += np.log(chances @ np.exp(spent - ((end - resets) / scale) ** shape))
        return total + branching * np.expm1(-decay * (end - times)).sum()

    return Contender(log_likelihood, float)


def hawkesbook_power_likelihood(times, end, baseline, branching, scale, exponent):
    from hawkesbook import power_log_likelihood

    model = np.array([baseline, branching * exponent * scale**exponent, scale, 1 + exponent])
    return Contender(lambda: power_log_likelihood(times, end, model), float)


def intensify_fit_power(times, end):
    import intensify

    def fit():
        kernel = intensify.PowerLawKernel(alpha=0.3, beta=1.0, c=1.0)
        return intensify.Hawkes(mu=0.5, kernel=kernel).fit(times, T=end)

    return Contender(fit, lambda result: result.log_likelihood)


def hawkesbook_fit_power(times, end):
    from hawkesbook import power_log_likelihood, power_mle

    return Contender(
        lambda: power_mle(times, end, np.array([0.5, 0.3, 1.0, 2.0])),
        lambda model: power_log_likelihood(times, end, model),
    )


def spatstat(setup, call):
    """An R process that runs `call` on request. Its CPU time is not ours, so is not reported."""
    if not shutil.which("Rscript"):
        raise ImportError("spatstat")
    script = (
        'suppressMessages(library(spatstat)); requests <- file("stdin", "r"); '
        f'{setup}; cat("ready\\n"); '
        f'while (length(readLines(requests, 1))) {{ {call}; cat("done\\n"); flush(stdout()) }}'
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    process = subprocess.Popen(["Rscript", "-e", script], **pipes)

    def run():
        process.stdin.write("\n")
        if process.stdout.readline().strip() != "done":
            raise RuntimeError("R stopped.")

    if process.stdout.readline().strip() != "ready":
        raise ImportError("spatstat")
    return Contender(run)
