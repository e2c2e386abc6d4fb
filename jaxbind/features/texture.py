"""Local texture statistics: those of Ontrup's slides, and our own larger set."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxbind._fusion import once
from jaxbind.features.filters import pool, smooth
from jaxbind.features.gabor import gabor

STRIDE = 4  # px between the places that `statistics` describes


def gabor_channels(image: Float[Array, "h w"], stride: int = 1) -> Float[Array, "15 h2 w2"]:
    """The slides' 3 scales × 5 orientations. The frequencies are ours: the slides give none."""
    frequencies = 0.3, 0.15, 0.075
    responses = gabor(image, frequencies, 5, widths=[0.56 / f for f in frequencies], stride=stride)
    return jnp.abs(responses).reshape(15, *responses.shape[2:])


def contrast_transfer(
    channels: Float[Array, "k h w"], power: ArrayLike, saturation: ArrayLike
) -> Float[Array, "k h w"]:
    """c^power, which falls short by half at c = 1 / `saturation`, and levels off beyond."""
    raised = (channels + 1e-8) ** power
    return raised / (1 + saturation**power * raised)


def local_moments(channels: Float[Array, "k h w"], width: ArrayLike) -> Float[Array, "2*k h w"]:
    """The slides' μ and σ of each channel, under a Gaussian of that width."""
    mean = smooth(channels, width)
    return jnp.concatenate([mean, jnp.sqrt(smooth((channels - mean) ** 2, width) + 1e-12)])


def principal_components(
    features: Float[Array, "n channels"], count: int, weights: Float[Array, " n"]
) -> Float[Array, "n count"]:
    """The centred features along their `count` directions of most variance, the largest first."""
    shares = weights[:, None] / weights.sum()
    centred = features - jnp.sum(shares * features, 0, keepdims=True)
    axes = jnp.linalg.eigh(jnp.matmul((shares * centred).T, centred, precision="highest"))[1]
    return jnp.matmul(centred, axes[:, ::-1][:, :count], precision="highest")


def statistics(planes: Float[Array, "3 h w"]) -> Float[Array, "channels h//4 w//4"]:
    """Of L, a and b planes with unit variance in all: log Gabor energies at 5 scales × 6
    orientations, soft histograms of lightness and of its local contrast, and colour."""
    light, frequencies = planes[0], (0.36, 0.21, 0.12, 0.07, 0.04)
    responses = gabor(light, frequencies, 6, widths=[0.45 / f for f in frequencies], stride=STRIDE)
    energies = (
        jnp.log(responses.real**2 + responses.imag**2 + 1e-3).reshape(30, *responses.shape[2:]) / 2
    )
    padded = jnp.pad(light, 1, mode="edge")
    around = [
        padded[1 + y :, 1 + x :][: len(light), : light.shape[1]] - light
        for y, x in ((0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, 0))
    ]
    bend = around[0] + around[2] + around[4] + around[5]

    def step(x: Array) -> Array:
        return x / (1 + jnp.abs(x))

    # Light drifts across one texture: lightness counts against its surroundings, and little itself.
    surround = jax.image.resize(smooth(pool(light, STRIDE), 3.0), light.shape, "linear")

    def pixelwise() -> Array:
        each = [step(2 * (light - surround - level)) for level in (-1.5, -0.7, 0, 0.7, 1.5)]
        each += [2 * step(jnp.abs(change) / 0.4) for change in around[:4]]
        each += [step(bend - level) for level in (-1.5, 0, 1.5)]
        return jnp.stack([*each, *planes, *(planes[1:] ** 2)])

    local = pool(once(pixelwise), STRIDE)
    histograms, lightness, colour, squares = local[:-5], local[-5:-4], local[-4:-2], local[-2:]
    spread = jnp.sqrt(jnp.maximum(squares - colour**2, 0) + 1e-3)
    contrast = lightness - smooth(lightness, 2.0)
    shades = [step(3 * (contrast - level)) for level in (-0.5, 0, 0.5)]
    return jnp.concatenate([energies, histograms, *shades, 0.12 * lightness, 0.3 * colour, spread])
