import jax
import numpy as np
import pytest
import tifffile
from scipy import ndimage
from skimage import color

import jaxbind
from jaxbind import synthetic, textures
from jaxbind.features.colour import lab
from jaxbind.features.gabor import gabor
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


def test_the_slides_interaction_entry_by_entry():
    p = np.random.default_rng(0).standard_normal((1024, 4)) * [2, 1, 0.5, 0.2]
    constants = textures.Constants(similarity=2.0, weight=0.5, exponent=3.0)
    f = jax.jit(slides.interaction)(p, constants).matrix

    def entry(r, s):
        d = np.sum((abs(p[r] - p[s]) / np.sqrt(p.std(0))) ** 3) ** (1 / 3)
        apart = np.hypot(r // 32 - s // 32, r % 32 - s % 32) / 32
        return np.exp(-(d**2) / 4) + 0.5 * np.exp(-(apart**2) / 0.15**2)

    assert f[3, 70] - f[900, 41] == pytest.approx(entry(3, 70) - entry(900, 41), abs=1e-4)


def test_the_published_model_sees_tilted_bars_apart_and_not_l_and_t():
    images, truths = zip(
        *(synthetic.stimuli()[name] for name in ("tilted bars", "L and T")), strict=True
    )
    constants = textures.Constants(similarity=1.4, proximity=0.2, weight=2.0, inhibition=1.0)
    found = jax.vmap(lambda x: textures.published(x, jax.random.key(0), constants))(
        np.stack(images)
    )
    seen, unseen = map(matched_accuracy, truths, found.labels)
    assert seen > 0.8 > unseen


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
    lessons = [synthetic.mosaic(seed, regions=2 + seed % 3) for seed in range(6)]
    textures.learn(*zip(*lessons, strict=True)).save(tmp_path / "m")
    image, truth = synthetic.mosaic(43, regions=3)
    assert matched_accuracy(truth, textures.segment(image, tmp_path / "m")) > 0.9
