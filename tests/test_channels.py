import numpy as np
import pytest
import tifffile

from jaxbind import InputError, InputWarning, plots
from jaxbind.io import read_image
from jaxbind.io.images import read_channels
from jaxbind.io.labelled import read_labelled_channels

A, B, C, D = np.random.default_rng(0).integers(0, 256, (4, 20, 30), np.uint8)
MASK = np.pad(np.ones((6, 6), int), ((2, 12), (2, 22)))


def test_the_channels_that_differ_are_taken_up_to_three(tmp_path):
    planes = np.stack([A, 0 * A, A, B, C, D])
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, np.stack([planes] * 2), imagej=True, metadata={"axes": "ZCYX"})
    with pytest.warns(InputWarning, match="took the channels 0, 3, 4, and left out 5"):
        image = read_channels(path)
    assert (image.channels, image.axes, image.shape) == ((0, 3, 4), "ZYX", (2, 20, 30))
    assert (image.pixels[1] == [A, B, C]).all()
    assert (read_channels(path, (5, 1)).pixels[0] == [D, 0 * A]).all()
    assert read_channels(image) is image
    with pytest.raises(InputError, match="a.tif: has channels 0 to 5, not 6"):
        read_channels(path, (0, 6))


def test_one_channel_keeps_its_axis():
    for source in (A, read_image(A)):
        assert read_channels(source).channels is None
        assert (read_channels(source).pixels == [A]).all()
    assert read_channels(np.dstack([0 * A, A, 0 * A])).channels == (1,)
    assert read_channels(np.stack([A, B]), stack=True).pixels.shape == (2, 1, 20, 30)


def test_labelled_images_share_their_channels():
    images = [np.dstack([A, 0 * A, B]), np.dstack([A, C, 0 * A])]
    pictures, _ = read_labelled_channels(images, [MASK, MASK])
    assert [picture.channels for picture in pictures] == [(0, 1, 2)] * 2
    with pytest.raises(InputError, match="image 1, unlike other images: has only channel 0"):
        read_labelled_channels([images[0], A], [MASK, MASK])


def test_pages_taken_for_channels_get_a_note():
    with pytest.warns(InputWarning, match="6 unnamed planes .* 5 are left out"):
        assert (read_image(np.stack([A, B] * 3), 1).pixels == B).all()


def test_outlines_show_channels_in_colour():
    first, second = (plots.outlines(channel, 0 * MASK)[..., 0] for channel in (A, B))
    assert (plots.outlines(np.stack([A, B]), 0 * MASK) == np.dstack([first, second, first])).all()
