"""Compare Poisson, renewal, Hawkes and renewal Hawkes models by AIC and by their residuals.

    python examples/compare_models.py [FILE --window START END --resolution STEP]

FILE is a CSV file with times as numbers in its first column. Without one, the data is simulated.
"""

import argparse

import jax
import numpy as np

import jaxpp as pp

GAPS, KERNEL = pp.laws.Weibull(1.0, 50.0), pp.kernels.Exponential(0.3, 1.0)
MODELS = {
    "Poisson": pp.Poisson(1.0),
    "renewal": pp.Renewal(GAPS),
    "Hawkes": pp.Hawkes(1.0, KERNEL),
    "renewal Hawkes": pp.RenewalHawkes(GAPS, KERNEL),
}


def load_events():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", nargs="?")
    parser.add_argument("--window", nargs=2, type=float, metavar=("START", "END"))
    parser.add_argument(
        "--resolution", type=float, help="the step to which tied times were rounded"
    )
    arguments = parser.parse_args()
    if arguments.file is None:
        truth = pp.RenewalHawkes(pp.laws.Weibull(3.0, 10.0), pp.kernels.Exponential(0.5, 2.0))
        return pp.simulate(jax.random.key(0), truth, pp.Interval(0, 2000))
    if arguments.window is None:
        parser.error("a file needs its --window")
    events = pp.read_events(arguments.file, time=0, window=arguments.window)
    return events.spread_ties(arguments.resolution) if arguments.resolution else events


def main():
    events = load_events()
    results = {name: pp.fit(model, events) for name, model in MODELS.items()}
    winner = min(results, key=lambda name: results[name].aic)

    print("model           parameters  log-likelihood       AIC    ΔAIC  KS p-value  lag-1 corr.")
    for name, result in results.items():
        gaps = pp.residuals(result.model, events)
        print(
            f"{name:15} {len(result.parameter_names):10} {result.log_likelihood:15.2f} "
            f"{result.aic:9.1f} {result.aic - results[winner].aic:7.1f} "
            f"{pp.goodness_of_fit(result.model, events).p_value:11.2g} "
            f"{np.corrcoef(gaps[1:], gaps[:-1])[0, 1]:12.3f}"
        )
    print(f"\nLowest AIC: {winner}\n{results[winner]}")


if __name__ == "__main__":
    main()
