from pathlib import Path

import pytest

from jaxbind import InputError, InputWarning
from jaxbind.io import folders, listing


def make(folder, *names):
    folder.mkdir(exist_ok=True)
    for name in names:
        (folder / name).touch()
    return folder


def test_clutter_masks_and_results_are_no_inputs(tmp_path):
    make(tmp_path, "a b.TIF", "é.png", "._a.tif", "Thumbs.db", "é_labels.tif", "é_outlines.png")
    make(tmp_path, "é_cells.csv", "a b_masks.png", "lone_labels.tif")
    found = listing.find_images([tmp_path, tmp_path / "é.png"])
    assert [path.name for path in found] == ["a b.TIF", "lone_labels.tif", "é.png"]


def test_inputs_with_one_stem_get_different_names():
    paths = [Path(name) for name in ("x/a.tif", "x/A.png", "x/b.tif", "y/b.tif", "x/c.ome.tif")]
    assert listing.result_names(paths) == ["a_tif", "A_png", "x_b_tif", "y_b_tif", "c"]


def test_images_pair_with_masks_by_name(tmp_path):
    images = make(tmp_path / "i", "a.tif", "b.tif", "c.tif", "d.tif", "e.tif")
    masks = make(
        tmp_path / "m", "a.png", "b_masks.tif", "c_labels.tif", "c_outlines.png", "d_RoiSet.zip"
    )
    with pytest.warns(InputWarning, match="e.tif: no mask"):
        pairs = folders.pair_with_masks(images, masks)
    assert [mask.name for _, mask in pairs] == [
        "a.png",
        "b_masks.tif",
        "c_labels.tif",
        "d_RoiSet.zip",
    ]
    with pytest.raises(InputError, match="both labels for one image"):
        folders.pair_with_masks(images, make(masks, "b_labels.tif"))
    with pytest.raises(InputError, match="no mask is named like"):
        folders.pair_with_masks(images, images)


def test_images_and_masks_can_share_a_folder(tmp_path):
    make(tmp_path, "a.tif", "a_masks.tif")
    assert folders.pair_with_masks(tmp_path, tmp_path) == [
        (tmp_path / "a.tif", tmp_path / "a_masks.tif")
    ]
