"""Spread work over devices, on JAX's own sharding. Every process makes the same calls."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, get_abstract_mesh, reshard
from jaxtyping import PyTree

__all__ = ["mesh", "sweep"]


def mesh(count: int | None = None) -> Mesh:
    """A line of all devices of all processes, or of the first `count`."""
    available = jax.devices()
    if count is not None and not 1 <= count <= len(available):
        raise ValueError(f"count must be from 1 to {len(available)}, the devices here, not {count}")
    return Mesh(np.array(available[:count]), ("devices",))


def whole(tree: PyTree) -> PyTree:
    """With a copy of each array on every device, where explicit sharding forbids to index it."""

    def copied(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and any((sharding := jax.typeof(leaf).sharding).spec):
            return reshard(leaf, NamedSharding(sharding.mesh, PartitionSpec()))
        return leaf

    return jax.tree.map(copied, tree)


def split_over(
    over: Mesh, function: Callable[[PyTree], PyTree], batch: PyTree, combine: Callable[..., PyTree]
) -> PyTree:
    """Call `function` on each device's share of the leading axis, then a collective like `psum`.

    Bind its other arrays with `eqx.Partial`: on an explicit mesh JAX refuses a closure over them.
    """
    (bound, arrays), rest = eqx.partition((function, batch), eqx.is_array)
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves((bound, arrays))]
    if any(each.explicit_axes for each in (get_abstract_mesh(), *meshes)):
        arrays = reshard(arrays, NamedSharding(over, PartitionSpec(over.axis_names)))
    else:
        # Unless the caller's arrays need the explicit axes of `jax.make_mesh`, do without: along
        # them JAX moves no data by itself, and the next call could not close over this result.
        over = Mesh(over.devices, over.axis_names)

    def on_device(*given: PyTree) -> PyTree:
        function, share = eqx.combine(given, rest)
        return combine(function(share), over.axis_names)

    return jax.shard_map(
        on_device,
        mesh=over,
        in_specs=(PartitionSpec(), PartitionSpec(over.axis_names)),
        out_specs=PartitionSpec(),
        check_vma=False,
    )(whole(bound), arrays)


def lengthened(batch: PyTree, multiple: int) -> tuple[PyTree, int]:
    """The batch with its last item repeated up to a multiple, and its own length."""
    arrays, rest = eqx.partition(batch, eqx.is_array)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(arrays)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError(f"the arrays must share a leading axis; theirs are {sorted(lengths)}")
    ((length,),) = lengths
    if length % multiple:
        index = jnp.minimum(jnp.arange(length + -length % multiple), length - 1)
        arrays = jax.tree.map(lambda leaf: leaf[index], whole(arrays))
    return eqx.combine(arrays, rest), length


def sweep(function: Callable[..., PyTree], over: Mesh | None = None) -> Callable[..., Any]:
    """`jax.vmap(function)`, jitted, with the leading axis of its arguments split over a mesh.

    The axis may have any length. Every process gets the whole result. `over` defaults to `mesh()`.
    """
    over = mesh() if over is None else over
    gather = functools.partial(jax.lax.all_gather, tiled=True)

    @eqx.filter_jit
    def swept(*arguments: PyTree) -> PyTree:
        batch, length = lengthened(arguments, over.size)
        each = split_over(over, lambda share: eqx.filter_vmap(function)(*share), batch, gather)
        return jax.tree.map(lambda leaf: leaf[:length], each)

    return swept
