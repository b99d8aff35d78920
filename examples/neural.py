"""A recurrent network learns bursts of regular spikes, which no Hawkes process can express."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jaxpp as pp

CEILING = 20.0


class Recurrent(eqx.Module):
    cell: eqx.nn.GRUCell
    readout: eqx.nn.MLP

    def __init__(self, key, size=4):
        first, second = jax.random.split(key)
        self.cell = eqx.nn.GRUCell(1, size, key=first)
        self.readout = eqx.nn.MLP(size + 1, "scalar", 12, 1, jnp.tanh, key=second)

    def initial_state(self, start):
        return jnp.zeros(self.cell.hidden_size)

    def update(self, state, elapsed, kind):
        return self.cell(jnp.log(0.1 + elapsed)[None], state)

    def intensity(self, state, elapsed):
        drive = self.readout(jnp.append(state, jnp.log(0.1 + elapsed)))
        return CEILING * jax.nn.sigmoid(drive - 3)

    def bound(self, state, elapsed):
        return CEILING


gaps = pp.laws.Mixture([0.7, 0.3], [pp.laws.Gamma(12.0, 40.0), pp.laws.Gamma(12.0, 5.0)])
truth, window, keys = pp.Renewal(gaps), pp.Interval(0, 20), jax.random.split(jax.random.key(0), 3)
train, test = (pp.simulate(key, truth, window, n=128) for key in keys[:2])

hawkes = pp.fit(pp.Hawkes(1.0, pp.kernels.Exponential(0.5, 1.0)), train).model
optimizer = optax.adam(optax.cosine_decay_schedule(0.05, 400))
neural = pp.fit(pp.Custom(Recurrent(keys[2])), train, optimizer=optimizer, batch_size=8).model

print("model   held-out log-likelihood per event  KS p-value")
for name, model in {"Hawkes": hawkes, "neural": neural, "truth": truth}.items():
    score = jax.vmap(model.log_likelihood)(test).sum() / test.count.sum()
    print(f"{name:7} {score:33.3f} {pp.goodness_of_fit(model, test).p_value:11.2g}")
