"""Neural models on the Stack Overflow badges, beside EasyTPP's: held-out scores, and one epoch.

Run this module for the scores. The N1 rows of the main command time the epochs.
"""

import itertools
import os
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np
import optax

import jaxpp as pp

from . import easy_tpp_models, release
from .easy_tpp_models import BATCH_SIZE, TYPES, WIDTH
from .peers import Contender

DATA = Path(os.environ.get("JAXPP_DATA", release.ROOT.parent / "shared" / "data"))
# Each of EasyTPP's models, with ours that is most like it, and the most epochs that it may take.
PAIRS = {
    "IntensityFree": ("Recurrent", "LogNormalMixture", 100),
    "NHP": ("Recurrent", "Intensity", 30),
    "THP": ("Attention", "Intensity", 30),
    "S2P2": ("StateSpace", "Intensity", 10),
}


def users():
    """The times and the types of each user who trains, validates and tests."""
    user, day, badge = np.loadtxt(DATA / "stackoverflow.csv", delimiter=",", skiprows=1).T
    cuts = np.flatnonzero(np.diff(user)) + 1
    each = list(zip(np.split(day, cuts), np.split(badge.astype(int), cuts), strict=True))
    return each[:926], each[926:1126], each[1126:]


def as_batch(users):
    """Each user's first event is given, and the window ends at the last."""
    each = [pp.Events.from_times(times, (0, times[-1]), types=types) for times, types in users]
    return pp.stack(each).split(0.0)[1]


def network(encoder, decoder, **options):
    keys = jax.random.split(jax.random.key(0), 3)
    encoder = getattr(pp.neural, encoder)(WIDTH, key=keys[0])
    decoder = getattr(pp.neural, decoder)(WIDTH, key=keys[1], types=TYPES)
    return pp.neural.Model(encoder, decoder, key=keys[2], **options)


def epoch(peer, scale):
    """The same loop as the peer's, in float32 as that is."""
    train, optimizer = users()[0], optax.chain(optax.clip_by_global_norm(1.0), optax.adam(0.01))

    @jax.jit
    def step(model, state, batch):
        slope = jax.grad(lambda x: -jax.vmap(x.log_likelihood)(batch).sum() / batch.count.sum())
        updates, state = optimizer.update(slope(model), state)
        return optax.apply_updates(model, updates), state

    with jax.enable_x64(False):
        data, model = as_batch(train), network(*PAIRS[peer][:2], time_scale=10.0)
        carried, numbers = [model, optimizer.init(model)], itertools.count()

    @jax.enable_x64(False)
    def run():
        for batch in pp.minibatches(jax.random.key(next(numbers)), data, BATCH_SIZE):
            carried[:] = step(*carried, batch)
        return carried

    return Contender(run), {peer: lambda: Contender(easy_tpp_models.Peer(peer, train, 1e-3).epoch)}


def trained(encoder, decoder, train, validation, test, dropout):
    result = pp.fit(network(encoder, decoder, dropout=dropout), train, validation=validation)
    score = np.sum(jax.vmap(result.model.log_likelihood)(test), dtype=float) / test.count.sum()
    return len(result.training.steps), result.training.validation.max(), score


def report(name, train, settings):
    """The row of whichever setting scores best on the validation users."""
    begun, runs = time.perf_counter(), [(x, *train(x)) for x in settings]
    setting, epochs, validation, test = max(runs, key=lambda run: run[2])
    seconds = (time.perf_counter() - begun) / len(settings)
    print(
        f"| {name} | {setting} | {epochs} | {validation:.3f} | {test:.3f} | {seconds:.0f} s |",
        flush=True,
    )


def main():
    parts = users()
    batches = list(map(as_batch, parts))
    print("| model | dropout or learning rate | epochs | validation | test | a run |")
    print("|---" * 6 + "|")
    for encoder, decoder, _ in PAIRS.values():
        report(f"{encoder}, {decoder}", partial(trained, encoder, decoder, *batches), [0.1])
    for peer, (*_, epochs) in PAIRS.items():
        report(peer, partial(easy_tpp_models.trained, peer, *parts, epochs), [1e-2, 1e-3])


if __name__ == "__main__":
    main()
