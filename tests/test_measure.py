"""Measurements against scikit-image, brute force and simulated truth. No model runs here."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import ndimage
from skimage import measure, segmentation
from test_plates import rows

import jaxbind
from jaxbind import InputError, io, plots, synthetic
from jaxbind.analysis import plates
from jaxbind.analysis.folder import read_fields

IMAGE, CELLS, NUCLEI = synthetic.translocation(0, 2.0, (128, 128), blur=0)


def by_regionprops(labels, channel):
    regions = measure.regionprops(labels, channel.astype(float))
    values = {region.label: region.image_intensity[region.image] for region in regions}
    kinds = {"mean": np.mean, "median": np.median, "total": np.sum}
    return {kind: [of(own) for own in values.values()] for kind, of in kinds.items()}


@pytest.mark.parametrize("dtype", ["uint16", "int32", "float32"])
def test_each_compartment_is_as_scikit_image_measures_it(dtype):
    image = IMAGE.astype(dtype) if dtype == "uint16" else IMAGE.astype(dtype) - 300
    shuffled = np.r_[0, np.random.default_rng(0).permutation(CELLS.max()) + 7][NUCLEI]
    table = jaxbind.measure(image, CELLS * 1000, nuclei=shuffled.astype(np.int32))
    assert table["label"].tolist() == [1000 * number for number in range(1, CELLS.max() + 1)]
    for channel, pixels in enumerate(image):
        for part, labels in {"": CELLS, "nucleus_": NUCLEI, "cytoplasm_": CELLS - NUCLEI}.items():
            for kind, expected in by_regionprops(labels, pixels).items():
                np.testing.assert_allclose(table[f"{part}{kind}_c{channel}"], expected)
        assert (table[f"background_c{channel}"] == np.median(pixels[CELLS == 0])).all()


def test_a_ring_is_scikit_images_and_stays_in_its_cell():
    ring = segmentation.expand_labels(NUCLEI, 9) - NUCLEI
    alone = jaxbind.measure(IMAGE, NUCLEI, ring=9)
    np.testing.assert_allclose(alone["cytoplasm_mean_c0"], by_regionprops(ring, IMAGE[0])["mean"])
    inside = jaxbind.measure(IMAGE, CELLS, nuclei=NUCLEI, ring=9)
    expected = np.bincount(ring[ring == CELLS])[1:]
    assert inside["cytoplasm_area_px"].tolist() == expected.tolist()
    assert expected.sum() < alone["cytoplasm_area_px"].sum()


@pytest.mark.parametrize("ratio", [0.5, 4])
@pytest.mark.parametrize(("blur", "column"), [(0, "nc_ratio_c0"), (1, "nc_core_ratio_c0")])
def test_simulated_ratios_are_found_within_a_twentieth(ratio, blur, column):
    image, cells, nuclei = synthetic.translocation(
        1, ratio, (160, 160), diameter=40, density=1.2, blur=blur
    )
    for table in (
        jaxbind.measure(image, cells, nuclei=nuclei),
        jaxbind.measure(image, nuclei, ring=4),
    ):
        assert np.nanmedian(table[column]) == pytest.approx(ratio, 0.05)


def test_the_background_around_bare_nuclei_is_found_in_a_nearly_confluent_field():
    rng = np.random.default_rng(0)
    reach = np.quantile(ndimage.distance_transform_edt(CELLS == 0), 0.9)
    cells = segmentation.expand_labels(CELLS, reach)
    image = rng.poisson(100 + rng.uniform(60, 300, 99)[cells] * (cells > 0))
    assert jaxbind.measure(image, NUCLEI, ring=3)["background_c0"][0] == pytest.approx(100, abs=3)


def test_nuclei_go_to_the_cell_that_holds_most_of_them():
    cells, nuclei = np.zeros((2, 10, 50), np.int32)
    cells[:, :10], cells[:, 10:20], cells[:, 20:30] = 1, 2, 3
    nuclei[1:4, 1:4], nuclei[1:4, 4:7] = 8, 9  # two that touch
    nuclei[4:8, 9:15], nuclei[9, 17] = 1, 1  # one across a border, with a crumb
    nuclei[4:8, 29:35] = 2  # one mostly outside
    table = jaxbind.measure(np.ones((10, 50)), cells, nuclei=nuclei)
    assert table["nuclei"].tolist() == [2, 1, 0]
    assert table["nucleus_area_px"].tolist() == [18, 21, 0]
    assert table["cytoplasm_area_px"].tolist() == [78, 79, 96]
    assert np.isnan(table["nc_ratio_c0"]).all()  # nothing is above the background


@given(
    arrays(np.int32, (2, 5, 6), elements=st.sampled_from([-1, 0, 3, 3, 2**30]), fill=st.nothing()),
    arrays(float, (2, 5, 6), elements=st.sampled_from([np.nan, -1.5, 0, 2, 7]), fill=st.nothing()),
)
def test_a_volume_with_any_numbers_and_gaps_is_measured(labels, pixels):
    table = jaxbind.measure(pixels, labels, axes="ZYX", volume=True)
    assert table["label"].tolist() == np.unique(labels[labels > 0]).tolist()
    for row, number in enumerate(table["label"]):
        own = pixels[(labels == number) & ~np.isnan(pixels)]
        expected = [own.sum(), np.median(own) if own.size else np.nan]
        np.testing.assert_allclose([table["total_c0"][row], table["median_c0"][row]], expected)
        assert table["centre_z_px"][row] == pytest.approx(np.nonzero(labels == number)[0].mean())


@pytest.mark.parametrize("level", [0, 65535])
def test_constant_fill_sets_neither_the_background_nor_the_contrast(level):
    image = IMAGE[1] + np.uint16(3000)
    filled, labels = np.pad(image, 60, constant_values=level), np.pad(NUCLEI, 60)
    assert jaxbind.measure(filled, labels)["background_c0"][0] == pytest.approx(3120, abs=1)
    plain = plots.outlines(image, NUCLEI).astype(int)
    assert np.abs(plots.outlines(filled, labels)[60:-60, 60:-60] - plain).mean() < 3


def test_a_background_that_is_clipped_at_0_is_no_fill():
    clipped = np.maximum(IMAGE[1].astype(int) - 124, 0)
    assert jaxbind.measure(clipped, NUCLEI)["background_c0"][0] == 0


def test_excluded_cells_are_no_background_and_leave_every_result(run):
    tifffile.imwrite("x_B02_s3.tif", IMAGE, photometric="minisblack")
    tifffile.imwrite("cells.tif", (CELLS * 2).astype(np.uint16))
    tifffile.imwrite("nuclei.tif", NUCLEI > 0)
    areas = np.bincount(CELLS.ravel())[1:]
    inner = np.unique(segmentation.clear_border(CELLS))[1:]
    least, most = np.sort(areas[inner - 1])[[1, -2]]
    kept = [2 * number for number in inner if least <= areas[number - 1] <= most]
    flags = f"--min-area {least} --max-area {most} --exclude-edge --pixel-size 0.5"
    status, _, err = run(f"measure x_B02_s3.tif cells.tif --nuclei nuclei.tif --out out {flags}")
    assert status == 0
    assert f"after {CELLS.max() - len(kept)} were excluded" in err
    table = rows("out/x_B02_s3_cells.csv")
    assert [int(row["label"]) for row in table] == kept != []
    assert float(table[0]["area_um2"]) == float(table[0]["area_px"]) / 4
    assert float(table[0]["background_c0"]) == np.median(IMAGE[0][CELLS == 0])
    assert (table[0]["well"], table[0]["site"]) == ("B02", "3")
    for ending, labels in ("labels", CELLS), ("nuclei", NUCLEI):
        written = io.read_image(f"out/x_B02_s3_{ending}.tif")
        assert (written.pixels == 2 * labels * np.isin(2 * labels, kept)).all()
        assert written.pixel_size == (0.5, 0.5)


def test_a_movie_has_times_and_a_count_for_each_frame(run):
    labels = np.stack([CELLS, 0 * CELLS, CELLS * (CELLS < 3)]).astype(np.uint16)
    for folder, pixels in ("movies", np.stack([IMAGE[0]] * 3)), ("drawn", labels):
        Path(folder).mkdir()
        tifffile.imwrite(
            f"{folder}/a.tif", pixels, imagej=True, metadata={"axes": "TYX", "finterval": 90}
        )
    assert run("measure movies drawn --out out")[0] == 0
    frames = [(row["time"], row["time_s"], int(row["cells"])) for row in rows("out/frames.csv")]
    assert frames == [("0", "0", CELLS.max()), ("1", "90", 0), ("2", "180", 2)]
    assert rows("out/cells.csv")[-1]["time_s"] == "180"


def test_a_plate_with_a_file_for_each_channel_is_summed_up_by_well(run):
    for name, ratio in {"B02_s1": 1, "B02_s2": 1, "C11_s1": 3, "C11_s2": 3}.items():
        image, _, nuclei = synthetic.translocation(int(name[-1]), ratio, (96, 96), blur=0)
        for channel, pixels in enumerate(image, 1):
            io.write_labels(f"plate/p_{name}_w{channel}.tif", pixels)
        if name != "C11_s2":
            io.write_labels(f"drawn/p_{name}_w2_cp_masks.tif", nuclei)
    command = "measure plate drawn --group-channels --ring 3 --out out --resume"
    status, _, err = run(command)
    assert (status, "p_C11_s2_w1.tif: has no labels in drawn" in err) == (1, True)
    wells = rows("out/wells.csv")
    assert [(row["well"], row["fields"], row["failed"]) for row in wells] == [
        ("B02", "2", "0"),
        ("C11", "2", "1"),
    ]
    assert [float(row["median_nc_ratio_c0_w1"]) for row in wells] == pytest.approx([1, 3], 0.05)
    assert sum(int(row["cells"]) for row in wells) == len(rows("out/cells.csv"))
    assert (
        read_fields("out")[0].read_image().pixels[1] == tifffile.imread("plate/p_B02_s1_w2.tif")
    ).all()

    io.write_labels("drawn/p_B02_s1_w2_cp_masks.tif", ndimage.label(nuclei == 1)[0])
    assert run(command)[2].count("done before") == 2
    assert rows("out/counts.csv")[0]["cells"] == "1"


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("images masks --ring 0", "--ring is in pixels"),
        ("images masks --pixel-size nan", "--pixel-size is"),
        ("images masks --min-area 9 --max-area 3", "no cell would be kept"),
        ("images nowhere", "nowhere: no such file"),
        ("images/a.tif masks --3d", "--3d needs a stack"),
        ("images/a.tif masks --nuclei masks", "both its cells and its nuclei"),
    ],
)
def test_bad_options_get_one_line(run, command, message):
    status, _, err = run(f"measure {command} --out out")
    assert (status, len(err.splitlines())) == (1, 1)
    assert message in err
    assert not Path("out").exists()


def test_the_writers_keep_any_number_and_refuse_what_does_not_fit(tmp_path):
    for largest in 2**16, 2**31, 2**32, 2**64 - 1:
        labels = np.array([[0, 1], [largest, 2]], np.uint64)
        io.write_labels(tmp_path / "a.tif", labels)
        assert tifffile.imread(tmp_path / "a.tif").tolist() == labels.tolist()
        io.write_table(tmp_path / "a.csv", labels, io.Image(np.eye(2)), "a")
        assert rows(tmp_path / "a.csv")[-1]["label"] == str(largest)
    with pytest.raises(InputError, match="whole numbers"):
        io.write_labels(tmp_path / "b.tif", np.eye(2) / 2)
    with pytest.raises(InputError, match="labels are 100 x 128 pixels, but the image is 128 x 128"):
        io.write_table(tmp_path / "b.csv", CELLS[:100], io.Image(IMAGE[0]), "b")
    assert not list(tmp_path.glob("b*"))


@pytest.mark.parametrize(
    ("path", "scene", "place"),
    [
        ("Projection-Mix_E07_s1_w1E94C24BD-45E4-450A-9919-257C714278F7.tif", "", "|E07|1"),
        ("AS_09125_050116030001_D03f00d0.tif", "", "|D03|0"),
        ("Channel 1-12-A-12-00.tif", "", "|A12|0"),
        ("p1/r02c03f04p01-ch1sk1fk1fl1.tiff", "", "p1|B03|4"),
        ("B - 2(fld 03 wv DAPI).tif", "", "|B02|3"),
        ("P01_B02_T0001F005L01A01Z01C01.tif", "", "|B02|5"),
        ("IXMtest_a02_s9_w1.tif", "", "|A02|9"),
        ("run_MMStack_H12-Site_2.ome.tif", "", "|H12|2"),
        ("WellAF48_Seq0001.nd2", "", "|AF48|"),
        ("VID1_B2_4_2021y03m01d.tif", "", "|B02|4"),
        ("day 1/C3/pos2/img_C01.tif", "", "day 1|C03|2"),
        ("P03_D04_C01.tif", "", "|D04|"),
        ("plate.zarr", "B/2/0", "plate|B02|0"),
        ("HeLa_H2B_t01_Z03_E99.tif", "", "||"),
        ("C1-img_s01.tif", "", "||"),
        ("b8c8bc5a01f3.png", "", "||"),
    ],
)
def test_wells_and_sites_are_read_from_names(path, scene, place):
    assert "|".join(plates.locate(path, scene)) == place


def test_the_text_before_a_well_is_a_plate_only_where_it_must_be():
    def plates_of(*names):
        return [place.plate for place in plates.locate_all([(name, "") for name in names])]

    assert plates_of("001_B02_s1.tif", "002_B02_s2.tif") == ["", ""]
    assert plates_of("x_B02_s1.tif", "y_B02_s1.tif", "y_B03_s1.tif") == ["x", "y", "y"]
