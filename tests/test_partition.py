import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage
from skimage import measure

from jaxbind.features import filters
from jaxbind.metrics import score_labels
from jaxbind.synthetic import tissue
from jaxbind.tasks.cells import tiling
from jaxbind.tasks.cells.affinity import packing
from jaxbind.tasks.cells.affinity.graph import AffinityGraph
from jaxbind.tasks.cells.instances.packed import Packed, partition

CROWD = tissue(0, (150, 130), diameter=18, density=0.8)[1]


def true_graph(mask):
    components = measure.label(mask > 0, connectivity=1)
    graph = AffinityGraph(components, np.flatnonzero(mask), None)
    linked = graph.neighbours(components) == components[mask > 0]
    return graph._replace(
        weights=np.where(graph.neighbours(mask) == mask[mask > 0], 1.0, -1.0) * linked
    )


def test_true_interactions_give_the_true_cells_of_a_crowd():
    graph = true_graph(CROWD)
    assert score_labels([(CROWD, graph.components)]).ap() < 0.3
    assert score_labels([(CROWD, partition(graph))]).ap(0.9) > 0.93


def test_merge_mends_cut_cells_and_joins_no_two():
    mask = np.repeat([[1] * 10 + [2] * 10], 12, 0)
    merged = Packed(true_graph(mask)).merged(mask + 2 * (np.arange(12)[:, None] // 4))
    assert score_labels([(mask, merged)]).ap(0.9) == 1


@pytest.mark.parametrize("boxes", [False, True])
@pytest.mark.parametrize("parts", [CROWD, measure.label(CROWD > 0, connectivity=1)])
def test_packed_squares_hold_each_pixel_once_with_its_neighbours(parts, boxes):
    packed = packing.pack(parts, boxes)
    cores = np.concatenate([square.source[square.core] for square in packed])
    assert sorted(cores) == list(np.flatnonzero(CROWD))
    assert len(packed) > 1
    for square in packed:
        for number, box in enumerate(ndimage.find_objects(square.piece), 1):
            if box is not None:
                y, x = np.nonzero((square.piece[box] == number) | boxes)
                assert np.ptp(square.source[box][y, x] - y * CROWD.shape[1] - x) == 0


def test_cells_across_seams_are_whole_and_counted_once():
    def cells_in(window):
        labels = measure.label(CROWD[window])
        numbers = ndimage.maximum(CROWD[window], labels, range(labels.max() + 1))
        return tiling.Cells(labels, np.where(labels > 0, -1.0, 1.0), np.array(numbers))

    labels, _, scores = tiling.stitch(CROWD.shape, tiling.cover(CROWD.shape, 90, 32), cells_in)
    assert score_labels([(measure.label(CROWD), labels)]).ap(0.9) == 1
    assert (scores[labels] == CROWD)[labels > 0].all()


@pytest.mark.parametrize("depth", [(), (3,)])
def test_cells_far_longer_than_the_margin_are_joined_and_their_neighbours_kept_apart(depth):
    truth = np.zeros((150, 200), int)
    truth[5:145, 4:10] = truth[139:145, 4:120] = truth[20:145, 114:120] = 1  # a U, through 8 tiles
    truth[5:139, 10:16] = 2  # beside it all along
    truth[48:54, 20:110] = 3  # on a seam
    truth[54:60, 20:70], truth[54:60, 70:110] = 4, 5  # end to end
    for step in range(70):
        truth[10 + 2 * step - 8 : 10 + 2 * step, 124 + step : 130 + step] = 6
    truth = np.broadcast_to(truth, (*depth, *truth.shape))

    def cells_in(window):
        labels = measure.label(truth[window])
        return tiling.Cells(labels, np.where(labels > 0, -1.0, 1.0), np.ones(labels.max() + 1))

    labels, _, scores = tiling.stitch(truth.shape, tiling.cover(truth.shape, 60, 8), cells_in)
    assert len(np.unique(labels * 10 + truth)) == len(scores) == labels.max() + 1 == 7


def test_filters_equal_scipys():
    image = np.random.default_rng(0).random((30, 40), np.float32)
    blurred = ndimage.gaussian_filter(image, 2.0)
    np.testing.assert_allclose(
        filters.smooth(jnp.array(image), 2.0)[8:-8, 8:-8], blurred[8:-8, 8:-8], atol=1e-5
    )
    region = blurred > 0.48
    exact = np.minimum(ndimage.distance_transform_edt(region), 5)
    np.testing.assert_allclose(filters.distance_inside(jnp.array(region), 5), exact, rtol=0.09)
