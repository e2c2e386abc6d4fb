"""No result is lost, mixed with another run's, or taken for up to date when it is not."""

import dataclasses
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import numpy as np
import pytest
import tifffile
from test_plates import counts, field, plate, rows, save  # noqa: F401

import jaxbind
from jaxbind import InputError, io
from jaxbind.analysis.folder import read_fields
from jaxbind.tasks.cells import batch

STORED = Path(__file__).with_name("stored")
pytestmark = pytest.mark.usefixtures("plate")


def test_resume_does_not_keep_regions_that_another_run_left(run):
    command = "segment plate/overview.tif --out out"
    run(f"{command} --geojson --rois --min-area 99")
    assert "left overview_rois.zip and overview_rois.geojson, from an earlier" in run(command)[2]
    assert "3 cells" in run(f"{command} --geojson --rois --resume")[2]
    for name in "overview_rois.zip", "overview_rois.geojson":
        assert io.read_mask(f"out/{name}", (12, 40)).max() == 3
    assert "done before" in run(f"{command} --rois --resume")[2]
    Path("out/overview_outlines.png").write_bytes(b"")
    assert "3 cells" in run(f"{command} --resume")[2]


@pytest.mark.parametrize("earlier", [False, True])
@pytest.mark.parametrize("name", ["overview_cells.csv", "overview_outlines.png"])
def test_a_users_table_or_picture_is_never_overwritten(run, name, earlier):
    Path("out").mkdir()
    if earlier:
        run("segment plate/overview.tif --out out")
    Path("out", name).write_text("mine")
    status, _, err = run("segment plate/overview.tif --out out")
    assert (status, Path("out", name).read_text()) == (1, "mine")
    assert "jaxbind did not write" in err


def test_our_table_is_replaced_without_its_labels_but_not_with_a_users_column(run):
    run("segment plate --out out")
    Path("out/overview_labels.tif").unlink()
    assert run("segment plate --out out")[0] == 0
    for table in map(Path, ("out/overview_cells.csv", "out/cells.csv")):
        table.write_text(table.read_text().replace("\n", ",verdict\n"))
    assert run("segment plate --out out --recursive")[0] == 1
    assert "verdict" in rows("out/overview_cells.csv")[0].keys() & rows("out/cells.csv")[0].keys()
    assert len(rows("out/cells-2.csv")) == 3


def test_a_table_that_a_spreadsheet_saved_is_read_rightly_or_refused(run):
    run("segment plate --out out")
    table, listed = Path("out/overview_cells.csv"), Path("out/counts.csv")
    text = table.read_text()
    table.write_text(f"{text},,,\n  \n", "utf-8-sig")
    listed.write_text(f"{listed.read_text()}Total,,3\n")
    assert [each.read_table()["label"].tolist() for each in read_fields("out")] == [[1, 2, 3]]
    for changed in text.replace(",", ";"), f"My cells\n{text}":
        table.write_text(changed)
        status, _, err = run("report out")
        assert (status, "overview_cells.csv: needs the columns label" in err) == (1, True)
    for sums in "," * 40, ",6" * 40:
        table.write_text(f"{text}Total{sums}")
        status, _, err = run("report out")
        assert (status, "overview_cells.csv: has a row 'Total'" in err) == (1, True)


def test_a_run_in_which_all_fail_replaces_the_counts(run):
    run("segment plate --out out --recursive")
    assert Path("out/wells.csv").exists()
    assert run("segment plate --out out --channel 5")[0] == 1
    assert (counts(), rows("out/cells.csv")) == ({"overview.tif": ""}, [])
    assert not Path("out/wells.csv").exists()
    run("segment plate --out out")
    assert len(rows("out/cells.csv")) == 3


def test_a_second_batch_is_turned_away_but_not_after_a_kill(run):
    code = "from jaxbind.io.locks import *\nwith locked(Path('out')): print(flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as first:
        first.stdout.readline()
        status, _, err = run("segment plate --out out")
        assert (status, "another run of jaxbind is writing" in err) == (1, True)
        assert run("segment plate/A01/dapi.tif --out out")[0] == 0  # as a cluster's jobs do
        first.kill()
    assert run("segment plate --out out")[0] == 0
    assert not list(Path("out").glob(".*"))


def test_a_batch_holds_its_folder_until_its_tables_are_written():
    tries = []

    def intrude(_):
        with pytest.raises(InputError, match="another run"):
            jaxbind.segment_files("plate/A02", "out")
        tries.append(Path("out/report.html").exists())

    jaxbind.segment_files("plate/A01", "out", report=intrude)
    assert (tries[0], tries[-1], counts()) == (False, True, {"dapi.tif": "1"})


def test_two_lone_images_of_one_name_take_turns(monkeypatch):
    predict, second = batch.predict, []

    def slowly(*arguments, **options):
        if not second:
            second.append(pool.submit(jaxbind.segment_files, "plate/A02/dapi.tif", "out"))
            assert not wait(second, timeout=0.3).done
        return predict(*arguments, **options)

    monkeypatch.setattr(batch, "predict", slowly)
    with ThreadPoolExecutor(1) as pool:
        assert jaxbind.segment_files("plate/A01/dapi.tif", "out")[0].error is None
    assert "came from another file" in second[0].result()[0].error


def test_resume_works_on_a_drive_that_gives_every_file_the_number_0(run, monkeypatch):
    stat = Path.stat

    def numberless(path, **options):
        status = stat(path, **options)
        return os.stat_result((status[0], 0, *status[2:]), {"st_mtime_ns": status.st_mtime_ns})

    monkeypatch.setattr(Path, "stat", numberless)
    run("segment plate --out out")
    assert "done before" in run("segment plate --out out --resume")[2]
    again = run("segment plate/overview.tif out/overview_labels.tif --out out")[2]
    assert "overwrite the input" in again


def test_the_model_is_named_and_a_second_one_replaces_with_a_note(run):
    assert "model: nuclei" in run("segment plate --out out")[2]
    assert "note" not in run("segment plate --out out --diameter 9")[2]
    err = run("segment plate --out out --model cells --exclude-edge")[2]
    assert "note: replaced the results of another model (nuclei)" in err
    record = json.loads(Path("out/run.json").read_text())
    assert (record["version"], record["model"]["name"]) == (jaxbind.__version__, "cells")
    assert record["options"]["exclude_edge"] is True
    assert "another model" in record["fields"][0]["notes"][0]


def test_each_field_leads_back_to_its_image_as_it_was_read(run):
    planes = np.stack([field(1), field(2), field(3)])
    tifffile.imwrite("plate/three.tif", planes, photometric="minisblack")
    tifffile.imwrite("turned.tif", planes.T, photometric="minisblack")
    run("segment plate/three.tif --stack --out a")
    run("segment plate/three.tif --channel 2,0 --model cells --out b")
    run("segment turned.tif --axes XYT --pixel-size 2 --out c")
    images = [read_fields(folder)[0].read_image() for folder in "abc"]
    assert [image.axes for image in images] == ["QYX", "YX", "TYX"]
    assert all((image.pixels.squeeze() == planes).all() for image in images)
    assert images[2].pixel_size == (2, 2)
    Path("turned.tif").unlink()
    with pytest.raises(InputError, match="turned.tif: no such file"):
        read_fields("c")[0].read_image()


@pytest.mark.parametrize("release", ["7bb81fa", "b8c8bc5"])
def test_a_releases_results_open_report_and_resume(run, release):
    shutil.copytree(STORED / "results", "old", copy_function=shutil.copyfile)
    for path in Path("old").rglob("*.*"):
        os.utime(path, (1e9, 1e9))
    out = Path("old", release)
    fields = read_fields(out)
    assert [(each.image, each.place.well) for each in fields] == [
        ("B02_s1.tif", "B02"),
        ("B03_s1.tif", "B03"),
    ]
    assert fields[0].read_table()["label"].tolist() == [1, 2, 3]
    assert run(f"report {out}")[0] == 0
    assert (out / "report.html").read_text("utf-8").count('"picture":"/9j') == 2
    if release == "b8c8bc5":  # the first release did not name a result's image
        assert (fields[1].read_image().pixels[0] == tifffile.imread("old/images/B03_s1.tif")).all()

    os.utime(out / "B03_s1_rois.zip", (1e8, 1e8))  # as if an earlier run had left it
    shutil.copy(STORED / "filters.safetensors", "m")
    status, _, err = run(f"segment old/images --model m --out {out} --rois --resume")
    assert (status, err.count("done before")) == (0, int(release == "b8c8bc5"))
    assert ("replaced an earlier release's results" in err) == (release == "7bb81fa")
    assert [row["well"] for row in rows(out / "cells.csv")] == ["B02"] * (
        3 if release == "b8c8bc5" else 1
    ) + ["B03"]
    assert not list(out.glob("*-2.*"))


@pytest.mark.parametrize("release", ["7bb81fa", "b8c8bc5"])
def test_resuming_with_a_newer_model_redoes_a_releases_images_once_and_says_so(run, release):
    shutil.copytree(STORED / "results", "old")
    command = f"segment old/images --out old/{release} --rois --resume"
    status, _, err = run(command)
    assert (status, err.count("replaced an earlier release's results")) == (0, 2)
    assert run(command)[2].count("done before") == 2


def test_a_retrained_model_of_the_same_name_is_told_from_the_first(run):
    model = jaxbind.load_model(STORED / "filters.safetensors")
    for diameter in 10.0, 20.0:
        dataclasses.replace(model, diameter=diameter).save("m")
        err = run("segment plate --model m --out out --resume")[2]
    assert "replaced the results of another version of the model (m)" in err
