"""What every feature network says of a pixel, and of a pair of pixels."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxbind.features.convolution import Conv

# What the first channels are trained to be.
FOREGROUND = 0  # log-odds of lying in a cell
DEPTH = 1  # signed distance into the foreground, in units of DEPTH_UNIT
CENTRE_OFFSET = slice(2, 4)  # from the pixel to its cell's centre, in units of CENTRE_UNIT
EMBEDDING = slice(4, 6)  # free coordinates that differ between touching cells
CONTACT = slice(6, 10)  # free channels that mark where cells touch
DEPTH_UNIT = 4.0
CENTRE_UNIT = 9.0
RADII = (1, 2, 4, 7, 11)  # of the rings of neighbours that pairs are scored on

Ends = Float[Array, "channels *pairs"]


class FeatureNetwork(eqx.Module):
    """From a normalised image to features: first its `outputs`, then its last hidden layer.

    None convolves at full resolution, where narrow layers make poor use of a CPU, and none has a
    normalisation layer, so a tile gives the same features as the whole image.
    """

    outputs: ClassVar[int]
    # The channels of the depth in the foreground and, if it has one, in the cell itself.
    depths: ClassVar[tuple[int, ...]]

    head: eqx.AbstractVar[Conv]  # from the hidden layer to the outputs
    pair_weights: eqx.AbstractVar[Float[Array, "rings weights"]]

    @property
    def hidden(self) -> int:
        return self.head.weight.shape[2]

    @abc.abstractmethod
    def __call__(
        self, image: Float[Array, "*batch channels h w"], inside: Bool[Array, "*batch h w"]
    ) -> Float[Array, "*batch h w features"]:
        """`inside` is false on padding."""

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
