"""A program that saves what the verbs give on however many devices and processes it is run with.

python -m tests.devices.answers FILE quick|all [ADDRESS PROCESSES RANK]
"""

import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh

import jaxpp as pp

# No number of devices or processes divides it.
PATHS = 37


def hawkes(baseline=1.0):
    return pp.Hawkes(baseline, pp.kernels.Exponential(0.5, 2.0))


def estimates(result):
    return jax.tree.leaves((result.model, result.standard_errors, result.log_likelihood))


def tail(events):
    return jnp.tanh(events.count.astype(float) / 60)


def common():
    """Each process's own rows, and the answers that are the same on all."""
    key, window = jax.random.key(0), pp.Interval(0.0, 30.0)
    paths = pp.simulate(key, hawkes(), window, PATHS)
    own = {"times": paths.to_numpy(), "each": pp.fit_each(hawkes(), paths).log_likelihood}
    shared = {
        "fit": estimates(pp.fit(hawkes(0.3), paths)),
        "mean": tuple(pp.expectation(key, hawkes(), tail, window, 1001)),
    }
    return own, shared


def rest():
    key, window = jax.random.key(0), pp.Interval(0.0, 30.0)
    paths = pp.simulate(key, hawkes(), window, PATHS)
    local = Mesh(jax.local_devices(), "batch")
    everything = pp.simulate(key, hawkes(), window, PATHS, mesh=local)
    network = pp.Hawkes([0.7, 0.5], pp.kernels.Exponential([[0.3, 0.1], [0.2, 0.2]], 1.5))
    adam = {"optimizer": optax.adam(0.05), "max_steps": 100}
    streamed = pp.stream(key, hawkes(), window, PATHS, first=3, batch_size=16)
    slope = jax.grad(lambda x: pp.expectation(key, x, tail, window, 301).value)(hawkes())
    own = {
        "stream": [x for _, batch in streamed for x in batch.to_numpy()],
        "each by optax": pp.fit_each(hawkes(0.3), paths, **adam).log_likelihood,
        "space": pp.simulate(key, pp.Thomas(5.0, 3.0, 0.1), pp.Box([0, 0], [1, 1]), 24).to_numpy(),
    }
    shared = {
        "gradient": jax.tree.leaves(slope),
        "network": estimates(pp.fit(network, pp.simulate(key, network, window, PATHS))),
        "held out": estimates(pp.fit(hawkes(0.3), paths.split(10.0)[1])),
        "same batch everywhere": estimates(pp.fit(hawkes(0.3), everything)),
        "one sequence": estimates(pp.fit(hawkes(0.3), everything[0])),
        "optax": estimates(pp.fit(hawkes(0.3), paths, **adam)),
        "minibatches": estimates(pp.fit(hawkes(0.3), paths, batch_size=5, **adam)),
        "forecast": pp.forecast(key, hawkes(), everything[0], 5.0, 24).count,
        "residuals": pp.residuals(hawkes(), everything[:16]),
    }
    return own, shared


def refusals():
    """What each process is told when one of them is at fault."""
    rank, messages = jax.process_index(), []
    paths = pp.simulate(jax.random.key(0), hawkes(), (0.0, 30.0), PATHS)
    labelled = pp.Events.from_times([1.0], (0, 2), types=["ab"[rank]])
    for model, data in [
        (hawkes(1.0 + rank), paths),
        (hawkes(), "not data" if rank else paths),
        (pp.Poisson([1.0]), pp.stack([labelled])),
    ]:
        try:
            pp.fit(model, data)
        except (TypeError, ValueError) as error:
            messages.append(str(error))
    return messages


def main(file, scope, *cluster):
    jax.config.update("jax_enable_x64", True)
    if cluster:
        address, processes, rank = cluster
        jax.distributed.initialize(
            address, int(processes), int(rank), coordinator_bind_address=address
        )
    own, shared = common()
    if scope == "all":
        own, shared = (x | more for x, more in zip((own, shared), rest(), strict=True))
    even = pp.simulate(jax.random.key(0), hawkes(), (0.0, 30.0), 40)
    found = {
        "own": jax.tree.map(np.asarray, own),
        "shared": jax.tree.map(np.asarray, shared),
        "holders": len(even.times.sharding.device_set),
        "refusals": refusals() if cluster else [],
    }
    Path(file).write_bytes(pickle.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
