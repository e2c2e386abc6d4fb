import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from jaxbind.metrics import THRESHOLDS, score_labels


@given(seed=st.integers(0, 999), noise=st.floats(0, 0.6))
def test_counts_equal_optimal_assignment(seed, noise):
    rng = np.random.default_rng(seed)
    truth = rng.integers(0, 7, (6, 6))
    found = np.where(rng.random((6, 6)) < noise, rng.integers(0, 9, (6, 6)), truth) * 3
    a, b = ([labels == i for i in np.unique(labels[labels > 0])] for labels in (truth, found))
    iou = np.array([[(x & y).sum() / (x | y).sum() for y in b] for x in a])
    for threshold, counts in zip(THRESHOLDS, score_labels([(truth, found)]).counts[0], strict=True):
        close = iou >= threshold
        hits = close[linear_sum_assignment(close, maximize=True)].sum()
        assert counts.tolist() == [hits, len(b) - hits, len(a) - hits]


def test_pooled_differs_from_mean():
    three, one, none = np.array([[1, 2, 3]]), np.array([[1, 0, 0]]), np.zeros((1, 3), int)
    score = score_labels([(three, three), (one, none)])
    assert (score.ap(), score.mean_ap()) == (0.75, 0.5)
    assert score.f1() == pytest.approx(6 / 7)
    assert score_labels([(none, none)]).ap() == 1


def test_unlabelled_pixels_are_left_out():
    truth, found = np.array([[1, 1, -1, -1, -1, 0]]), np.array([[1, 1, 1, 2, 2, 0]])
    assert score_labels([(truth, found)]).counts[0, -1].tolist() == [1, 0, 0]
