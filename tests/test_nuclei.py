"""Cells that are grouped with their nuclei as evidence. The images are synthetic."""

import numpy as np
import pytest
from scipy import ndimage
from skimage.measure import label

import jaxbind
from jaxbind.metrics import score_labels
from jaxbind.tasks.cells.affinity.graph import OFFSETS, unweighted
from jaxbind.tasks.cells.instances import seeded
from jaxbind.tasks.cells.pipeline import Found, with_nuclei


def discs(shape, centres, radius):
    """Numbered from 1; where they overlap, a pixel is the nearest one's."""
    y, x = np.indices(shape)
    distances = np.array([np.hypot(y - row, x - column) for row, column in centres])
    return (1 + distances.argmin(0)) * (distances.min(0) <= radius)


def attracting(foreground):
    graph = unweighted(foreground, OFFSETS)
    return graph._replace(weights=np.float32(graph.neighbours(graph.components) > 0))


def test_nuclei_part_cells_that_only_a_neck_joins_and_that_attract_throughout():
    centres = [(14, 14), (14, 32), (14, 50)]
    truth = discs((28, 64), centres, 10)
    graph = attracting(truth > 0)
    assert len(np.unique(jaxbind.cells.partition(graph))) == 2
    found = seeded.partition(discs(truth.shape, centres, 4), graph)
    assert score_labels([(truth, found)]).ap(0.8) == 1


def test_a_round_cell_keeps_both_its_nuclei_and_one_with_none_stays():
    truth = discs((40, 80), [(20, 20), (20, 60)], 15)
    nuclei = discs(truth.shape, [(20, 16), (20, 24)], 4)
    found = seeded.partition(nuclei, attracting(truth > 0))
    assert score_labels([(truth, found)]).ap(0.9) == 1


def test_each_nucleus_lies_whole_in_the_cell_of_its_number():
    cells, nuclei = np.zeros((2, 12, 40), np.int32)
    cells[:, :2], cells[:, 2:20], cells[4:8, 20:22] = 1, 3, 2
    nuclei[2:6, 4:10], nuclei[6:10, 4:10] = 1, 2  # they touch
    nuclei[4:8, 15:22], nuclei[4:8, 30:34] = 3, 4  # one covers a speck, and one is in no cell
    found, numbered = with_nuclei(Found(cells, np.array([0, 0.1, 0.2, 0.3]), 9.0), nuclei)
    assert found.scores.tolist() == [0, 0.1, 0.3]
    assert (found.labels[numbered > 0] == 2).all()
    assert (numbered[nuclei == 3] == 2).all()
    assert label(numbered).max() == 3


@pytest.fixture(scope="module")
def pairs():
    """Cells that touch in pairs with no border between them: nuclei, then cytoplasm."""
    corners = [(y, x) for y in (25, 70, 115) for x in (25, 95)]
    centres = [(y + dy, x + dx) for y, x in corners for dy, dx in ((0, 0), (3, 15))]
    cells = discs((144, 150), centres, 14)
    light = [
        ndimage.gaussian_filter(1.0 * (x > 0), 1) for x in (discs(cells.shape, centres, 6), cells)
    ]
    return np.random.default_rng(0).poisson(10 + 80 * np.stack(light)).astype(np.uint16), cells


def test_predict_numbers_nuclei_as_their_cells(pairs):
    image, cells = pairs
    found = jaxbind.predict(image, nuclei=0, channel=1, diameter=45)
    assert score_labels([(cells, found.labels)]).ap() == 1
    assert score_labels([(cells, jaxbind.segment(image, "cells", channel=1, diameter=45))]).ap() < 1
    inside = found.nuclei > 0
    assert (found.nuclei[inside] == found.labels[inside]).all()
    assert len(np.unique(found.nuclei)) == 13


def test_nuclei_need_a_channel_that_is_there(pairs):
    with pytest.raises(jaxbind.InputError, match="has only one"):
        jaxbind.predict(pairs[0][0], nuclei=0)
    with pytest.raises(jaxbind.InputError, match="not 2"):
        jaxbind.predict(pairs[0], nuclei=2)
