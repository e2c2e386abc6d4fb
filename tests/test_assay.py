"""What `segment` adds to the model's cells: scores, nuclei, tracks and a user's corrections."""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from test_plates import field, plate, rows  # noqa: F401

import jaxbind
from jaxbind.io import results
from jaxbind.tasks.cells import batch

pytestmark = pytest.mark.usefixtures("plate")


def column(path, title):
    return [float(row[title]) for row in rows(path)]


def annotate(path, mask):
    Path(path).parent.mkdir(exist_ok=True)
    results.write_labels(path, mask, note=results.ANNOTATED)


def test_scores_stay_with_their_cells_and_the_diameter_and_notes_are_recorded(run, monkeypatch):
    threshold = batch.predict

    def predict(*arguments, mixed_sizes, **options):
        return dataclasses.replace(threshold(*arguments), notes=("two sizes",) * mixed_sizes)

    monkeypatch.setattr(batch, "predict", predict)
    tifffile.imwrite("plate/overview.tif", field(3)[:, 3:])  # the first cell touches the edge
    assert "; note: two sizes" in run("segment plate --out out --exclude-edge --mixed-sizes")[2]
    assert column("out/cells.csv", "label") == [1, 2]
    assert column("out/cells.csv", "score") == pytest.approx([1 / 2, 1 / 3])
    assert column("out/counts.csv", "diameter_px") == [5]
    (recorded,) = json.loads(Path("out/run.json").read_text())["fields"]
    assert (recorded["diameter_px"], recorded["notes"]) == (5, ["two sizes"])
    assert "done before" not in run("segment plate --out out --exclude-edge --resume")[2]


def test_nuclei_are_written_counted_and_measured_under_their_cells_numbers(run, monkeypatch):
    cells, inner = (field(3) > 0) * (np.arange(40) // 7 + 1), np.zeros((12, 40), bool)
    inner[4, 3] = inner[6, 3] = inner[5, 10:12] = True  # two in the first cell, none in the last

    def predict(image, model, nuclei, **_):
        assert (nuclei, model.cell_basis.most_channels) == ("DNA", 3)
        return jaxbind.Segmentation(cells, np.ones(3), 5.0, nuclei=cells * inner)

    monkeypatch.setattr(batch, "predict", predict)
    pixels = np.uint8([10 + 20 * (cells > 0) + 40 * inner, 100 * inner])
    Path("two").mkdir()
    tifffile.imwrite("two/a.tif", pixels, imagej=True, metadata={"Labels": ["p65", "DNA"]})
    err = run("segment two --out out --nuclei DNA")[2]
    assert "3 cells, 1 with no nucleus and 1 with several" in err
    assert "model: cells" in err
    assert (tifffile.imread("out/a_nuclei.tif") == cells * inner).all()
    assert column("out/cells.csv", "nuclei") == [2, 1, 0]
    assert column("out/cells.csv", "nc_ratio_c0_p65") == pytest.approx([3, 3, np.nan], nan_ok=True)
    Path("out/a_nuclei.tif").unlink()
    assert "done before" not in run("segment two --out out --nuclei DNA --resume")[2]


def test_a_short_unnamed_movie_is_tracked_resumed_and_tracked_again(run):
    movie = np.stack([np.roll(field(2), time, 0) for time in range(3)])
    tifffile.imwrite("movie.tif", movie, photometric="minisblack")
    command = "segment movie.tif --out out"
    assert "2 tracks" in run(f"{command} --track")[2]
    assert Path("out/movie_tracked.txt").read_text().split() == list("10202020")
    cells, tracks = (rows(f"out/movie_{name}.csv") for name in ("cells", "tracks"))
    places = [{(r["time"], r["label"], r["centre_y_px"]) for r in each} for each in (cells, tracks)]
    assert places[0] == places[1]
    assert "done before" in run(f"{command} --track --resume")[2]
    assert "left movie_tracked.tif" in run(f"{command} --stack")[2]
    assert "2 tracks" in run(f"{command} --track --resume")[2]
    Path("out/movie_tracked.txt").write_text("1 0 2 0\n")
    assert "not as it is now" in run(f"{command} --track")[2]
    status, _, err = run("segment plate/overview.tif --out out --track")
    assert (status, "overview.tif: is a single frame" in err) == (1, True)


def test_corrections_overrule_the_model_and_resume_notices_new_ones(run):
    mask = np.full((12, 40), -1)
    mask[3:8, 2:6], mask[2:9, 30:36] = 0, 1  # the first cell is deleted, and another drawn
    command = "segment plate --out out --corrections mine --resume"
    assert "mine: no such folder" in run(command)[2]
    Path("mine").mkdir()
    assert "3 cells" in run(command)[2]
    annotate("mine/overview_masks.tif", mask)
    assert "3 cells; note: with the corrections in overview_masks.tif" in run(command)[2]
    assert tifffile.imread("out/overview_labels.tif")[5, [3, 10, 17, 32]].tolist() == [0, 2, 3, 1]
    assert column("out/cells.csv", "score") == pytest.approx([np.nan, 1 / 2, 1 / 3], nan_ok=True)
    tifffile.imwrite("mine/overview_masks.tif", mask)
    assert "was not made by annotating" in run(command)[2]
