import errno
import json
import os
import subprocess
import sys

import numpy as np
import pytest
import tifffile

import jaxbind


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_learn_segment_score(run, tmp_path):
    status, out, _ = run("learn images/a.tif masks/a_masks.tif --out m --refine 0")
    assert status == 0
    for words in "too few to hold", "pretrained nuclei model: AP50", "(QCO): AP50":
        assert words in out
    assert out.splitlines()[-1].startswith("Kept the ")
    assert run("segment images/b.tif --model m --out out --rois")[0] == 0
    assert names(tmp_path / "out") == [
        "b_cells.csv",
        "b_labels.tif",
        "b_outlines.png",
        "b_rois.zip",
    ]
    status, out, err = run("score masks out --json")
    assert json.loads(out)["thresholds"][0]["ap_pooled"] >= 0.8
    assert "a_masks.tif: has no prediction" in err
    assert jaxbind.score("out/b_rois.zip", "out/b_labels.tif").ap(0.9) == 1


def test_demo(run, tmp_path):
    status, out, _ = run("demo --out d")
    assert status == 0
    assert float(out.splitlines()[1].split()[1]) >= 0.85
    assert "demo_outlines.png" in names(tmp_path / "d")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("segment junk.tif --out out", "junk.tif: is not a TIFF"),
        (
            "segment images --model junk.tif --out out",
            "junk.tif: cannot be read as a jaxbind model",
        ),
        ("segment images --out junk.tif", "must be a folder"),
        ("learn images/a.tif small.tif --out out", "small.tif: the mask is 5 x 5"),
        ("learn images/a.tif empty.tif --out out", "empty.tif: has no cell"),
        ("learn images masks --out images/a.tif", "a.tif: exists and is no model"),
        ("score masks nowhere", "nowhere: no such file"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(run, tmp_path, command, message):
    (tmp_path / "junk.tif").write_text("not an image")
    tifffile.imwrite("small.tif", np.eye(5))
    tifffile.imwrite("empty.tif", np.zeros((100, 100)))
    status, _, err = run(command)
    assert status == 1
    assert len(err.splitlines()) == 1
    assert message in err
    assert not (tmp_path / "out").exists()


def test_a_batch_goes_on_past_a_bad_file_and_resumes(run, tmp_path):
    (tmp_path / "images/0.tif").write_text("not an image")
    status, _, err = run("segment images --out images")
    assert status == 1
    assert "2 of 3 done" in err
    (tmp_path / "images/0.tif").unlink()
    (tmp_path / "images/b_cells.csv").unlink()
    status, _, err = run("segment images --out images --resume")
    assert status == 0
    assert "a.tif: done before" in err
    assert (tmp_path / "images/b_cells.csv").exists()
    assert "done before" not in run("segment images --out images --resume --diameter 21")[2]


def test_inputs_and_other_peoples_labels_are_never_overwritten(run, tmp_path):
    (tmp_path / "masks/a_masks.tif").rename("masks/a_labels.tif")
    before = (tmp_path / "masks/a_labels.tif").read_bytes()
    assert "jaxbind did not write" in run("segment images/a.tif --out masks")[2]
    assert "overwrite the input" in run("segment images/a.tif masks/a_labels.tif --out masks")[2]
    assert (tmp_path / "masks/a_labels.tif").read_bytes() == before


def test_a_full_disk_leaves_no_part_of_a_result(run, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("csv.writer", full)
    status, _, err = run("segment images/a.tif --out out")
    assert status == 1
    assert "a_cells.csv: No space left" in err
    assert not (tmp_path / "out").exists()


def test_a_kill_while_writing_keeps_the_old_file(tmp_path):
    (tmp_path / "a").write_text("old")
    code = (
        "import os; from jaxbind.io.files import writing\n"
        "with writing('a') as partial: partial.write_text('ne'); os._exit(9)"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == 9
    assert (tmp_path / "a").read_text() == "old"


def test_a_stack_says_so(run):
    planes = np.stack([tifffile.imread(f"images/{name}.tif") for name in "ab"])
    tifffile.imwrite("t.tif", planes, imagej=True, metadata={"axes": "TYX"})
    assert "TYX stack, segmented plane by plane" in run("segment t.tif --out out")[2]
    assert jaxbind.io.read_image("out/t_labels.tif").axes == "TYX"


def test_the_program_keeps_its_traces_and_mends_its_cache(workspace, tmp_path):
    def labels():
        command = [sys.executable, "-m", "jaxbind", "segment", "images/a.tif", "--out", "out"]
        subprocess.run(command, check=True, env=os.environ | {"JAX_COMPILATION_CACHE_DIR": "kept"})
        return tifffile.imread("out/a_labels.tif")

    first = labels()
    damaged, *whole = (tmp_path / "kept").glob("*.trace")
    size, times = damaged.stat().st_size, [path.stat().st_mtime_ns for path in whole]
    damaged.write_bytes(damaged.read_bytes()[:999])
    compiled = max((tmp_path / "kept").glob("*-cache"), key=lambda path: path.stat().st_size)
    compiled.write_bytes(compiled.read_bytes()[:999])
    assert (labels() == first).all()
    assert compiled.stat().st_size > 999
    assert jaxbind.score(jaxbind.segment("images/a.tif"), first).ap(0.9) == 1
    assert damaged.stat().st_size == size
    assert times
    assert times == [path.stat().st_mtime_ns for path in whole]


def test_help_does_not_import_jax():
    command = [sys.executable, "-X", "importtime", "-m", "jaxbind", "--help"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert "segment" in done.stdout
    assert "numpy" not in done.stderr
