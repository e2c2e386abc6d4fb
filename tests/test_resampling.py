import numpy as np
import pytest
from scipy import ndimage

from jaxbind.tasks import resampling


def bilinear(plane, shape):
    zoom = np.divide(shape, plane.shape)
    return ndimage.zoom(1.0 * plane, zoom, order=1, mode="nearest", grid_mode=True)


def share_of(chosen, shares):
    return np.take_along_axis(shares, chosen[None], 0)[0]


def test_enlarging_gives_each_pixel_the_label_with_most_weight():
    labels, shape = np.random.default_rng(0).integers(4, size=(9, 7)), (31, 20)
    shares = np.stack([bilinear(labels == n, shape) for n in range(4)])
    found = resampling.enlarge(labels, shape)
    np.testing.assert_allclose(share_of(found, shares), shares.max(0), atol=1e-5)


@pytest.mark.parametrize("shape", [(300, 20), (9, 7), (5, 4)])
def test_restored_figures_end_where_the_ground_crosses_zero(shape):
    rng = np.random.default_rng(0)
    ground = rng.standard_normal((9, 7))
    labels = rng.integers(1, 4, ground.shape) * (ground < 0)
    shares = np.stack([bilinear(labels == n, shape) for n in range(4)])
    found, figure = resampling.restore_figures(labels, ground, shape), bilinear(ground, shape) < 0
    np.testing.assert_array_equal(found > 0, figure)
    best = shares[1:].max(0)
    np.testing.assert_allclose(share_of(found, shares)[figure], best[figure], atol=1e-5)
