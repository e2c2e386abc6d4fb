"""The size and the range at which an image is given to a network, and its flips."""

import dataclasses
from types import SimpleNamespace

import equinox as eqx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, ndimage

import jaxbind
from jaxbind.metrics import score_labels
from jaxbind.synthetic import tissue
from jaxbind.tasks.cells import squares
from jaxbind.tasks.cells.diameter.adaptation import adapted
from jaxbind.tasks.cells.diameter.search import search
from jaxbind.tasks.cells.preprocess import empty
from jaxbind.tasks.cells.preprocess.limits import limits_of, within
from jaxbind.tasks.cells.preprocess.scaling import median_diameter
from jaxbind.tasks.cells.tiling import Cells

IMAGE, MASK = tissue(0, (128, 128), diameter=18)


@given(h=st.integers(1, 700), w=st.integers(1, 700), seed=st.integers(0, 99))
def test_skipping_empty_lines_keeps_every_lit_one_in_its_place(h, w, seed):
    rng, working = np.random.default_rng(seed), np.zeros((1, h, w), np.float32)
    for y, x in rng.integers((h, w), size=(seed, 2)):
        working[0, y : y + 8, x : x + 8] = 1
    lines = empty.compact(working)
    cells = lines.expanded(Cells(lines.pixels[0].astype(int), lines.pixels[0], None))
    assert (cells.labels == working[0]).all()
    if seed == 1 and min(h, w) > 300:
        assert lines.pixels.shape[1:] == (208, 208)


@given(h=st.integers(1, 640), w=st.integers(1, 640))
def test_squares_give_what_the_whole_tile_would_at_each_resolution(h, w):
    image, shapes = np.random.default_rng(0).random((2, h, w)), set()

    def local(square, inside):
        shapes.add(inside.shape)
        blurred = ndimage.uniform_filter(square * inside, 65, axes=(1, 2), mode="constant")
        return blurred, blurred[0, ::16, ::16]

    fine, coarse = squares.in_squares(local, image)
    assert len(shapes) == 1
    assert shapes.pop()[0] in squares.SIDES
    expected = local(image, np.ones((h, w), bool))
    np.testing.assert_allclose(fine[:, :h, :w], expected[0], atol=1e-9)
    np.testing.assert_allclose(coarse[: -(-h // 16), : -(-w // 16)], expected[1], atol=1e-9)


def test_the_network_finds_the_same_cells_in_squares(monkeypatch):
    image = tissue(0, (330, 140), diameter=18)[0]
    assert squares.cheapest_cover(image.shape).counts == (2, 1)
    in_two = jaxbind.segment(image, diameter=18)
    monkeypatch.setattr(squares, "SIDES", (352,))
    assert score_labels([(jaxbind.segment(image, diameter=18), in_two)]).ap(0.9) == 1


@pytest.mark.parametrize("wrong", [0.7, 2.2])
def test_the_search_corrects_a_wrong_size(wrong):
    model, true = jaxbind.load_model("cells"), median_diameter([MASK])
    assert search(model.segmenter(), model.normalise(IMAGE), wrong * true) == pytest.approx(
        true, rel=0.15
    )


def test_a_sparse_field_is_normalised_as_the_training_images_were_and_a_low_gain_is_not_dimmed(
    tmp_path,
):
    model = jaxbind.load_model("cells")
    sparse = np.random.default_rng(0).normal(np.percentile(IMAGE, 10), 0.01, (600, 600))
    sparse[:30] = np.tile(IMAGE[:30], 5)[:, :600] * (np.arange(600) < 45)
    training = model.normalise(IMAGE)
    limits = limits_of([training])
    dataclasses.replace(model, limits=limits).save(tmp_path / "m")
    free, held = (each.normalise(sparse) for each in (model, jaxbind.load_model(tmp_path / "m")))
    assert free.spans[0] < 0.4 * training.spans[0] < 0.6 * held.spans[0]
    np.testing.assert_allclose(held.pixels * held.spans[0], free.pixels * free.spans[0], atol=1e-5)
    for gain in 0.01, 100:
        same = within(model.normalise(gain * IMAGE), limits)
        np.testing.assert_allclose(same.pixels, training.pixels, atol=1e-4)


def test_flip_averaging_gives_the_mean_of_four_flips():
    model = jaxbind.load_model("cells")
    image, mask = tissue(0, (208, 208), diameter=18)  # it fills a square, so no padding moves
    tile = model.normalise(image).pixels
    found = model.cell_basis.for_prediction().encode(tile)
    flips = (1, 1), (-1, 1), (1, -1), (-1, -1)
    views = [model.cell_basis.encode(tile[:, ::y, ::x])[::y, ::x] for y, x in flips]
    # On the cells, where it is trained, each output turns with the image in one of four ways.
    means = np.tensordot(linalg.hadamard(4) / 4, views, 1)
    for channel in set(range(18)) - {4, 5}:
        strongest = max(means[..., channel], key=lambda mean: np.linalg.norm(mean[mask > 0]))
        np.testing.assert_allclose(found[..., channel], strongest, atol=1e-3)
    np.testing.assert_allclose(found[..., 4:6], views[0][..., 4:6], atol=1e-3)


def test_flip_averaging_takes_a_batch():
    features = eqx.filter_jit(jaxbind.load_model("cells").cell_basis.for_prediction().features)
    images = np.random.default_rng(0).random((2, 3, 16, 32), np.float32)
    inside = np.arange(32) < np.array([32, 20])[:, None, None] + np.zeros((16, 1))
    np.testing.assert_allclose(
        features(images, inside)[1], features(images[1], inside[1]), atol=1e-3
    )


def test_a_learned_model_follows_cells_of_another_size(tmp_path):
    training = jaxbind.synthetic.tissue(0, (100, 100), diameter=16)
    fixed = jaxbind.learn(*training, prior="cells", refine=0, diameter=16)
    jaxbind.learn(*training, prior="cells", refine=0, out=tmp_path / "m")
    image, mask = jaxbind.synthetic.tissue(1, (64, 64), diameter=8, density=0.5)

    def ap(model):
        return jaxbind.score(mask, jaxbind.segment(image, model)).ap()

    assert ap(tmp_path / "m") > max(ap(fixed) + 0.1, 0.7)
    assert "segmented at their own size" in jaxbind.predict(image, tmp_path / "m").notes[0]


@pytest.mark.parametrize(("side", "count", "tries"), [(16, 9, 1), (8, 9, 2), (32, 9, 2), (8, 7, 1)])
def test_only_enough_cells_of_an_unlike_size_are_followed(side, count, tries):
    labels = np.pad(np.kron(np.arange(1, count + 1)[None], np.ones((side, side), int)), 1)
    tried = []
    adapted(lambda diameter: tried.append(diameter) or SimpleNamespace(labels=labels), 18.0)
    assert tried == pytest.approx([18, 2 * side / np.sqrt(np.pi)][:tries])


@pytest.mark.parametrize(("sides", "kept"), [((10, 6, 4), 0), ((9, 6, 6), 2), ((9, 9), 1)])
def test_pieces_that_shrink_with_the_size_assumed_are_not_followed(sides, kept):
    found = [np.pad(np.kron(np.arange(1, 10)[None], np.ones((n, n), int)), 1) for n in sides]
    answers = (SimpleNamespace(labels=labels) for labels in found)
    assert adapted(lambda _: next(answers), 18.0).labels is found[kept]
