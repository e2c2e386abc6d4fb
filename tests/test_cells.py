"""The main job from Python, on simulated images."""

import dataclasses

import numpy as np
import pytest
import safetensors.numpy
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import jaxbind
from jaxbind import InputError
from jaxbind.io import models
from jaxbind.metrics import score_labels
from jaxbind.synthetic import tissue
from jaxbind.tasks.cells.preprocess.normalise import normalise_plane

SHAPE = (100, 100)
IMAGE, MASK = tissue(0, SHAPE)


def ap(mask, labels, iou=0.5):
    return score_labels([(mask, labels)]).ap(iou)


def labelled(count=3, **options):
    return map(list, zip(*(tissue(10 + i, SHAPE, **options) for i in range(count)), strict=True))


@pytest.fixture(scope="module")
def clean():
    return jaxbind.segment(IMAGE)


@pytest.mark.parametrize("diameter", [8, 40, 150])
def test_shipped_model_finds_the_size_itself(diameter):
    image, mask = tissue(1, (5 * diameter,) * 2, diameter=diameter, density=0.25)
    assert ap(mask, jaxbind.segment(image)) >= 0.75


@pytest.mark.parametrize(("basis", "least"), [("filters", 0.7), ("neural", 0.8), ("angular", 0.3)])
def test_learning_ring_stained_cells_and_storing_the_model(basis, least, tmp_path):
    model = jaxbind.learn(*labelled(stain="ring"), basis=basis, refine=0)
    image, mask = tissue(0, SHAPE, stain="ring")
    labels = jaxbind.segment(image, model)
    assert ap(mask, labels) >= least
    assert 17 < model.diameter < 23
    model.save(tmp_path / "m")
    assert (jaxbind.segment(image, tmp_path / "m") == labels).all()


def wider(mask):
    return np.where(mask > 0, mask, ndimage.maximum_filter(mask, 5))


def test_a_gradient_learner_learns_its_own_coefficients(clean):
    """The shipped model's outlines are too tight here, so falling back on it would not pass."""
    image, mask = tissue(10, SHAPE)
    closed, trained = (
        jaxbind.train(image, wider(mask), method=method, refine=0) for method in ("qco", "margin")
    )
    assert trained.kept == "fit"
    assert not np.allclose(trained.model.pair_coefficients, closed.model.pair_coefficients, 0.01)
    assert ap(wider(MASK), clean, 0.75) < 0.4
    assert ap(wider(MASK), jaxbind.segment(IMAGE, trained.model), 0.75) >= 0.7


def test_a_prediction_scores_each_cell_and_a_stack_each_plane(clean):
    noise = np.random.default_rng(0).choice(IMAGE[MASK == 0], SHAPE)
    faint = np.where(MASK == 5, noise + 0.05 * (IMAGE - np.median(IMAGE[MASK == 0])), IMAGE)
    found = jaxbind.predict(np.stack([IMAGE, 0 * IMAGE, faint]), stack=True)
    assert (found.labels[0] == clean).all()
    assert found.diameter == pytest.approx(20, rel=0.2)
    assert found.notes == ("1 parts of the stack hold nothing but noise",)
    assert np.isfinite(found.scores).sum(1).tolist() == found.labels.max((1, 2)).tolist()
    before, after = (
        found.scores[i, np.bincount(found.labels[i][MASK == 5]).argmax() - 1] for i in (0, 2)
    )
    assert 1 > before > 0.9 > after
    assert jaxbind.predict(0 * IMAGE).diameter is None


def test_another_partition_gets_the_same_graph():
    image, mask = tissue(0, SHAPE, density=0.8)
    joined = jaxbind.segment(image, partition=lambda graph: graph.components)
    assert ap(mask, joined) < 0.5 < 0.8 < ap(mask, jaxbind.segment(image))


def test_a_few_labelled_cells_teach_a_wider_outline(clean):
    image, mask = tissue(5, SHAPE)
    partial = np.where(np.arange(100)[:, None] < 60, wider(mask), -1)
    labels = jaxbind.segment(IMAGE, jaxbind.learn(image, partial, diameter=20, refine=0))
    assert ap(wider(MASK), labels, 0.75) > ap(wider(MASK), clean, 0.75) + 0.2


def test_cells_that_the_prior_doubts_are_kept_once_they_are_labelled():
    rods = [tissue(seed, (100, 20), diameter=9, density=0.2) for seed in range(3)]
    images, masks = ([x.repeat(5, 1) for x in kind] for kind in zip(*rods, strict=True))
    shipped = jaxbind.load_model()
    constant, *others = shipped.classifier.weights
    sceptic = dataclasses.replace(shipped.classifier, weights=(constant - 5, *others))
    prior = dataclasses.replace(shipped, classifier=sceptic)
    model = jaxbind.learn(images, masks, prior=prior, refine=0)
    strict = dataclasses.replace(model, classifier=sceptic)
    found, fewer = ([jaxbind.segment(x, each) for x in images] for each in (model, strict))
    assert jaxbind.score(masks, found).ap() > jaxbind.score(masks, fewer).ap() + 0.2


def test_dark_cells_and_the_channel_are_remembered():
    images, masks = labelled(2)
    images = [np.dstack([image[::-1], -image]) for image in images]
    model = jaxbind.learn(images, masks, channel=1, refine=0)
    assert (model.channel, model.inverted) == (1, True)
    assert ap(MASK, jaxbind.segment(np.dstack([IMAGE[::-1], -IMAGE]), model)) >= 0.8


@given(gain=st.floats(1e-6, 1e6), offset=st.floats(-1e4, 1e4))
def test_gain_and_offset_do_not_matter(gain, offset):
    np.testing.assert_allclose(
        normalise_plane((IMAGE.astype(float) + offset) * gain).pixels,
        normalise_plane(IMAGE).pixels,
        atol=1e-4,
    )


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e3])
def test_dead_and_hot_pixels_change_no_cell(value, clean):
    damaged = np.where(np.random.default_rng(0).random(SHAPE) < 0.003, value, IMAGE)
    assert ap(clean, jaxbind.segment(damaged), 0.8) == 1


@given(
    seed=st.integers(0, 999), light=st.sampled_from([0.5, 5, 500]), side=st.sampled_from([20, 300])
)
def test_noise_alone_is_blank(seed, light, side):
    field = np.random.default_rng(seed).poisson(light * np.linspace(1, 1.2, side), (side, side))
    assert normalise_plane(field).blank


def test_flat_tiny_and_thin_images():
    for image in (np.full((50, 50), 7), np.full((9, 9), np.nan), np.ones((1, 1))):
        assert not jaxbind.segment(image).any()
    for image in (IMAGE[:2, :3], IMAGE[:1], IMAGE[:, 40:45]):
        assert jaxbind.segment(image).shape == image.shape
    assert jaxbind.segment(IMAGE[:, 40:52]).any()


def test_one_nucleus_in_a_large_empty_field():
    disc = np.hypot(*(np.indices((1200, 1200)) - 400)) < 14
    field = np.random.default_rng(0).poisson(100 + 150 * ndimage.gaussian_filter(1.0 * disc, 1))
    labels = jaxbind.segment(field)
    assert labels.max() == 1
    assert ap(disc * 1, labels, 0.75) == 1


def test_a_few_very_bright_cells_do_not_hide_the_others():
    flare = ndimage.gaussian_filter(10.0 * (MASK.max() == MASK), 1)
    assert ap(MASK, jaxbind.segment(IMAGE + flare, diameter=20)) >= 0.75


def test_bad_masks():
    y, x = np.indices(MASK.shape) // 20
    tiled = np.where(y + x > 0, 100 * y + x, -1)
    for mask, message in ((0 * MASK, "no cell"), (tiled, "no background")):
        with pytest.raises(InputError, match=message):
            jaxbind.learn(IMAGE, mask)
    with pytest.raises(InputError, match="--diameter must be"):
        jaxbind.segment(IMAGE, diameter=float("nan"))


@given(place=st.floats(0, 1, exclude_max=True), cut=st.booleans(), in_header=st.booleans())
def test_a_damaged_model_is_refused(tmp_path_factory, place, cut, in_header):
    path = tmp_path_factory.mktemp("model") / "damaged.model"
    jaxbind.load_model().save(path)
    data = bytearray(path.read_bytes())
    index = int(place * (2000 if in_header else len(data)))
    data[index] ^= 0x41
    path.write_bytes(data[:index] if cut else data)
    with pytest.raises(InputError, match="damaged.model"):
        jaxbind.load_model(path)


def test_foreign_newer_and_misshapen_models_are_refused(tmp_path):
    path, arrays = tmp_path / "m", {"pair_coefficients": np.zeros(3, np.float32)}
    for metadata, message in (
        ({}, "not a jaxbind"),
        ({"format": "jaxbind", "format_version": "3"}, "upgrade"),
    ):
        safetensors.numpy.save_file(arrays, path, metadata or None)
        with pytest.raises(InputError, match=message):
            jaxbind.load_model(path)
    models.write_model(
        path,
        arrays,
        {"task": "cells", "basis": "filters", "diameter": 9, "channel": None, "inverted": False},
    )
    with pytest.raises(InputError, match="misshapen"):
        jaxbind.load_model(path)
