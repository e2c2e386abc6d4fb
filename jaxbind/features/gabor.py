"""Gabor filters, shared by the texture model and the macrocolumn network."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float
from scipy.fft import next_fast_len

from jaxbind._fusion import once


def gabor(
    image: Float[Array, "h w"],
    frequencies: Sequence[float],
    orientations: int,
    *,
    widths: Sequence[float],
    aspect: float = 1.0,
    stride: int = 1,
) -> Complex[Array, "frequencies orientations h2 w2"]:
    """Responses at every `stride`-th pixel, from `stride // 2` on; the image is mirrored outward.

    Orientation n has its wave vector at the angle nπ / `orientations`, as `arctan2(down, right)`.
    Frequencies are in cycles a pixel. For each, the Gaussian envelope has one of `widths` along
    the wave and `aspect` times that across it. (Ontrup's slides print it without its minus.)
    A flat image gives 0, and a matching cosine of amplitude 2 about 1.
    """
    margin = stride * -(-int(2 * max(widths) * max(aspect, 1) + 1) // stride)
    kept = [-(-size // stride) for size in image.shape]
    h, w = (next_fast_len(size + 2 * margin // stride, real=True) or 0 for size in kept)
    before = margin - stride // 2
    pads = [
        (before, n * stride - size - before) for n, size in zip((h, w), image.shape, strict=True)
    ]
    spectrum = jnp.fft.fft2(jnp.pad(image, pads, mode="symmetric"))
    spectrum = jnp.stack([spectrum.real, spectrum.imag])
    down, right = jnp.fft.fftfreq(h * stride)[:, None], jnp.fft.fftfreq(w * stride)[None]

    def respond(frequency: Array, width: Array, angle: Array) -> Array:
        sharpness, sin, cos = 2 * (jnp.pi * width) ** 2, jnp.sin(angle), jnp.cos(angle)

        def bump(centre: Array) -> Array:
            y, x = down - centre * sin, right - centre * cos
            if aspect == 1:  # separable, which saves most of the exponentials
                y, x = once(lambda: (jnp.exp(-sharpness * y**2), jnp.exp(-sharpness * x**2)))
                return jnp.where(y > 1e-9, y, 0) * jnp.where(x > 1e-9, x, 0)
            along, across = y * sin + x * cos, aspect * (y * cos - x * sin)
            return jnp.exp(-sharpness * (along**2 + across**2))

        gain = bump(frequency) - jnp.exp(-sharpness * frequency**2) * bump(0 * frequency)
        # Sampling every stride-th pixel folds the spectrum, so the inverse transform is small.
        rows = once(lambda: sum((spectrum * gain[None]).reshape(2, stride, h, -1).swapaxes(0, 1)))
        real, imaginary = jnp.asarray(sum(jnp.split(rows, stride, 2))) / stride**2
        first, response = margin // stride, jnp.fft.ifft2(jax.lax.complex(real, imaginary))
        return response[first : first + kept[0], first : first + kept[1]]

    bank = (
        jnp.repeat(jnp.array(frequencies), orientations),
        jnp.repeat(jnp.array(widths), orientations),
        jnp.tile(jnp.arange(orientations) * jnp.pi / orientations, len(frequencies)),
    )
    return jax.lax.map(lambda x: respond(*x), bank).reshape(-1, orientations, *kept)
