"""The convolutional networks behind the neural basis and the size estimate (ours)."""

from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

# What the channels of `FeatureNetwork`'s output are trained to be.
FIGURE = 0  # log-odds of lying in a cell
DEPTH = 1  # signed distance into the figure, in units of DEPTH_UNIT
TO_CENTRE = slice(2, 4)  # the way to the cell's centre, in units of CENTRE_UNIT
EMBEDDING = slice(4, 6)  # free coordinates that differ between touching cells
CONTACT = slice(6, 10)  # free channels that mark where cells touch
HIDDEN = slice(10, 26)  # the last hidden layer
DEPTH_UNIT = 4.0
CENTRE_UNIT = 9.0
RADII = (1, 2, 4, 7, 11)  # of the rings of neighbours that pairs are scored on
STRIDE = 8  # image sides must be multiples of this

Key = PRNGKeyArray | None  # None gives zero weights, quickly, for stored ones to replace


def _split(key: Key, count: int) -> Iterator[Key]:
    return iter([None] * count if key is None else jax.random.split(key, count))


class _Conv(eqx.Module):
    """A channels-last convolution; Equinox's own puts channels first."""

    weight: Float[Array, "size size inputs outputs"]
    bias: Float[Array, " outputs"]
    stride: int = eqx.field(static=True)

    def __init__(
        self,
        key: Key,
        inputs: int,
        outputs: int,
        size: int = 3,
        stride: int = 1,
        gain: float = 1.0,
    ):
        spread, shape = gain / (size * inputs**0.5), (size, size, inputs, outputs)
        self.weight = jnp.zeros(shape) if key is None else spread * jax.random.normal(key, shape)
        self.bias = jnp.zeros(outputs)
        self.stride = stride

    def __call__(self, x: Float[Array, "h w inputs"]) -> Float[Array, "h2 w2 outputs"]:
        weight = self.weight
        if self.stride > 1:  # the same on folded pixels, which is three times faster on a CPU
            rim = (len(weight) - self.stride) // 2
            x = _fold(jnp.pad(x, ((rim, rim), (rim, rim), (0, 0))), self.stride)
            weight = _fold(weight.reshape(*weight.shape[:2], -1), self.stride)
            weight = weight.reshape(*weight.shape[:2], x.shape[2], -1)
        if len(weight) == 1:
            return x @ weight[0, 0] + self.bias[None, None]
        padding, layout = "SAME" if self.stride == 1 else "VALID", ("NHWC", "HWIO", "NHWC")
        y = jax.lax.conv_general_dilated(x[None], weight, (1, 1), padding, dimension_numbers=layout)
        return y[0] + self.bias[None, None]


def _fold(x: Float[Array, "h w c"], by: int) -> Float[Array, "h2 w2 c2"]:
    """Trade resolution for channels."""
    h, w, c = x.shape
    return x.reshape(h // by, by, w // by, by * c).swapaxes(1, 2).reshape(h // by, w // by, -1)


class _Block(eqx.Module):
    """Two convolutions added to their input."""

    first: _Conv
    second: _Conv

    def __init__(self, key: Key, width: int):
        one, two = _split(key, 2)
        self.first = _Conv(one, width, width, gain=1.4)
        self.second = _Conv(two, width, width, gain=0.3)

    def __call__(self, x: Float[Array, "h w c"]) -> Float[Array, "h w c"]:
        return x + self.second(jax.nn.relu(self.first(jax.nn.relu(x))))


def _unfold(x: Float[Array, "h w c"]) -> Float[Array, "2*h 2*w c//4"]:
    """Trade channels for resolution."""
    h, w, c = x.shape
    return x.reshape(h, w, 2, 2, c // 4).swapaxes(1, 2).reshape(2 * h, 2 * w, c // 4)


def _encode(image: Float[Array, "h w"], inside: Bool[Array, "h w"]) -> Float[Array, "h w 3"]:
    """Intensity, its logarithm for dim and for glaring cells, and where padding begins."""
    image = jnp.clip(image, -0.2, 40.0)
    linear, log = 2 * jnp.minimum(image, 3.0) - 0.5, 0.7 * jnp.arcsinh(20 * image) - 1
    channels = [linear, log, jnp.ones_like(image)]
    return jnp.where(inside[..., None], jnp.stack(channels, -1), 0.0)


class FeatureNetwork(eqx.Module):
    """A residual U-Net from a normalised image to 26 features a pixel.

    It never convolves at full resolution, where narrow layers make poor use of a CPU,
    and has no normalisation layer, so a tile gives the same features as the whole image.
    """

    stem: tuple[_Conv, _Conv]
    down: tuple[_Conv, _Conv]
    blocks: tuple[_Block, ...]
    up: tuple[_Conv, _Conv, _Conv]
    head: _Conv
    pair_weights: Float[Array, "rings 7"]

    def __init__(self, key: Key, widths: tuple[int, int, int] = (32, 64, 96)):
        keys = _split(key, 13)
        a, b, c = widths
        hidden = HIDDEN.stop - HIDDEN.start
        self.stem = (_Conv(next(keys), 3, a, 4, 2), _Conv(next(keys), a, a))
        self.down = (_Conv(next(keys), a, b, 2, 2), _Conv(next(keys), b, c, 2, 2))
        self.blocks = tuple(_Block(next(keys), width) for width in (b, c, c, b, a))
        self.up = (
            _Conv(next(keys), c, 4 * b, 1, gain=0.5),
            _Conv(next(keys), b, 4 * a, 1, gain=0.5),
            _Conv(next(keys), a, 4 * hidden, 1),
        )
        self.head = _Conv(next(keys), hidden, HIDDEN.start, 1, gain=0.3)
        self.pair_weights = jnp.tile(jnp.array([4.0, -4, 0, 1, 1, 0, 0]), (len(RADII), 1))

    def __call__(
        self, image: Float[Array, "h w"], inside: Bool[Array, "h w"]
    ) -> Float[Array, "h w 26"]:
        half = self.stem[0](_encode(image, inside))
        half = half + self.stem[1](jax.nn.relu(half))
        quarter = self.blocks[0](self.down[0](half))
        eighth = self.blocks[2](self.blocks[1](self.down[1](quarter)))
        quarter = self.blocks[3](quarter + _unfold(self.up[0](eighth)))
        half = self.blocks[4](half + _unfold(self.up[1](quarter)))
        hidden = _unfold(jax.nn.relu(self.up[2](half)))
        return jnp.concatenate([self.head(hidden), hidden], -1)


def pair_score(
    weights: Float[Array, " 7"],
    first: Float[Array, "channels *pairs"],
    second: Float[Array, "channels *pairs"],
    offset: Float[Array, "2 ..."],
) -> Float[Array, "*pairs"]:
    """Log-odds that two pixels, the second at `offset` from the first, share a cell.

    `weights` is the row of `FeatureNetwork.pair_weights` for their ring.
    """

    def change(channels: slice) -> list[Array]:
        return [second[i] - first[i] for i in range(channels.start, channels.stop)]

    turn = change(TO_CENTRE)
    gaps = [turn[i] + offset[i] / CENTRE_UNIT for i in range(2)] + change(EMBEDDING)
    apart = jnp.sqrt(sum(gap**2 for gap in gaps) + 1e-3)
    along = (turn[0] * offset[0] + turn[1] * offset[1]) / jnp.hypot(offset[0], offset[1])
    terms = [apart, along, *(first[i] + second[i] for i in range(CONTACT.start, CONTACT.stop))]
    return weights[0] + sum(weights[i + 1] * term for i, term in enumerate(terms))


class SizeNetwork(eqx.Module):
    """For each 8×8 block: log-odds of a cell of readable size, and its log diameter."""

    down: tuple[_Conv, _Conv]
    blocks: tuple[_Block, ...]
    head: _Conv

    def __init__(self, key: Key):
        keys = _split(key, 6)
        self.down = (_Conv(next(keys), 3, 24, 4, 4), _Conv(next(keys), 24, 40, 2, 2))
        self.blocks = tuple(_Block(next(keys), width) for width in (24, 40, 40))
        self.head = _Conv(next(keys), 40, 2, 1, gain=0.3)

    def __call__(
        self, image: Float[Array, "h w"], inside: Bool[Array, "h w"]
    ) -> Float[Array, "h//8 w//8 2"]:
        quarter = self.blocks[0](self.down[0](_encode(image, inside)))
        eighth = self.blocks[2](self.blocks[1](self.down[1](quarter)))
        return self.head(jax.nn.relu(eighth))
