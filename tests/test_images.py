"""An ordinary file reads as its clean twin; an ambiguous one names the flag that settles it."""

import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from jaxbind import InputError
from jaxbind.io import read_image, read_picture, write_labels

GREY = np.random.default_rng(0).integers(0, 256, (20, 30), np.uint8)
OTHER, BLACK, DEEP = GREY[::-1], 0 * GREY, GREY.astype(np.uint16) * 251


def tiff(array, **options):
    return lambda path: tifffile.imwrite(path, array, **options)


def png(array):
    return lambda path: path.write_bytes(imagecodecs.png_encode(np.ascontiguousarray(array)))


def palette_png(path):
    picture = Image.fromarray(255 - GREY)
    picture.putpalette(np.repeat(np.arange(255, -1, -1), 3).tolist())
    picture.save(path, "PNG")


def twelve_bits(path):
    """Packed here, as the older imagecodecs can only unpack."""
    bits = (DEEP[..., None] >> np.arange(15, 3, -1)) & 1
    packed = np.packbits(bits.reshape(len(DEEP), -1), axis=1)
    tifffile.imwrite(path, packed, metadata=None)
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages.first.tags["ImageWidth"].overwrite(DEEP.shape[1])
        file.pages.first.tags["BitsPerSample"].overwrite(12)


def npy(array):
    def write(path):
        with path.open("wb") as file:
            np.save(file, array)

    return write


TWINS = {
    "imagej": (tiff(DEEP, imagej=True), DEEP),
    "imagej lut": (
        tiff(
            GREY,
            imagej=True,
            colormap=np.random.default_rng(0).integers(0, 65535, (3, 256), np.uint16),
        ),
        GREY,
    ),
    "ome": (tiff(DEEP[None, None, None], ome=True), DEEP),
    "bigtiff lzw": (tiff(DEEP, bigtiff=True, compression="lzw"), DEEP),
    "tiled big-endian": (tiff(DEEP, tile=(16, 16), byteorder=">"), DEEP),
    "12 bits": (twelve_bits, DEEP >> 4),
    "white is zero": (tiff(255 - GREY, photometric="miniswhite"), GREY),
    "signed": (tiff(GREY.astype(np.int16) - 99), GREY.astype(int) - 99),
    "float": (tiff(GREY / 7), GREY / 7),
    "grey as rgb": (tiff(np.dstack([GREY] * 3)), GREY),
    "planar blue": (
        tiff(np.stack([BLACK, BLACK, GREY]), photometric="rgb", planarconfig="separate"),
        GREY,
    ),
    "two channels last": (tiff(np.dstack([BLACK, GREY])), GREY),
    "trailing axis": (tiff(GREY[None, ..., None]), GREY),
    "16-bit png": (png(DEEP), DEEP),
    "16-bit green png": (png(np.dstack([0 * DEEP, DEEP, 0 * DEEP])), DEEP),
    "alpha png": (png(np.dstack([GREY, GREY, GREY, OTHER])), GREY),
    "grey alpha png": (png(np.dstack([GREY, OTHER])), GREY),
    "palette png": (palette_png, GREY),
    "npy channels first": (npy(np.stack([GREY] * 3)), GREY),
    "npy one row": (npy(GREY[:1]), GREY[:1]),
}


@pytest.mark.parametrize("kind", TWINS)
def test_file_reads_as_its_clean_twin(kind, tmp_path):
    write, expected = TWINS[kind]
    write(tmp_path / "Zelle ä 1.TIF")
    image = read_image(tmp_path / "Zelle ä 1.TIF")
    assert image.axes == "YX"
    np.testing.assert_array_equal(image.pixels, expected)


def test_jpeg_is_turned_upright_and_its_one_colour_found(tmp_path):
    blob = (250 * np.exp(-((np.indices((40, 64)).T - (12, 18)) ** 2).sum(2).T / 90)).astype(
        np.uint8
    )
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.dstack([0 * blob, 0 * blob, blob])).save(
        tmp_path / "a.jpg", exif=exif, quality=90
    )
    image = read_image(tmp_path / "a.jpg")
    assert image.channel == 2
    assert np.abs(image.pixels.astype(int) - np.rot90(blob, -1)).mean() < 3


def test_channels_that_differ_are_listed_and_chosen(tmp_path):
    path, names = tmp_path / "a.ome.tif", {"Name": ["actin", "DAPI"]}
    tifffile.imwrite(path, np.stack([OTHER, GREY]), metadata={"axes": "CYX", "Channel": names})
    with pytest.raises(InputError, match=r"a.ome.tif.*0 \(actin\), 1 \(DAPI\).*--channel"):
        read_image(path)
    with pytest.raises(InputError, match="channels 0 to 1, not 2"):
        read_image(path, 2)
    assert (read_image(path, 1).pixels == GREY).all()
    assert (read_image(path, default_channel=1).pixels == GREY).all()
    assert (read_image(GREY, default_channel=1).pixels == GREY).all()


def test_a_short_unnamed_axis_is_asked_about():
    planes = np.stack([GREY, OTHER])
    with pytest.raises(InputError, match="--channel.*--stack"):
        read_image(planes)
    assert read_image(planes, stack=True).axes == "QYX"
    assert read_image(np.tile(planes, (3, 1, 1))).axes == "QYX"


@given(
    order=st.permutations("TZC"),
    sizes=st.tuples(*[st.integers(1, 3)] * 3),
    size=st.floats(0.05, 20),
    top=st.sampled_from([9, 70_000]),
)
def test_axes_and_pixel_size_carry_over(tmp_path_factory, order, sizes, size, top):
    folder, axes = tmp_path_factory.mktemp("axes"), "".join(order) + "YX"
    data = np.random.default_rng(0).integers(0, 999, (*sizes, 6, 7), np.uint16)
    metadata = {"axes": axes, "PhysicalSizeX": size, "PhysicalSizeY": 2 * size}
    tifffile.imwrite(folder / "a.ome.tif", data, metadata=metadata, photometric="minisblack")
    image = read_image(folder / "a.ome.tif", data.shape[axes.index("C")] - 1)
    np.testing.assert_array_equal(image.pixels, data.take(-1, axes.index("C")).squeeze())
    assert image.axes == "".join(
        a for a, n in zip(axes, data.shape, strict=True) if a != "C" and n > 1
    )
    labels = np.minimum(image.pixels.astype(np.int32) * 100, top)
    write_labels(folder / "labels.tif", labels, image)
    back = read_image(folder / "labels.tif")
    assert back.axes == image.axes
    np.testing.assert_array_equal(back.pixels, labels)
    np.testing.assert_allclose(back.pixel_size, (2 * size, size), rtol=1e-5)


@given(kind=st.sampled_from(list(TWINS)), share=st.floats(0, 0.99))
def test_a_truncated_file_is_refused_or_whole(tmp_path_factory, kind, share):
    path = tmp_path_factory.mktemp("cut") / "cut.tif"
    TWINS[kind][0](path)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    try:
        outcome = read_image(path).pixels
    except InputError as error:
        outcome = str(error)
    if isinstance(outcome, str):
        assert outcome.startswith(str(path))
        assert "\n" not in outcome
    else:
        np.testing.assert_array_equal(outcome, TWINS[kind][1])


@pytest.mark.parametrize("options", [{"imagej": True}, {"metadata": None}, {"compression": "zlib"}])
def test_a_truncated_stack_is_not_read_as_a_shorter_one(tmp_path, options):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, np.stack([DEEP] * 9), **options)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match="a.tif"):
        read_image(path)


def test_a_header_that_claims_too_much_is_refused(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", DEEP, metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages.first.tags[tag].overwrite(200_000)
    data = bytearray(imagecodecs.png_encode(GREY))
    data[16:24] = struct.pack(">II", 200_000, 200_000)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    (tmp_path / "a.png").write_bytes(data)
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<u2", "fortran_order": False, "shape": (200_000, 200_000)}
        np.lib.format.write_array_header_1_0(file, header)
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="claims planes of 200000 x 200000"):
            read_image(path)


def test_what_is_not_read_says_why(tmp_path):
    (tmp_path / "a.OIR").write_bytes(b"OLYMPUSRAWFORMAT")
    np.save(tmp_path / "pickle.npy", np.array([{}]))
    with tifffile.TiffWriter(tmp_path / "two.tif") as file:
        file.write(GREY)
        file.write(GREY.T)
    for name, message in {
        "a.OIR": "OIR.*Bio-Formats",
        "pickle.npy": "not real numbers",
        "two.tif": "2 separate images",
        "none.tif": "no such file",
    }.items():
        with pytest.raises(InputError, match=message):
            read_image(tmp_path / name)


def test_pictures_are_read_as_they_are_shown(tmp_path):
    rgb = np.random.default_rng(0).integers(0, 100, (6, 7, 3), np.uint8)
    alpha = np.uint8(255 * (np.arange(42).reshape(6, 7) > 9))
    Image.fromarray(np.dstack([rgb, alpha])).save(tmp_path / "a.png")
    shown = np.where(alpha[..., None], rgb / 255, 1)
    np.testing.assert_allclose(read_picture(tmp_path / "a.png"), shown, atol=1e-6)
    np.testing.assert_allclose(read_picture(rgb, 1), rgb[..., [1, 1, 1]] / 255, atol=1e-6)
    deep = read_picture(1000 + 7 * rgb[..., 0].astype(np.uint16))
    assert (deep.shape, deep.min(), deep.max()) == ((6, 7, 3), 0, 1)
    with pytest.raises(InputError, match="is a stack"):
        read_picture(np.zeros((9, 20, 20)))
