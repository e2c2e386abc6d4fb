"""Images that are read, segmented and written in blocks. Here a few thousand pixels are large."""

import csv
import json
import os
import pickle
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from scipy import ndimage
from skimage import draw, measure

import jaxbind
from jaxbind import io, plots, synthetic
from jaxbind.io import pyramids, slides, surveys
from jaxbind.metrics import score_labels
from jaxbind.tasks.cells import api, pipeline
from jaxbind.tasks.cells.affinity.base import CellBasis
from jaxbind.tasks.cells.affinity.volume import VolumeBasis
from jaxbind.tasks.cells.slides import blocks, measuring, sample

PIXELS = np.random.default_rng(0).integers(0, 255, (2, 3, 83, 101), np.uint8)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(slides, "LARGEST_PLANE", 2000)
    monkeypatch.setattr(slides, "_BAND", 5000)
    monkeypatch.setattr(blocks, "MOST_PIXELS", {2: 0, 3: 0})
    monkeypatch.setattr(pyramids, "TILE", 128)
    monkeypatch.setitem(measuring.SIDES, 2, (256, 256))
    monkeypatch.setitem(measuring.SIDES, 3, (16, 128, 128))


def use_threshold(setattr):
    """The pipeline takes each bright piece for a cell. Gives the shapes that it was given."""
    seen = []

    def find_cells(image, model, options):
        seen.append(image.shape)
        labels = measure.label((image.pixels[0] > 0.4) & (not image.blank)).astype(np.int32)
        return pipeline.Found(labels, np.full(labels.max() + 1, 0.5), 18.0)

    for module in api, blocks:
        setattr(module, "find_cells", find_cells)
    setattr(sample, "typical_diameter", lambda *_: 18.0)
    return seen


@pytest.fixture
def threshold(monkeypatch):
    return use_threshold(monkeypatch.setattr)


def drawn(shape=(700, 900), radius=7):
    """Discs in the left half; a bar through all blocks, and a U whose arms part for two."""
    mask = np.zeros(shape, bool)
    for y in range(60, 400, 5 * radius):
        for x in range(0, 420, 5 * radius):
            mask[draw.disk((y, x), radius + (x + y) % 3, shape=shape)] = True
    mask[20:28, 5:-5] = mask[400:408, 30:700] = mask[436:444, 30:700] = True
    mask[400:444, 692:700] = True
    return lit(mask), measure.label(mask)


def lit(mask):
    return (100 + 900 * mask + np.random.default_rng(0).normal(0, 3, mask.shape)).astype("u2")


def both_ways(monkeypatch, path, **options):
    """Into the folders `blocks` and `whole`. Returns the lines of the first."""
    lines = []
    assert not jaxbind.segment_files(path, "blocks", report=lines.append, **options)[0].error
    with monkeypatch.context() as patch:
        patch.setattr(slides, "LARGEST_PLANE", 2**30)
        assert not jaxbind.segment_files(path, "whole", **options)[0].error
    return "\n".join(lines)


def assert_same_cells(first, second):
    """Whatever their numbers."""
    pairs = np.unique(first.astype(np.int64) << 32 | second)
    assert len(pairs) == len(np.unique(first)) == len(np.unique(second)) > 2
    assert np.array_equal(first > 0, second > 0)


def table(path):
    """Its columns of numbers, with the cells in the order of their places."""
    rows = list(csv.DictReader(Path(path).read_text().splitlines()))
    places = [title for title in rows[0] if title == "time" or title.startswith("centre")]
    rows.sort(key=lambda row: [round(float(row[title]), 2) for title in places])
    numbers = [title for title in rows[0] if title not in ("image", "well", "site")]
    return {title: np.array([row[title] for row in rows], float) for title in numbers}


def assert_same_tables(name):
    own, whole = table(f"blocks/{name}_cells.csv"), table(f"whole/{name}_cells.csv")
    assert list(own) == list(whole)
    for title in own.keys() - {"label"}:
        by_region = title.startswith(("background", "nc_"))
        np.testing.assert_allclose(own[title], whole[title], 0.2 if by_region else 1e-5, 1e-4)


def write_pyramid(path, levels, **options):
    with tifffile.TiffWriter(path, ome=True) as tiff:
        tiff.write(levels[0], subifds=len(levels) - 1, tile=(32, 32), **options)
        for level in levels[1:]:
            tiff.write(level, subfiletype=1, tile=(32, 32), **options)


def write_zarr(path, pixels):
    multiscale = {"axes": list("tcyx"), "datasets": [{"path": "0"}]}
    group = zarr.open_group(path, mode="w", attributes={"multiscales": [multiscale]})
    group.create_array("0", data=pixels, chunks=(1, 1, 32, 32))


def opened(paths, group_channels=False, axes=None):
    ((item,),) = surveys.survey(list(map(Path, paths)), Path.cwd(), print, False, group_channels)
    return pickle.loads(pickle.dumps(slides.read_later(item, 0, False, axes)))


IN_COLOUR = np.moveaxis(PIXELS, 1, -1)
WRITERS = {
    "tiles.tif": lambda path: tifffile.imwrite(path, IN_COLOUR, tile=(16, 32), compression="zlib"),
    "strips.tif": lambda path: tifffile.imwrite(path, IN_COLOUR, rowsperstrip=5, compression="lzw"),
    "jpeg.svs": lambda path: tifffile.imwrite(path, IN_COLOUR, tile=(32, 32), compression="jpeg"),
    "raw.tif": lambda path: tifffile.imwrite(path, PIXELS.astype(">u2"), imagej=True),
    "planar.tif": lambda path: tifffile.imwrite(path, PIXELS, photometric="rgb", planarconfig=2),
    "white.tif": lambda path: tifffile.imwrite(path, PIXELS, photometric="miniswhite"),
    "a.npy": lambda path: np.save(path, PIXELS),
    "a.ome.zarr": lambda path: write_zarr(path, PIXELS),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_window_is_that_of_the_whole_image(name):
    WRITERS[name](name)
    whole, slide = io.images.read_all_channels(name), opened([name])
    assert (slide.shape, slide.header.axes) == (whole.shape, whole.axes)
    window = slice(30, 83), slice(17, 70)
    assert np.array_equal(slide.at((1,)).read(window), whole.pixels[1][:, *window])
    means = np.pad(whole.pixels[1], [(0, 0), (0, 1), (0, 3)], "edge").reshape(3, 21, 4, 26, 4)
    reduced = slide.at((1,)).read((slice(2, 21), slice(1, 26)), 4)
    np.testing.assert_allclose(reduced, means.mean((2, 4))[:, 2:, 1:])


def test_a_file_for_each_channel_is_one_slide_and_axes_can_be_named():
    for number, pixels in enumerate(PIXELS[0], 1):
        tifffile.imwrite(f"a_w{number}.tif", pixels, tile=(16, 16))
    np.save("last.npy", np.moveaxis(PIXELS.reshape(6, 83, 101), 0, -1))
    window = slice(5, 40), slice(60, 101)
    field = opened(sorted(Path().glob("a_w*")), group_channels=True)
    assert np.array_equal(field.read(window), PIXELS[0][:, *window])
    last = opened(["last.npy"], axes="YXC")
    assert np.array_equal(last.read(window), PIXELS.reshape(6, 83, 101)[:, *window])


def test_the_smallest_level_that_can_give_a_window_is_read():
    levels = [np.full((83 // step, 101 // step), step, np.uint8) for step in (1, 4, 16)]
    write_pyramid("a.ome.tif", levels)
    slide = opened(["a.ome.tif"])
    for step, level in (2, 1), (4, 4), (8, 4), (16, 16):
        pixels = slide.read(tuple(slice(0, size) for size in slide.grid(step)), step)
        assert np.array_equal(pixels[0], np.full(slide.grid(step), level))


def test_the_sample_finds_a_few_cells_in_a_large_slide_and_scales_them_as_the_whole_would():
    image = lit(np.zeros((4000, 4000), bool)).clip(90, 110)
    image[3100:3300, 1600:2000] = drawn()[0][50:250, :400]
    np.save("a.npy", image)
    slide, model = opened(["a.npy"]), jaxbind.load_model()
    surveyed = sample.survey(slide, map)
    assert surveyed.by_detail(None)[-1].tolist() == [3072, 1536]
    statistics = sample.estimate(slide, surveyed, None, model, [0], 15)
    part = slice(3000, 3400), slice(1500, 2100)
    block = sample.normalise_block(slide.read(part), statistics.zeros, statistics.spans, None)
    np.testing.assert_allclose(block.pixels, model.normalise(image).part(part).pixels, atol=0.02)


def test_the_network_finds_the_same_cells_in_blocks(monkeypatch):
    monkeypatch.setattr(CellBasis, "tile", 416)
    image = synthetic.tissue(0, (200, 560), diameter=20)[0]
    tifffile.imwrite("a.tif", image, tile=(64, 64))
    assert "in 4 blocks" in both_ways(monkeypatch, "a.tif")
    pair = [tifffile.imread(f"{folder}/a_labels.tif") for folder in ("whole", "blocks")]
    assert pair[0].max() > 100
    assert score_labels([pair]).ap(0.5) >= 0.97


def test_long_cells_are_joined_and_every_result_is_as_of_the_whole_image(threshold, monkeypatch):
    image, mask = drawn()
    image[:448][ndimage.binary_dilation(mask[:448], iterations=9)] += 150  # the cytoplasm
    tifffile.imwrite("a.tif", image, tile=(64, 64), resolution=(2e4, 4e4), resolutionunit=3)
    options = {"ring": 12, "min_area": 150, "exclude_edge": True, "rois": True, "geojson": True}
    line = both_ways(monkeypatch, "a.tif", **options)
    labels, whole = (tifffile.imread(f"{each}/a_labels.tif") for each in ("blocks", "whole"))
    assert f"{whole.max()} cells, after {mask.max() - whole.max()} were excluded, in 12 b" in line
    assert len(threshold) == 8 + 1  # the blocks that are not empty, and the whole image
    assert_same_cells(labels, whole)
    assert labels[24, 10] == labels[24, 890] > 0
    assert labels[404, 35] == labels[440, 35] > 0
    assert_same_tables("a")
    rows = table("blocks/a_cells.csv")
    assert np.array_equal(np.bincount(labels.ravel())[rows["label"].astype(int)], rows["area_px"])
    for ending in "zip", "geojson":
        assert np.array_equal(io.read_mask(f"blocks/a_rois.{ending}", labels.shape), labels)
    with tifffile.TiffFile("blocks/a_labels.tif") as tiff:
        assert (tiff.is_ome, tiff.pages.first.is_tiled) == (True, True)
        assert np.array_equal(tiff.series[0].levels[3].asarray(), labels[::8, ::8])
    assert io.read_image("blocks/a_labels.tif").pixel_size == (0.25, 0.5)
    assert not list(Path("blocks").glob(".*"))


def test_large_cells_are_found_on_a_small_level_and_written_at_full_size(threshold, monkeypatch):
    monkeypatch.setattr(plots, "_LARGEST_PICTURE", 600)
    image, mask = drawn((400, 720))
    full, truth = (each.repeat(4, 0).repeat(4, 1)[:-2, :-1] for each in (image + 7, mask))
    write_pyramid("a.ome.tif", [full, image[:-1, :-1], image[:-4:4, :-4:4]], compression="zlib")
    monkeypatch.setitem(measuring.SIDES, 2, (1024, 1024))
    jaxbind.segment_files("a.ome.tif", "out", diameter=72, geojson=True)
    assert max(map(max, threshold)) == 320
    labels, rows = tifffile.imread("out/a_labels.tif"), table("out/a_cells.csv")
    assert score_labels([(truth, labels)]).ap(0.9) == 1
    assert np.array_equal(io.read_mask("out/a_rois.geojson", labels.shape), labels)
    assert np.array_equal(np.bincount(labels.ravel())[rows["label"].astype(int)], rows["area_px"])
    assert np.median(rows["median_c0"]) == pytest.approx(1007, abs=1)
    picture = io.read_picture("out/a_outlines.png")
    outlined = np.ptp(picture, axis=-1) > 0
    assert ndimage.binary_dilation(truth[::5, ::5])[outlined].all()
    assert outlined.sum() > 30 * truth.max()


def test_nuclei_are_related_to_their_cells_and_written_as_zarr(threshold, monkeypatch):
    image, mask = drawn()
    stain = ndimage.binary_erosion(mask, iterations=5)
    stain[600:606, 260:280] = True
    tifffile.imwrite(
        "a.tif",
        np.stack([image, lit(stain + 0.2 * (mask > 0))]),
        imagej=True,
        metadata={"axes": "CYX"},
    )
    line = both_ways(monkeypatch, "a.tif", channel=0, nuclei=1, zarr=True)
    assert "1 of the nuclei lie in no cell" in line
    for name in "labels", "nuclei":
        own, whole = (io.read_mask(f"{each}/a_{name}.ome.zarr") for each in ("blocks", "whole"))
        assert_same_cells(own, whole)
    assert_same_tables("a")
    multiscale = json.loads(Path("blocks/a_labels.ome.zarr/.zattrs").read_text())["multiscales"][0]
    assert multiscale["datasets"][2]["coordinateTransformations"][0]["scale"] == [4, 4]


@pytest.mark.parametrize("volume", [False, True])
def test_stacks_and_volumes_go_the_same_way(threshold, monkeypatch, volume):
    monkeypatch.setattr(VolumeBasis, "tile", 96)
    mask = np.zeros((40, 150, 200) if volume else (3, 340, 200), bool)
    for at in range(8):
        mask[4 * at : 4 * at + 9, 18 * at : 18 * at + 12, 10 + 20 * at : 30 + 20 * at] = True
    mask[1:, 140:148, 3:9] = mask[-1, 140:148, 3:100] = True
    mask[0] &= volume
    metadata = {"axes": "ZYX" if volume else "TYX", "spacing": 3, "unit": "um", "finterval": 5}
    tifffile.imwrite("in.tif", lit(mask), imagej=True, resolution=(1, 1), metadata=metadata)
    Path("in").mkdir()
    Path("in.tif").rename("in/a.tif")
    both_ways(monkeypatch, "in", volume=volume, geojson=True)
    own, whole = (tifffile.imread(f"{each}/a_labels.tif") for each in ("blocks", "whole"))
    for index in [()] if volume else [1, 2]:
        assert_same_cells(own[index], whole[index])
    assert_same_tables("a")
    assert np.array_equal(io.read_mask("blocks/a_rois.geojson", own.shape) > 0, mask)
    if not volume:
        assert Path("blocks/frames.csv").read_text() == Path("whole/frames.csv").read_text()


def test_a_stopped_run_resumes_from_its_finished_blocks(threshold, monkeypatch):
    tifffile.imwrite("a.tif", drawn()[0], tile=(64, 64))
    jaxbind.segment_files("a.tif", "straight")
    occupied, find_cells, lines = len(threshold), blocks.find_cells, []

    def stop_at_the_fourth(*arguments):
        if len(threshold) == 3:
            raise KeyboardInterrupt
        return find_cells(*arguments)

    for options, left in ({"resume": True}, 3), ({}, 0), ({"resume": True, "ring": 2}, 0):
        threshold.clear()
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
            patch.setattr(blocks, "find_cells", stop_at_the_fourth)
            jaxbind.segment_files("a.tif", "out")
        threshold.clear()
        jaxbind.segment_files("a.tif", "out", report=lines.append, **options)
        assert len(threshold) == occupied - left
        if left:
            assert "in 12 blocks of which 3 were done before" in lines[0]
            for name in os.listdir("straight"):
                read = tifffile.imread if name.endswith("tif") else Path.read_bytes
                assert np.array_equal(read(Path("out", name)), read(Path("straight", name)))
    assert sorted(os.listdir("out")) == sorted(os.listdir("straight"))


def test_zarr_results_are_counted_resumed_and_replaced_but_no_other_folder_is(threshold, run):
    tifffile.imwrite("images/a.tif", drawn()[0])
    tifffile.imwrite("images/b.tif", drawn()[0][:40, :40])
    assert run("segment images --out out")[0] == 0
    assert "left a_labels.tif" in run("segment images --out out --zarr")[2]
    assert run("segment images --out out --zarr --resume")[2].count("done before") == 2
    assert run("segment images --out out --zarr --max-area 1000")[0] == 0
    rows = list(csv.DictReader(Path("out/counts.csv").read_text().splitlines()))
    assert [(row["labels"], int(row["cells"])) for row in rows] == [
        ("a_labels.ome.zarr", drawn()[1].max() - 2),
        ("b_labels.ome.zarr", 1),
    ]
    Path("out/counts.csv").unlink()
    assert run("report out")[0] == 0
    assert Path("out/report.html").read_text().count('"picture"') == 2
    write_zarr("other/a_labels.ome.zarr", PIXELS)
    assert "jaxbind did not write" in run("segment images --out other --zarr")[2]
    assert np.array_equal(zarr.open("other/a_labels.ome.zarr")["0"][...], PIXELS)


def test_a_blank_slide_has_no_cells_and_bad_ones_name_their_cause(threshold, run, monkeypatch):
    tifffile.imwrite("blank.tif", lit(np.zeros((200, 300))))
    assert "0 cells; note: the image holds nothing but noise" in run("segment blank.tif --out o")[2]
    assert not tifffile.imread("o/blank_labels.tif").any()
    tifffile.imwrite("a.tif", drawn()[0], tile=(64, 64), compression="zlib")
    data = Path("a.tif").read_bytes()
    Path("cut.tif").write_bytes(data[:-5000])
    Path("torn.tif").write_bytes(data[:-9000] + bytes(9000))
    tifffile.imwrite("colour.tif", IN_COLOUR[0])
    monkeypatch.setattr(io.files, "MOST_PLANE_PIXELS", 10_000)
    for arguments, cause in {
        "cut.tif": "cut.tif: the TIFF is damaged or incomplete",
        "torn.tif": "torn.tif: cannot be read as a TIFF",
        "colour.tif": "colour.tif: has channels that differ: 0 (red)",
        "a.tif --nuclei 1": "a.tif: --nuclei names one of several channels",
        "a.tif --3d": "a.tif: is a single plane",
        "a.tif --track": "a.tif: --track needs the whole image in memory",
    }.items():
        status, _, said = run(f"segment {arguments} --out out")
        assert (status, cause in said, Path("out").exists()) == (1, True, False), said
