"""Fields that would mislead normalisation, each beside its clean twin."""

import io

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

import jaxbind
from jaxbind.metrics import score_labels
from jaxbind.synthetic import LOOKS, cell_shapes, micrograph, tissue
from jaxbind.tasks.cells.preprocess import normalise
from jaxbind.tasks.cells.preprocess.fill import find_fill
from jaxbind.tasks.cells.preprocess.normalise import normalise_plane

SIDE = 128
_LIGHT, MASK = tissue(3, (SIDE, SIDE), diameter=15, density=0.4)
IMAGE = np.round(500 + 600 * _LIGHT).astype(np.uint16)
Y, X = np.indices(MASK.shape)
seeds = st.integers(0, 999)


def ap(mask, image, model=None):
    return score_labels([(mask, jaxbind.segment(image, model))]).ap()


@pytest.fixture(scope="module")
def clean():
    return ap(MASK, IMAGE)


def turned(array, order, fill):
    return ndimage.rotate(array, 20, order=order, cval=fill, mode="grid-constant")


@pytest.mark.parametrize("fill", [0, 65535])
@pytest.mark.parametrize("cause", ["strip", "mosaic", "rotation", "cleared"])
def test_constant_fill_is_no_background_and_no_cell(cause, fill, clean):
    gone = {"strip": (Y < 2) | (X < 2), "cleared": (Y > 70) & (X > 60)}.get(cause)
    if gone is not None:
        image, mask = np.where(gone, fill, IMAGE), np.where(gone, -1, MASK)
    elif cause == "mosaic":
        image, mask = np.pad(IMAGE, (90, 40), constant_values=fill), np.pad(MASK, (90, 40))
    else:
        image, mask = turned(IMAGE, 1, fill), turned(MASK, 0, 0)
    assert ap(mask, image) >= clean - 0.1


def test_fill_is_found_in_an_image_that_is_judged_by_a_sample():
    image = np.tile(IMAGE, (9, 9))
    gone = np.zeros(image.shape, bool)
    gone[-2:], gone[301:702, 403:900] = True, True
    fill = find_fill(np.where(gone, 0, image))
    assert fill[gone].all()
    assert fill.sum() < 1.001 * gone.sum()


@given(seed=seeds)
def test_a_clipped_background_and_flat_cells_are_no_fill(seed):
    image, mask = tissue(seed, (96, 96), density=0.1 + seed % 5 / 10)
    for field in (np.clip(image, 0.15, 0.4), (mask > 0) * 1.0, np.where(mask > 0, image, 0)):
        assert find_fill(field) is None


SPOILED = {
    "fibre": IMAGE + 60_000 * np.exp(-((Y - 3 - X / 30) ** 2) / 3) * (X < 90),
    "speck": IMAGE + 60_000 * np.exp(-((Y - 60) ** 2 + (X - 50) ** 2) / 20),
    "ramp": IMAGE + 90.0 * X + 36.0 * Y,
    "glow": IMAGE + 24_000 * np.exp(-((Y - 10) ** 2 + (X - 120) ** 2) / (2 * 60**2)),
    "mitosis": IMAGE + ndimage.gaussian_filter(40_000.0 * (MASK == 5), 0.7),
}


def uncorrected(patch):
    patch.setattr(normalise, "correct", lambda image, *_: image)


@pytest.mark.parametrize("kind", SPOILED)
def test_light_that_would_set_the_range_is_corrected(kind, clean, monkeypatch):
    hidden = (SPOILED[kind] > 3000) & (kind in ("fibre", "speck"))
    mask = np.where(hidden, -1, MASK)
    assert ap(mask, SPOILED[kind]) >= clean - 0.1
    uncorrected(monkeypatch)
    assert ap(mask, SPOILED[kind]) < clean - 0.1, "this case does not need the correction"


def test_saturated_cells_need_no_correction(clean):
    assert ap(MASK, np.minimum(IMAGE, np.percentile(IMAGE[MASK > 0], 15))) >= clean - 0.1


@given(seed=seeds, side=st.sampled_from([96, SIDE]))
@example(seed=34, side=96)
def test_an_ordinary_field_is_left_as_it_is(seed, side):
    image = tissue(seed, (side, side), diameter=10 + seed % 40)[0]
    corrected = normalise_plane(image).pixels
    with pytest.MonkeyPatch.context() as patch:
        uncorrected(patch)
        assert (corrected == normalise_plane(image).pixels).all()


def as_jpeg(field, quality):
    file = io.BytesIO()
    Image.fromarray(field.astype(np.uint8)).save(file, "jpeg", quality=quality)
    return np.asarray(Image.open(file))


BLANKS = {
    "blurred": lambda field, seed: ndimage.gaussian_filter(1.0 * field, 0.7 + seed % 4 / 2),
    "median": lambda field, seed: ndimage.median_filter(field, 3 + 2 * (seed % 2)),
    "enlarged": lambda field, seed: ndimage.zoom(1.0 * field[:80, :80], 2 + seed % 2, order=1),
    "jpeg": lambda field, seed: as_jpeg(field, 40 + seed % 50),
}


@pytest.mark.parametrize("kind", BLANKS)
@settings(max_examples=12)
@given(seed=seeds)
def test_noise_that_was_filtered_is_still_blank(kind, seed):
    field = np.random.default_rng(seed).poisson(12, (200, 200))
    assert normalise_plane(BLANKS[kind](field, seed)).blank
    disc = np.hypot(*(np.indices(field.shape) - 50)) < 8
    assert not normalise_plane(BLANKS[kind](field + 10 * disc, seed)).blank


@pytest.mark.parametrize("look", LOOKS)
def test_crowded_cells_are_not_taken_for_smoothed_noise(look):
    for seed in range(3):
        mask = cell_shapes(seed, (SIDE, SIDE), form="packed", diameter=16, density=1.2)
        assert not normalise_plane(np.moveaxis(micrograph(seed, mask, look), -1, 0)).blank


def test_two_sizes_of_cell_in_one_field_need_their_option():
    (small, few), (large, many) = (
        tissue(seed, (256, 128 * seed), diameter=diameter, density=0.2)
        for seed, diameter in ((1, 10), (2, 50))
    )
    mask = np.hstack([few, np.where(many > 0, many + few.max(), 0)])
    image = np.hstack([small, large])
    found, plain = jaxbind.predict(image, mixed_sizes=True), jaxbind.segment(image)

    def worse_half(labels):
        halves = np.s_[:, :128], np.s_[:, 128:]
        return min(score_labels([(mask[half], labels[half])]).ap() for half in halves)

    assert worse_half(found.labels) >= 0.75 > worse_half(plain)
    assert len(found.scores) == found.labels.max() == len(np.unique(found.labels)) - 1
    with pytest.raises(jaxbind.InputError, match="neither --diameter"):
        jaxbind.segment(image, mixed_sizes=True, diameter=10)
