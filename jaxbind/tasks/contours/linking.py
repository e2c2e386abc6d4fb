"""The segmentation of Lessmann and Würtz, section 4: link like neighbours, not across contours."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Integer
from skimage import measure

from jaxbind.features.colour import lab
from jaxbind.features.edges import jets
from jaxbind.features.filters import smooth

THRESHOLD = 0.78  # ours, as the paper gives none


@eqx.filter_jit
def similarity(rgb: Float[Array, "h w 3"], lightness: bool = True) -> list[Array]:
    """The mean of colour and texture similarity to the pixel below, and to that on the right."""
    planes = lab(rgb)
    colour = smooth(planes if lightness else planes[1:], 1.0)
    texture = jnp.abs(jets(planes[0], 5, 1.2)).reshape(-1, *rgb.shape[:2]) + 1e-3
    texture /= jnp.linalg.norm(texture, axis=0, keepdims=True)
    steps = [jnp.linalg.norm(jnp.diff(colour, axis=axis), axis=0) for axis in (1, 2)]
    largest = jnp.maximum(*(step.max(initial=1e-2) for step in steps))
    tangents = [
        jnp.tan(jnp.pi * (jnp.clip(step / largest, 1e-4, 1 - 1e-4) - 0.5)) for step in steps
    ]
    products = texture[:, 1:] * texture[:, :-1], texture[:, :, 1:] * texture[:, :, :-1]
    return [
        (1 / (1 + jnp.exp(0.1 * tangent)) + (product.sum(0) + 1) / 2) / 2
        for tangent, product in zip(tangents, products, strict=True)
    ]


def connect(
    similar: list[Array], contours: Bool[np.ndarray, "h w"], threshold: float = THRESHOLD
) -> Integer[np.ndarray, "h w"]:
    """Connected components. Contour pixels join each other, at corners too, and no other pixel.
    The others join at their sides only, or they would leak through a slanting contour."""
    (h, w), plain = contours.shape, ~contours
    below, right = (np.asarray(like) > threshold for like in similar)
    joined = np.zeros((2 * h - 1, 2 * w - 1), bool)  # the pixels, with their links between them
    joined[::2, ::2] = plain
    joined[1::2, ::2] = plain[:-1] & plain[1:] & below
    joined[::2, 1::2] = plain[:, :-1] & plain[:, 1:] & right
    regions = np.asarray(measure.label(joined, connectivity=1))[::2, ::2]
    lines = np.asarray(measure.label(contours, connectivity=2))
    return np.where(contours, lines + regions.max(), regions)


def link(
    rgb: Float[Array, "h w 3"], contours: Bool[ArrayLike, "h w"]
) -> Integer[np.ndarray, "h w"]:
    """The paper's regions of a picture, given its contours."""
    return connect(similarity(rgb), np.asarray(contours))
