"""Pool the sequences that several processes hold."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._numerics.arrays import take
from ..._runtime.devices import Devices


def own_part(model: Any, batch: Any, devices: Devices) -> tuple[Any, Devices]:
    """What this process adds to the pool, and the devices that then take part.

    Processes that all hold the same batch divide it, so that no sequence counts twice.
    """
    if devices.processes == 1:
        return batch, devices
    columns = (str(jax.tree.structure(batch)), batch.labels)
    own = (digest(model), columns, digest(batch))
    models, layouts, batches = zip(*devices.exchange(own), strict=True)
    if len(set(models)) > 1:
        raise ValueError(
            "The processes passed different models, but `fit` pools their batches. Pass the same "
            "one, or fit separately with `mesh=Mesh(jax.local_devices(), 'batch')`."
        )
    if len(set(layouts)) > 1:
        raise ValueError(
            "The processes' batches differ in their columns, their histories or the labels of "
            f"their types, which are {[x for _, x in layouts]}. Build each with the same `labels`."
        )
    if len(set(batches)) > 1:
        return batch, devices
    if len(batch) < devices.processes:
        return batch, devices.local
    return take(batch, np.asarray(devices.share(len(batch)))), devices


def digest(tree: Any) -> bytes:
    """A hash of the numbers, the text and the random keys in a pytree."""
    total = hashlib.blake2b()
    for leaf in jax.tree.leaves(tree):
        is_key = isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        total.update(np.ascontiguousarray(jax.random.key_data(leaf) if is_key else leaf).data)
    return total.digest()
