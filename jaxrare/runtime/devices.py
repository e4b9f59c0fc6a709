"""One independent run on each device, over one host or several."""

import contextlib
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxrare.runtime.hardware import Hardware

AXIS = "replica"


def device_mesh(devices: int | Sequence[Any] | Mesh) -> Mesh:
    """A flat mesh from a count, a list of devices or a mesh of any shape."""
    if isinstance(devices, Mesh):
        chosen = list(devices.devices.flat)
    elif isinstance(devices, numbers.Integral) and not isinstance(devices, bool):
        if not 1 <= int(devices) <= jax.device_count():
            raise ValueError(
                f"devices={devices}, but JAX sees {jax.device_count()}. For more CPU devices, "
                "set JAX_NUM_CPU_DEVICES before importing JAX."
            )
        chosen = jax.devices()[: int(devices)]
    else:
        chosen = list(devices) if isinstance(devices, Sequence | np.ndarray) else []
    distinct = all(isinstance(d, jax.Device) for d in chosen) and len(set(chosen)) == len(chosen)
    if not (chosen and distinct):
        raise ValueError(
            f"devices must be a count, a list of distinct JAX devices or a Mesh; got {devices!r}."
        )
    hosts = {device.process_index for device in chosen}
    if hosts != {jax.process_index()} and len(hosts) != jax.process_count():
        raise ValueError("devices must be all local, or span every process: use jax.devices().")
    return Mesh(np.array(chosen), (AXIS,), axis_types=(AxisType.Auto,))


def hardware(mesh: Mesh | None = None) -> Hardware:
    """That of a mesh, or of the default device."""
    return Hardware.of(_first_device(mesh))


def _first_device(mesh: Mesh | None) -> Any:
    if mesh is not None:
        return mesh.local_devices[0]
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def spans_hosts(mesh: Mesh | None) -> bool:
    """Whether other processes take part in the run."""
    return mesh is not None and mesh.is_multi_process


def on_each(mesh: Mesh | None, run: Callable[[Any, Any, Any], Any], shared: Any, own: Any) -> Any:
    """Call ``run(device index, shared, own)`` on each device.

    With a mesh, ``own`` and the result have a leading axis with a row for each device.
    """
    if mesh is None:
        return run(0, shared, own)

    def on_device(shared: Any, own: Any) -> Any:
        result = run(jax.lax.axis_index(AXIS), shared, jax.tree.map(lambda x: x[0], own))
        return jax.tree.map(lambda x: jnp.asarray(x)[None], result)

    rows = PartitionSpec(AXIS)
    # Devices exchange nothing, so there is no replication for JAX to check.
    return jax.shard_map(
        on_device, mesh=mesh, in_specs=(PartitionSpec(), rows), out_specs=rows, check_vma=False
    )(shared, own)


def wait_until_idle(mesh: Mesh | None) -> None:
    """Wait for work in flight, even if an interrupt has dropped the arrays that it returns."""
    for array in jax.live_arrays():
        # An array of an earlier run may hold that run's failure.
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            array.block_until_ready()
    # A device runs its programs in order.
    jax.block_until_ready(jax.jit(lambda: on_each(mesh, lambda index, *_: index, None, None))())


def gather(mesh: Mesh | None, tree: Any) -> Any:
    """Every device's row of a result of ``on_each``, as NumPy arrays on every host."""
    if mesh is None:
        # device_get begins all copies before it waits for one.
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], jax.device_get(tree))
    if spans_hosts(mesh):
        return _exchange(tree, tiled=True)
    return jax.device_get(tree)


def from_all_hosts(mesh: Mesh | None, values: Sequence[float]) -> np.ndarray:
    """Each host's values in a row, so that all hosts take the same decision."""
    row = np.asarray(values, np.float32)
    return _exchange(row, tiled=False) if spans_hosts(mesh) else row[None]


def local_rows(mesh: Mesh | None, tree: Any) -> Any:
    """The part of each array that lives on this host."""

    def own(leaf: jax.Array) -> np.ndarray:
        if leaf.size == 0:  # XLA gives every device the whole of an empty array.
            return np.zeros((len(leaf.addressable_shards), *leaf.shape[1:]), leaf.dtype)
        shards = sorted(leaf.addressable_shards, key=lambda shard: shard.index[0].start)
        return np.concatenate([shard.data for shard in shards])

    return jax.tree.map(own, tree) if spans_hosts(mesh) else jax.device_get(tree)


def from_local_rows(mesh: Mesh | None, rows: np.ndarray) -> jax.Array:
    """The inverse of ``local_rows``."""
    if mesh is None:
        return jnp.array(rows)
    return jax.make_array_from_process_local_data(NamedSharding(mesh, PartitionSpec(AXIS)), rows)


def _exchange(tree: Any, tiled: bool) -> Any:
    try:
        return multihost_utils.process_allgather(tree, tiled=tiled)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise RuntimeError(
            "Lost contact with another process of this run. Start all processes again; "
            f"with checkpoint=, they resume where they stopped. The cause: {error}"
        ) from error
