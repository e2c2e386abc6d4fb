"""Regions as ImageJ, Cellpose and QuPath mean them."""

import json

import numpy as np
import pytest
from PIL import ExifTags, Image
from roifile import ROI_OPTIONS, ROI_TYPE, ImagejRoi, roiread, roiwrite
from test_drawn import box, feature

from jaxbind import InputWarning
from jaxbind.io import read_labelled, read_mask, write_regions

Y, X = np.indices((64, 64)) + 0.5


def filled(path, *rois, shape=(64, 64)):
    roiwrite(path, rois if path.suffix == ".zip" else rois[0], mode="w")
    return read_mask(path, shape)


def rectangle(left, top, right, bottom, **others):
    bounds = {"left": left, "top": top, "right": right, "bottom": bottom}
    return ImagejRoi(**{"roitype": ROI_TYPE.RECT, "name": f"{left}-{top}"} | bounds | others)


def composite(*steps):
    path = np.float32(steps)
    return rectangle(0, 0, 64, 64, multi_coordinates=path, shape_roi_size=len(path))


def test_a_fitted_spline_bulges_as_in_imagej(tmp_path):
    roi = ImagejRoi.frompoints([[32, 12], [52, 32], [32, 52], [12, 32]])
    roi.options = ROI_OPTIONS.SPLINE_FIT
    labels = filled(tmp_path / "a.roi", roi)
    assert labels.sum() == 1224  # as ImageJ 1.53t fills it; the polygon has 800
    assert labels[np.hypot(X - 32, Y - 32) < 19].all()


def test_a_box_between_pixels_fills_the_whole_ones_that_imagej_gives_it(tmp_path):
    exact = {"xd": 10.4, "yd": 10.6, "widthd": 12.3, "heightd": 9.7, "version": 228}
    roi = rectangle(10, 10, 23, 20, options=ROI_OPTIONS.SUB_PIXEL_RESOLUTION, **exact)
    assert (filled(tmp_path / "a.roi", roi) == (abs(X - 16.5) < 6.5) & (abs(Y - 15) < 5)).all()
    roi.roitype = ROI_TYPE.OVAL
    assert (filled(tmp_path / "a.roi", roi) == (np.hypot((X - 16.5) / 6.5, (Y - 15) / 5) < 1)).all()


@pytest.mark.parametrize("curve", [(2, 30, 60, 60, 0), (3, 20, 40, 40, 40, 60, 0)])
def test_a_composite_region_may_have_curves(tmp_path, curve):
    height = X * (60 - X) / 30  # both curves are this parabola
    wrong = filled(tmp_path / "a.roi", composite(0, 0, 0, *curve, 4)) != (height > Y)
    assert (abs(height - Y)[wrong] < 0.05).all()


def test_cellposes_points_are_the_outermost_pixels(tmp_path):
    ring = [(2, 0), (3, 0), (4, 1), (5, 1), (4, 1), (4, 2), (3, 3), (2, 3), (1, 2), (1, 1)]
    expected = np.zeros((5, 7), int)
    expected[0:4, 2:4] = expected[1:3, 1:5] = expected[1, 5] = 1
    roi = ImagejRoi.frompoints(ring)
    with pytest.warns(InputWarning, match="pixels' centres"):
        assert (filled(tmp_path / "a.zip", roi, shape=(5, 7)) == expected).all()
    roi.options = ROI_OPTIONS(0)  # as drawn in ImageJ
    assert filled(tmp_path / "a.zip", roi, shape=(5, 7)).sum() < expected.sum()


@pytest.mark.parametrize("orientation", range(2, 9))
def test_regions_drawn_on_an_unturned_image_turn_with_it(tmp_path, orientation):
    pixels, exif = np.zeros((24, 40), np.uint8), Image.Exif()
    pixels[2:8, 4:14], exif[ExifTags.Base.Orientation] = 250, orientation
    Image.fromarray(pixels).save(tmp_path / "a.png", exif=exif)
    rectangle(4, 2, 14, 8).tofile(tmp_path / "a.roi")
    (image,), (labels,) = read_labelled(tmp_path / "a.png", tmp_path / "a.roi")
    assert (250 * labels == image.pixels).all()
    with pytest.warns(InputWarning, match="which ImageJ ignores"):
        write_regions(tmp_path / "ours.zip", labels, image)
    assert (read_labelled(tmp_path / "a.png", tmp_path / "ours.zip")[1][0] == labels).all()


def test_regions_keep_their_place_beyond_16_bits(tmp_path):
    labels = np.zeros((4, 66_010), np.int32)
    for number, left in enumerate((5, 32_765, 61_000, 66_000), 1):
        labels[1:3, left : left + 6] = number
    write_regions(tmp_path / "a.zip", labels)
    assert (read_mask(tmp_path / "a.zip", labels.shape) == labels).all()
    assert roiread(tmp_path / "a.zip")[3].coordinates()[:, 0].min() == 66_000


@pytest.mark.parametrize("order", [1, -1])
def test_regions_inside_others_get_a_note(tmp_path, order):
    cells = [rectangle(left, 0, left + 10, 10) for left in (0, 20)]
    nuclei = [rectangle(left + 3, 3, left + 7, 7) for left in (0, 20)]
    with pytest.warns(InputWarning, match="2 regions lie wholly inside others"):
        filled(tmp_path / "a.zip", *(cells + nuclei)[::order])


LEFTS = 2, 22, 42
CELLS = sum(n * (abs(X - left - 6) < 6) * (abs(Y - 8) < 6) for n, left in enumerate(LEFTS, 1))


def from_qupath(tmp_path, features):
    (tmp_path / "a.geojson").write_text(json.dumps(features))
    return read_mask(tmp_path / "a.geojson", (64, 64))


def drawn(name, inset=0):
    boxes = (box(left + inset, 2 + inset, left + 12 - inset, 14 - inset) for left in LEFTS)
    return [feature(each, classification={"name": name}) for each in boxes]


@pytest.mark.parametrize("group", [{"name": "Region*"}, {"names": ["Artefact*", "Fold"]}, "A*: b"])
def test_classes_that_end_in_a_star_are_no_cells(tmp_path, group):
    ignored = [feature(box(0, top, 16, top + 16), classification=group) for top in (0, 40)]
    with pytest.warns(InputWarning, match="QuPath ignores"):
        assert (from_qupath(tmp_path, drawn("Cell") + ignored) == CELLS).all()


def test_what_derives_from_ignore_is_unlabelled(tmp_path):
    fold = feature(box(0, 60, 64, 64), classification={"names": ["Ignore*", "Fold"]})
    assert (from_qupath(tmp_path, [*drawn("Cell"), fold]) == np.where(Y > 60, -1, CELLS)).all()


@pytest.mark.parametrize(("outer", "inner"), [("Cell", "Nucleus"), ("Zelle", "Kern")])
def test_a_nucleus_drawn_in_its_cell_is_no_second_cell(tmp_path, outer, inner):
    with pytest.warns(InputWarning, match=f"'{inner}', whose objects lie in those of '{outer}'"):
        assert (from_qupath(tmp_path, drawn(outer) + drawn(inner, 4)) == CELLS).all()


def test_nuclei_in_a_region_of_tissue_are_the_cells(tmp_path):
    tumour = feature(box(0, 0, 64, 30), classification={"name": "Tumor"})
    with pytest.warns(InputWarning, match="drawn around other objects"):
        assert (from_qupath(tmp_path, [tumour, *drawn("Nucleus")]) == CELLS).all()


def test_one_annotation_on_separate_cells_is_split_but_a_detection_is_not(tmp_path):
    parts = [each["geometry"]["coordinates"] for each in drawn("Cell")]
    brushed = feature(*parts, kind="MultiPolygon", objectType="annotation")
    with pytest.warns(InputWarning, match="share a region; 2 of them"):
        assert (from_qupath(tmp_path, brushed) == CELLS).all()
    brushed["properties"]["objectType"] = "detection"
    assert (from_qupath(tmp_path, brushed) == (CELLS > 0)).all()
