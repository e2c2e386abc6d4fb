from pathlib import Path

import numpy as np
import pytest
import tifffile

from jaxbind import InputError, InputWarning
from jaxbind.io import folders, listing, read_image, write_labels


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


def test_tiffs_under_their_makers_suffixes_are_read_and_other_kinds_named(tmp_path):
    pixels, lines = np.arange(600, dtype=np.uint16).reshape(20, 30), []
    names = [f"a.{suffix}" for suffix in ("flex", "ndpi", "qptiff", "scn", "stk", "svs")]
    for name in names:
        tifffile.imwrite(tmp_path / name, pixels)
    found = listing.find_images([make(tmp_path, "b.mrxs", "notes.txt")], lines.append)
    assert [path.name for path in found] == names
    assert all((read_image(path).pixels == pixels).all() for path in found)
    assert lines == [f"{tmp_path}: passed over b.mrxs, of a kind that is not read"]


def test_what_cellpose_saves_beside_its_masks_is_left_out(tmp_path):
    endings = "cp_cellprob", "cp_flows", "flows", "dP_cp_masks", "cp_output_cp_masks", "cp_masks"
    make(tmp_path, "a.tif", "a_outlines_cp_masks.png", *(f"a_{end}.tif" for end in endings))
    lines = []
    assert listing.find_images([tmp_path], lines.append) == [tmp_path / "a.tif"]
    assert "left out 7 files" in lines[0]
    (pair,) = folders.pair_with_masks(tmp_path, tmp_path)
    assert pair[1].name == "a_cp_masks.tif"


def test_nuclei_are_a_result_only_if_we_wrote_them(tmp_path):
    make(tmp_path, "a.tif", "a_nuclei.tif", "b_tracks.png")
    for name in "b_nuclei.tif", "b_tracked.tif":
        write_labels(tmp_path / name, np.zeros((2, 2), int))
    assert [path.stem for path in listing.find_images([tmp_path])] == ["a", "a_nuclei"]
    assert list(folders.find_masks(tmp_path)) == ["a", "a_nuclei"]
