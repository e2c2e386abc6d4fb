"""A 3×3 convolution with half the multiplications, by Winograd's F(4, 3) down the rows.

Transforming the columns too would halve them again, but costs XLA more in copies than it saves.
Only a CPU takes this way; accelerators choose their own.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbind._fusion import once

ROWS = 4  # of the output in one tile

Batch = Float[Array, "n _rows _columns _channels"]
Kernel = Float[Array, "3 3 inputs outputs"]

# Evaluation at 0, ±1, ±2 and ∞, and interpolation back.
_OF_INPUT = np.array(
    [
        [4, 0, -5, 0, 1, 0],
        [0, -4, -4, 1, 1, 0],
        [0, 4, -4, -1, 1, 0],
        [0, -2, -1, 2, 1, 0],
        [0, 2, -1, -2, 1, 0],
        [0, 4, 0, -5, 0, 1],
    ]
)
_OF_KERNEL = (
    np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
)
_TO_OUTPUT = np.array(
    [[1, 1, 1, 1, 1, 0], [0, 1, -1, 2, -2, 0], [0, 1, 1, 4, 4, 0], [0, 1, -1, 8, -8, 1]]
)


def direct(x: Batch, kernel: Array, padding: str = "SAME") -> Batch:
    layout = "NHWC", "HWIO", "NHWC"
    return jax.lax.conv_general_dilated(x, kernel, (1, 1), padding, dimension_numbers=layout)


def _mix(matrix: np.ndarray, parts: Sequence[Array]) -> list[Array]:
    """A small matrix times a list of arrays, with no work for its zeros."""
    return [
        jnp.asarray(sum(float(m) * part for m, part in zip(row, parts, strict=True) if m))
        for row in matrix
    ]


def _transformed(x: Batch) -> list[Array]:
    """The six mixtures of each tile's six rows."""
    n, h, w, c = x.shape
    tiles = jnp.pad(x, ((0, 0), (1, ROWS - 1), (0, 0), (0, 0))).reshape(n, -1, ROWS, w, c)
    rows = [tiles[:, i // ROWS : i // ROWS + h // ROWS, i % ROWS] for i in range(ROWS + 2)]
    return _mix(_OF_INPUT, rows)


def _by_tiles(x: Batch, kernel: Kernel) -> Batch:
    kernels = _mix(_OF_KERNEL, jnp.unstack(kernel))
    products = [direct(a, b[None]) for a, b in zip(_transformed(x), kernels, strict=True)]
    return jnp.stack(_mix(_TO_OUTPUT, products), 2).reshape(*x.shape[:3], -1)


def _row_gradient(padded: Batch, slope: Batch) -> Float[Array, "3 outputs inputs"]:
    """The gradient of a 1×3 kernel as matrix products, twice as fast as XLA's own."""
    slopes, w = slope.reshape(-1, slope.shape[-1]).T, slope.shape[2]
    shifted = (padded[:, :, i : i + w].reshape(-1, padded.shape[-1]) for i in range(3))
    return jnp.stack([slopes @ pixels for pixels in shifted])


def _gradient_by_tiles(x: Batch, slope: Batch) -> Kernel:
    def transposed() -> Array:
        n, _, w, c = slope.shape
        slopes = _mix(_TO_OUTPUT.T, jnp.unstack(slope.reshape(n, -1, ROWS, w, c), axis=2))
        inputs = _transformed(jnp.pad(x, ((0, 0), (0, 0), (1, 1), (0, 0))))
        products = [_row_gradient(a, b) for a, b in zip(inputs, slopes, strict=True)]
        return jnp.stack(_mix(_OF_KERNEL.T, products))

    # As one unit, so that each layer's scratch memory serves the next.
    return once(transposed).swapaxes(2, 3)


def _direct_gradient(x: Batch, slope: Batch) -> Kernel:
    kernel = jnp.zeros((3, 3, x.shape[-1], slope.shape[-1]), x.dtype)
    return jax.vjp(lambda kernel: direct(x, kernel), kernel)[1](slope)[0]


@jax.custom_vjp
@jax.jit
def convolve(x: Batch, kernel: Kernel) -> Batch:
    """`direct`, for images whose height is a multiple of `ROWS`."""
    return jax.lax.platform_dependent(x, kernel, cpu=_by_tiles, default=direct)


@jax.jit
def _backward(inputs: tuple[Batch, Kernel], slope: Batch) -> tuple[Batch, Kernel]:
    x, kernel = inputs
    of_kernel = jax.lax.platform_dependent(
        x, slope, cpu=_gradient_by_tiles, default=_direct_gradient
    )
    return convolve(slope, once(lambda: kernel[::-1, ::-1].swapaxes(2, 3))), of_kernel


convolve.defvjp(lambda *inputs: (convolve(*inputs), inputs), _backward)
