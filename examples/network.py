"""Recover which of 50 types drive which, with an L1 penalty chosen by BIC."""

import jax
import numpy as np

import jaxpp as pp

TYPES = 50
random = np.random.default_rng(0)
links = random.random((TYPES, TYPES)) < 0.05
branching = links * random.uniform(0.1, 0.3, links.shape)
truth = pp.Hawkes(np.full(TYPES, 0.1), pp.kernels.Exponential(branching, 2.0))
events = pp.simulate(jax.random.key(0), truth, pp.Interval(0, 6000))
print(f"{events.count} events, and {links.sum()} links among {links.size} pairs\n")

model = pp.Hawkes(np.ones(TYPES), pp.kernels.Exponential(np.zeros(links.shape), 1.0))
print("strength  links  precision  recall        BIC")
found = {}
for strength in (0, 150, 300, 450, 600, 1200):
    chosen = pp.fit(model, events, penalty=pp.penalties.L1(strength)).model.kernel.branching > 0
    # The penalty shrinks the links that it keeps, so estimate those again without it.
    refit, hits = pp.fit(model, events, mask=chosen), np.sum(chosen & links)
    precision, recall = hits / max(chosen.sum(), 1), hits / links.sum()
    found[refit.bic] = (strength, precision, recall)
    print(f"{strength:8} {chosen.sum():6} {precision:10.2f} {recall:7.2f} {refit.bic:10.1f}")
print("\nBIC picks a strength of {}: precision {:.2f}, recall {:.2f}".format(*found[min(found)]))
