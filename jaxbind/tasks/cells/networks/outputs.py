"""What every feature network says of a pixel, and of a pair of pixels."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# What the first channels are trained to be.
FIGURE = 0  # log-odds of lying in a cell
DEPTH = 1  # signed distance into the figure, in units of DEPTH_UNIT
TO_CENTRE = slice(2, 4)  # the way to the cell's centre, in units of CENTRE_UNIT
EMBEDDING = slice(4, 6)  # free coordinates that differ between touching cells
CONTACT = slice(6, 10)  # free channels that mark where cells touch
DEPTH_UNIT = 4.0
CENTRE_UNIT = 9.0
RADII = (1, 2, 4, 7, 11)  # of the rings of neighbours that pairs are scored on

Ends = Float[Array, "channels *pairs"]


class FeatureNetwork(eqx.Module):
    """From an exposed image to features: first its `outputs`, then its last hidden layer.

    None convolves at full resolution, where narrow layers make poor use of a CPU, and none has a
    normalisation layer, so a tile gives the same features as the whole image.
    """

    outputs: ClassVar[int]
    hidden: ClassVar[int]
    # The channel of the depth in the figure, and if it has one, of the depth in the cell itself.
    depths: ClassVar[tuple[int, ...]]

    pair_weights: eqx.AbstractVar[Float[Array, "rings weights"]]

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
    """How far apart two pixels place their cells, and how much their ways to the centre part."""

    def change(channels: slice) -> list[Array]:
        return [second[i] - first[i] for i in range(channels.start, channels.stop)]

    turn = change(TO_CENTRE)
    gaps = [turn[i] + offset[i] / CENTRE_UNIT for i in range(2)] + change(EMBEDDING)
    apart = jnp.sqrt(sum(gap**2 for gap in gaps) + 1e-3)
    along = (turn[0] * offset[0] + turn[1] * offset[1]) / jnp.hypot(offset[0], offset[1])
    return apart, along


def contacts(first: Ends, second: Ends) -> list[Array]:
    return [first[i] + second[i] for i in range(CONTACT.start, CONTACT.stop)]


def pair_score(weights: Float[Array, "weights ..."], terms: list[Array]) -> Float[Array, "*pairs"]:
    """Log-odds that two pixels share a cell; `weights` is their ring's row of `pair_weights`."""
    return weights[0] + sum(weights[i + 1] * term for i, term in enumerate(terms))
