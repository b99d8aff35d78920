"""Compare neural models with a Hawkes process on held-out sequences.

    python examples/neural.py [FILE.csv]

The file has a header and three columns: a sequence's number, a time and a type's number. Each
sequence's first event is taken as given. Without a file, the data are bursts of regular spikes,
which no Hawkes process can express.
"""

import sys

import jax
import numpy as np

import jaxpp as pp
from jaxpp import neural

keys = jax.random.split(jax.random.key(0), 4)
if len(sys.argv) > 1:
    sequence, time, kind = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1, unpack=True)
    rows = [sequence == x for x in np.unique(sequence)]
    each = [
        pp.Events.from_times(time[x], (time[x].min(), time[x].max()), types=kind[x].astype(int))
        for x in rows
    ]
    data = pp.stack(each)
    data, types, models = data.split(data.window.to_numpy()[0])[1], int(kind.max()) + 1, {}
else:
    gaps = pp.laws.Mixture([0.7, 0.3], [pp.laws.Gamma(12.0, 40.0), pp.laws.Gamma(12.0, 5.0)])
    types, models = 1, {"truth": pp.Renewal(gaps)}
    data = pp.simulate(keys[0], models["truth"], pp.Interval(0, 20), n=600)
train, validation, test = (
    data[x] for x in np.split(np.arange(len(data)), [int(0.7 * len(data)), int(0.85 * len(data))])
)

shape = (types,) * (types > 1)
hawkes = pp.Hawkes(np.ones(shape), pp.kernels.Exponential(np.full(2 * shape, 0.5 / types), 1.0))
models["Hawkes"] = pp.fit(hawkes, train).model
for encoder, decoder in [
    (neural.Recurrent, neural.LogNormalMixture),
    (neural.Attention, neural.LogNormalMixture),
    (neural.StateSpace, neural.Intensity),
]:
    parts = encoder(32, key=keys[1]), decoder(32, key=keys[2], types=types)
    model = neural.Model(*parts, key=keys[3], dropout=0.1)
    models[f"{encoder.__name__}+{decoder.__name__}"] = pp.fit(
        model, train, validation=validation, patience=5
    ).model

print(f"{'':27} log-likelihood    time    type  wait RMSE  accuracy")
for name, model in models.items():
    x = pp.prediction_scores(model, test)
    parts = f"{x.log_likelihood:14.3f} {x.time:7.3f} {x.type:7.3f}"
    print(f"{name:27} {parts} {x.wait_rmse:10.3f} {x.type_accuracy:9.3f}")
