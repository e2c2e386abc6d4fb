"""The 74 basis interactions of Wersing 2002, section 4, and the field they are compared with."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxbind.interactions.bases import Basis, Pairs
from jaxbind.interactions.operators import (
    Constant,
    Interaction,
    WithGround,
)
from jaxbind.interactions.stencil import Stencil, grid_ends

_BINS = 8
_TEMPLATES = 36
_FIRST_TEMPLATE = 2  # after the constant and the ground's self-coupling


def template(
    first: ArrayLike, second: ArrayLike, offset: Float[Array, "2 ..."], reach: float
) -> Int[Array, "..."]:
    """Which of the 74 coefficients joins two directed edges, `offset` (down, right) apart.

    Angles are `arctan2(down, right)`. Each edge's is taken against the way to the other edge,
    so that swapping the two swaps their bins, and the 64 combinations fall to 36.
    """
    way = jnp.arctan2(offset[0], offset[1])

    def binned(angle: ArrayLike) -> Array:
        return jnp.floor(angle * (_BINS / (2 * jnp.pi))).astype(int) % _BINS

    one, other = binned(first - way), binned(second - way - jnp.pi)
    low, high = jnp.minimum(one, other), jnp.maximum(one, other)
    far = jnp.hypot(offset[0], offset[1]) >= reach / 2
    return _FIRST_TEMPLATE + jnp.where(far, _TEMPLATES, 0) + high * (high + 1) // 2 + low


def cocircular(
    first: ArrayLike, second: ArrayLike, offset: Float[Array, "2 ..."], reach: float
) -> Float[Array, "..."]:
    """A hand-set field: highest for near, undirected edges that are tangent to one wide circle.

    The paper only draws this field; the formula and its widths are ours.
    """
    way = jnp.arctan2(offset[0], offset[1])
    off_circle = jnp.sin(first + second - 2 * way) ** 2
    bend = jnp.sin(first - way) ** 2 + jnp.sin(second - way) ** 2
    return jnp.exp(-8 * off_circle - 2 * bend - (offset[0] ** 2 + offset[1] ** 2) / reach**2)


class Angular(Basis):
    """The paper's basis on a patch with one directed edge a pixel.

    Coefficient 0 is the constant between all features and 1 the ground's self-coupling. Then
    come 36 angular templates for distances below `reach` / 2, and 36 from there to `reach`.
    """

    orientation: Float[Array, "h w"]
    reach: float = eqx.field(static=True, default=10.0)

    template = staticmethod(template)

    def __check_init__(self) -> None:
        if jnp.ndim(self.orientation) < 2:
            raise ValueError(f"orientation must be (h, w), not {jnp.shape(self.orientation)}")
        if not self.reach > 1:
            raise ValueError(f"reach must be above 1, to take in a neighbour, not {self.reach}")

    @property
    def count(self) -> int:
        return _FIRST_TEMPLATE + 2 * _TEMPLATES

    def _offsets(self) -> list[tuple[int, int]]:
        span = range(-int(self.reach), int(self.reach) + 1)
        return [
            (y, x) for y in span for x in span if (y, x) > (0, 0) and np.hypot(y, x) < self.reach
        ]

    def _edges(self) -> tuple[Array, Array, Array, Array]:
        """For each offset and pixel: both ends, whether the pair exists, and its template."""
        offsets, angles = self._offsets(), self.orientation.ravel()
        steps = jnp.array(offsets).T[..., None]
        first, second = grid_ends(offsets, self.orientation.shape)
        index = template(angles[None], angles[second], steps.astype(float), self.reach)
        return first, second, first != second, index

    def interaction(self, coefficients: Float[Array, " k"]) -> Interaction:
        weights = coefficients[self._edges()[3]].reshape(-1, *self.orientation.shape)
        lateral = Stencil(weights, self._offsets())
        return WithGround(lateral + Constant(coefficients[0], lateral.size), coefficients[1])

    def supports(self, activity: Float[Array, "n layers"]) -> Float[Array, "k n layers"]:
        first, second, exists, index = self._edges()
        layer, strength, (n, layers) = activity.argmax(1), activity.sum(1), activity.shape
        lateral = jnp.zeros(n * self.count * layers)
        for here, there in ((first, second), (second, first)):
            # Pixel by pixel, so that the sums being added to stay in the cache.
            place = ((here * self.count + index) * layers + layer[there]).T
            lateral = lateral.at[place.ravel()].add(jnp.where(exists, strength[there], 0).T.ravel())
        lateral = lateral.reshape(n, self.count, layers).swapaxes(0, 1).at[0].set(activity.sum(0))
        return lateral.at[:, :, 0].set(0).at[1, :, 0].set(activity[:, 0])

    def pairs(self) -> Pairs:
        """The pairs within reach."""
        first, second, exists, index = (part.reshape(1, -1) for part in self._edges())
        each = jnp.arange(self.count)[:, None]
        return Pairs(first, second, exists, ((each == index) | (each == 0))[None].astype(float))
