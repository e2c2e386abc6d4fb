import csv
from types import SimpleNamespace

import equinox as eqx
import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage
from skimage import measure

import jaxbind
from jaxbind import InputError, InputWarning, io, synthetic
from jaxbind.metrics import score_labels
from jaxbind.tasks.cells.affinity import views, volume_terms
from jaxbind.tasks.cells.affinity.graph import AffinityGraph, unweighted
from jaxbind.tasks.cells.affinity.volume import VolumeBasis
from jaxbind.tasks.cells.instances import packed
from jaxbind.tasks.cells.preprocess.normalise import normalise_volume
from jaxbind.tasks.cells.preprocess.voxels import block_of
from jaxbind.tasks.cells.train import volumes

SHAPE, STEP = (20, 64, 64), 2.5
IMAGE, MASK = synthetic.volume(100, SHAPE, z_step=STEP, diameter=18, density=0.3)


def ap(mask, labels):
    return score_labels([(mask, labels)]).ap()


@pytest.fixture(scope="module")
def labels():
    return jaxbind.segment(IMAGE, volume=True, z_step=STEP)


def test_each_cell_has_one_number_through_the_depth(labels):
    assert ap(MASK, labels) >= 0.75
    assert np.array_equal(np.unique(labels), np.arange(labels.max() + 1))


@pytest.mark.parametrize("step", [1, 6])
def test_fine_and_coarse_steps(step):
    image, mask = synthetic.volume(101, (48 // step, 64, 64), z_step=step, diameter=20)
    assert ap(mask, jaxbind.segment(image, volume=True, z_step=step)) >= 0.7


def test_cells_are_whole_across_the_seams_of_blocks(monkeypatch):
    image, _ = synthetic.volume(102, (14, 48, 190), z_step=STEP, diameter=18)
    whole = jaxbind.segment(image, volume=True, z_step=STEP, diameter=18)
    monkeypatch.setattr(VolumeBasis, "tile", 56)
    cut = jaxbind.segment(image, volume=True, z_step=STEP, diameter=18)
    assert whole.max() >= 15
    assert ap(whole, cut) >= 0.9


def test_each_voxel_gets_its_own_outputs_in_all_three_views():
    """With a stand-in for the network, which answers each pixel with its brightness."""
    echo = SimpleNamespace(
        network=SimpleNamespace(outputs=1), read_tile=lambda _, x, gaps: (x[0], x)
    )
    block = np.random.default_rng(0).random((1, 14, 40, 66), np.float32)
    seen, means = views.encode_views(echo, None, block), measure.block_reduce(block[0], 2, np.mean)
    for view in range(3):
        np.testing.assert_allclose(seen.outputs[..., view, 0], means, atol=1e-3)
        np.testing.assert_allclose(seen.background[..., view], means, atol=1e-3)


def test_a_block_is_a_window_of_the_resampled_whole():
    prepared, grid = normalise_volume(IMAGE[:, None], STEP), (30, 20, 41)
    whole = block_of(prepared, grid, tuple(slice(0, side) for side in grid))
    part = block_of(prepared, grid, np.s_[3:9, 12:20, 5:30])
    np.testing.assert_allclose(part, whole[:, 6:18, 24:40, 10:60], atol=1e-5)
    enlarged = block_of(prepared, SHAPE, tuple(slice(0, side) for side in SHAPE))[0]
    scipys = ndimage.zoom(
        np.float32(prepared.pixels[0]), 2, order=1, grid_mode=True, mode="nearest"
    )
    np.testing.assert_allclose(enlarged, scipys, atol=1e-4)


def test_true_interactions_give_the_true_cells_of_a_crowd_larger_than_a_run():
    truth = measure.label(
        synthetic.volume(0, (34, 40, 40), z_step=1, diameter=9, density=3)[1], connectivity=1
    )
    truth *= np.bincount(truth.ravel())[truth] >= 30
    graph = unweighted(truth > 0, volume_terms.OFFSETS)
    assert np.bincount(graph.components.ravel())[1:].max() > packed._RUN
    own, others = truth.flat[graph.pixels], graph.neighbours(truth)
    graph.weights[:] = np.where(others == own, 1, -1) * (others > 0)
    assert score_labels([(truth, packed.partition(graph))]).ap(0.9) >= 0.97


def test_neighbours_in_a_volume_are_those_at_the_offsets():
    values = np.random.default_rng(0).integers(1, 9, (5, 6, 7))
    graph = AffinityGraph(values, np.arange(values.size), np.zeros(0), volume_terms.OFFSETS)
    for offset, found in zip(volume_terms.OFFSETS, graph.neighbours(values), strict=True):
        assert np.array_equal(found, ndimage.shift(values, -np.array(offset), order=0).ravel())


def test_planes_of_fill_are_ground_and_noise_is_blank():
    padded = np.pad(1000 + 500 * IMAGE, ((3, 0), (0, 0), (0, 0)))
    plain, filled = (normalise_volume(x[:, None], STEP) for x in (IMAGE, padded))
    np.testing.assert_allclose(filled.pixels[:, 3:], plain.pixels, atol=5e-3)
    assert not filled.pixels[:, :3].any()
    noise = np.random.default_rng(0).poisson(20, SHAPE)
    assert not jaxbind.segment(noise, volume=True, z_step=2).any()


def test_the_command_on_a_calibrated_series(run, labels):
    series = np.stack([IMAGE, np.zeros_like(IMAGE)])
    metadata = {"axes": "TZYX", "unit": "um", "spacing": 0.5 * STEP}
    tifffile.imwrite("v.tif", series, imagej=True, resolution=(2, 2), metadata=metadata)
    status, _, err = run("segment v.tif --3d --out out")
    assert (status, "assumed" in err) == (0, False)
    written = io.read_image("out/v_labels.tif")
    assert (written.axes, written.z_step) == ("TZYX", 0.5 * STEP)
    assert np.array_equal(written.pixels, [labels, 0 * labels])
    with Image.open("out/v_outlines.png") as picture:
        assert min(picture.size) > 64 + 20 * STEP

    with open("out/v_cells.csv") as file:
        rows = list(csv.DictReader(file))
    for row, cell in zip(
        rows, measure.regionprops(labels, IMAGE, spacing=(1.25, 0.5, 0.5)), strict=True
    ):
        titles = "volume_um3", "centre_z_um", "centre_y_um", "centre_x_um", "mean_intensity"
        expected = cell.area, *cell.centroid, cell.intensity_mean
        np.testing.assert_allclose([float(row[title]) for title in titles], expected, rtol=1e-5)
        assert int(row["touches_edge"]) == (
            0 in cell.bbox[:3] or any(np.equal(cell.bbox[3:], SHAPE))
        )


def test_the_step_is_given_or_said_to_be_assumed(run):
    tifffile.imwrite(
        "flat.tif", np.zeros((6, 30, 30), np.uint8), imagej=True, metadata={"axes": "ZYX"}
    )
    assert "assumed to be 2 pixels apart" in run("segment flat.tif --3d --out a")[2]
    assert "assumed" not in run("segment flat.tif --3d --z-step 3 --out a")[2]
    with tifffile.TiffFile("a/flat_labels.tif") as file:
        assert file.imagej_metadata["spacing"] == 3
    assert "--3d" in run("segment flat.tif --out b")[2]


def test_scores_match_cells_in_the_volume(run):
    column = np.zeros((6, 12, 12), np.uint8)
    column[:, 2:9, 2:9] = 1
    tifffile.imwrite("one.tif", 5 * column)
    tifffile.imwrite("three.tif", column * np.uint8([1, 1, 2, 2, 3, 3])[:, None, None])
    assert jaxbind.score("one.tif", "three.tif").ap() == 1
    assert run("score one.tif three.tif --3d")[1].splitlines()[2].split()[-3:] == ["0", "3", "1"]


@pytest.mark.parametrize(
    ("image", "options", "message"),
    [
        (IMAGE[0], {"volume": True}, "single plane"),
        (io.Image(IMAGE, "TYX"), {"volume": True}, "time and no depth"),
        (IMAGE, {"z_step": 2}, "pass --3d"),
        (IMAGE, {"volume": True, "z_step": np.nan}, "--z-step is the distance"),
        (IMAGE, {"volume": True, "model": "stored"}, "neural basis"),
    ],
)
def test_what_is_no_volume_is_refused(image, options, message, request):
    if "model" in options:
        options = options | {"model": request.path.with_name("stored") / "filters.safetensors"}
    with pytest.raises(InputError, match=message):
        jaxbind.segment(image, **options)


def test_empty_planes_are_background_only_where_cells_taper_off():
    ball = 1 * (np.linalg.norm(np.indices((15, 15, 15)) - 7, axis=0) < 5.5)
    whole = volumes.labelled_volume(ball[:, None], ball, 2.0)
    assert whole.linked
    assert np.array_equal(whole.mask, ball)
    half = np.where(np.arange(15)[:, None, None] > 7, 0, ball)
    with pytest.warns(InputWarning, match="7 planes have no labelled cell"):
        assert (volumes.labelled_volume(ball[:, None], half, 2.0).mask[8:] == -1).all()
    assert volumes.stretch_of([whole] * 3) == 2


@pytest.fixture(scope="module")
def narrow():
    """A prior whose cells are far too small."""
    model = jaxbind.load_model()
    pixel = model.in_volumes.coefficients.pixel
    return eqx.tree_at(lambda x: x.in_volumes.coefficients.pixel, model, pixel.at[0, 0].add(1))


@pytest.mark.parametrize("planes", [slice(None), slice(2, None, 5)], ids=["all", "some"])
def test_learning_mends_a_poor_prior(planes, narrow, tmp_path, recwarn):
    image, mask = synthetic.volume(103, SHAPE, z_step=STEP, diameter=18, density=0.3)
    drawn = np.zeros_like(mask)
    drawn[planes] = mask[planes]
    options = {"volume": True, "z_step": STEP}
    refine = 4 if planes.step else 0
    options_of_training = {"prior": narrow, "refine": refine, "out": tmp_path / "m"}
    scores = jaxbind.train(image, drawn, **options_of_training, **options).scores
    assert scores["fit"].ap50 > scores["prior"].ap50 + 0.3
    assert any("count as unlabelled" in str(each.message) for each in recwarn) == bool(planes.step)
    assert ap(MASK, jaxbind.segment(IMAGE, narrow, **options)) < 0.4
    with pytest.warns(InputWarning, match="assumed to be 2.5 pixels"):
        assert ap(MASK, jaxbind.segment(IMAGE, tmp_path / "m", volume=True)) >= 0.7
