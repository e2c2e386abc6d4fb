import jax
import numpy as np
import pytest
from jax import export
from scipy import signal

from jaxbind.features import _winograd
from jaxbind.features.convolution import Conv, fold, unfold

RNG = np.random.default_rng(0)


def normal(*shape):
    return RNG.standard_normal(shape, np.float32)


@pytest.mark.parametrize(
    ("inputs", "size", "stride"), [(32, 3, 1), (3, 3, 1), (3, 1, 1), (3, 4, 2), (3, 2, 2)]
)
def test_a_layer_is_scipys_correlation(inputs, size, stride):
    layer, x = Conv(jax.random.key(0), inputs, 2, size, stride), normal(2, 8, 6, inputs)
    rim = (size - stride) // 2
    padded = np.pad(x[1], ((rim, rim), (rim, rim), (0, 0)))
    expected = signal.correlate(padded, layer.weight[..., 1], "valid")[::stride, ::stride, 0]
    np.testing.assert_allclose(jax.jit(lambda x: layer(x))(x)[1, ..., 1], expected, atol=1e-4)


def test_winograds_gradients_are_the_direct_ones_and_lower_for_accelerators():
    x, kernel, slope = normal(2, 8, 5, 3), normal(3, 3, 3, 4), normal(2, 8, 5, 4)
    fast, plain = (
        jax.jit(lambda x, kernel, f=f: jax.vjp(f, x, kernel)[1](slope))
        for f in (_winograd.convolve, _winograd.direct)
    )
    for found, expected in zip(fast(x, kernel), plain(x, kernel), strict=True):
        np.testing.assert_allclose(found, expected, atol=2e-4)
    for platform in ("cpu", "cuda", "tpu"):
        lowered = export.export(fast, platforms=[platform])(x, kernel).mlir_module()
        assert ("tensor<1x3x4x3xf32>" in lowered) == (platform == "cpu")  # a kernel of one row


def test_unfolding_undoes_folding():
    x = normal(3, 4, 6, 5)
    np.testing.assert_array_equal(unfold(fold(jax.numpy.asarray(x), 2)), x)
