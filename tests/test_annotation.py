"""The loop of corrections: what each does, what is learned, and what is kept on disk."""

import dataclasses
import importlib.util
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import jaxbind
from jaxbind import Annotator, InputError, InputWarning
from jaxbind.metrics import score_labels
from jaxbind.synthetic import tissue
from jaxbind.tasks.cells.affinity.base import Affinity
from jaxbind.tasks.cells.affinity.graph import OFFSETS, AffinityGraph
from jaxbind.tasks.cells.affinity.neural import NucleiBasis
from jaxbind.tasks.cells.interactive import edits, statistics, uncertainty
from jaxbind.tasks.cells.preprocess.normalise import normalise_plane
from jaxbind.tasks.cells.train import dataset, solve
from jaxbind.tasks.cells.train.labelling import Partial, labelling_of

SHAPE = (128, 128)
(IMAGE, MASK), (OTHER, OTHER_MASK) = (tissue(seed, SHAPE, diameter=18) for seed in (0, 1))
NUCLEI = {"model": "nuclei", "diameter": 18}


def ap(mask, labels, iou=0.5):
    return score_labels([(mask, labels)]).ap(iou)


def wider(mask):
    return np.where(mask > 0, mask, ndimage.maximum_filter(mask, 5))


def blocks():
    """Two cells with a gap of 2 px, and a third far from them; and a mask with no label."""
    cells = np.zeros((30, 80), np.int32)
    cells[5:25, 5:20], cells[5:25, 22:35], cells[5:25, 60:75] = 1, 2, 3
    return np.full(cells.shape, -1), cells


def line(*points):
    return edits.as_region(points, (30, 80))


def test_accepting_and_deleting_label_only_the_cells_that_are_touched():
    mask, cells = blocks()
    accepted = edits.renumbered(edits.accept(mask, cells, line((9, 9), (9, 30))))
    assert (accepted == np.where((cells == 1) | (cells == 2), cells, -1)).all()
    assert (edits.delete(mask, cells, line((9, 70))) == np.where(cells == 3, 0, -1)).all()
    with pytest.raises(InputError, match="no cell here"):
        edits.accept(mask, cells, line((9, 45), (-500, 45)))


def test_a_join_closes_the_gap_and_a_cut_shares_out_its_stroke():
    mask, cells = blocks()
    joined = edits.join(mask, cells, line((9, 9), (9, 30)), 18)
    assert (joined[7:23, 5:35] == 1).all()
    assert (joined[:, 35:] == -1).all()
    with pytest.raises(InputError, match="too far apart"):
        edits.join(mask, cells, line((9, 30), (9, 70)), 18)
    stops_short = line((14, 58), (14, 72))
    parted = edits.renumbered(edits.cut(mask, cells, stops_short, 18))
    assert ((parted > 0) == (cells == 3)).all()
    assert (parted[5:13, 60:75] == 1).all()
    assert (parted[16:25, 60:75] == 2).all()
    with pytest.raises(InputError, match="right across"):
        edits.cut(mask, cells, line((14, 58), (14, 62)), 18)


def test_a_drawn_cell_takes_nothing_from_another_and_can_grow():
    mask, cells = blocks()
    mask[cells == 1] = 1
    square = edits.as_region([(4.5, 9.5), (4.5, 29.5), (24.5, 29.5), (24.5, 9.5)], mask.shape, True)
    drawn = edits.add(mask, square, None)
    assert (drawn[cells == 1] == 1).all()
    assert np.count_nonzero(drawn == 2) == 20 * 10
    assert np.count_nonzero(edits.add(mask, square, line((9, 9))) == 1) == 20 * 25


def test_what_is_left_of_a_found_cell_is_shown_unless_it_is_a_sliver():
    mask, cells = blocks()
    mask[cells == 1], mask[5:25, 60:73] = 1, 2
    found = np.zeros_like(cells)
    found[5:25, 5:35], found[cells == 3] = 1, 2
    shown = edits.shown(mask, found, 18)
    assert (shown[mask > 0] == mask[mask > 0]).all()
    assert (shown[7:23, 20:35] == 3).all()
    assert shown.max() == 3
    assert not shown[:, 73:].any()


def test_margins_agree_with_a_loop_over_the_conditions():
    rng = np.random.default_rng(0)
    labels = np.zeros((6, 12), int)
    labels[1:5, 1:6], labels[1:5, 6:11] = 1, 2
    pixels, ground = np.flatnonzero(labels), -rng.uniform(0, 2, labels.shape)
    weights, held = np.zeros((len(OFFSETS), len(pixels))), {1: [], 2: []}
    for (way, (down, right)), (place, pixel) in (
        (a, b) for a in enumerate(OFFSETS) for b in enumerate(pixels)
    ):
        y, x = np.add(divmod(pixel, 12), (down, right))
        if 0 <= y < 6 and 0 <= x < 12 and labels[y, x]:
            own, other = labels.flat[pixel], labels[y, x]
            weights[way, place] = weight = rng.normal(2 if own == other == 1 else 0)
            for end in own, other:
                held[end].append(min(weight if own == other else -weight, 1))
    figure = [np.minimum(-ground[labels == cell], 1).mean() for cell in (1, 2)]
    expected = np.minimum(figure, [np.mean(held[1]), np.mean(held[2])])
    affinity = Affinity(ground, AffinityGraph(np.sign(labels), pixels, weights))
    np.testing.assert_allclose(uncertainty.margins(affinity, labels)[1:], expected)


def encoded(image, mask):
    sample = dataset.Sample(normalise_plane(image), mask, 18.0)
    return dataset.cache(jaxbind.load_model().cell_basis, sample).encoded


def test_the_sums_of_two_images_give_the_least_squares_answer(monkeypatch):
    prior, only_background = jaxbind.load_model().segmenter(), np.where(wider(MASK) > 0, -1, 0)
    basis, start = prior.basis, np.asarray(prior.coefficients.pixel[0], float)
    tiles = [encoded(IMAGE, only_background), encoded(OTHER, wider(OTHER_MASK))]
    each = [statistics.sums_of(prior, tile) for tile in tiles]
    found = statistics.solved(prior, each, sampled=each[1:]).coefficients

    terms = [np.asarray(basis.pixel_terms(tile.features), float) for tile in tiles]
    z = np.vstack(
        [
            (np.where(tile.mask > 0, 1, -1) * own)[:, tile.mask >= 0].T
            for tile, own in zip(tiles, terms, strict=True)
        ]
    )
    anchor = terms[1].reshape(len(start), -1).T * np.sqrt(statistics._ANCHORS[0] / MASK.size)
    rows = np.vstack([z, anchor, np.sqrt(basis.settings.pixel_ridge) * np.eye(len(start))])
    wanted = np.append(-1 - z @ start, np.zeros(len(rows) - len(z)))
    change = np.linalg.lstsq(rows, wanted)[0]
    np.testing.assert_allclose(found.pixel[0], start + change, atol=2e-3)
    monkeypatch.setattr(type(basis), "settings", basis.settings._replace(across=statistics._ACROSS))
    pairs = solve.fit(basis, prior.coefficients, tiles).pair
    np.testing.assert_allclose(
        statistics.solved(prior, each, []).coefficients.pair, pairs, atol=2e-3
    )


def test_only_the_blocks_that_changed_are_summed_again_and_all_add_up(monkeypatch):
    monkeypatch.setattr(statistics, "_BLOCK", 80)
    prior, whole = jaxbind.load_model().segmenter(), encoded(IMAGE, MASK)
    first = next(cell for cell in range(1, MASK.max()) if np.argwhere(cell == MASK).max() < 80)
    fewer = np.where(first == MASK, -1, MASK - (first < MASK))
    before = statistics.renewed(prior, whole._replace(mask=fewer), [])
    after = statistics.renewed(prior, whole, before)
    assert [new is old for new, old in zip(after, before, strict=True)] == [False, True, True, True]
    for problem, expected in enumerate(statistics.sums_of(prior, whole)):
        total = sum(block.sums[problem].moments.a for block in after)
        np.testing.assert_allclose(total, expected.moments.a, rtol=1e-3, atol=0.1)


def test_corrections_teach_other_images_from_kept_features_and_can_be_undone(monkeypatch):
    annotator = Annotator([IMAGE, OTHER], **NUCLEI)
    first = annotator.cells
    assert ap(jaxbind.segment(IMAGE), first) >= 0.9
    drawn = range(1, MASK.max(), 2)
    with monkeypatch.context() as patch:
        patch.setattr(NucleiBasis, "encode", None)
        for cell in drawn:
            annotator.draw(wider(MASK) == cell)
        for cell in drawn:
            assert (annotator.cells == annotator.cells[cell == MASK][0]).sum() == (
                annotator.mask == annotator.mask[cell == MASK][0]
            ).sum()
        assert (annotator.mask != 0).all()
    annotator.go_to(1)
    before = ap(wider(OTHER_MASK), jaxbind.segment(OTHER), 0.75)
    assert ap(wider(OTHER_MASK), annotator.cells, 0.75) > before + 0.2
    assert (annotator.cells == jaxbind.segment(OTHER, annotator.model)).all()
    assert not annotator.undo()
    annotator.go_to(0)
    assert sum(iter(annotator.undo, False)) == len(drawn)
    assert (annotator.cells == first).all()
    assert annotator.redo()
    assert annotator.labelled == 1


def test_deleting_alone_does_not_teach_that_nothing_is_a_cell():
    annotator = Annotator(IMAGE, **NUCLEI)
    before = annotator.cells
    for cell in np.argsort(np.bincount(before.ravel()))[:6]:
        annotator.mark_background(before == cell)
    assert annotator.cells.max() >= 0.85 * (before.max() - 6)
    assert annotator.model.classifier != jaxbind.load_model().classifier


def test_doubts_begin_with_a_faint_cell_and_leave_once_answered():
    faint = np.where(MASK == 9, np.median(IMAGE[MASK == 0]) + 0.12 * (IMAGE - IMAGE.min()), IMAGE)
    annotator = Annotator(faint, **NUCLEI)
    doubts = annotator.doubts(4)
    assert [each.margin for each in doubts] == sorted(each.margin for each in doubts)
    assert 9 in [MASK[each.point] for each in doubts]
    assert doubts[0].region[doubts[0].point]
    annotator.mark_background(doubts[0].region)
    assert not annotator.cells[doubts[0].region].any()
    assert not any(each.holds(doubts[0].point) for each in annotator.doubts(99))


def test_a_large_image_is_updated_tile_by_tile_with_the_nearest_first(monkeypatch):
    monkeypatch.setattr(NucleiBasis, "tile", 128)
    monkeypatch.setattr(NucleiBasis, "margin", 24)
    image, mask = tissue(2, (128, 200), diameter=18)
    padded = np.pad(image + 5.0 * image.max(), ((0, 0), (70, 0)))
    annotator = Annotator(padded, auto=False, **NUCLEI)
    assert not annotator.update(near=(60, 260))
    assert annotator.cells[:, 200:].any()
    assert not annotator.cells[:, :140].any()
    assert annotator.update(near=(60, 260))
    assert ap(mask, annotator.cells[:, 70:]) >= 0.85
    assert np.mean([annotator.cells[each.point] > 0 for each in annotator.doubts(99)]) > 0.8


def test_drawn_cells_overrule_a_wrong_size_but_not_a_given_one(tmp_path):
    model = Annotator(IMAGE, model="nuclei", diameter=50, auto=False).model
    annotator = Annotator(IMAGE, model=model)
    for cell in np.argsort(-np.bincount(MASK.ravel()))[8:12]:
        annotator.draw(cell == MASK)
    assert 18 <= annotator.model.diameter < 23
    assert annotator.model.adapts_diameter
    annotator.start_from(model, diameter=50)
    assert (annotator.model.diameter, annotator.model.adapts_diameter) == (50, False)


def test_labels_are_saved_at_once_and_mean_the_same_to_learn(workspace):
    annotator, truth = Annotator("images", **NUCLEI), tifffile.imread("masks/a_masks.tif")
    for cell in range(1, 7):
        annotator.draw(truth == cell)
    annotator.mark_background(truth == 7)
    masks = [annotator.mask]
    annotator.go_to(1)
    annotator.mark_background([(3, 3), (3, 60)])
    masks.append(annotator.mask)
    assert [sorted(np.unique(mask)) for mask in masks] == [[*range(-1, 7)], [-1, 0]]
    for partial in False, True:
        _, read = jaxbind.io.read_labelled("images", "images/annotations", partial=partial)
        np.testing.assert_array_equal(read, masks)
        assert isinstance(labelling_of(read, partial, strokes=False), Partial)
    assert jaxbind.learn("images", "images/annotations", refine=0, prior="nuclei").diameter > 0

    again = Annotator("images", **NUCLEI)
    assert (again.mask == masks[0]).all()
    np.testing.assert_allclose(again.model.pixel_coefficients, annotator.model.pixel_coefficients)
    annotator.undo()
    assert [path.name for path in annotator.folder.iterdir()] == ["a_masks.tif"]


def test_planes_of_a_stack_share_one_file_and_channels_are_remembered(tmp_path):
    planes = np.stack([[IMAGE[::-1], IMAGE], [IMAGE.T, OTHER]]).astype(np.float32)
    tifffile.imwrite(tmp_path / "s.tif", planes, imagej=True, metadata={"axes": "TCYX"})
    annotator = Annotator(tmp_path / "s.tif", channels=[1], **NUCLEI)
    annotator.go_to(0, plane=1)
    assert ap(OTHER_MASK, annotator.cells) >= 0.8
    annotator.accept(OTHER_MASK == 3)
    saved = jaxbind.io.read_mask(tmp_path / "annotations/s_masks.tif")
    np.testing.assert_array_equal(saved, [np.full(SHAPE, -1), annotator.mask])
    assert (annotator.model.channel, annotator.planes) == (1, 2)
    with pytest.raises(InputError, match="at most 1 channel"):
        annotator.start_from("nuclei", channels=[0, 1])
    with pytest.raises(InputError, match="planes 0 to 1"):
        annotator.go_to(0, plane=2)


def test_a_model_of_channel_0_reads_that_channel():
    model = dataclasses.replace(jaxbind.load_model("cells"), channel=0)
    assert Annotator(np.dstack([IMAGE, OTHER]), model=model, auto=False).channels == (0,)


def test_labels_of_other_people_and_of_other_images_are_never_replaced(workspace, tmp_path):
    with pytest.raises(InputError, match="was not made by annotating"):
        Annotator("images", "masks")
    Annotator("images/a.tif", "mine", **NUCLEI).mark_background((3, 3))
    tifffile.imwrite("a.tif", IMAGE[:100, :100])
    with pytest.raises(InputError, match="holds the labels of ../images/a.tif"):
        Annotator("a.tif", "mine")
    (tmp_path / "images/0.tif").write_bytes(b"II*\0")
    with pytest.warns(InputWarning, match="left out images/0.tif"):
        annotator = Annotator("images", "later/labels", **NUCLEI)
    (tmp_path / "later").touch()
    with pytest.raises(OSError, match="later"):
        annotator.mark_background((3, 3))
    (tmp_path / "later").unlink()
    annotator.save()
    assert jaxbind.io.read_mask("later/labels/a_masks.tif")[3, 3] == 0


def test_without_the_extra_or_a_display_one_line_says_what_to_do(run, monkeypatch):
    monkeypatch.setattr(sys, "platform", "linux")
    for name in "DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM":
        monkeypatch.delenv(name, raising=False)
    for found, advice in (None, "pip install '.[napari]'"), (True, "needs a display"):
        with monkeypatch.context() as patch:
            patch.setattr(importlib.util, "find_spec", lambda *_, found=found: found)
            status, _, error = run("annotate images")
        assert (status, error.count("\n")) == (1, 1)
        assert advice in error


def test_only_the_viewer_imports_qt():
    root = Path(jaxbind.__file__).parent
    imports = re.compile(r"(?m)^(from|import) (napari|qtpy|PyQt|PySide|jaxbind\.viewer)")
    users = [path for path in root.rglob("*.py") if imports.search(path.read_text("utf-8"))]
    assert {path.parent.name for path in users} == {"viewer"}
    assert root / "viewer/__init__.py" not in users
