"""The networks that vote on the cells' size."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxbind._traces import kept_jit
from jaxbind.features.convolution import Block, Conv, Key, split
from jaxbind.tasks.cells.encoders import general, nuclei

STRIDE = 8  # px; the side of a block that votes


class SizeModel(eqx.Module):
    """For each block: log-odds of a cell of readable size, and its log diameter."""

    down: tuple[Conv, Conv]
    blocks: tuple[Block, ...]
    head: Conv

    def __init__(self, key: Key, inputs: int, fine: int, coarse: int, depth: int):
        keys = split(key, 4 + depth)
        self.down = (Conv(next(keys), inputs, fine, 4, 4), Conv(next(keys), fine, coarse, 2, 2))
        self.blocks = tuple(Block(next(keys), width) for width in (fine, *[coarse] * depth))
        self.head = Conv(next(keys), coarse, 2, 1, gain=0.3)

    @abc.abstractmethod
    def encode(self, image: Array, inside: Array) -> Array: ...

    def __call__(
        self, image: Float[Array, "*batch channels h w"], inside: Bool[Array, "*batch h w"]
    ) -> Float[Array, "*batch h//8 w//8 2"]:
        quarter = self.blocks[0](self.down[0](self.encode(image, inside)))
        eighth = self.down[1](quarter)
        for block in self.blocks[1:]:
            eighth = block(eighth)
        return self.head(jax.nn.relu(eighth))


@kept_jit
def read_sizes(network: SizeModel, image: ArrayLike, inside: ArrayLike) -> Array:
    return network(jnp.asarray(image), jnp.asarray(inside))


class NucleiSizeModel(SizeModel):
    def __init__(self, key: Key):
        super().__init__(key, inputs=3, fine=24, coarse=40, depth=2)

    def encode(self, image: Array, inside: Array) -> Array:
        return nuclei.encode(image, inside)


class GeneralSizeModel(SizeModel):
    def __init__(self, key: Key):
        super().__init__(key, inputs=7, fine=48, coarse=64, depth=3)

    def encode(self, image: Array, inside: Array) -> Array:
        return general.encode(image, inside)
