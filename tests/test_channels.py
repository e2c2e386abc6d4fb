import numpy as np
import pytest
import tifffile

from jaxbind import InputError, InputWarning, plots
from jaxbind.io import listing, read_image, surveys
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


def imagej(path, planes, labels, axes="CYX"):
    tifffile.imwrite(path, np.array(planes), imagej=True, metadata={"axes": axes, "Labels": labels})
    return path


def test_channels_are_chosen_by_number_or_name(tmp_path):
    path = imagej(tmp_path / "a.tif", [A, B, C, D], ["DAPI", "NF-κB\nmore", "488", "α-Tubulin"])
    image = read_channels(path, ["Α-TUBULIN", np.int64(0), "NF-κB", 488])
    assert image.names == ("α-Tubulin", "DAPI", "NF-κB", "488")
    assert (image.pixels == [D, A, B, C]).all()
    assert read_image(path, "dapi").channel == 0
    assert read_image(path, ["1"]).channel == 1
    assert (read_image(np.dstack([A, B, C]), "Green").pixels == B).all()
    for choice, cause in (
        ("GFP", r"no channel named 'GFP'.* 0 \(DAPI\), 1 \(NF-κB\)"),
        ([0, "DAPI"], "chosen twice"),
        ([], "no channel is chosen"),
        (1.5, "not 1.5"),
    ):
        with pytest.raises(InputError, match=cause):
            read_channels(path, choice)
    with pytest.raises(InputError, match="one is needed"):
        read_image(path, [0, 1])
    with pytest.raises(InputError, match="does not name its channels"):
        read_image(np.stack([A, B]), "DAPI")
    with pytest.raises(InputError, match="several channels named"):
        read_image(imagej(path, [A, B], ["GFP", "GFP"]), "GFP")


@pytest.mark.parametrize(
    ("labels", "names"),
    [
        (["a", "b", "a", "b"], ("a", "b")),
        (["a", "b", "", ""], ("a", "b")),
        (["a1", "b", "a2", "b"], ("", "b")),
        (["c:1/2 - x", "c:2/2 - x"] * 2, ("", "")),
    ],
)
def test_a_slice_label_names_a_channel_if_its_planes_agree(tmp_path, labels, names):
    path = imagej(tmp_path / "a.tif", [[A, B], [C, D]], labels, "ZCYX")
    assert read_channels(path).names == names


def test_axes_say_what_an_array_holds(tmp_path):
    last = np.dstack([A, B, C, D, A])
    tifffile.imwrite(path := tmp_path / "a.tif", last, photometric="minisblack")
    for source in path, last:
        with pytest.raises(InputError, match="20 x 30 x 5 .* --axes YXC"):
            read_image(source)
        assert (read_image(source, 3, axes="yxc").pixels == D).all()
        deep = read_image(source, axes="YXZ")
        assert deep.axes == "ZYX"
        assert (deep.pixels == [A, B, C, D, A]).all()
    assert read_image(np.stack([A, B])[None], axes="TYX").axes == "TYX"
    assert (read_image(A, axes="XY").pixels == A.T).all()
    with pytest.warns(InputWarning, match="--axes"):
        assert read_image(np.zeros((50, 40, 16))).axes == "QYX"
    with pytest.warns(InputWarning, match="own axes are ZYX"):
        assert read_image(imagej(path, [A, B], ["a", "b"], "ZYX"), "b", axes="CYX").channel == 1
    for axes, cause in ("YX", "has 3 axes"), ("YYX", "each once"), ("ZCX", "needs Y and X"):
        with pytest.raises(InputError, match=cause):
            read_image(last, axes=axes)


def test_a_mask_has_the_axes_given_for_its_image():
    deep = np.dstack([MASK, 0 * MASK, MASK])
    for mask in deep, np.moveaxis(deep, -1, 0):
        _, (labels,) = read_labelled_channels(np.dstack([A, B, C]), mask, axes="YXZ")
        assert (labels == [MASK, 0 * MASK, MASK]).all()


def test_a_mask_may_be_all_background_if_another_has_a_cell():
    _, labels = read_labelled_channels([A, B], [MASK, 0 * MASK])
    assert not labels[1].any()
    with pytest.raises(InputError, match="mask 0: has no cell, nor has any other"):
        read_labelled_channels([A, B], [0 * MASK] * 2)
    with pytest.raises(InputError, match="mask 1: has no cell"):
        read_labelled_channels([A, B], [MASK, 0 * MASK], partial=True)


def surveyed(folder, files, how):
    for name, pixels in files.items():
        tifffile.imwrite(folder / f"{name}.tif", pixels)
    lines = []
    found = surveys.survey(listing.find_images([folder]), folder, lines.append, False, how)
    return {item.name: item for items in found for item in items}, "\n".join(lines)


def read_item(item):
    with surveys.opened(item) as scenes:
        return read_channels(scenes[item.number])


ID = "94C24BD-45E4-450A-9919-257C714278F7"


@pytest.mark.parametrize(
    ("first", "second", "field", "names"),
    [
        (f"p_C07_s1_w11{ID}", f"p_C07_s1_w2B{ID}", "p_C07_s1", ("w1", "w2")),
        ("a_w1DAPI_s2", "a_w2GFP 488_s2", "a_s2", ("w1DAPI", "w2GFP 488")),
        ("r01c02f01-ch2sk1", "r01c02f01-ch10sk1", "r01c02f01-sk1", ("ch2", "ch10")),
        ("p_C03_C01", "p_C03_C02", "p_C03", ("C01", "C02")),
        ("T1F1L01A02Z01C01", "T1F1L01A01Z01C02", "T1F1L01Z01", ("C01", "C02")),
        ("AS_D03f00d0", "AS_D03f00d1", "AS_D03f00", ("d0", "d1")),
        ("Channel 1-01-C-01", "Channel 2-01-C-01", "01-C-01", ("Channel 1", "Channel 2")),
        ("A - 1(fld 1 wv Blue)", "A - 1(fld 1 wv Red)", "A - 1(fld 1)", ("Blue", "Red")),
        ("C1-embryo", "C2-embryo", "embryo", ("C1", "C2")),
        ("p_C01_DAPI", "p_C01_GFP", "p_C01", ("DAPI", "GFP")),
    ],
)
def test_a_file_for_each_channel_makes_one_field(tmp_path, first, second, field, names):
    items, said = surveyed(tmp_path, {first: A, second: B}, True)
    image = read_item(items.pop(field))
    assert (items, said, image.names) == ({}, "", names)
    assert (image.pixels == [A, B]).all()
    items, said = surveyed(tmp_path, {}, False)
    assert len(items) == 2
    assert "pass --group-channels" in said


def test_wells_of_row_c_are_not_suggested_as_channels(tmp_path):
    assert surveyed(tmp_path, dict.fromkeys(["p_B01", "p_C01", "p_C02"], A), False)[1] == ""


@pytest.mark.parametrize("pattern", ["-(kern|zelle)", "kern|zelle", r".*-(?P<channel>\w+)\.tif"])
def test_a_pattern_says_where_the_channel_is(tmp_path, pattern):
    green = np.dstack([B // 9, B, 0 * B])
    files = {"a-kern": A, "a-zelle": green, "b-kern": [C, D], "b-zelle": [A, B], "other": A}
    items, said = surveyed(tmp_path, files, pattern)
    assert list(items) == ["a", "b", "other"]
    assert "other.tif: not named as a channel" in said
    assert (read_item(items["a"]).pixels == [A, B]).all()
    assert (read_item(items["b"]).pixels == [[C, A], [D, B]]).all()


def test_a_field_with_a_wrong_set_of_files_is_refused(tmp_path):
    files = {"a_w1": A, "a_w2": B, "b_w2": A, "c_w1": A, "c_w2": B[:9]}
    files |= {f"d_w1A{ID}": A, f"d_w1B{ID}": A}
    items, _ = surveyed(tmp_path, files, True)
    for name, cause in ("b", "no file for channel w1"), ("c", "is 9 x 30"), ("d", "both channel"):
        with pytest.raises(InputError, match=cause):
            read_item(items[name])
    for pattern, cause in ("_x", "no two files"), ("*_w", "regular expression"):
        with pytest.raises(InputError, match=cause):
            surveyed(tmp_path, {}, pattern)


@pytest.mark.parametrize("mask", ["a_masks", "a_w2_masks"])
def test_a_mask_is_named_after_its_field_or_one_of_its_files(tmp_path, mask):
    surveyed(tmp_path, {"a_w1": A, "a_w2": B, mask: np.uint8(MASK)}, True)
    (image,), (labels,) = read_labelled_channels(tmp_path, tmp_path, group_channels=True)
    assert (image.pixels == [A, B]).all()
    assert (labels == MASK).all()
