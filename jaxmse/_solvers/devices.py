"""Running one function over many frequencies, on one device or sharded over several."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .compiling import jit
from .threads import one_blas_thread

SPLIT, SHARED = PartitionSpec("frequency"), PartitionSpec()


@lru_cache(maxsize=64)
def _compiled(function: Callable[..., Any], settings: tuple[Any, ...], devices: tuple[Any, ...]) -> Any:
    def batched(split: Any, shared: Any) -> Any:
        # Each device holds one frequency: its factors fill the cache, so a larger chunk is only slower.
        result = function(*jax.tree.map(lambda rows: rows[0], split), *shared, *settings)
        return jax.tree.map(lambda value: value[None], result)

    if len(devices) == 1:
        return jit(batched)
    mesh = Mesh(np.array(devices), ("frequency",))
    return jit(jax.shard_map(batched, mesh=mesh, in_specs=(SPLIT, SHARED), out_specs=SPLIT, check_vma=False))


class Devices:
    """Deals frequencies out to JAX devices, one each at a time. They may belong to several processes."""

    def __init__(self, devices: Sequence[Any] | None = None) -> None:
        self.devices = tuple(jax.devices() if devices is None else devices)

    def __reduce__(self) -> Any:
        # Another process has its own.
        return Devices, ()

    def chunks(self, members: list[int]) -> list[list[int]]:
        """Split frequency indices into one for each device. The last chunk repeats its last to fill up."""
        count = len(self.devices)
        filled = members + members[-1:] * (-len(members) % count)
        return [filled[first : first + count] for first in range(0, len(filled), count)]

    def run(
        self, function: Callable[..., Any], split: tuple[Any, ...], shared: tuple[Any, ...], *settings: Any
    ) -> Any:
        """`function(*split, *shared, *settings)` for each frequency along the leading axis of `split`."""
        return _compiled(function, settings, self.devices)(self._put(split, SPLIT), self._put(shared, SHARED))

    def _put(self, tree: Any, spec: PartitionSpec) -> Any:
        if len(self.devices) == 1:
            return jax.device_put(tree, self.devices[0])
        sharding = NamedSharding(Mesh(np.array(self.devices), ("frequency",)), spec)

        def put(leaf: Any) -> Any:
            if isinstance(leaf, jax.Array) and leaf.sharding.device_set == sharding.device_set:
                return leaf
            values = np.asarray(leaf)
            return jax.make_array_from_callback(values.shape, sharding, lambda index: values[index])

        return jax.tree.map(put, tree)

    def fetch(self, tree: Any) -> Any:
        """Results as NumPy arrays, whole in every process."""
        return jax.tree.map(
            lambda leaf: np.asarray(
                leaf if leaf.is_fully_addressable else multihost_utils.process_allgather(leaf, tiled=True)
            ),
            tree,
        )

    def agree(self, values: tuple[Any, ...]) -> tuple[Any, ...]:
        """The first process's values, so that all take the same path."""
        if all(device.process_index == jax.process_index() for device in self.devices):
            return values
        return tuple(np.asarray(multihost_utils.broadcast_one_to_all(np.array(values))).tolist())

    def each(self, task: Callable[[Any], Any], items: Sequence[Any], workers: int) -> Iterator[Any]:
        """Results of `task`, in order.

        A lone CPU device works on several at once, because a sweep of small factorisations cannot fill its
        cores. Sharded work stays in sequence: every process must launch it in the same order.
        """
        if len(self.devices) > 1 or self.devices[0].platform != "cpu":
            workers = 1
        double = jax.config.read("jax_enable_x64")

        def in_thread(item: Any) -> Any:
            with jax.enable_x64(double):
                return task(item)

        pool = ThreadPoolExecutor(workers)
        try:
            with one_blas_thread():
                yield from pool.map(in_thread, items)
        finally:
            pool.shutdown(cancel_futures=True)
