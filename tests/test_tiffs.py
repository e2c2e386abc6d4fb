"""What a TIFF or a PNG says beside its pixels: colours, orientation, sizes and series."""

import uuid

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageCms, ImageOps

from jaxbind import InputError, InputWarning, io
from jaxbind.io import read_image, read_mask, read_picture, surveys, write_labels
from jaxbind.io.images import read_channels

RGB = np.random.default_rng(0).integers(40, 216, (16, 24, 3), np.uint8)
GREY = RGB[..., 0]
PLANES = np.random.default_rng(1).integers(0, 256, (6, 16, 24), np.uint8)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
def test_an_inverting_look_up_table_changes_no_value(tmp_path, dtype):
    tifffile.imwrite(tmp_path / "a.tif", GREY.astype(dtype), imagej=True)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        file.pages.first.tags["PhotometricInterpretation"].overwrite(0)
    assert (read_image(tmp_path / "a.tif").pixels == GREY).all()


@pytest.mark.parametrize("mode", ["CMYK", "YCbCr", "LAB"])
def test_other_colour_spaces_are_read_as_rgb(tmp_path, mode):
    def save(rgb):
        picture = Image.fromarray(rgb)
        if mode == "LAB":
            profiles = ImageCms.createProfile("sRGB"), ImageCms.createProfile("LAB")
            picture = ImageCms.profileToProfile(picture, *profiles, outputMode="LAB")
        picture.convert(mode).save(tmp_path / "a.tif")
        return tmp_path / "a.tif"

    assert np.abs(255 * read_picture(save(RGB)) - RGB).mean() < 1.5
    assert np.abs(read_image(save(np.dstack([GREY] * 3))).pixels - GREY.astype(int)).max() <= 3


def test_jpeg_in_a_tiff_is_converted_once(tmp_path):
    rgb = np.broadcast_to(np.uint8([200, 90, 30]), (16, 16, 3))
    tifffile.imwrite(tmp_path / "a.tif", rgb, compression="jpeg")
    assert np.abs(255 * read_picture(tmp_path / "a.tif") - rgb).max() < 3


def test_a_palettes_transparency(tmp_path):
    ink = np.pad(np.ones((4, 4), np.uint8), 3)
    picture = Image.fromarray(1 - ink)
    picture.putpalette([0, 0, 0, 0, 0, 0])
    picture.save(tmp_path / "a.png", transparency=1)
    assert (read_picture(tmp_path / "a.png")[..., 0] == 1 - ink).all()
    assert (read_mask(tmp_path / "a.png") == ink).all()
    picture.putpalette([90, 90, 90, 255, 0, 255])
    picture.save(tmp_path / "a.png", transparency=1)
    assert (read_image(tmp_path / "a.png").pixels == 90 * ink).all()


@pytest.mark.parametrize("orientation", range(2, 9))
def test_a_tiff_is_turned_upright(tmp_path, orientation):
    options = {"resolution": (1e4, 5e3), "resolutionunit": 3}
    tifffile.imwrite(tmp_path / "a.tif", GREY, extratags=[(274, 3, 1, orientation)], **options)
    shown = Image.fromarray(GREY)
    shown.getexif()[274] = orientation
    with pytest.warns(InputWarning, match="turned upright"):
        image = read_image(tmp_path / "a.tif")
    assert np.array_equal(image.pixels, ImageOps.exif_transpose(shown))
    assert image.pixel_size == ((2, 1) if orientation < 5 else (1, 2))


METASERIES = """<MetaData><prop id="ApplicationName" type="string" value="MetaMorph"/><PlaneInfo>
<prop id="spatial-calibration-state" type="bool" value="{}"/>
<prop id="spatial-calibration-x" type="float" value="0.5"/>
<prop id="spatial-calibration-y" type="float" value="0.25"/>
<prop id="spatial-calibration-units" type="string" value="um"/></PlaneInfo></MetaData>"""
FROM_METAMORPH = {"software": "MetaSeries", "metadata": None}


@pytest.mark.parametrize(
    ("options", "size"),
    [
        ({"resolution": (28.35, 28.35), "resolutionunit": 3}, None),
        ({"resolution": (118, 118), "resolutionunit": 3}, None),
        ({"resolution": (2e4, 2e4), "resolutionunit": 3}, (0.5, 0.5)),
        ({"resolution": (28.35, 28.35), "imagej": True, "metadata": {"unit": "cm"}}, None),
        (
            {"resolution": (2, 0.01), "imagej": True, "metadata": {"unit": "um", "yunit": "nm"}},
            (0.1, 0.5),
        ),
        ({"resolution": (50800, 50800), "imagej": True, "metadata": {"unit": "inch"}}, (0.5, 0.5)),
        ({"resolution": (72, 72), "imagej": True, "metadata": {"unit": "inch"}}, None),
        ({"resolution": (50800, 50800), "resolutionunit": 2}, (0.5, 0.5)),
        ({"resolution": (1200, 1200), "resolutionunit": 2}, None),
        ({"description": "Aperio Image\n8x8|MPP = 0.4990", "metadata": None}, (0.499, 0.499)),
        ({"description": METASERIES.format("on"), **FROM_METAMORPH}, (0.25, 0.5)),
        ({"description": METASERIES.format("off"), **FROM_METAMORPH}, None),
    ],
)
def test_a_pixel_size_is_taken_only_from_a_calibration(tmp_path, options, size):
    tifffile.imwrite(tmp_path / "a.tif", GREY, **options)
    assert read_image(tmp_path / "a.tif").pixel_size == pytest.approx(size)


@given(
    step=st.floats(0.1, 9),
    time=st.floats(0.1, 9),
    ome=st.booleans(),
    top=st.sampled_from([1, 2**17]),
)
def test_z_step_and_frame_interval_carry_over(tmp_path_factory, step, time, ome, top):
    folder = tmp_path_factory.mktemp("steps")
    metadata = {
        "unit": "um",
        "spacing": 1e3 * step,
        "zunit": "nm",
        "finterval": time,
        "tunit": "min",
    }
    if ome:
        metadata = {"PhysicalSizeZ": step, "TimeIncrement": time, "TimeIncrementUnit": "min"}
    options = {"ome": ome, "imagej": not ome, "photometric": "minisblack"}
    stack = PLANES.reshape(2, 3, 16, 24)
    tifffile.imwrite(folder / "a.tif", stack, metadata={"axes": "TZYX", **metadata}, **options)
    image = read_image(folder / "a.tif")
    write_labels(folder / "b.tif", np.full(stack.shape, top), image)
    for each in (image, read_image(folder / "b.tif")):
        assert (each.z_step, each.frame_interval) == pytest.approx((step, 60 * time))


def write_acquisition(folder, positions, depth, per_file, described):
    """Planes in order, `per_file` to a file. The XML is in every file, the first or a companion."""
    count = -(-positions * depth // per_file)
    names = [f"run{index}.ome.tif" for index in range(count)]
    uuids = [f"urn:uuid:{uuid.UUID(int=index)}" for index in range(count + 1)]
    images = ""
    for position in range(positions):
        images += f'<Image Name="P{position}"><Pixels DimensionOrder="XYZCT" SizeX="24" SizeY="16" '
        images += f'SizeZ="{depth}" SizeC="1" SizeT="1" PhysicalSizeZ="{position + 1}">'
        for z in range(depth):
            file, page = divmod(position * depth + z, per_file)
            images += f'<TiffData FirstZ="{z}" IFD="{page}" PlaneCount="1">'
            images += f'<UUID FileName="{names[file]}">{uuids[file]}</UUID></TiffData>'
        images += "</Pixels></Image>"

    def xml(index, content):
        schema = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
        return f'<?xml version="1.0"?><OME xmlns="{schema}" UUID="{uuids[index]}">{content}</OME>'

    leader = "run.companion.ome" if described == "companion" else names[0]
    if described == "companion":
        (folder / leader).write_text(xml(count, images))
    for index, name in enumerate(names):
        whole = described == "every" or name == leader
        description = xml(index, images if whole else f'<BinaryOnly MetadataFile="{leader}"/>')
        planes = PLANES[: positions * depth][index * per_file : (index + 1) * per_file]
        options = {"description": description, "metadata": None, "photometric": "minisblack"}
        tifffile.imwrite(folder / name, planes, **options)
    return [folder / name for name in names]


@given(
    positions=st.integers(1, 3),
    depth=st.integers(1, 2),
    per_file=st.integers(1, 6),
    described=st.sampled_from(["every", "first", "companion"]),
    backwards=st.booleans(),
)
def test_each_position_is_taken_once_however_files_divide_them(
    tmp_path_factory, positions, depth, per_file, described, backwards
):
    folder = tmp_path_factory.mktemp("series")
    paths = write_acquisition(folder, positions, depth, per_file, described)
    files = surveys.survey(paths[:: -1 if backwards else 1], folder, pytest.fail, mirror=False)
    items = [item for items in files for item in items]
    images = [read_image(item.given, scene=item.number) for item in items]
    expected = PLANES[: positions * depth].reshape(positions, -1)
    assert sorted(i.pixels.tobytes() for i in images) == sorted(p.tobytes() for p in expected)
    assert len({item.name for item in items}) == positions
    assert depth == 1 or sorted(image.z_step for image in images) == [1, 2, 3][:positions]


def test_what_is_missing_of_an_acquisition_is_said(tmp_path):
    paths, lines = write_acquisition(tmp_path, 2, 2, 1, "companion"), []
    surveys.survey(paths[:1], tmp_path, lines.append, mirror=False)
    assert "run2.ome.tif and 1 more: part of the same acquisition" in lines[0]
    assert (read_image(tmp_path / "run.companion.ome", scene=1).pixels == PLANES[2:4]).all()
    paths[3].unlink()
    assert (read_image(paths[1]).pixels == PLANES[:2]).all()
    with pytest.raises(InputError, match="run3.ome.tif is missing"):
        read_image(paths[2])
    (tmp_path / "run.companion.ome").unlink()
    with pytest.warns(InputWarning, match="run.companion.ome, which is missing"):
        assert (read_image(paths[1]).pixels == PLANES[1]).all()


def test_positions_are_never_channels(tmp_path):
    (path,) = write_acquisition(tmp_path, 2, 1, 2, "every")
    path = path.rename(tmp_path / "renamed.tif")
    tifffile.imwrite(tmp_path / "b.tif", PLANES[:2], metadata={"axes": "RYX"})
    for each in (path, tmp_path / "b.tif"):
        image = read_channels(each)
        assert (image.axes, image.channels) == ("QYX", None)
        assert (image.pixels[:, 0] == PLANES[:2]).all()


def test_a_smaller_page_is_left_out_with_a_note(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(GREY[:5, :7], metadata=None)
        file.write(GREY, metadata=None)
    with pytest.warns(InputWarning, match="left out 1 smaller"):
        assert (read_image(tmp_path / "a.tif").pixels == GREY).all()


def test_imagej_leaves_out_a_spacing_of_one_and_we_an_unknown_one(tmp_path):
    for unit, step in ("micron", 1), ("pixel", None):
        metadata = {"axes": "ZYX", "unit": unit}
        tifffile.imwrite(tmp_path / "a.tif", PLANES, imagej=True, metadata=metadata)
        assert read_image(tmp_path / "a.tif").z_step == step
    write_labels(tmp_path / "b.tif", PLANES, io.Image(PLANES, "ZYX", (0.2, 0.2)))
    assert read_image(tmp_path / "b.tif").z_step is None


def test_a_slides_photographs_are_no_scenes(tmp_path):
    options = {"metadata": None, "description": "Aperio Image\n|MPP = 0.5"}
    with tifffile.TiffWriter(tmp_path / "a.svs") as file:
        file.write(GREY, tile=(16, 16), **options)
        file.write(GREY[::2, ::2], **options)
        file.write(np.tile(GREY, (2, 3)), subfiletype=9, **options)
    assert np.array_equal(read_image(tmp_path / "a.svs").pixels, GREY)
