"""Fixed image filters. Windows are cut at the image's edge."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxbind._fusion import once

_NEIGHBOURS = [(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x]


def smooth(image: Float[Array, "*stack h w"], sigma: ArrayLike) -> Float[Array, "*stack h w"]:
    """Gaussian blur, as two matrix products: the fastest form on every device at tile size."""

    def kernel(size: int) -> Array:
        steps = (jnp.arange(size)[:, None] - jnp.arange(size)[None]) / sigma
        weights = jnp.where(jnp.abs(steps) <= 4, jnp.exp(-(steps**2) / 2), 0)
        return weights / weights.sum(1, keepdims=True)

    rows, columns = kernel(image.shape[-2]), kernel(image.shape[-1])
    return jnp.einsum("yv,...vu,xu->...yx", rows, image, columns, precision="highest")


def _around(image: Float[Array, "h w"]) -> list[Array]:
    """The image as seen from each of the eight neighbours."""
    (h, w), padded = image.shape, jnp.pad(image, 1, mode="edge")
    return [padded[1 + y : 1 + y + h, 1 + x : 1 + x + w] for y, x in _NEIGHBOURS]


def dilate(image: Float[Array, "h w"], radius: int) -> Float[Array, "h w"]:
    """The maximum over a square window."""
    for window in ((2 * radius + 1, 1), (1, 2 * radius + 1)):
        image = jax.lax.reduce_window(image, -jnp.inf, jax.lax.max, window, (1, 1), "SAME")
    return image


def erode(image: Float[Array, "h w"], radius: int) -> Float[Array, "h w"]:
    """The minimum over a square window."""
    return -dilate(-image, radius)


def gradient(image: Float[Array, "h w"]) -> tuple[Float[Array, "h w"], Float[Array, "h w"]]:
    """Central differences, down and right."""
    _, up, _, left, right, _, down, _ = _around(image)
    return (down - up) / 2, (right - left) / 2


def curvatures(image: Float[Array, "h w"]) -> tuple[Float[Array, "h w"], Float[Array, "h w"]]:
    """The Hessian's eigenvalues, the smaller first."""
    nw, up, ne, left, right, sw, down, se = _around(image)
    yy, xx, xy = up + down - 2 * image, left + right - 2 * image, (nw + se - ne - sw) / 4
    spread = jnp.sqrt((yy - xx) ** 2 / 4 + xy**2 + 1e-12)
    return (yy + xx) / 2 - spread, (yy + xx) / 2 + spread


def distance_inside(region: Bool[Array, "h w"], reach: int) -> Float[Array, "h w"]:
    """The chamfer distance to the nearest pixel outside `region`, up to `reach`."""

    def relax(distance: Array, _: None) -> tuple[Array, None]:
        for (y, x), other in zip(_NEIGHBOURS, _around(distance), strict=True):
            distance = jnp.minimum(distance, other + (y * y + x * x) ** 0.5)
        return distance, None

    return jax.lax.scan(relax, jnp.where(region, jnp.float32(reach), 0), length=reach)[0]


def climb(landscape: Float[Array, "h w"]) -> Float[Array, "3 h w"]:
    """Where 16 steps of steepest ascent lead from each pixel: down, right, and the height there."""
    h, w = landscape.shape
    rows, columns = jnp.indices((h, w))
    here = rows * w + columns
    best, target = jnp.zeros_like(landscape), here
    for (y, x), other in zip(_NEIGHBOURS, _around(landscape), strict=True):
        slope = (other - landscape) / (y * y + x * x) ** 0.5
        there = jnp.clip(rows + y, 0, h - 1) * w + jnp.clip(columns + x, 0, w - 1)
        best, target = jnp.maximum(best, slope), jnp.where(slope > best, there, target)
    target = jax.lax.scan(lambda to, _: (to[to], None), target.ravel(), length=4)[0].reshape(h, w)
    moves = jnp.stack([target // w - rows, target % w - columns]).astype(landscape.dtype)
    return jnp.concatenate([moves, landscape.ravel()[target][None]])


def pool(image: Float[Array, "*stack h w"], side: int) -> Float[Array, "*stack h2 w2"]:
    """The mean of each block; the image's sides must be multiples of `side`."""
    rows = once(lambda: jnp.asarray(sum(image[..., i::side, :] for i in range(side))))
    return jnp.asarray(sum(rows[..., i::side] for i in range(side))) / side**2
