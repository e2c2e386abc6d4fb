"""A model finds the channels that it learned from, in every way of calling it."""

import dataclasses

import numpy as np
import pytest
import tifffile

import jaxbind
from jaxbind import Annotator, InputError, InputWarning
from jaxbind.io.images import read_channels
from jaxbind.io.labelled import read_labelled_channels
from jaxbind.synthetic import tissue
from jaxbind.tasks.cells.checkpoint import as_model
from jaxbind.tasks.cells.inputs import check_options, read_for, with_channels_of

(IMAGE, MASK), (OTHER, _) = (tissue(seed, (100, 100)) for seed in (0, 1))
STAINS = {"DAPI": IMAGE, "GFP": OTHER, "Cy5": IMAGE.T, "Hoechst": IMAGE, "blank": 0 * IMAGE}


def stained(path, *names):
    planes = np.array([STAINS[name] for name in names], np.float32)
    tifffile.imwrite(path, planes, imagej=True, metadata={"axes": "CYX", "Labels": list(names)})
    return path


def learned(path, channels):
    model = with_channels_of(as_model("cells"), read_channels(path, channels))
    return dataclasses.replace(model, diameter=20.0)


def test_several_channels_are_found_by_name_or_at_new_positions(tmp_path):
    learned(stained(tmp_path / "a.tif", "Cy5", "GFP", "DAPI"), ["DAPI", 1]).save(tmp_path / "m")
    model = as_model(tmp_path / "m")

    def read(*names, channel=None):
        return read_for(model, stained(tmp_path / "b.tif", *names), channel, stack=False).channels

    assert read("DAPI", "GFP") == (0, 1)
    assert read("Cy5", "Hoechst", "GFP", channel=["Hoechst", 2]) == (1, 2)
    with pytest.warns(InputWarning, match=r"took 2 \(Hoechst\), 1 \(GFP\), where .* 2 \(DAPI\)"):
        assert read("Cy5", "GFP", "Hoechst") == (2, 1)
    with pytest.raises(InputError, match="say which to take with --channel"):
        read("GFP", "Cy5", "Hoechst")
    with pytest.raises(InputError, match="learned from 2 channels; give as many"):
        check_options(model, None, [0, 1, 2])
    with pytest.raises(InputError, match="at most 1 channel, and 2 are chosen"):
        jaxbind.segment(tmp_path / "a.tif", channel=[0, 1])


def test_a_blank_channel_of_the_right_name_is_not_swapped_for_another(tmp_path):
    model = learned(stained(tmp_path / "a.tif", "GFP", "blank"), "blank")
    assert read_for(model, stained(tmp_path / "b.tif", "blank", "GFP"), None, False).channels == (
        0,
    )


def test_training_images_may_hold_their_channels_in_any_order(tmp_path):
    paths = [stained(tmp_path / "a.tif", "DAPI", "GFP"), stained(tmp_path / "b.tif", "GFP", "DAPI")]
    first, second = read_labelled_channels(paths, [MASK, MASK])[0]
    np.testing.assert_array_equal(first.pixels, second.pixels)
    annotator = Annotator(paths, channels="GFP", auto=False)
    assert annotator.channels == (1,)
    annotator.go_to(1)
    assert annotator.channels == (0,)


def test_grouped_files_and_given_axes_reach_learning_and_segmenting(run, tmp_path):
    (tmp_path / "split").mkdir()
    for name, plane in ("a_w1", OTHER), ("a_w2", IMAGE), ("b_w1", IMAGE), ("b_w2", OTHER):
        tifffile.imwrite(f"split/{name}.tif", plane)
    learn = "learn split masks --group-channels --channel w2 --basis filters --out m"
    assert run(learn)[0] == 0
    labels = jaxbind.segment(IMAGE, "m")
    assert labels.max() > 0
    for image, options in (
        ("split/a_w1.tif", {"group_channels": True}),
        (stained(tmp_path / "c.tif", "GFP", "Cy5", "DAPI"), {"channel": "dapi"}),
        (np.dstack([OTHER, IMAGE] * 4), {"axes": "YXC"}),
    ):
        np.testing.assert_array_equal(jaxbind.segment(image, "m", **options), labels)
    with pytest.raises(InputError, match="these are 2 fields"):
        jaxbind.segment("split", "m", group_channels=True)
    annotator = Annotator("split", group_channels=True, model="nuclei", channels="w2", auto=False)
    assert (annotator.names, annotator.channels) == (["a", "b"], (1,))
