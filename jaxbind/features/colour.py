"""CIELab, in JAX so that it can be traced."""

import jax.numpy as jnp
from jaxtyping import Array, Float

# Linear sRGB to XYZ, each row divided by the D65 white.
_TO_XYZ = (0.43395, 0.37622, 0.18983), (0.21267, 0.71516, 0.07217), (0.01776, 0.10948, 0.87276)


def lab(rgb: Float[Array, "h w 3"]) -> Float[Array, "3 h w"]:
    """L, a and b of sRGB values from 0 to 1."""
    rgb = jnp.maximum(jnp.moveaxis(rgb, -1, 0), 0)
    red, green, blue = jnp.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    xyz = jnp.stack([r * red + g * green + b * blue for r, g, b in _TO_XYZ])
    root = jnp.exp(jnp.log(jnp.maximum(xyz, 0.008856)) / 3)
    x, y, z = jnp.where(xyz > 0.008856, root, 7.787 * xyz + 16 / 116)
    return jnp.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)])
