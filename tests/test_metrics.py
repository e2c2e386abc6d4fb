import math
from collections import Counter
from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import jaxbind
from jaxbind import InputError
from jaxbind.metrics import (
    THRESHOLDS,
    adjusted_rand,
    average_precision,
    count_matches,
    score_labels,
)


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


def test_counts_on_the_device_equal_those_on_the_host():
    rng = np.random.default_rng(0)
    truth = rng.integers(-1, 12, (300, 5, 4)) * 100_003
    noise = rng.random(truth.shape) < np.linspace(0, 0.6, 300)[:, None, None]
    found = np.where(noise, rng.integers(0, 15, truth.shape), truth // 7)
    truth[0], found[0] = 1, np.arange(4) // 2 + 1  # exact halves, of which only one matches
    truth[1], found[1] = found[0], truth[0]
    truth[2] = found[2] = 0
    score = score_labels(zip(truth, found, strict=True))
    counts = jax.jit(jax.vmap(count_matches))(truth, found)
    np.testing.assert_array_equal(counts, score.counts)
    assert average_precision(counts, 0.75) == pytest.approx(score.ap(0.75))
    assert jax.vmap(average_precision)(counts).mean() == pytest.approx(score.mean_ap())
    with pytest.raises(ValueError, match="like the truth"):
        count_matches(truth[0], found[0].T)


def rand_by_the_formula(truth, found):
    """Hubert and Arabie's, from the contingency table in exact integers."""
    both, rows, columns = (
        sum(math.comb(n, 2) for n in Counter(labels).values())
        for labels in (zip(truth.tolist(), found.tolist(), strict=True), truth, found)
    )
    chance = rows * columns / math.comb(len(truth), 2)
    return (both - chance) / ((rows + columns) / 2 - chance)


@pytest.mark.parametrize("foreground", [False, True])
def test_adjusted_rand_equals_the_formula(foreground):
    rng = np.random.default_rng(0)
    truth = rng.integers(-1, 5, (20, 6, 7)) * 100_003
    noise = rng.random(truth.shape) < np.linspace(0, 1, 20)[:, None, None]
    found = np.where(noise, rng.integers(-1, 4, truth.shape), truth // 7)
    scores = jax.jit(jax.vmap(partial(adjusted_rand, foreground=foreground)))(truth, found)
    for score, true, other in zip(np.asarray(scores), truth, found, strict=True):
        counted = true >= foreground
        assert score == pytest.approx(rand_by_the_formula(true[counted], other[counted]), abs=1e-5)


def test_adjusted_rand_of_a_large_image_that_is_nearly_one_group():
    truth, found = np.zeros((2, 300_000), int)
    truth[:20], found[10:40] = 1, 1
    assert adjusted_rand(truth, found) == pytest.approx(rand_by_the_formula(truth, found), abs=1e-4)
    assert adjusted_rand([3, 3], [0, 0]) == adjusted_rand([0, 1], [5, 2]) == 1


def test_an_unlabelled_truth_earns_no_score():
    blank, cell = np.full((2, 2), -1), np.array([[1, 0], [0, 0]])
    for refuse in (jaxbind.score, adjusted_rand):
        with pytest.raises(InputError, match="nothing to score"):
            refuse(blank, cell)
    assert np.isnan(jax.jit(adjusted_rand)(blank, cell))
    assert score_labels([(blank, cell), (cell, 0 * cell)]).mean_ap() == 0
    with pytest.raises(InputError, match="whole numbers"):
        score_labels([(cell / 2, cell)])
