"""Batches over folders and scenes, and their tables. A threshold stands in for the model."""

import csv
import dataclasses
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from PIL import Image
from skimage import measure

import jaxbind
from jaxbind import InputError, io
from jaxbind.io import listing
from jaxbind.tasks.cells import batch


def field(count):
    image = np.zeros((12, 40), np.uint8)
    for cell in range(count):
        image[3:8, 2 + 7 * cell : 6 + 7 * cell] = 200
    return image


def save(path, count):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(path, field(count))
    os.utime(path, (1e9, 1e9))  # as after unpacking an archive: one size and one time


def rows(path):
    return list(csv.DictReader(Path(path).read_text("utf-8-sig").splitlines()))


def counts(path="out/counts.csv"):
    return {row["image"] + row["scene"]: row["cells"] for row in rows(path)}


@pytest.fixture
def plate(run, monkeypatch):
    def threshold(image, *_, **__):
        bright = image.pixels.max(-3) > 0
        planes = [measure.label(plane) for plane in bright.reshape(-1, *bright.shape[-2:])]
        labels = np.reshape(planes, bright.shape).astype(np.int32)
        scores = np.ones((*bright.shape[:-2], 1)) / np.arange(1, labels.max() + 1)
        return jaxbind.Segmentation(labels, scores, 5.0)

    monkeypatch.setattr(batch, "predict", threshold)
    for name, count in {"A01/dapi": 1, "A02/dapi": 2, "B/1/dapi": 0, "overview": 3}.items():
        save(f"plate/{name}.tif", count)


def test_recursive_mirrors_the_folders_and_gives_one_table(run, plate):
    expected = {"overview.tif": "3", "A01/dapi.tif": "1", "A02/dapi.tif": "2", "B/1/dapi.tif": "0"}
    Path("plate/A01/circle").symlink_to(Path("plate").absolute())
    assert "passed over A01 and 2 more" in run("segment plate --out out")[2]
    for _ in range(2):  # the second run finds the first one's results among its inputs
        status, _, err = run("segment plate --out plate/out --recursive --resume --geojson")
        assert (status, counts("plate/out/counts.csv")) == (0, expected)
    assert err.count("done before") == 4
    assert io.read_mask("plate/out/A02/dapi_rois.geojson", (12, 40)).max() == 2
    images = [row["image"] for row in rows("plate/out/cells.csv")]
    assert images == ["overview.tif"] * 3 + ["A01/dapi.tif"] + ["A02/dapi.tif"] * 2


def test_results_of_another_input_are_never_replaced(run, plate):
    assert run("segment plate/A01 --out out")[0] == 0
    for flag in ("", "--resume"):
        status, _, err = run(f"segment plate/A02 --out out {flag}")
        assert status == 1
        assert f"came from another file, {Path('plate/A01/dapi.tif')}" in err
    assert counts() == {"dapi.tif": "1"}
    save("plate/A01/dapi.tif", 4)
    assert "4 cells" in run("segment plate/A01 --out out --resume")[2]
    shutil.move("plate", "moved")
    assert "done before" in run("segment moved/A01 --out out --resume")[2]
    assert run("segment moved/A01 moved/A02 --out out")[0] == 0
    assert counts() == {"A01/dapi.tif": "4", "A02/dapi.tif": "2"}


@given(
    st.lists(st.lists(st.sampled_from("abc"), min_size=3, max_size=3).map("/".join), unique=True)
)
def test_any_inputs_get_different_names(folders):
    names = listing.result_names([Path(folder, "dapi.tif") for folder in folders])
    assert len(set(names)) == len(folders)


def test_each_scene_gives_results_that_pair_with_it(run, plate):
    with tifffile.TiffWriter("wells.ome.tif") as file:
        file.write(field(1), metadata={"Name": "../B:2"})
        file.write(field(2).T, metadata={"Name": "=C3"})
    assert run("segment wells.ome.tif --out out")[0] == 0
    assert counts() == {"wells.ome.tif../B:2": "1", "wells.ome.tif'=C3": "2"}
    assert Path("out/wells_B-2_labels.tif").exists()
    images, masks = io.read_labelled("wells.ome.tif", "out")
    assert [mask.max() for mask in masks] == [1, 2]
    assert (images[1].pixels == field(2).T).all()


def test_each_scene_is_read_in_the_channels_that_the_model_takes(run, plate):
    stains = np.stack([field(1), 0 * field(1), field(3) - field(1)])
    with tifffile.TiffWriter("wells.ome.tif") as file:
        for name in "AB":
            file.write(stains, photometric="minisblack", metadata={"Name": name, "axes": "CYX"})
    assert "Choose one with --channel" in run("segment wells.ome.tif --model nuclei --out out")[2]
    status, _, err = run("segment wells.ome.tif --model cells --out out")
    assert (status, err.count("3 cells (channels 0, 2; the file has 3)")) == (0, 2)
    picture = np.asarray(Image.open("out/wells_B_outlines.png"))
    assert picture[5, [3, 10]].tolist() == [[255, 0, 255], [0, 255, 0]]
    assert "2 cells" in run("segment wells.ome.tif --model cells --channel 2 --out out")[2]

    taught = dataclasses.replace(jaxbind.load_model("cells"), channels=(0, 1), diameter=9.0)
    *_, grey = jaxbind.segment_files(["wells.ome.tif", "plate/overview.tif"], "out", taught)
    assert counts() == {"wells.ome.tifA": "1", "wells.ome.tifB": "1", "plate/overview.tif": ""}
    assert "overview.tif: has only channel 0, not 1; the channels 0, 1 are needed" in grey.error


def test_a_lone_image_leaves_the_batchs_tables_and_says_so(run, plate):
    run("segment plate --out out --recursive")
    assert "from an earlier batch" in run("segment plate/overview.tif --out out")[2]
    assert len(counts()) == 4


def test_failures_are_listed_and_other_peoples_files_kept(run, plate):
    Path("out").mkdir()
    for name in ("out/counts.csv", "out/overview_rois.geojson"):
        Path(name).write_text("mine")
    assert run("segment plate --out out --recursive --geojson")[0] == 1
    assert Path("out/counts.csv").read_text() == Path("out/overview_rois.geojson").read_text()
    failed = rows("out/counts-2.csv")[0]
    assert (failed["image"], failed["cells"]) == ("overview.tif", "")
    assert "jaxbind did not write" in failed["error"]


def test_thumbnails_and_pickles_are_passed_over_with_a_note(run, plate):
    save("plate/A01/dapi_thumb4BFD4018-E675-475E-B5AB-2E959E6B6DA1.tif", 1)
    np.save("plate/A01/dapi_seg.npy", {"masks": field(1)})
    status, _, err = run("segment plate/A01 --out out")
    assert (status, counts()) == (0, {"dapi.tif": "1"})
    assert "1 thumbnails" in err
    assert "Cellpose" in err
    with pytest.raises(InputError, match="dapi_seg.npy: is Cellpose's.*pickle.*--save_tif"):
        io.read_labelled("plate/A01", "plate/A01")


def test_tables_with_different_columns_are_joined(run, plate):
    metadata = {"axes": "CYX", "Channel": {"Name": ["DAPI", "GFP 2"]}}
    metadata |= {"PhysicalSizeX": 2, "PhysicalSizeY": 2}
    tifffile.imwrite("plate/z.ome.tif", np.stack([field(1), field(1) // 4]), metadata=metadata)
    jaxbind.segment_files("plate", "out", channel=0)
    first, *_, last = rows("out/cells.csv")
    assert list(first)[:7] == list(rows("out/z_cells.csv")[0])[:7]
    released = list(first)[: list(first).index("well")]
    assert released[-6::2] == ["mean_c0", "mean_c0_DAPI", "mean_c1_GFP_2"]
    assert (first["area_um2"], first["total_c0"]) == ("", "4000")
    assert (last["area_um2"], last["mean_c1_GFP_2"], last["total_c1_GFP_2"]) == ("80", "50", "1000")


def test_a_cropped_image_is_measured_on_its_own_pixels(tmp_path):
    image = io.read_image(np.stack([field(1), field(2)]), 1)
    crop = dataclasses.replace(image, pixels=image.pixels[:, 8:])
    io.write_table(tmp_path / "a.csv", crop.pixels // 200, crop, "a")
    assert rows(tmp_path / "a.csv")[0]["total_c1"] == "4000"


@given(
    arrays(int, (9, 11), elements=st.sampled_from([0, 1, 1, 1, 4]), fill=st.nothing()),
    st.integers(1, 3),
)
def test_shapes_are_those_of_regionprops(tmp_path_factory, labels, zoom):
    labels = np.pad(labels.repeat(zoom, 0).repeat(zoom, 1), ((1, 1), (1, 0)))
    path = tmp_path_factory.mktemp("table") / "a.csv"
    io.write_table(path, labels, io.Image(labels, pixel_size=(0.5, 2.0)), "a")
    plain, scaled = measure.regionprops(labels), measure.regionprops(labels, spacing=(0.5, 2))
    for row, cell, sized in zip(rows(path), plain, scaled, strict=True):
        expected = {
            "perimeter_px": cell.perimeter,
            "major_axis_px": cell.axis_major_length,
            "minor_axis_um": sized.axis_minor_length,
            "solidity": cell.solidity,
            "touches_edge": int(cell.bbox[3] == labels.shape[1]),
            "total_c0": cell.label * cell.area,
        }
        assert {name: float(row[name]) for name in expected} == pytest.approx(expected, 1e-5, 1e-5)
