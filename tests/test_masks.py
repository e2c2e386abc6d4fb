import csv
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from PIL import Image
from roifile import ROI_TYPE, ImagejRoi
from scipy import ndimage

from jaxbind import InputError, InputWarning, io
from jaxbind.io import masks, read_mask, regions, write_regions

CELLS = np.zeros((20, 30), np.int32)
CELLS[2:8, 2:8], CELLS[2:8, 8:15], CELLS[12:18, 20:27] = 1, 2, 3


@given(
    numbers=st.lists(st.integers(1, 2**24), min_size=3, max_size=3, unique=True),
    kind=st.sampled_from([np.uint32, np.int64, np.float32, np.float64]),
)
def test_numbers_with_gaps_in_any_type(numbers, kind):
    assert (read_mask(np.array([0, *numbers], kind)[CELLS]) == CELLS).all()


@pytest.mark.parametrize("mode", ["P", "RGB", "RGBA"])
@pytest.mark.parametrize("background", [0, 255])
def test_palette_and_colour_masks(tmp_path, mode, background):
    picture = Image.fromarray(CELLS.astype(np.uint8))
    picture.putpalette([background] * 3 + [255, 0, 0, 0, 255, 0, 255, 0, 1])
    picture.convert(mode).save(tmp_path / "m.png")
    assert (read_mask(tmp_path / "m.png") == CELLS).all()


def test_binary_mask_is_split_with_a_note():
    with pytest.warns(InputWarning, match="cells that touch count as one"):
        assert (read_mask(255 * (CELLS > 0)) == np.array([0, 1, 1, 2])[CELLS]).all()


def test_a_reused_number_is_split_but_a_stray_pixel_is_not():
    reused, expected = np.array([0, 1, 2, 1])[CELLS], CELLS.copy()
    reused[9, 12] = expected[9, 12] = 2
    with pytest.warns(InputWarning, match="share a number; 1 of them"):
        assert (read_mask(reused) == expected).all()


def test_unlabelled_pixels():
    expected = np.where(CELLS == 3, -1, CELLS)
    for mark, flag in ((-7, None), (np.nan, None), (255, 255)):
        assert (read_mask(np.where(CELLS == 3, mark, CELLS), unlabelled=flag) == expected).all()


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (CELLS / 2, "fractional"),
        (CELLS.T, "30 x 20.*20 x 30"),
        (1 + (CELLS > 0), "background to 0"),
    ],
)
def test_bad_masks(mask, message):
    with pytest.raises(InputError, match=message):
        read_mask(mask, CELLS.shape)


def test_more_cells_than_16_bits_hold(tmp_path):
    labels = np.arange(260 * 260).reshape(260, 260)
    io.write_labels(tmp_path / "a.tif", labels)
    assert (read_mask(tmp_path / "a.tif") == labels).all()


@given(labels=arrays(int, st.sampled_from([(7, 9), (2, 5, 6)]), elements=st.integers(0, 3)))
def test_regions_out_and_in_give_the_same_pixels(tmp_path_factory, labels):
    path = tmp_path_factory.mktemp("rois") / "RoiSet.zip"
    write_regions(path, labels)
    back = read_mask(path, labels.shape)
    for index in np.ndindex(labels.shape[:-2]):
        assert (back[index] == np.searchsorted(np.union1d(labels[index], [0]), labels[index])).all()


def test_regions_of_each_kind(tmp_path):
    def read(kind):
        ImagejRoi(roitype=kind, left=4, top=2, right=24, bottom=14, name="a").tofile(
            tmp_path / "a.roi"
        )
        return read_mask(tmp_path / "a.roi", (20, 30))

    y, x = np.indices((20, 30)) + 0.5
    assert (read(ROI_TYPE.RECT) == (abs(x - 14) < 10) & (abs(y - 8) < 6)).all()
    assert (read(ROI_TYPE.OVAL) == (np.hypot((x - 14) / 10, (y - 8) / 6) < 1)).all()
    with pytest.raises(InputError, match="line, with no area"):
        read(ROI_TYPE.LINE)


def test_regions_off_the_image_and_oversized_archives_are_refused(tmp_path, monkeypatch):
    write_regions(tmp_path / "a.zip", CELLS)
    with pytest.raises(InputError, match="covers no pixel"):
        read_mask(tmp_path / "a.zip", (10, 10))
    monkeypatch.setattr(regions, "MOST_ARCHIVE_BYTES", 50_000)
    with zipfile.ZipFile(tmp_path / "b.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.roi", bytes(100_000))
    with pytest.raises(InputError, match="too large"):
        read_mask(tmp_path / "b.zip", (10, 10))


@pytest.mark.parametrize("name", ["=1+1.tif", "@a.tif", "-é, 2.tif"])
def test_table_measures_cells_and_keeps_names_as_text(tmp_path, name):
    image = io.Image(np.indices(CELLS.shape)[1] * 10.0, pixel_size=(0.5, 2.0))
    io.write_table(tmp_path / "t.csv", CELLS, image, name)
    rows = list(csv.reader((tmp_path / "t.csv").read_text("utf-8-sig").splitlines()))
    assert len(rows) == 4
    assert rows[3][:9] == ["'" + name, "3", "42", "14.5", "23", "230", "42", "7.25", "46"]


@pytest.mark.parametrize(("interior", "edge"), [(1, 2), (2, 1), (255, 128)])
def test_interior_and_edge_classes_give_each_cell_once(interior, edge):
    inner = ndimage.minimum_filter(CELLS, 3) == ndimage.maximum_filter(CELLS, 3)
    classes = np.where(CELLS == 0, 0, np.where(inner, interior, edge))
    with pytest.warns(InputWarning, match="interiors and one around them for their edges"):
        assert (read_mask(classes) == CELLS).all()


def test_only_a_numbered_mask_keeps_its_numbers_for_a_table():
    numbered = np.uint16([0, 70, 9, 70])[CELLS]
    assert (masks.read_numbered(numbered, CELLS.shape) == numbered).all()
    colours = np.uint8([[0, 0, 0], [255, 0, 0], [0, 9, 0], [0, 0, 7]])[CELLS]
    assert (masks.read_numbered(colours, CELLS.shape) == CELLS).all()
    with pytest.warns(InputWarning, match="binary"):
        assert masks.read_numbered(np.uint8(255) * (CELLS > 0), CELLS.shape).max() == 2
