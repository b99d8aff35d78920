"""Add a family, a rate and a region from outside the package, with public names alone."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxpp as pp
from jaxpp import extend


class SelfCorrecting(extend.AbstractIntensityProcess):
    """λ(t) = rate · exp(growth · t − relief · N(t)), with t and N counted from the start.

    Stress builds up steadily and each event relieves some, so events are more regular than Poisson.
    """

    rate: jax.Array = pp.parameter("positive")
    growth: jax.Array = pp.parameter("positive")
    relief: jax.Array = pp.parameter("positive")

    def conditional_intensity(self, t, events):
        past = extend.joined_to_history(events)
        return self._level(t - past.window.exact_start, extend.count_before(past, t))

    def cumulative_intensity(self, t, events):
        # Between events dλ = growth · λ dt, so ∫ λ is λ's rise plus its falls, over the growth.
        past, start = extend.joined_to_history(events), events.window.exact_start[None]
        elapsed = jnp.where(past.mask, past.exact_times - past.window.exact_start, 0)
        falls = self._level(elapsed, jnp.arange(past.capacity)) * -jnp.expm1(-self.relief)
        fallen = jnp.pad(jnp.cumsum(falls), (1, 0))

        def rise(t):
            return self.conditional_intensity(t, events) + fallen[extend.count_before(past, t)]

        return (rise(t) - rise(start)) / self.growth

    def draw(self, seed, window, capacity):
        return self.draw_next(seed, self.rate, window, capacity)

    def forecast_state(self, events):
        past = extend.joined_to_history(events)
        return self._level(past.window.measure, past.count)

    def draw_next(self, seed, forecast_state, window, capacity):
        def step(state, index):
            t, level = state
            # Unlike `jax.random.exponential`, these bits are the same in both float modes.
            bits = jax.random.bits(jax.random.fold_in(seed, index), dtype=jnp.uint32)
            rise = -self.growth * jnp.log((bits.astype(level.dtype) + 0.5) / 2.0**32)
            t += extend.Extended.of(jnp.log1p(rise / level) / self.growth)
            return (t, (level + rise) * jnp.exp(-self.relief)), t

        # One more than fits, to see an overflow.
        start, indices = (window.exact_start, forecast_state), jnp.arange(capacity + 1)
        _, times = jax.lax.scan(step, start, indices)
        return pp.Events.from_padded(times[:-1], jnp.sum(window.indicator(times)), window)

    def fit_specification(self):
        def initial_values(data):
            rate = np.sum(data.count) / np.sum(data.window.measure)
            return [{"rate": rate, "growth": x * rate, "relief": x} for x in (0.1, 1.0)]

        return extend.specify_fit(self, initial_values=initial_values)

    def _level(self, elapsed, count):
        return self.rate * jnp.exp(
            self.growth * elapsed - self.relief * count.astype(elapsed.dtype)
        )


class Logistic(extend.AbstractRate):
    """rate(t) = top / (1 + exp(−(t − midpoint) / width)), a smooth step at a known time."""

    top: jax.Array = pp.parameter("positive")
    width: jax.Array = pp.parameter("positive")
    midpoint: extend.Extended = extend.constant(extend.Extended.of)

    def value_at(self, t):
        return self.top * jax.nn.sigmoid((t - self.midpoint) / self.width)

    def cumulative(self, start, t):
        first, last = (jax.nn.softplus((x - self.midpoint) / self.width) for x in (start, t))
        return self.top * self.width * (last - first)


class Ellipse(extend.AbstractRegion):
    """The points x with Σ ((x − centre) / radii)² ≤ 1, in the plane."""

    centre: jax.Array = extend.constant()
    radii: jax.Array = extend.constant()

    def indicator(self, x):
        return jnp.sum(((x - self.centre[None]) / self.radii[None]) ** 2, axis=1) <= 1

    @property
    def measure(self):
        return jnp.pi * jnp.prod(self.radii, axis=-1)

    @property
    def bounds(self):
        return self.centre - self.radii, self.centre + self.radii


if __name__ == "__main__":
    keys, window = jax.random.split(jax.random.key(0), 4), pp.Interval(0, 200)

    events = pp.simulate(keys[0], SelfCorrecting(1.0, 0.6, 0.3), window)
    print(result := pp.fit(SelfCorrecting(1.0, 1.0, 1.0), events))
    print(pp.goodness_of_fit(result.model, events))
    paths = pp.forecast(keys[1], result.model, events, 10.0, 1000)
    print("Events in the next 10, at 5%, 50% and 95%:", paths.count_quantiles([0.05, 0.5, 0.95]))

    events = pp.simulate(keys[2], pp.Poisson(Logistic(5.0, 10.0, 80.0)), window)
    print(pp.fit(pp.Poisson(Logistic(1.0, 30.0, 80.0)), events))

    patterns = pp.simulate(keys[3], pp.Thomas(10.0, 5.0, 0.1), Ellipse([0, 0], [2, 1]), 1000)
    print(f"Points in the ellipse: {patterns.count.mean():.1f}, against {50 * 2 * np.pi:.1f}")
