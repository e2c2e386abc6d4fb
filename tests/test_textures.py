import jax
import numpy as np
import pytest
import tifffile
from scipy import ndimage
from skimage import color

import jaxbind
from jaxbind import clm, synthetic, textures
from jaxbind.features.colour import lab
from jaxbind.features.gabor import gabor
from jaxbind.features.texture import contrast_transfer
from jaxbind.interactions import Dense
from jaxbind.metrics import matched_accuracy
from jaxbind.tasks.textures import slides


@pytest.mark.parametrize(("stride", "aspect"), [(1, 0.8), (4, 1.0)])
def test_gabor_equals_a_convolution(stride, aspect):
    image = np.random.default_rng(0).standard_normal((41, 50)).astype(np.float32)
    found = jax.jit(lambda x: gabor(x, [0.15], 4, widths=[3.0], aspect=aspect, stride=stride))(
        image
    )
    y, x = np.mgrid[-15:16, -15:16]
    along, across = (y + x) / 2**0.5, (y - x) / 2**0.5 / aspect
    envelope = np.exp(-(along**2 + across**2) / 18)
    wave = np.exp(2j * np.pi * 0.15 * along)
    kernel = envelope * (wave - np.average(wave, weights=envelope)) / envelope.sum()
    expected = ndimage.convolve(image.astype(complex), kernel)[
        stride // 2 :: stride, stride // 2 :: stride
    ]
    np.testing.assert_allclose(found[0, 1, :, :][1:9, 1:9], expected[1:9, 1:9], atol=0.004)


def test_lab_equals_scikit_image():
    rgb = np.random.default_rng(0).random((9, 9, 3)) ** 2
    np.testing.assert_allclose(np.moveaxis(jax.jit(lab)(rgb), 0, 2), color.rgb2lab(rgb), atol=0.03)


@pytest.mark.parametrize("absolute", [False, True])
def test_the_slides_interaction_entry_by_entry(absolute):
    p = np.random.default_rng(0).standard_normal((16, 4)) * [2, 1, 0.5, 0.2]
    constants = textures.Constants(2.0, 0.3, 0.5, inhibition=0.7, exponent=3.0, absolute=absolute)
    expected = np.zeros((16, 16))
    for r, s in np.ndindex(16, 16):
        d = np.sum((abs(p[r] - p[s]) / np.sqrt(p.std(0))) ** 3) ** (1 / 3)
        apart = np.hypot(r // 4 - s // 4, r % 4 - s % 4) / 4
        expected[r, s] = np.exp(-(d**2) / 2.0**2) + 0.5 * np.exp(-(apart**2) / 0.3**2)
    expected -= 0.7 if absolute else 0.7 * expected.mean()
    np.testing.assert_allclose(
        jax.jit(slides.interaction)(p, constants).matrix, expected, atol=1e-5
    )


def test_the_contrast_transfer_falls_short_by_half_where_it_saturates():
    found = jax.jit(contrast_transfer)(np.float32([[[0.001, 0.1, 100.0]]]), 2.0, 10.0)
    np.testing.assert_allclose(found.ravel(), [0.001**2, 0.1**2 / 2, 0.1**2], rtol=1e-3)


def test_the_published_model_parts_tilted_bars_and_sees_l_and_t_as_one():
    displays, key = synthetic.stimuli(), jax.random.key(0)
    (bars, square), (letters, _) = displays["tilted bars"], displays["L and T"]
    bound = jax.vmap(lambda x: textures.published(x, key, textures.SEARCHED))
    parted, whole = bound(np.stack([bars, letters])).labels
    assert matched_accuracy(square, parted) > 0.85
    assert matched_accuracy(0 * square, whole) > 0.95


def test_the_slides_solver_settles_at_their_output_and_the_threshold_acts():
    image, key = synthetic.stimuli()["tilted bars"][0][:32, :32], jax.random.key(0)
    # So much inhibition that f is −k throughout: two layers then settle at J h / (2 J + k N).
    constants = textures.Constants(1e-6, weight=0.0, inhibition=2.0, layers=2, absolute=True)
    found = textures.published(image, key, constants, clm.Asynchronous(coupling=100.0, steps=30))
    assert found.activity.sum(2).mean() == pytest.approx(200 / (200 + 2 * 1024), rel=0.02)
    assert (found.labels == -1).all()


def test_the_slides_solver_finds_its_own_coupling_for_1024_blocks():
    left = np.arange(1024) < 700
    f = Dense(np.float32(left[:, None] == left) - 0.2)
    result = clm.solve(f, 2, jax.random.key(0), solver=clm.Asynchronous(steps=80))
    assert matched_accuracy(1 * left, result.labels) == 1


@pytest.mark.parametrize("regions", [1, 2, 5])
def test_mosaics_of_any_number_of_regions(regions):
    image, truth = synthetic.mosaic(40 + regions, (250, 230), regions)
    labels = textures.segment(image)
    assert labels.max() == regions
    assert matched_accuracy(truth, labels) > 0.95


def test_colour_alone_parts_regions_to_the_pixel():
    y, x = np.indices((256, 256))
    disc = np.hypot(y - 120, x - 130) < 71
    image = np.where(disc[..., None], [0.75, 0.45, 0.45], [0.35, 0.6, 0.5])
    image = image + 0.1 * synthetic.texture(3)[..., None]
    assert matched_accuracy(disc, textures.segment(image)) > 0.995


def test_flat_images_give_one_region():
    assert (textures.segment(np.full((200, 256), 7, np.uint16)) == 1).all()


def test_the_command_and_its_detail(run, tmp_path):
    image, _ = synthetic.mosaic(45, (250, 230), 5)
    tifffile.imwrite("m.tif", image)
    assert "5 textures" in run("textures m.tif --out out")[2]
    assert run("textures m.tif --out out --detail 0.01 --resume")[0] == 0
    assert tifffile.imread("out/m_labels.tif").max() < 5
    assert "--detail must be" in run("textures m.tif --out out --detail 0")[2]
    shipped_cells = jaxbind.tasks.storage.SHIPPED / "nuclei.safetensors"
    with pytest.raises(jaxbind.InputError, match="model for cells"):
        textures.segment(image, shipped_cells)


def test_learning_from_nothing_and_storing(tmp_path):
    training = [synthetic.mosaic(seed, regions=2 + seed % 3) for seed in range(6)]
    textures.learn(*zip(*training, strict=True)).save(tmp_path / "m")
    image, truth = synthetic.mosaic(43, regions=3)
    assert matched_accuracy(truth, textures.segment(image, tmp_path / "m")) > 0.9
