"""How likely is a Hawkes process to produce 60 events or more, and what moves that chance?"""

import jax

import jaxpp as pp

# A tail probability is one less a sum, so it needs the digits.
jax.config.update("jax_enable_x64", True)

WINDOW, LIMIT = pp.Interval(0.0, 10.0), 60
model = pp.Hawkes(baseline=1.0, kernel=pp.kernels.Exponential(branching=0.5, decay=2.0))


def tail(model):
    return 1 - pp.count_pmf(model, WINDOW, LIMIT - 1).sum()


risk, slopes = jax.value_and_grad(tail)(model)
print(f"P(N ≥ {LIMIT}) = {risk:.3e}\n")
print("parameter      slope  change in risk for +1%")
rows = zip(("baseline", "branching", "decay"), *map(jax.tree.leaves, (model, slopes)), strict=True)
for name, value, slope in rows:
    print(f"{name:10} {slope:9.2e} {value * slope / risk:+8.1f}%")

estimate, error = pp.expectation(
    jax.random.key(0), model, lambda events: events.count >= LIMIT, WINDOW, n=200_000
)
print(f"\n200,000 simulated paths give {estimate:.2e} ± {error:.1e}")
