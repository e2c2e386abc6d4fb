"""Labels that are partial, brushed, outlined in QuPath, or mistaken."""

import gzip
import json
import zipfile

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from PIL import Image
from roifile import ROI_TYPE, ImagejRoi, roiread
from scipy import ndimage

from jaxbind import InputError, InputWarning, io, score
from jaxbind.io import read_labelled, read_mask, write_regions
from jaxbind.io.geojson import write_geojson
from jaxbind.synthetic import tissue

IMAGE, CELLS = tissue(0, (100, 120))
STROKES = np.zeros((60, 80), np.uint8)
STROKES[5:7, 4:70], STROKES[20:24, 10:14], STROKES[40:44, 50:55] = 1, 2, 2
PAINTED = np.where(STROKES > 0, 0, -1)
PAINTED[20:24, 10:14], PAINTED[40:44, 50:55] = 1, 2


def box(left, top, right, bottom):
    return [[left, top], [right, top], [right, bottom], [left, bottom], [left, top]]


def feature(*rings, kind="Polygon", **properties):
    geometry = {"type": kind, "coordinates": list(rings)}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


FEATURES = [
    feature(box(1, 1, 8, 7), box(3, 3, 5, 5), name="Zelle ä"),
    feature([box(10, 1, 12, 3)], [box(14, 5, 17, 9)], kind="MultiPolygon"),
]
DRAWN = np.zeros((12, 20), int)
DRAWN[1:7, 1:8], DRAWN[3:5, 3:5], DRAWN[1:3, 10:12], DRAWN[5:9, 14:17] = 1, 0, 2, 2


@pytest.mark.parametrize(
    ("name", "write"),
    [("a.tif", io.write_labels), ("a.zip", write_regions), ("a.geojson", write_geojson)],
)
def test_partial_leaves_the_undrawn_unlabelled(tmp_path, name, write):
    write(tmp_path / name, CELLS)
    whole = read_mask(tmp_path / name, CELLS.shape)
    _, (labels,) = read_labelled(IMAGE, tmp_path / name, partial=True)
    assert (labels == np.where(CELLS > 0, whole, -1)).all()


@pytest.mark.parametrize(
    "export",
    [
        STROKES,
        STROKES[..., None],
        STROKES[None, None, ..., None],
        STROKES[None, ..., None, None].astype(np.float32),
        np.array([0, 127, 255])[STROKES],
        np.where((STROKES == 1) & (np.arange(80) < 30), 3, STROKES),
    ],
)
def test_strokes_as_ilastik_exports_them(tmp_path, export):
    np.save(tmp_path / "a_Labels.npy", export)
    assert (read_mask(tmp_path / "a_Labels.npy", STROKES.shape, strokes=True) == PAINTED).all()


def test_strokes_as_labkit_saves_them(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", STROKES)
    points = {"foreground": np.argwhere(STROKES.T == 2), "background": np.argwhere(STROKES.T == 1)}
    labeling = {
        "interval": {"min": [0, 0], "max": [79, 59], "n": 2},
        "labels": {name: each.tolist() for name, each in points.items()},
    }
    (tmp_path / "a.tif.labeling").write_text(json.dumps(labeling))
    assert (read_labelled(tmp_path, tmp_path, strokes=True)[1][0] == PAINTED).all()
    with pytest.raises(InputError, match="a.tif.labeling.*--strokes"):
        read_labelled(tmp_path, tmp_path)
    tifffile.imwrite(tmp_path / "b.tif", np.uint8([0, 2, 1])[STROKES])
    (tmp_path / "b.tif.labels").write_text('{"labelSets": [[], ["foreground"], ["background"]]}')
    assert (read_mask(tmp_path / "b.tif", strokes=True) == PAINTED).all()


def test_strokes_and_cells_are_not_taken_for_each_other():
    with pytest.raises(InputError, match="--strokes"):
        read_mask(STROKES)
    with pytest.raises(InputError, match="--partial"):
        read_mask(CELLS, strokes=True)
    with pytest.warns(InputWarning, match="share a number"):
        assert read_mask(np.where(CELLS > 0, CELLS % 2 + 1, 0).astype(np.uint8)).max() > 3


@given(seed=st.integers(0, 7), top=st.sampled_from([1, 255]))
def test_inverted_and_blurred_masks_get_their_true_cause(seed, top):
    cells = tissue(seed, (100, 120))[1].astype(np.uint16)
    assert (read_mask(cells) > 0).sum() == (cells > 0).sum()
    for inverted in (top * (cells == 0), np.where(cells == 0, 255, cells)):
        with pytest.raises(InputError, match="looks inverted"):
            read_mask(inverted)
    for sharp in (255.0 * (cells > 0), 9.0 * cells):
        with pytest.raises(InputError, match="blurred"):
            read_mask(ndimage.zoom(sharp, 1.3, order=1).round())


def test_an_image_is_not_taken_for_its_mask():
    image = np.random.default_rng(0).poisson(20 + 100 * (CELLS > 0)).astype(np.uint16)
    with pytest.raises(InputError, match="looks like an image"):
        read_mask(image)
    tiny = 1 + np.arange(400, dtype=np.uint16).reshape(20, 20).repeat(3, 0).repeat(3, 1)
    assert read_mask(np.pad(tiny, 1)).max() == 400


def test_a_result_is_scored_however_poor(tmp_path):
    flooded = (CELLS == 0).astype(np.int32)
    flooded *= ndimage.label(flooded)[0] == 1
    io.write_labels(tmp_path / "a.tif", flooded)
    assert score(CELLS, flooded).ap(0.5) == score(CELLS, tmp_path / "a.tif").ap(0.5) == 0


def test_a_palettes_black_is_background_wherever_it_stands(tmp_path):
    picture = Image.fromarray(np.uint8([2, 1, 0])[DRAWN[:, :13]])
    picture.putpalette([255, 0, 0, 0, 255, 0, 0, 0, 0])
    picture.save(tmp_path / "a.png")
    assert (read_mask(tmp_path / "a.png") == DRAWN[:, :13]).all()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("content", [FEATURES, {"type": "FeatureCollection", "features": FEATURES}])
def test_geojson_with_holes_and_parts_however_it_is_saved(tmp_path, encoding, content):
    data = json.dumps(content, indent=1, ensure_ascii=False).replace("\n", "\r\n").encode(encoding)
    (tmp_path / "a.geojson").write_bytes(data)
    (tmp_path / "a.geojson.gz").write_bytes(gzip.compress(data))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.geojson", data)
    for path in tmp_path.iterdir():
        assert (read_mask(path, DRAWN.shape) == DRAWN).all()


def test_geojson_regions_that_are_no_cells(tmp_path):
    path, expected = tmp_path / "a.geojson", np.where(DRAWN > 0, DRAWN, -1)
    ground = feature(box(0, 10, 4, 12), classification={"name": "Background"})
    path.write_text(json.dumps([*FEATURES, feature(box(0, 0, 20, 12)), ground]))
    expected[10:, :4] = 0
    with pytest.warns(InputWarning, match="left out 1 .* around other objects"):
        assert (read_mask(path, DRAWN.shape, partial=True) == expected).all()
    for content, message in ([feature(1, 2, kind="Point")], "no area"), ({"a": 1}, "not GeoJSON"):
        path.write_text(json.dumps(content))
        with pytest.raises(InputError, match=message):
            read_mask(path, DRAWN.shape)


@given(
    labels=arrays(int, (2, 3, 5, 6), elements=st.integers(0, 2), fill=st.nothing()),
    axes=st.sampled_from(["TZYX", "ZTYX", "QZYX"]),
)
def test_outlines_come_back_on_their_planes(tmp_path_factory, labels, axes):
    folder, image = tmp_path_factory.mktemp("outlines"), io.Image(labels, axes)
    labels[..., 0, :2] = 1, 2
    for name, write in (("a.zip", write_regions), ("a.geojson", write_geojson)):
        write(folder / name, labels, image)
        assert (read_labelled(image, folder / name)[1][0] == labels).all()
    for each in json.loads((folder / "a.geojson").read_text())["features"]:
        parts = each["geometry"]["coordinates"]
        for rings in [parts] if each["geometry"]["type"] == "Polygon" else parts:
            assert all(len(set(map(tuple, ring))) == len(ring) - 1 for ring in rings)


def test_regions_of_a_hyperstack_name_channel_slice_and_frame(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 99, (2, 3, 2, 8, 8), np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", pixels, imagej=True, metadata={"axes": "TZCYX"})
    labels = np.zeros((2, 3, 8, 8), int)
    labels[1, 2, 2:5, 2:5] = 1
    write_regions(tmp_path / "a.zip", labels, io.read_image(tmp_path / "a.tif", 1))
    (roi,) = roiread(tmp_path / "a.zip")
    assert (roi.position, roi.c_position, roi.z_position, roi.t_position) == (0, 2, 3, 2)


@pytest.mark.parametrize(
    ("shape", "place"),
    [
        ((2, 3), {"z_position": 4, "t_position": 1}),
        ((2, 3), {"z_position": 1, "t_position": 3}),
        ((2, 3), {"position": 7}),
        ((5,), {"z_position": 2, "t_position": 2}),
    ],
)
def test_a_region_outside_the_stack_is_refused(tmp_path, shape, place):
    roi = ImagejRoi(roitype=ROI_TYPE.RECT, left=1, top=1, right=4, bottom=4, name="a", **place)
    roi.tofile(tmp_path / "a.roi")
    with pytest.raises(InputError, match="outside the"):
        read_mask(tmp_path / "a.roi", (*shape, 8, 8))
