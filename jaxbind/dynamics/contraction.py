"""Greedy contraction: touching groups join while they attract, the strongest first.

Then a group below `smallest` joins the neighbour that resists it least. Two groups attract by
their links' total, plus `constant` times both their sizes. The rule is written twice, since a
queue serves any number of groups but cannot be jitted, and a table can but is quadratic.
"""

import heapq
from collections import defaultdict
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Integer, Real


def owners(
    first: Integer[np.ndarray, " links"],
    second: Integer[np.ndarray, " links"],
    weights: Float[np.ndarray, " links"],
    touching: Bool[np.ndarray, " links"],
    sizes: Real[np.ndarray, " groups"],
    smallest: float,
    constant: float = 0.0,
) -> Integer[np.ndarray, " groups"]:
    """Each group's final group, on the host."""
    low, high = np.minimum(first, second).astype(np.int64), np.maximum(first, second)
    ends, link = np.unique(low << 32 | high, return_inverse=True)
    links: dict[int, dict[int, tuple[float, bool]]] = defaultdict(dict)
    totals, touches = np.bincount(link, weights), np.bincount(link, touching) > 0
    for end, total, touch in zip(ends.tolist(), totals.tolist(), touches.tolist(), strict=True):
        a, b = divmod(end, 1 << 32)
        if a != b:
            links[a][b] = links[b][a] = total, touch
    size, owner = sizes.tolist(), np.arange(len(sizes))

    def attraction(a: int, b: int) -> float:
        return links[a][b][0] + constant * (size[a] * size[b])

    def joinable(a: int, b: int) -> bool:
        return links[a][b][1] and (attraction(a, b) > 0 or min(size[a], size[b]) < smallest)

    queue = [(-attraction(a, b), a, b) for a in links for b in links[a] if a < b and joinable(a, b)]
    heapq.heapify(queue)
    while queue:
        cost, a, b = heapq.heappop(queue)
        if b not in links[a] or not joinable(a, b):
            continue
        if cost != -attraction(a, b):  # outdated by an earlier join
            if constant < 0:  # which may only have made one of the two larger
                heapq.heappush(queue, (-attraction(a, b), a, b))
            continue
        if len(links[a]) < len(links[b]):
            a, b = b, a
        size[a], owner[b] = size[a] + size[b], a
        moved = links.pop(b)
        for c, (total, touch) in moved.items():
            del links[c][b]
            if c != a:
                before = links[a].get(c, (0.0, False))
                links[a][c] = links[c][a] = before[0] + total, before[1] or touch
        for c in links[a] if constant > 0 else moved:
            if c != a and joinable(a, c):
                heapq.heappush(queue, (-attraction(a, c), a, c))
    while (owner != owner[owner]).any():
        owner = owner[owner]
    return owner


def roots(parent: Int[Array, " n"]) -> Int[Array, " n"]:
    """The root of each node of a forest, in which a root is its own parent."""
    return jax.lax.while_loop(lambda up: jnp.any(up != up[up]), lambda up: up[up], parent)


class _Table(NamedTuple):
    totals: Float[Array, "groups groups"]
    touching: Bool[Array, "groups groups"]
    sizes: Float[Array, " groups"]  # 0 where there is no group
    parent: Int[Array, " groups"]


def owners_in_table(
    totals: Float[Array, "groups groups"],
    touching: Bool[Array, "groups groups"],
    sizes: Float[Array, " groups"],
    smallest: ArrayLike,
    constant: ArrayLike,
) -> Int[Array, " groups"]:
    """Each group's final group, on the device."""
    index = jnp.arange(len(sizes))

    def offers(table: _Table, a: Array) -> Float[Array, " groups"]:
        """How much each group attracts group a, or −∞ if the two may not join."""
        attraction = table.totals[a] + constant * (table.sizes[a] * table.sizes)
        smaller = jnp.minimum(table.sizes[a], table.sizes)
        willing = (attraction > 0) | (smaller < smallest)
        possible = table.touching[a] & (smaller > 0) & (index != a)
        return jnp.where(possible & willing, attraction, -jnp.inf)

    def with_line(matrix: Array, a: Array, line: Array) -> Array:
        return matrix.at[a].set(line).at[:, a].set(line)

    def look(carry: tuple[_Table, Array]) -> tuple[_Table, Array]:
        """Take the group whose best offer may be highest. Join if it is, else lower its bound."""
        table, bounds = carry
        a = bounds.argmax()
        offered = offers(table, a)
        b, best = offered.argmax(), offered.max()
        joins = (best >= bounds[a]) & (best > -jnp.inf)
        row = table.totals[a] + jnp.where(joins, table.totals[b], 0)
        reach = table.touching[a] | (joins & table.touching[b])
        sizes = table.sizes.at[a].add(table.sizes[b]).at[b].set(0)
        table = _Table(
            totals=with_line(table.totals, a, row),
            touching=with_line(table.touching, a, reach),
            sizes=jnp.where(joins, sizes, table.sizes),
            parent=jnp.where(joins & (index == b), a, table.parent),
        )
        # Only offers to a have changed, and its own bound answers for these.
        return table, bounds.at[a].set(jnp.where(joins, offers(table, a).max(), best))

    unjoined = _Table(totals, touching, sizes, index)
    bounds = jax.vmap(lambda a: offers(unjoined, a).max())(index)
    table, _ = jax.lax.while_loop(lambda carry: carry[1].max() > -jnp.inf, look, (unjoined, bounds))
    return roots(table.parent)
