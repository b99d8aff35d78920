"""What is timed. Each workload returns jaxpp's contender, and a recipe for each peer's."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

import jaxpp as pp

from . import loops, neural, peers, space_time
from .peers import Contender


class Workload(NamedTuple):
    title: str
    # From a multiple of the size in the title.
    prepare: Callable
    in_growth: bool = True
    # The release is left out of a fit that it does not finish in five minutes.
    in_release: bool = True


def hawkes(baseline=1.0, branching=0.5, decay=2.0):
    return pp.Hawkes(baseline, pp.kernels.Exponential(branching, decay))


def network(types, events):
    """Baselines 0.32, decay 2, and a half-empty branching matrix of spectral radius 0.6."""
    rng = np.random.default_rng(0)
    branching = rng.random((types, types)) * (rng.random((types, types)) < 0.5)
    branching *= 0.6 / np.abs(np.linalg.eigvals(branching)).max()
    rate = np.linalg.solve(np.eye(types) - branching, np.full(types, 0.32)).sum()
    return hawkes(np.full(types, 0.32), branching), events / rate


def draw(model, end, n=None):
    return pp.simulate(jax.random.key(0), model, pp.Interval(0.0, end), n)


def fitting(call):
    return Contender(
        call, lambda result: np.sum(result.log_likelihood) if np.all(result.converged) else -np.inf
    )


def simulate(end, n):
    rivals = {
        "hawkes-rs": peers.hawkes_rs_simulate,
        "hawkesbook": peers.hawkesbook_simulate,
        "intensify": peers.intensify_simulate,
        "tick": peers.tick_simulate,
    }
    return Contender(partial(draw, hawkes(), end, n)), {
        name: partial(x, end, n or 1) for name, x in rivals.items()
    }


def gradient(end):
    model = hawkes()
    events = draw(model, end)
    compiled = jax.jit(jax.value_and_grad(lambda model, events: model.log_likelihood(events)))
    return Contender(partial(compiled, model, events)), {
        "hawkes-rs": partial(peers.hawkes_rs_gradient, events.to_numpy(), end)
    }


def fit(end, n=None):
    data = draw(hawkes(), end, n)
    rivals = {
        "hawkes-rs": peers.hawkes_rs_fit,
        "hawkesbook": peers.hawkesbook_fit,
        "intensify": peers.intensify_fit,
    }
    sequences = data.to_numpy() if n else [data.to_numpy()]
    ours = fitting(partial(pp.fit_each if n else pp.fit, hawkes(0.5, 0.3, 1.0), data))
    return ours, {name: partial(x, sequences, end) for name, x in rivals.items()}


def fit_network(types, decay, scale):
    """`decay` is "shared", "per pair" or "fixed"."""
    truth, end = network(types, 2e5 * scale)
    events = draw(truth, end)
    streams = [
        events.to_numpy()[np.asarray(events.types)[: events.count] == kind] for kind in range(types)
    ]
    # Both sides start from the true decay.
    start = hawkes(
        np.full(types, 0.3),
        np.full((types, types), 0.3 / types),
        np.full((types, types), 2.0) if decay == "per pair" else 2.0,
    )
    ours = fitting(partial(pp.fit, start, events, fixed="kernel.decay" if decay == "fixed" else ()))
    return ours, {
        "intensify": partial(peers.intensify_fit_network, streams, end, 2.0, decay != "fixed")
    }


def sparse_network(types, density):
    """Frequencies that follow Zipf's law, at one event in unit time, with half of them children."""
    rng = np.random.default_rng(0)
    shares = 1 / np.arange(1, types + 1)
    shares /= shares.sum()
    links = rng.random((types, types)) * (rng.random((types, types)) < density)
    # Each type that has any parent owes half of its events to them.
    branching = links * (0.5 * shares / np.maximum(links @ shares, 1e-300))[:, None]
    return hawkes(shares - branching @ shares, branching)


def fit_sparse_network(types, density, end, n):
    data = draw(sparse_network(types, density), end, n)
    start = hawkes(np.full(types, 1 / types), np.full((types, types), 0.3 / types), 1.0)
    return fitting(partial(pp.fit, start, data)), {}


def simulate_network(types, scale):
    model, end = network(types, 2e5 * scale)
    arguments = (np.asarray(model.baseline), np.asarray(model.kernel.branching), end)
    rivals = {
        "hawkes-rs": peers.hawkes_rs_simulate_network,
        "intensify": peers.intensify_simulate_network,
    }
    return Contender(partial(draw, model, end)), {
        name: partial(x, *arguments) for name, x in rivals.items()
    }


def renewal_hawkes(shape=0.5, scale=0.5, branching=0.5, decay=2.0):
    return pp.RenewalHawkes(pp.laws.Weibull(shape, scale), pp.kernels.Exponential(branching, decay))


def renewal_likelihood(end):
    model = renewal_hawkes()
    events = draw(model, end)
    compiled = jax.jit(lambda model, events: model.log_likelihood(events))
    plain = partial(peers.quadratic_filter, events.to_numpy(), end, 0.5, 0.5, 0.5, 2.0)
    return Contender(partial(compiled, model, events), float), {"NumPy filter": plain}


def renewal_fit(end):
    return fitting(
        partial(pp.fit, renewal_hawkes(1.0, 1.0, 0.3, 1.0), draw(renewal_hawkes(), end))
    ), {}


POWER = (1.0, 0.5, 0.5, 1.5)


def power_law(baseline, *kernel):
    return pp.Hawkes(baseline, pp.kernels.PowerLaw(*kernel))


def power_likelihood(end):
    model = power_law(*POWER)
    events = draw(model, end)
    compiled = jax.jit(lambda model, events: model.log_likelihood(events))
    rival = partial(peers.hawkesbook_power_likelihood, events.to_numpy(), end, *POWER)
    return Contender(partial(compiled, model, events), float), {"hawkesbook": rival}


def power_fit(end):
    events = draw(power_law(*POWER), end)
    rivals = {"hawkesbook": peers.hawkesbook_fit_power, "intensify": peers.intensify_fit_power}
    return fitting(partial(pp.fit, power_law(0.5, 0.3, 1.0, 1.0), events)), {
        name: partial(x, events.to_numpy(), end) for name, x in rivals.items()
    }


def etas_fit(end):
    truth = pp.ETAS(2.0, 0.02, 1.5, 0.01, 1.2, 3.0, pp.laws.GutenbergRichter(1.0, 5.0))
    return fitting(partial(pp.fit, pp.ETAS(1.0, 0.1, 1.0, 0.1, 1.1, 3.0), draw(truth, end))), {}


def patterns(model, in_r, n):
    ours = partial(pp.simulate, jax.random.key(0), model, pp.Box([0, 0], [1, 1]), n)
    return Contender(ours), {"spatstat": partial(peers.spatstat, "set.seed(0)", f"x <- {in_r}")}


def k_function(scale):
    count, reach = 100_000 * scale, 0.05 / scale**0.5  # the same number of neighbours
    points = pp.simulate(jax.random.key(0), pp.Binomial(count), pp.Box([0, 0], [1, 1]))
    setup = f"x <- runifpoint({count}); r <- seq(0, {reach}, length.out = 513)"
    call = 'k <- Kest(x, r = r, correction = "translate")'
    ours = partial(pp.summaries.ripley_k, points, np.linspace(0, reach, 513))
    return Contender(ours), {"spatstat": partial(peers.spatstat, setup, call)}


def exclusion(sites, end):
    model, start = pp.exclusion.Exclusion([(0.25, 0.75)]), np.arange(sites) % 2 == 0
    return Contender(partial(model.sample, jax.random.key(0), start, [end])), {
        "Numba loop": partial(loops.numba_exclusion, sites, 0.25, 0.75, end)
    }


def default_times(paths):
    cir = (0.5, 0.04, 0.15, 0.02)
    model = pp.credit.DefaultTime(pp.fields.CIR(*cir))
    return Contender(partial(model.sample, jax.random.key(0), 5.0, paths)), {
        "NumPy loop": partial(loops.numpy_default_times, *cir, 5.0, 128, paths)
    }


def migration(paths):
    moves = (
        np.random.default_rng(0).random((8, 8)) * (1 - np.eye(8)) * np.r_[[0.06] * 7, 0][:, None]
    )
    generator, initial = moves - np.diag(moves.sum(1)), np.arange(paths) % 7
    model = pp.credit.RatingMigration(generator)
    return Contender(partial(model.sample, jax.random.key(0), initial, 5.0, capacity=16)), {
        "NumPy loop": partial(loops.numpy_migration, generator, initial, 5.0)
    }


def tail_probability(_):
    model, window, key = hawkes(), pp.Interval(0.0, 10.0), jax.random.key(0)
    # A standard error of 1% takes (1 − p) / (p · 0.01²) paths.
    paths, block = 22_600_000, 200_000

    def by_expectation():
        return pp.expectation(key, model, lambda x: x.count >= 60, window, paths).value

    def by_simulate():
        keys = jax.random.split(key, paths // block)
        return np.mean([np.mean(pp.simulate(x, model, window, block).count >= 60) for x in keys])

    return Contender(lambda: 1 - pp.count_pmf(model, window, 59).sum()), {
        "our `expectation`": lambda: Contender(by_expectation),
        "our `simulate`": lambda: Contender(by_simulate),
    }


def streamed(paths):
    def total():
        batches = pp.stream(jax.random.key(0), hawkes(), pp.Interval(0.0, 500.0), paths)
        return sum(np.sum(np.asarray(batch.count)) for _, batch in batches)

    return Contender(total), {}


def averaged(paths):
    arguments = (jax.random.key(0), hawkes(), lambda x: x.count, pp.Interval(0.0, 500.0), paths)
    return Contender(partial(pp.expectation, *arguments)), {}


WORKLOADS = {
    "S1": Workload("simulate 4096 paths of H on [0, 500]", lambda k: simulate(500.0, 4096 * k)),
    "S2": Workload("simulate one path of H, 1e6 events", lambda k: simulate(5e5 * k, None)),
    "S3": Workload("simulate 100 types, 2e5 events", partial(simulate_network, 100)),
    "S4": Workload("`stream` 1e8 events of H", lambda k: streamed(100_000 * k)),
    "S5": Workload("`expectation` over 1e8 events of H", lambda k: averaged(100_000 * k)),
    "L1": Workload("log-likelihood and gradient of H, 1e6 events", lambda k: gradient(5e5 * k)),
    "F1": Workload("fit H, 1e6 events, with standard errors", lambda k: fit(5e5 * k)),
    "F2": Workload("1000 separate fits of 1000 events", lambda k: fit(500.0, 1000 * k)),
    "F3": Workload("fit 10 types, 2e5 events, one free decay", partial(fit_network, 10, "shared")),
    "F3p": Workload(
        "the same, a free decay for each pair", partial(fit_network, 10, "per pair"), False
    ),
    "F4a": Workload("fit 10 types, 2e5 events, decay fixed", partial(fit_network, 10, "fixed")),
    "F4b": Workload("fit 100 types, 2e5 events, decay fixed", partial(fit_network, 100, "fixed")),
    "F5": Workload(
        "fit 75 types, 600 sequences of about 4 events, decay free",
        lambda k: fit_sparse_network(75, 0.1, 4.5, 600 * k),
        in_release=False,
    ),
    "F6": Workload(
        "fit 250 types with 2% of the links, 2e4 events, decay free",
        lambda k: fit_sparse_network(250, 0.02, 2e4 * k, None),
        in_growth=False,
        in_release=False,
    ),
    "P1": Workload("log-likelihood of P, 2e4 events", lambda k: power_likelihood(1e4 * k)),
    "P2": Workload("fit P, 5000 events", lambda k: power_fit(2500.0 * k)),
    "E1": Workload(
        "fit ETAS, 1e5 events, with standard errors", lambda k: etas_fit(1.9e4 * k), False
    ),
    "E2": Workload(
        "fit space-time ETAS, 2349 events and 953 before them",
        space_time.fit_california,
        False,
        False,
    ),
    "R1": Workload("log-likelihood of R, 2e4 events", lambda k: renewal_likelihood(1e4 * k)),
    "R2": Workload(
        "fit R, 1e5 events, with standard errors", lambda k: renewal_fit(5e4 * k), False
    ),
    "G1": Workload(
        "1000 planar Poisson patterns of 1000 points",
        lambda k: patterns(pp.Poisson(1000.0), "rpoispp(1000, nsim = 1000)", 1000 * k),
    ),
    "G2": Workload(
        "1000 Thomas(50, 20, 0.02) patterns",
        lambda k: patterns(pp.Thomas(50, 20, 0.02), "rThomas(50, 0.02, 20, nsim = 1000)", 1000 * k),
    ),
    "G3": Workload("Ripley's K, 1e5 points, r ≤ 0.05, translation", k_function),
    "C1a": Workload("simulate one path of H on [0, 500]", lambda _: simulate(500.0, None), False),
    "C1b": Workload("fit H to that path", lambda _: fit(500.0), False),
    "X1": Workload(
        "exclusion on a ring of 1e4 sites, 1e7 attempts", lambda k: exclusion(10_000, 1e3 * k)
    ),
    "D1": Workload(
        "1e5 default times, each on a CIR path of 128 steps", lambda k: default_times(100_000 * k)
    ),
    "M1": Workload("1e5 paths among 8 ratings", lambda k: migration(100_000 * k)),
    "T1": Workload("P(N ≥ 60) for H on [0, 10], to 1%", tail_probability, False),
} | {
    f"N1{letter}": Workload(
        f"an epoch of `{encoder}` with `{decoder}`", partial(neural.epoch, peer), False, False
    )
    for letter, (peer, (encoder, decoder, _)) in zip("abcd", neural.PAIRS.items(), strict=True)
}
