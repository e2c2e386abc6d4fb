"""From the CLM's layers to groups: steps down in energy that local dynamics cannot take (ours)."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxbind._checks import check_count, check_shape, check_whole, known, per_feature, warn
from jaxbind.dynamics.contraction import owners, owners_in_table, roots
from jaxbind.interactions import Graph, Interaction
from jaxbind.interactions.operators import check_interaction

_MOST = 1024  # groups that the merge holds under `jit`, by default


class Groups(eqx.Module):
    """The end of a merge. `complete` is false if some groups found no room and stayed apart."""

    labels: Int[Array, "*batch n"]
    complete: Bool[Array, "*batch"]


def _components(first: Array, second: Array, size: int) -> Int[Array, " n"]:
    """Each feature's lowest connected feature. A round hangs each tree under a lower neighbour."""

    def hang(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        root = carry[0]
        low = jnp.minimum(root[first], root[second])
        high = jnp.maximum(root[first], root[second])
        parent = root.at[high].min(low)
        return roots(parent), jnp.any(parent != root)

    return jax.lax.while_loop(lambda carry: carry[1], hang, (jnp.arange(size), jnp.array(True)))[0]


def _ranks(values: Int[Array, " n"]) -> Int[Array, " n"]:
    """Values below n, numbered from 0 without gaps. Negative ones give −1."""
    used = jnp.zeros(len(values), int).at[values].max(jnp.where(values >= 0, 1, 0))
    return jnp.where(values >= 0, jnp.cumsum(used)[values] - 1, -1)


@jax.jit
def _parts(graph: Graph, labels: Int[Array, " n"]) -> Int[Array, " n"]:
    """The connected parts of each layer, from 0; the ground and silent features are −1."""
    joins = (graph.weights > 0) & (labels[graph.first] == labels[graph.second])
    connected = _components(graph.first, jnp.where(joins, graph.second, graph.first), len(labels))

    def whole_layers() -> Array:
        return jnp.searchsorted(jnp.sort(labels), labels).astype(connected.dtype)

    part = jax.lax.cond(graph.constant > 0, whole_layers, lambda: connected)
    return _ranks(jnp.where(labels >= int(graph.ground), part, -1))


@eqx.filter_jit
def _numbered(groups: Int[Array, " n"], labels: Int[Array, " n"], ground: bool) -> Array:
    """As the CLM numbers its layers: the ground, if there is one, is 0 and silence is −1."""
    return jnp.where(groups >= 0, _ranks(groups) + int(ground), jnp.where(labels < 0, -1, 0))


@eqx.filter_jit
def _graph(interaction: Interaction) -> Graph:
    return jax.lax.stop_gradient(interaction.to_graph())


def _checked(interaction: Interaction, labels: ArrayLike) -> Int[Array, " n"]:
    check_interaction(interaction)
    check_shape(labels, (interaction.size,), "labels, one for each feature,")
    check_whole(labels, "labels")
    return jnp.asarray(labels, int)


def split(interaction: Interaction, labels: ArrayLike) -> Int[Array, " n"]:
    """Number the parts of each label that positive links connect. Can be jitted and vmapped.

    With `Stencil.adjacent(shape)` these are the connected components of an image or a volume.
    Negative labels give −1. Parts count from 0, or from 1 if there is a ground, which stays 0.
    """
    labels, graph = _checked(interaction, labels), _graph(interaction)
    return _numbered(_parts(graph, labels), labels, graph.ground)


def _on_host(
    graph: Graph, touch: Graph | None, parts: np.ndarray, strengths: np.ndarray, smallest: float
) -> np.ndarray:
    def between_parts(graph: Graph) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        first, second, weights = map(np.asarray, (graph.first, graph.second, graph.weights))
        one, other = parts[first], parts[second]
        kept = np.flatnonzero((one != other) & (np.minimum(one, other) >= 0) & (weights != 0))
        weights = weights[kept] * strengths[first[kept]] * strengths[second[kept]]
        return one[kept], other[kept], weights

    sizes = np.bincount(parts[parts >= 0], strengths[parts >= 0], minlength=1)
    one, other, weights = between_parts(graph)
    touching = np.full(len(one), touch is None)
    near = np.zeros((2, 0), int)
    if touch is not None:
        *ends, nearness = between_parts(touch)
        near = np.stack(ends)[:, nearness > 0]
    if (touch or graph).constant > 0:
        near = np.stack(np.triu_indices(len(sizes), 1))
    owner = owners(
        np.concatenate([one, near[0]]),
        np.concatenate([other, near[1]]),
        np.pad(weights, (0, near.shape[1])),
        np.pad(touching, (0, near.shape[1]), constant_values=True),
        sizes,
        smallest,
        float(graph.constant),
    )
    return np.where(parts >= 0, owner[parts], -1)


@eqx.filter_jit
def _on_device(
    graph: Graph,
    touch: Graph | None,
    parts: Int[Array, " n"],
    strengths: Float[Array, " n"],
    smallest: Array,
    most: int,
) -> tuple[Int[Array, " n"], Bool[Array, ""]]:
    n, near = len(parts), touch or graph
    one, other = parts[near.first], parts[near.second]
    linked = near.weights != 0 if touch is None else near.weights > 0
    linked &= (one != other) & (jnp.minimum(one, other) >= 0)

    # Only a part that touches another needs a place in the table; place `most` is none.
    needy = jnp.zeros(n, bool).at[one].max(linked).at[other].max(linked)
    needy |= (near.constant > 0) & (jnp.arange(n) <= parts.max())
    place = jnp.where(needy & (jnp.cumsum(needy) <= most), jnp.cumsum(needy) - 1, most)
    seat = jnp.where(parts >= 0, place[parts], most)

    def table(graph: Graph, values: Array) -> Array:
        places = seat[graph.first], seat[graph.second]
        half = jnp.zeros((most, most), values.dtype).at[places].add(values, mode="drop")
        return half + half.T

    totals = table(graph, graph.weights * strengths[graph.first] * strengths[graph.second])
    sizes = jnp.zeros(most).at[seat].add(strengths, mode="drop")
    touching = (table(near, jnp.where(linked, 1, 0)) > 0) | (near.constant > 0)
    owner = owners_in_table(totals, touching, sizes, smallest, graph.constant)
    part_at = jnp.zeros(most, int).at[place].set(jnp.arange(n), mode="drop")
    return jnp.where(seat < most, part_at[owner[seat]], parts), needy.sum() <= most


def merge(
    interaction: Interaction,
    labels: ArrayLike,
    *,
    strengths: ArrayLike = 1.0,
    touching: Interaction | None = None,
    smallest: ArrayLike = 0.0,
    most: int | None = None,
) -> Groups:
    """`split` the labels, then join the two groups that attract most, while any two attract.

    Without `touching` and `smallest`, the energy never rises. Can be jitted and vmapped.

    Args:
        interaction: the compatibilities f, the same in all layers but the ground.
        labels: each feature's layer, such as `Result.labels`.
        strengths: the input h; a group's size is the sum of its features'.
        touching: its positive links, in place of f's, say what is connected and what may join.
        smallest: a group below this size then joins the neighbour that resists it least.
        most: room on the device for groups that touch another; time grows with its square.
            By default there is no limit, and the host does the work; under `jit` it is 1,024.
    """
    labels, graph = _checked(interaction, labels), _graph(interaction)
    strengths = jax.lax.stop_gradient(per_feature(strengths, interaction.size, "strengths"))
    if most is not None:
        check_count(most, "most")
    if (least := known(smallest)) is not None and np.isnan(least):
        raise ValueError("smallest must be a size, not NaN")
    touch = None
    if touching is not None:
        _checked(touching, labels)
        touch = dataclasses.replace(_graph(touching), ground=graph.ground)
    labels = jnp.where(strengths > 0, labels, -1)
    parts = _parts(touch or graph, labels)
    inputs = jax.tree.leaves((graph, parts, smallest))
    if most is None and all(known(leaf) is not None for leaf in inputs):
        arrays = np.asarray(parts), np.asarray(strengths)
        groups, complete = _on_host(graph, touch, *arrays, np.asarray(smallest).item()), True
    else:
        most = min(most or _MOST, interaction.size)
        groups, complete = _on_device(graph, touch, parts, strengths, jnp.asarray(smallest), most)
        if known(complete) is not None and not complete:
            warn(f"more than {most} groups touch another, and the rest stay apart; raise `most`")
    return Groups(_numbered(jnp.asarray(groups), labels, graph.ground), jnp.asarray(complete))
