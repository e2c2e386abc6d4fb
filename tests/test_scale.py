"""The size and the exposure at which an image is shown to a network, and its reflections."""

import dataclasses

import equinox as eqx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, ndimage

import jaxbind
from jaxbind.metrics import score_labels
from jaxbind.synthetic import tissue
from jaxbind.tasks.cells.audition import audition
from jaxbind.tasks.cells.model import mirrored
from jaxbind.tasks.cells.planes import crowding
from jaxbind.tasks.cells.planes.following import follow
from jaxbind.tasks.cells.planes.limits import limits_of, within
from jaxbind.tasks.cells.planes.scaling import median_diameter

IMAGE, MASK = tissue(0, (128, 128), diameter=18)


@given(h=st.integers(1, 700), w=st.integers(1, 700), seed=st.integers(0, 99))
def test_crowding_keeps_every_lit_line_within_its_room(h, w, seed):
    rng, working = np.random.default_rng(seed), np.zeros((1, h, w), np.float32)
    for y, x in rng.integers((h, w), size=(seed, 2)):
        working[0, y : y + 8, x : x + 8] = 1
    fit = crowding.fit(working)
    zoomed = ndimage.zoom(working[0], [max(fit.zoom, 1 / side) for side in (h, w)], order=0)
    kept = zoomed[fit.kept(zoomed.shape)]
    assert kept.sum() == zoomed.sum()
    assert np.less_equal(kept.shape, fit.room or (h, w)).all()


def test_an_upright_image_gives_the_cells_of_the_same_on_its_side():
    image, mask = tissue(0, (330, 140), diameter=18)
    upright, lying = (jaxbind.segment(each, diameter=18) for each in (image, image.T))
    assert score_labels([(mask, upright)]).ap() > 0.85
    assert score_labels([(upright, lying.T)]).ap(0.9) == 1


@pytest.mark.parametrize("wrong", [0.7, 2.2])
def test_an_audition_corrects_a_wrong_size(wrong):
    model, true = jaxbind.load_model("cells"), median_diameter([MASK])
    assert audition(model, model.prepare(IMAGE), wrong * true) == pytest.approx(true, rel=0.15)


def test_a_sparse_field_is_exposed_as_the_lessons_were_and_a_low_gain_is_not_dimmed(tmp_path):
    model = jaxbind.load_model("cells")
    sparse = np.random.default_rng(0).normal(np.percentile(IMAGE, 10), 0.01, (600, 600))
    sparse[:30] = np.tile(IMAGE[:30], 5)[:, :600] * (np.arange(600) < 45)
    lesson = model.prepare(IMAGE)
    limits = limits_of([lesson])
    dataclasses.replace(model, limits=limits).save(tmp_path / "m")
    free, held = (each.prepare(sparse) for each in (model, jaxbind.load_model(tmp_path / "m")))
    assert free.spans[0] < 0.4 * lesson.spans[0] < 0.6 * held.spans[0]
    np.testing.assert_allclose(held.pixels * held.spans[0], free.pixels * free.spans[0], atol=1e-5)
    for gain in 0.01, 100:
        same = within(model.prepare(gain * IMAGE), limits)
        np.testing.assert_allclose(same.pixels, lesson.pixels, atol=1e-4)


def test_mirrors_give_the_mean_of_four_reflections_and_are_stored(tmp_path):
    model = mirrored(jaxbind.load_model("cells"), False)
    mirrored(model).save(tmp_path / "m")
    tile = model.prepare(IMAGE).pixels
    found = jaxbind.load_model(tmp_path / "m").cell_basis.describe(tile)
    flips = (1, 1), (-1, 1), (1, -1), (-1, -1)
    views = [model.cell_basis.describe(tile[:, ::y, ::x])[::y, ::x] for y, x in flips]
    # On the cells, where it is trained, each output turns with the image in one of four ways.
    means = np.tensordot(linalg.hadamard(4) / 4, views, 1)
    for channel in set(range(18)) - {4, 5}:
        strongest = max(means[..., channel], key=lambda mean: np.linalg.norm(mean[MASK > 0]))
        np.testing.assert_allclose(found[..., channel], strongest, atol=1e-3)
    np.testing.assert_allclose(found[..., 4:6], views[0][..., 4:6], atol=1e-3)
    assert eqx.tree_equal(mirrored(mirrored(model), False), model)


def test_mirrors_take_a_batch():
    features = eqx.filter_jit(jaxbind.load_model("cells").cell_basis.features)
    images = np.random.default_rng(0).random((2, 3, 16, 32), np.float32)
    inside = np.arange(32) < np.array([32, 20])[:, None, None] + np.zeros((16, 1))
    np.testing.assert_allclose(
        features(images, inside)[1], features(images[1], inside[1]), atol=1e-3
    )


def test_a_learned_model_follows_cells_of_another_size(tmp_path):
    lesson = jaxbind.synthetic.tissue(0, (100, 100), diameter=16)
    fixed = jaxbind.learn(*lesson, prior="cells", refine=0, diameter=16)
    jaxbind.learn(*lesson, prior="cells", refine=0, out=tmp_path / "m")
    image, mask = jaxbind.synthetic.tissue(1, (64, 64), diameter=8, density=0.5)

    def ap(model):
        return jaxbind.score(mask, jaxbind.segment(image, model)).ap()

    assert ap(tmp_path / "m") > max(ap(fixed) + 0.1, 0.7)


@pytest.mark.parametrize(("side", "count", "tries"), [(16, 9, 1), (8, 9, 2), (32, 9, 2), (8, 7, 1)])
def test_only_enough_cells_of_an_unlike_size_are_followed(side, count, tries):
    labels = np.pad(np.kron(np.arange(1, count + 1)[None], np.ones((side, side), int)), 1)
    tried = []
    follow(lambda diameter: tried.append(diameter) or labels, 18.0)
    assert tried == pytest.approx([18, 2 * side / np.sqrt(np.pi)][:tries])


@pytest.mark.parametrize(("sides", "kept"), [((10, 6, 4), 0), ((9, 6, 6), 2), ((9, 9), 1)])
def test_pieces_that_shrink_with_the_size_assumed_are_not_followed(sides, kept):
    found = [np.pad(np.kron(np.arange(1, 10)[None], np.ones((n, n), int)), 1) for n in sides]
    answers = iter(found)
    assert follow(lambda _: next(answers), 18.0) is found[kept]
