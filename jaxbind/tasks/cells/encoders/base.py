"""What every feature network says of a pixel, and of a pair of pixels."""

import abc
import itertools
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbind.features.convolution import Conv

# What the first channels are trained to be.
FOREGROUND = 0  # log-odds of lying in a cell
DEPTH = 1  # signed distance into the foreground, in units of DEPTH_UNIT
CENTRE_OFFSET = slice(2, 4)  # from the pixel to its cell's centre, in units of CENTRE_UNIT
EMBEDDING = slice(4, 6)  # free coordinates that differ between touching cells
CONTACT = slice(6, 10)  # free channels that mark where cells touch
REFITTED = CENTRE_OFFSET.stop  # so many of the first channels can be refitted in closed form
DEPTH_UNIT = 4.0
CENTRE_UNIT = 9.0
RADII = (1, 2, 4, 7, 11)  # of the rings of neighbours that pairs are scored on

Ends = Float[Array, "channels *pairs"]
# A network's last hidden layer, at full resolution, and then some coarser layers.
Levels = tuple[Float[Array, "*batch _rows _columns _channels"], ...]


class FeatureNetwork(eqx.Module):
    """From a normalised image to features: first its `outputs`, then its last hidden layer.

    None convolves at full resolution, where narrow layers make poor use of a CPU, and none has a
    normalisation layer, so a tile gives the same features as the whole image.
    """

    outputs: ClassVar[int]
    # The channels of the depth in the foreground and, if it has one, in the cell itself.
    depths: ClassVar[tuple[int, ...]]
    coarser: ClassVar[tuple[int, ...]] = ()  # the channels of each of its coarser levels

    head: eqx.AbstractVar[Conv]  # from the hidden layer to the outputs
    # From each coarser level to the `REFITTED` outputs. A pretrained network has none.
    side_heads: eqx.AbstractVar[tuple[Float[Array, "_channels refitted"], ...]]
    pair_weights: eqx.AbstractVar[Float[Array, "rings weights"]]

    @property
    def hidden(self) -> int:
        return self.head.weight.shape[2]

    @abc.abstractmethod
    def levels(
        self, image: Float[Array, "*batch channels h w"], inside: Bool[Array, "*batch h w"]
    ) -> Levels:
        """`inside` is false on padding."""

    def from_levels(self, levels: Levels) -> Float[Array, "*batch h w features"]:
        hidden, *coarser = levels
        outputs = self.head(hidden)
        for level, head in zip(coarser, self.side_heads, strict=False):
            added = jax.image.resize(level @ head, (*hidden.shape[:-1], REFITTED), "linear")
            outputs = outputs.at[..., :REFITTED].add(added)
        return jnp.concatenate([outputs, hidden], -1)

    def __call__(
        self, image: Float[Array, "*batch channels h w"], inside: Bool[Array, "*batch h w"]
    ) -> Float[Array, "*batch h w features"]:
        return self.from_levels(self.levels(image, inside))

    def with_added(
        self, weights: Float[Array, "channels refitted"], bias: Float[Array, " refitted"]
    ) -> Self:
        """The network whose first outputs gain this linear function of its levels."""
        own, *sides = jnp.split(weights, np.cumsum([self.hidden, *self.coarser])[:-1])
        pairs = itertools.zip_longest(self.side_heads, sides, fillvalue=0)
        added = (
            self.head.weight.at[0, 0, :, :REFITTED].add(own),
            self.head.bias.at[:REFITTED].add(bias),
            tuple(old + new for old, new in pairs),
        )
        return eqx.tree_at(lambda x: (x.head.weight, x.head.bias, x.side_heads), self, added)

    @staticmethod
    @abc.abstractmethod
    def pair_terms(first: Ends, middle: Ends, second: Ends, offset: Array) -> list[Array]:
        """What `pair_score` weighs, from the outputs at two pixels and halfway between them."""


def disagreement(first: Ends, second: Ends, offset: Float[Array, "2 ..."]) -> tuple[Array, Array]:
    """How far apart two pixels place their cells, and how far their centre offsets diverge."""

    def change(channels: slice) -> list[Array]:
        return [second[i] - first[i] for i in range(channels.start, channels.stop)]

    turn = change(CENTRE_OFFSET)
    gaps = [turn[i] + offset[i] / CENTRE_UNIT for i in range(2)] + change(EMBEDDING)
    apart = jnp.sqrt(sum(gap**2 for gap in gaps) + 1e-3)
    along = (turn[0] * offset[0] + turn[1] * offset[1]) / jnp.hypot(offset[0], offset[1])
    return apart, along


def contacts(first: Ends, second: Ends) -> list[Array]:
    return [first[i] + second[i] for i in range(CONTACT.start, CONTACT.stop)]


def pair_score(weights: Float[Array, "weights ..."], terms: list[Array]) -> Float[Array, "*pairs"]:
    """Log-odds that two pixels share a cell; `weights` is their ring's row of `pair_weights`."""
    return weights[0] + sum(weights[i + 1] * term for i, term in enumerate(terms))
