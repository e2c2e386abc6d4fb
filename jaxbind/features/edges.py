"""Oriented edges and motion, as in sections 2, 3.2 and 3.3.3 of Lessmann and Würtz."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbind.features.filters import smooth
from jaxbind.features.gabor import gabor

ORIENTATIONS = 8
_FREQUENCY = 0.16  # the lowest, in cycles a pixel; the paper gives none
_REACH = 2  # px each way across an edge, for non-maximum suppression
_BACKGROUND = 10.0


class Edges(NamedTuple):
    """Responses from 0 to 1 by the angle of an edge's normal, and the pixels that are kept."""

    responses: Float[Array, "8 h w"]
    kept: Bool[Array, "h w"]

    def start(self) -> Float[Array, "h w 9"]:
        """The minicolumns' first values. The last is the background's."""
        background = jnp.where(self.kept, 0.0, _BACKGROUND)
        return jnp.stack([*self.responses, background], -1)


def jets(plane: Float[Array, "h w"], count: int = 5, ratio: float = 1.025) -> Array:
    """The paper's elliptic filters, σ = 1.25 and τ = 1, at `count` frequencies."""
    frequencies = [_FREQUENCY * ratio**n for n in range(count)]
    return gabor(plane, frequencies, ORIENTATIONS, widths=[1.25] * count, aspect=0.8)


def _shifted(planes: Array, down: int, right: int) -> Array:
    """Each pixel's neighbour at that offset, or 0."""
    (h, w), r = planes.shape[-2:], _REACH
    padded = jnp.pad(planes, [(0, 0)] * (planes.ndim - 2) + [(r, r)] * 2)
    return padded[..., r + down : r + down + h, r + right : r + right + w]


def suppress(responses: Float[Array, "8 h w"]) -> Bool[Array, "h w"]:
    """Each pixel votes for the strongest of its orientation on a line across the edge. Pixels with
    more than one vote are kept."""
    best, top, kept = responses.argmax(0), responses.max(0), []
    for n in range(ORIENTATIONS):
        way = np.array([np.sin(n * np.pi / ORIENTATIONS), np.cos(n * np.pi / ORIENTATIONS)])
        line = [
            np.rint(k * way / np.abs(way).max()).astype(int).tolist()
            for k in range(-_REACH, _REACH + 1)
        ]
        own = jnp.where(best == n, top, 0)
        highest = jnp.stack([_shifted(own, *offset) for offset in line]).max(0) * (own > 0)
        votes = sum(1 * (_shifted(highest, *offset) == own) for offset in line)
        kept.append((votes > 1) & (own > 0))
    return jnp.stack(kept).any(0)


def edges(lab: Float[Array, "3 h w"], threshold: float = 0.35, frequencies: int = 5) -> Edges:
    """Each pixel takes the channel whose responses vary most over the orientations.

    Responses are in units of the image's strong edges. The paper's threshold on the variance is
    here on its root, in units of a strong edge's.
    """
    each = jax.lax.map(lambda plane: jnp.abs(jets(plane, frequencies)).mean(0), lab)
    spread = each.std(1)
    chosen = jnp.sum(each * jax.nn.one_hot(spread.argmax(0), 3, axis=0)[:, None], 0)

    def strong(values: Array) -> Array:
        return jnp.percentile(values[::3, ::3], 98) + 0.05

    spread = spread.max(0)
    responses = jnp.minimum(chosen / strong(chosen.max(0)), 1)
    return Edges(responses, suppress(chosen) & (spread > threshold * strong(spread)))


def moving(frame: Float[Array, "h w"], following: Float[Array, "h w"]) -> Bool[Array, "h w"]:
    """Pixels whose Gabor responses are best matched at a neighbour in the next frame, and most of
    whose surroundings' are too."""
    now, then = (jets(plane, 1)[0] for plane in (frame, following))
    offsets = [(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1)]
    misses = jnp.stack([jnp.sum(jnp.abs(_shifted(then, *o) - now) ** 2, 0) for o in offsets])
    # A match must be clearly better than staying, or noise would move a flat background.
    moved = misses.min(0) + 0.02 < 0.8 * misses[offsets.index((0, 0))]
    return smooth(1.0 * moved, 1.5) > 0.5
