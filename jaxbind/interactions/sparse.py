"""Interactions on the links of a graph."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxbind._checks import check_shape, check_whole, known, warn
from jaxbind.interactions.operators import Graph, Interaction, floats

_QUERIES = 256  # points whose distances to all others are held at a time


def check_ends(ends: ArrayLike, size: int) -> None:
    """Raise if a link leads nowhere, and warn if a pair is listed more than once."""
    if np.ndim(ends) != 2 or np.shape(ends)[0] != 2:
        raise ValueError(f"ends must have shape (2, links), not {np.shape(ends)}")
    check_whole(ends, "ends")
    values = known(ends)
    if values is None:
        return
    low, high = np.sort(values.astype(np.int64), 0)
    if (low < -1).any() or (high >= size).any():
        raise ValueError(
            f"ends must be from 0 to {size - 1}, or -1 for no link; "
            f"they run from {low.min()} to {high.max()}"
        )
    pairs = np.sort((low * size + high)[(low >= 0) & (low != high)])
    if repeats := np.count_nonzero(pairs[1:] == pairs[:-1]):
        warn(
            f"{repeats} links repeat a pair, whose weights add up. A link acts both ways: to count "
            "it once, list it once, such as by ends[:, ends[0] < ends[1]]"
        )


def with_loops(ends: ArrayLike, size: int) -> Int[Array, "2 links"]:
    """The ends, with a loop in place of each link that leaves the graph."""
    ends = jnp.asarray(ends, int)
    inside = jnp.all((ends >= 0) & (ends < size), 0, keepdims=True)
    return jnp.where(inside, ends, 0)


def nearest(points: Float[Array, "n d"], k: int) -> Int[Array, "n k"]:
    """Each point's k nearest others: by a k-d tree, or while being traced by all distances."""
    points, own = jax.lax.stop_gradient(points), np.arange(len(points))
    if (values := known(points)) is not None:
        from scipy.spatial import KDTree  # here, as it would slow the start of every command

        found = np.asarray(KDTree(values).query(values, k + 1)[1])
        # Among equal points one need not be its own nearest.
        others_first = np.argsort(found == own[:, None], 1, kind="stable")
        return jnp.asarray(np.take_along_axis(found, others_first, 1)[:, :k])

    def around(index: Array) -> Array:
        distances = jnp.sum((points - points[index][None]) ** 2, 1)
        return jax.lax.top_k(-distances.at[index].set(jnp.inf), k)[1]

    return jax.lax.map(around, jnp.asarray(own), batch_size=_QUERIES)


class Sparse(Interaction):
    """Weights on the links of a graph of `size` features, in memory linear in the links.

    Link j joins `ends[0, j]` and `ends[1, j]`, both ways. A loop, or an end of −1, is padding.
    The weights of a pair that is listed twice add up, with a warning.
    """

    ends: Int[Array, "2 links"]
    weights: Float[Array, " links"]
    _size: int = eqx.field(static=True)

    def __init__(self, ends: ArrayLike, weights: ArrayLike, size: int):
        check_ends(ends, size)
        check_shape(weights, np.shape(ends)[1:], "weights, one for each link,")
        self.ends, self._size = with_loops(ends, size), size
        self.weights = jnp.where(self.ends[0] != self.ends[1], floats(weights, "the weights"), 0)

    @property
    def size(self) -> int:
        return self._size

    @property
    def matrix(self) -> Float[Array, "n n"]:
        """All pairs, as `Dense` holds them."""
        first, second = self.ends
        half = jnp.zeros((self.size, self.size)).at[first, second].add(self.weights)
        return half + half.T

    def _spread(self, weights: Float[Array, " links"], activity: Array) -> Array:
        first, second = self.ends
        support = jnp.zeros(activity.shape).at[first].add(weights[:, None] * activity[second])
        return support.at[second].add(weights[:, None] * activity[first])

    def apply(self, activity: Float[Array, "n layers"]) -> Float[Array, "n layers"]:
        return self._spread(self.weights, jnp.asarray(activity))

    def magnitude(self) -> Float[Array, " n"]:
        return self._spread(jnp.abs(self.weights), jnp.ones((self.size, 1)))[:, 0]

    def row(self, feature: ArrayLike, layer: ArrayLike, layers: int) -> Float[Array, " n"]:
        return super().row(feature, 0, 1)

    def to_graph(self) -> Graph:
        return Graph(self.ends[0], self.ends[1], self.weights)
