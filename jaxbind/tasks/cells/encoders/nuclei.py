"""The network of the nuclei model: one channel, with cells brighter than their background."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbind._fusion import once
from jaxbind.features.convolution import Block, Conv, Key, split, unfold
from jaxbind.tasks.cells.encoders.base import (
    DEPTH,
    RADII,
    Ends,
    FeatureNetwork,
    Levels,
    contacts,
    disagreement,
)

_WIDTHS = 32, 64, 96
_HIDDEN = 16


def encode(
    image: Float[Array, "*batch 1 h w"], inside: Bool[Array, "*batch h w"]
) -> Float[Array, "*batch h w 3"]:
    """Intensity, its logarithm for dim and for glaring cells, and where padding begins."""
    image = jnp.clip(image[..., 0, :, :], -0.2, 40.0)
    log = once(lambda: 0.7 * jnp.arcsinh(20 * image) - 1)
    channels = [2 * jnp.minimum(image, 3.0) - 0.5, log, jnp.ones_like(image)]
    return jnp.where(inside[..., None], jnp.stack(channels, -1), 0.0)


def initial_pair_weights() -> Float[Array, "rings 7"]:
    """Two pixels share a cell if they agree on its centre."""
    return jnp.tile(jnp.array([4.0, -4, 0, 1, 1, 0, 0]), (len(RADII), 1))


class NucleiNetwork(FeatureNetwork):
    """A residual U-Net of three levels. Image sides must be multiples of 8."""

    outputs: ClassVar[int] = 10
    depths: ClassVar[tuple[int, ...]] = (DEPTH,)
    coarser: ClassVar[tuple[int, ...]] = _WIDTHS[0], _WIDTHS[0], _WIDTHS[1], _WIDTHS[1]

    stem: tuple[Conv, Conv]
    down: tuple[Conv, Conv]
    blocks: tuple[Block, ...]
    up: tuple[Conv, Conv, Conv]
    head: Conv
    side_heads: tuple[Array, ...]
    pair_weights: Float[Array, "rings 7"]

    def __init__(self, key: Key):
        keys = split(key, 13)
        a, b, c = _WIDTHS
        self.stem = (Conv(next(keys), 3, a, 4, 2), Conv(next(keys), a, a))
        self.down = (Conv(next(keys), a, b, 2, 2), Conv(next(keys), b, c, 2, 2))
        self.blocks = tuple(Block(next(keys), width) for width in (b, c, c, b, a))
        self.up = (
            Conv(next(keys), c, 4 * b, 1, gain=0.5),
            Conv(next(keys), b, 4 * a, 1, gain=0.5),
            Conv(next(keys), a, 4 * _HIDDEN, 1),
        )
        self.head = Conv(next(keys), _HIDDEN, self.outputs, 1, gain=0.3)
        self.side_heads = ()
        self.pair_weights = initial_pair_weights()

    def levels(
        self, image: Float[Array, "*batch 1 h w"], inside: Bool[Array, "*batch h w"]
    ) -> Levels:
        stem = self.stem[0](encode(image, inside))
        early_half = stem + self.stem[1](jax.nn.relu(stem))
        early_quarter = self.blocks[0](self.down[0](early_half))
        eighth = self.blocks[2](self.blocks[1](self.down[1](early_quarter)))
        quarter = self.blocks[3](early_quarter + unfold(self.up[0](eighth)))
        half = self.blocks[4](early_half + unfold(self.up[1](quarter)))
        return unfold(jax.nn.relu(self.up[2](half))), half, early_half, quarter, early_quarter

    @staticmethod
    def pair_terms(first: Ends, middle: Ends, second: Ends, offset: Array) -> list[Array]:
        return [*disagreement(first, second, offset), *contacts(first, second)]
