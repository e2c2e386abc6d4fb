"""Files of every format version must open in every release. Never change what is in `stored/`."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxbind
from jaxbind import contours, drawings, textures
from jaxbind.io.models import read_model, write_model

STORED = Path(__file__).with_name("stored")
LOADERS = {
    "filters": jaxbind.load_model,
    "textures": textures.Model.load,
    "contours": contours.Model.load,
    "nuclei": jaxbind.load_model,
    "drawings": drawings.Model.load,
    "classified": jaxbind.load_model,
    "generalist": jaxbind.load_model,
}


def assert_translated(old_arrays, old, arrays, settings):
    """Every number and setting of version 1 has its place in version 2."""
    volumes = settings.get("in_volumes", {})
    moved = {
        "depth.voxel": arrays.get("in_volumes.pixel"),
        "depth.pair": arrays.get("in_volumes.pair"),
        "depth.judge": volumes.get("classifier", {}).get("weights"),
        "depth.stretch": volumes.get("stretch"),
        "depth.z_step": volumes.get("z_step"),
    }
    for name, array in old_arrays.items():
        new = moved[name] if name in moved else arrays[name.replace("sizer", "size_model")]
        np.testing.assert_array_equal(np.ravel(new), array.ravel())
    renamed = {"least_odds": "threshold", "follows": "adapts_diameter", "unchanged": "skips_empty"}
    for name in old.keys() - {"basis", "levelled"}:
        assert (settings | settings["classifier"])[renamed.get(name, name)] == old[name]


@pytest.mark.parametrize("name", LOADERS)
def test_a_stored_model_opens_whole(name, tmp_path):
    path = STORED / f"{name}.safetensors"
    if not path.exists():  # too large to keep: its names, shapes and settings are kept
        layout, rng = (
            json.loads((STORED / "large.json").read_text())[name],
            np.random.default_rng(0),
        )
        shapes = {key: tuple(map(int, text.split())) for key, text in layout["shapes"].items()}
        arrays = {key: np.array(rng.random(shape), np.float32) for key, shape in shapes.items()}
        write_model(path := tmp_path / "old", arrays, layout["settings"])
    LOADERS[name](path).save(tmp_path / "new")
    old, new = read_model(path), read_model(tmp_path / "new")
    if old[1]["task"] == "cells":
        assert_translated(*old, *new)
        LOADERS[name](tmp_path / "new").save(tmp_path / "again")
        assert (tmp_path / "again").read_bytes() == (tmp_path / "new").read_bytes()
    else:
        np.testing.assert_equal(new, old)


def test_a_stored_cell_model_still_means_the_same():
    image, mask = jaxbind.synthetic.tissue(1, (100, 100))
    assert jaxbind.score(mask, jaxbind.segment(image, STORED / "filters.safetensors")).ap() > 0.7


def test_stored_annotations_are_taken_up(workspace):
    Path("images/annotations").mkdir()
    shutil.copy(STORED / "annotation.tif", "images/annotations/a_masks.tif")
    expected = np.full((100, 100), -1)
    expected[10:30, 20:45], expected[60:80, 20:45] = 1, 0
    np.testing.assert_array_equal(jaxbind.Annotator("images", auto=False).mask, expected)


def test_a_model_loaded_under_jit_outlives_the_trace():
    kept = []
    jax.jit(lambda: kept.append(textures.Model.load(STORED / "textures.safetensors")))()
    assert np.isfinite(kept[0].blocks).all()
