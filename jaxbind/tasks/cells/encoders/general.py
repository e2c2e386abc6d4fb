"""The network of the generalist model: one to three channels, in any order and of either sign."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbind.features.convolution import Block, Conv, Key, split, unfold
from jaxbind.tasks.cells.encoders.base import (
    CENTRE_OFFSET,
    DEPTH,
    EMBEDDING,
    RADII,
    Ends,
    FeatureNetwork,
    Levels,
    contacts,
    disagreement,
)

# Beside the channels that all networks have. In a long or branched cell the centre offset
# says little, so a pair is also judged by what lies between its pixels.
INNER = 10  # depth in the cell itself, in units of DEPTH_UNIT
_DOUBT = 11  # the logarithm of how far two pixels of this cell may disagree on its centre
_WALLS = 12, 15  # the first of three: a border's strength, and its harmonics in the direction
_WIDTHS = 48, 80, 112, 128
_HIDDEN = 24


def encode(
    image: Float[Array, "*batch 3 h w"], inside: Bool[Array, "*batch h w"]
) -> Float[Array, "*batch h w 7"]:
    """Each channel, its signed logarithm for faint and for glaring cells, and the padding."""
    image = jnp.moveaxis(image, -3, -1)
    log = 0.5 * jnp.sign(image) * jnp.log1p(jnp.minimum(15 * jnp.abs(image), 1000))
    channels = [1.5 * jnp.clip(image, -2.5, 2.5), log, jnp.ones_like(image[..., :1])]
    return jnp.where(inside[..., None], jnp.concatenate(channels, -1), 0.0)


class GeneralNetwork(FeatureNetwork):
    """A residual U-Net of four levels. Image sides must be multiples of 16."""

    outputs: ClassVar[int] = 18
    depths: ClassVar[tuple[int, ...]] = DEPTH, INNER
    coarser: ClassVar[tuple[int, ...]] = _WIDTHS[0], _WIDTHS[0], _WIDTHS[1], _WIDTHS[1]

    stem: tuple[Conv, Conv]
    down: tuple[Conv, ...]
    blocks: tuple[Block, ...]
    up: tuple[Conv, ...]
    head: Conv
    side_heads: tuple[Array, ...]
    pair_weights: Float[Array, "rings 10"]

    def __init__(self, key: Key):
        keys = split(key, 17)
        a, b, c, d = _WIDTHS
        self.stem = (Conv(next(keys), 7, a, 4, 2), Conv(next(keys), a, a))
        self.down = tuple(Conv(next(keys), *step, 2, 2) for step in ((a, b), (b, c), (c, d)))
        self.blocks = tuple(Block(next(keys), width) for width in (b, c, d, c, b, b, a))
        self.up = (
            Conv(next(keys), d, 4 * c, 1, gain=0.5),
            Conv(next(keys), c, 4 * b, 1, gain=0.5),
            Conv(next(keys), b, 4 * a, 1, gain=0.5),
            Conv(next(keys), a, 4 * _HIDDEN, 1),
        )
        self.head = Conv(next(keys), _HIDDEN, self.outputs, 1, gain=0.3)
        self.side_heads = ()
        near = jnp.array([1.0, 1, 0.5, 0, 0])
        common = jnp.tile(jnp.array([3.0, -3, 0, 1, 1, 0, 0, 0.5]), (len(RADII), 1))
        self.pair_weights = jnp.column_stack([common, 2 * near, 2 - 2 * near])

    def levels(
        self, image: Float[Array, "*batch 3 h w"], inside: Bool[Array, "*batch h w"]
    ) -> Levels:
        stem = self.stem[0](encode(image, inside))
        early_half = stem + self.stem[1](jax.nn.relu(stem))
        early_quarter = self.blocks[0](self.down[0](early_half))
        eighth = self.blocks[1](self.down[1](early_quarter))
        sixteenth = self.blocks[2](self.down[2](eighth))
        eighth = self.blocks[3](eighth + unfold(self.up[0](sixteenth)))
        quarter = self.blocks[5](self.blocks[4](early_quarter + unfold(self.up[1](eighth))))
        half = self.blocks[6](early_half + unfold(self.up[2](quarter)))
        return unfold(jax.nn.relu(self.up[3](half))), half, early_half, quarter, early_quarter

    def flip_averaged(
        self, image: Float[Array, "*batch 3 h w"], inside: Bool[Array, "*batch h w"]
    ) -> Float[Array, "*batch h w 42"]:
        """The mean of the features of the image's four flips, each flipped back.

        The free coordinates of one flip have nothing to do with another's, so they are the
        image's own.
        """
        signs = np.array([(1, 1), (-1, 1), (1, -1), (-1, -1)])
        shares = np.full((4, self.outputs + self.hidden), 0.25, np.float32)
        shares[:, CENTRE_OFFSET] *= signs
        shares[:, np.add(_WALLS, 2)] *= signs.prod(1, keepdims=True)
        shares[:, EMBEDDING] = np.eye(4, 1)

        def add(total: Array, view: tuple[Array, Array]) -> tuple[Array, None]:
            (down, right), share = view
            rows, columns = (
                jnp.where(sign > 0, jnp.arange(size), jnp.arange(size)[::-1])
                for sign, size in zip((down, right), inside.shape[-2:], strict=True)
            )
            features = self(*(each[..., rows, :][..., columns] for each in (image, inside)))
            back = features[..., rows, :, :][..., columns, :]
            return total + jnp.broadcast_to(share, back.shape) * back, None

        views = jnp.asarray(signs), jnp.asarray(shares)
        return jax.lax.scan(add, jnp.zeros((*inside.shape, shares.shape[1])), views)[0]

    @staticmethod
    def pair_terms(first: Ends, middle: Ends, second: Ends, offset: Array) -> list[Array]:
        apart, along = disagreement(first, second, offset)
        trust = 2 * jax.nn.sigmoid(-first[_DOUBT] - second[_DOUBT])
        down, right = offset[0], offset[1]
        length = down**2 + right**2
        cosine, sine = (right**2 - down**2) / length, 2 * down * right / length
        walls = [middle[i] + cosine * middle[i + 1] + sine * middle[i + 2] for i in _WALLS]
        return [trust * apart, along, *contacts(first, second), middle[INNER], *walls]
