"""Spread rows of work over a mesh of devices, which may belong to several processes."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .cpu import on_cpu
from .memory import standard_size
from .sharding import is_in_shard_map
from .tracing import is_traced, is_tracing

Item = TypeVar("Item")


@dataclass(frozen=True)
class Devices:
    """Rows are split over every axis of the mesh. With no mesh, JAX's default device does all."""

    mesh: Any = None

    @classmethod
    def of(cls, mesh: Mesh | None, *, traced: bool = False) -> Self:
        """The mesh given, or else that of `jax.set_mesh`, or else every device."""
        if mesh is not None and not isinstance(mesh, Mesh):
            raise TypeError(
                "`mesh` must be a `jax.sharding.Mesh`, such as `Mesh(jax.devices()[:2], 'batch')`; "
                f"got {mesh!r:.80}."
            )
        if is_in_shard_map():
            return cls()
        if not (context := jax.sharding.get_abstract_mesh()).empty and (traced or is_tracing()):
            return cls(context)
        if mesh is None and not context.empty:
            mesh = jax.sharding.get_mesh()
        if mesh is None and (jax.device_count() == 1 or jax.config.values["jax_default_device"]):
            return cls()
        if mesh is None or mesh.is_multi_process:
            return cls(_by_process(jax.devices() if mesh is None else list(mesh.devices.flat)))
        # Arrays on explicit axes cannot be indexed freely, but a context allows no others.
        return cls(mesh if mesh.abstract_mesh == context else Mesh(mesh.devices, mesh.axis_names))

    @property
    def count(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def processes(self) -> int:
        return jax.process_count() if getattr(self.mesh, "is_multi_process", False) else 1

    @property
    def process(self) -> int:
        return jax.process_index() if self.processes > 1 else 0

    @property
    def local(self) -> "Devices":
        """Only this process's devices."""
        return Devices(Mesh(self.mesh.local_devices, "batch")) if self.processes > 1 else self

    @property
    def first(self) -> "Devices":
        """This process's first device, for work that cannot be shared."""
        device = None if self.mesh is None else self.mesh.local_devices[0]
        is_default = device in (None, jax.local_devices()[0])
        return Devices(None if is_default else Mesh(np.array([device]), "batch"))

    def share(self, size: int) -> range:
        """The rows, out of `size` in all, that belong to this process."""
        return range(*(size * (self.process + end) // self.processes for end in (0, 1)))

    def map(self, function: Callable[[Any, Any], PyTree], common: PyTree, rows: PyTree) -> PyTree:
        """`function(common, own_rows)` on an equal shard of `rows` on each device, concatenated."""
        if self.mesh is None:
            return function(common, rows)
        if self.mesh.explicit_axes:
            rows = jax.reshard(rows, NamedSharding(self.mesh, self._rows))
        return jax.shard_map(
            function,
            mesh=self.mesh,
            in_specs=(PartitionSpec(), self._rows),
            out_specs=self._rows,
            check_vma=False,
        )(common, rows)

    def gathered(self, rows: Item) -> Item:
        """Under `jit`, give every device all the rows that `map` returned."""
        if self.mesh is None:
            return rows
        whole = NamedSharding(self.mesh, PartitionSpec())
        place = jax.reshard if self.mesh.explicit_axes else jax.lax.with_sharding_constraint
        return place(rows, whole)

    def put(self, rows: Item) -> Item:
        """Split host arrays among the devices, or if the split is uneven put them on the first."""
        if self.mesh is None:
            return jax.device_put(rows, may_alias=True)
        if len(jax.tree.leaves(rows)[0]) % self.count:
            return self.first.put(rows)
        return jax.device_put(rows, NamedSharding(self.mesh, self._rows))

    def put_whole(self, tree: Item) -> Item:
        """Put a copy of the whole pytree on each device."""
        return jax.device_put(tree, self.mesh and NamedSharding(self.mesh, PartitionSpec()))

    def joined(self, rows: Item) -> Item:
        """Join each process's rows, from `local.put`, into global arrays. All need equally many."""

        def join(own: jax.Array) -> jax.Array:
            shape = (self.processes * len(own), *own.shape[1:])
            parts = [shard.data for shard in own.addressable_shards]
            sharding = NamedSharding(self.mesh, self._rows)
            return jax.make_array_from_single_device_arrays(shape, sharding, parts)

        return jax.tree.map(join, rows) if self.processes > 1 else rows

    def exchange(self, item: Item) -> list[Item]:
        """What each process passed here, in their order."""
        if self.processes == 1:
            return [item]
        from jax.experimental.multihost_utils import process_allgather

        message = np.frombuffer(pickle.dumps(item), np.uint8)
        size = standard_size(max(1024, process_allgather(np.int32(message.size)).max()))
        messages = process_allgather(np.pad(message, (0, size - message.size)))
        return [pickle.loads(x.tobytes()) for x in messages]

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """If one process raises within this, all do, and none is left waiting for it."""
        try:
            yield
        except Exception as error:
            self.exchange(str(error))
            raise
        for process, message in enumerate(self.exchange(None)):
            if message is not None:
                raise ValueError(f"Process {process} failed: {message}")

    @property
    def _rows(self) -> PartitionSpec:
        return PartitionSpec(self.mesh.axis_names)


@contextmanager
def using(mesh: Mesh | None) -> Iterator[Devices]:
    """The devices for a verb that places its own arrays.

    Any mesh of `jax.set_mesh`, which would overrule that placement, is suspended meanwhile.
    """
    devices = Devices.of(mesh)
    if is_tracing() or jax.sharding.get_abstract_mesh().empty:
        yield devices
    else:
        with jax.set_mesh(None):
            yield devices


def own_mesh() -> Mesh | None:
    """A mesh of this process's devices, for a verb that calls another in this process alone."""
    return Devices.of(None).local.mesh


def fetched(tree: Item) -> Item:
    """`jax.device_get`, but by plain conversion on a CPU, where that is faster."""
    if not on_cpu():
        return jax.device_get(tree)
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)


def to_host(tree: Item) -> Item:
    """`jax.device_get`. Of an array that is split among processes, it returns this one's rows."""

    def fetch(x: Any) -> Any:
        if not isinstance(x, jax.Array) or x.is_fully_addressable or x.is_fully_replicated:
            return x
        shards = [shard for shard in x.addressable_shards if shard.replica_id == 0]
        return np.concatenate([s.data for s in sorted(shards, key=lambda s: s.index[0].start)])

    return fetched(jax.tree.map(fetch, tree))


def uncommitted(tree: Item) -> Item:
    """The pytree without any placement, so that it can be used on whichever devices do the work."""

    def free(x: Any) -> Any:
        if is_traced(x) or not isinstance(x, jax.Array) or not x.committed:
            return x
        if jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
            words = jnp.asarray(np.asarray(jax.random.key_data(x)))
            return jax.random.wrap_key_data(words, impl=jax.random.key_impl(x))
        return np.asarray(x)

    return jax.tree.map(free, tree)


def _by_process(devices: list[Any]) -> Mesh:
    owners = np.bincount([x.process_index for x in devices], minlength=jax.process_count())
    if owners.min() != owners.max():
        raise ValueError(
            f"`mesh` has {owners.tolist()} devices from the processes. Give it as many from each, "
            "or only this process's, from `jax.local_devices()`."
        )
    return Mesh(np.array(sorted(devices, key=lambda x: x.process_index)), "batch")
