"""`learn`: what it holds back, which model it keeps, and the labels that people really draw."""

import dataclasses

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, optimize

import jaxbind
from jaxbind import InputError, InputWarning
from jaxbind.learning import qco
from jaxbind.metrics import score_labels
from jaxbind.synthetic import cell_shapes, micrograph, tissue
from jaxbind.tasks.cells.bases.local import FIGURE_CONDITIONS, figure_examples
from jaxbind.tasks.cells.grouping.classifier import regress
from jaxbind.tasks.cells.teaching import closed_form, completion, course, refinement
from jaxbind.tasks.cells.teaching.labelling import Partial, Whole, labelling_of
from jaxbind.tasks.cells.teaching.marks import Marks, marks_of
from jaxbind.tasks.cells.training.loop import Descent

SHAPE = (128, 128)
(IMAGE, MASK), (OTHER, OTHER_MASK) = (tissue(seed, SHAPE, diameter=18) for seed in (0, 1))
THIRD = np.where(MASK % 3 == 0, MASK, 0)


def ap(mask, labels, iou=0.5):
    return score_labels([(mask, labels)]).ap(iou)


def wider(mask):
    return np.where(mask > 0, mask, ndimage.maximum_filter(mask, 5))


def test_the_regression_reaches_the_minimum_that_a_general_optimiser_finds():
    rng = np.random.default_rng(0)
    rows, prior = rng.normal(size=(60, 4)), np.array([9.0, -9, 0, 3])
    answers = rows[:, 0] + rng.normal(size=60) < 0

    def cost(weights):
        chance = 1 / (1 + np.exp(-rows @ weights))
        loss = -np.log(np.where(answers, chance, 1 - chance)).sum()
        return loss + 0.25 * np.sum((weights - prior) ** 2)

    best = optimize.minimize(cost, np.zeros(4)).x
    np.testing.assert_allclose(regress(rows, answers, prior, 0.5), best, atol=1e-3)


@given(seed=st.integers(0, 999), shift=st.integers(0, 6))
def test_marks_agree_with_the_public_score(seed, shift):
    mask = cell_shapes(seed, (60, 60), diameter=13)
    labels = np.roll(mask, shift, 0)
    labels[labels % 7 == 1] = 1
    mask[:, 45:] = -1
    match = Whole().match(mask, labels)
    cells, groups = (np.isin(np.arange(x.max() + 1), x[x > 0]) for x in (mask, labels))
    marks = marks_of(match, groups, cells, groups)
    assert [marks.ap(0.5), marks.ap(0.75)] == [ap(mask, labels, iou) for iou in (0.5, 0.75)]


def test_partial_labels_charge_for_a_merged_cell_but_not_for_an_undrawn_one():
    mask, labels = np.full((10, 40), -1), np.zeros((10, 40), int)
    mask[:, :8], mask[:, 20:28] = 1, 2
    labels[:, :18], labels[:, 20:28], labels[:, 32:] = 1, 2, 3
    match = Partial().match(mask, labels)
    assert match.overlap.tolist() == [0, 0, 1]
    assert match.right.tolist() == [-1, -1, 1, -1]


def test_single_cells_amid_unlabelled_pixels_are_partial_labels_and_a_drawn_part_is_whole():
    single, part = np.where(THIRD > 0, THIRD, -1), MASK.copy()
    single[:4], part[40:] = 0, -1
    assert isinstance(labelling_of([single], partial=False, strokes=False), Partial)
    assert isinstance(labelling_of([part], partial=False, strokes=False), Whole)


def test_only_sure_groups_that_no_label_speaks_of_are_adopted():
    groups = np.zeros((12, 80), int)
    for number in range(1, 5):
        groups[2:10, 20 * number - 16 : 20 * number - 8] = number
    mask = np.select([groups == 1, groups == 2], [1, 0], -1)
    sure = np.array([True, True, True, False, True])
    extended = completion.with_sure_cells(mask, mask, groups, sure)
    assert (extended[:, :60] == mask[:, :60]).all()
    assert extended[6, 60:76].tolist() == [-1, 0, 0, 0, *[5] * 8, 0, 0, 0, -1]


def test_only_partial_labels_have_cells_that_count_as_guessed():
    mask, restored = np.array([[-1, 3, 0, -1, -1]]), np.array([[4, 3, 0, 7, 0]])
    assert Partial().added(mask, restored) == (4, 7)
    assert Whole().added(mask, mask) == ()


def test_the_fill_around_an_image_is_not_studied():
    lesson = course.Lesson(np.pad(IMAGE + 5.0 * IMAGE.max(), 60)[None], np.pad(MASK, 60))
    (sheet,) = course.plan(jaxbind.load_model().cell_basis, [lesson], 18.0).studied
    assert sheet.plane.shape == SHAPE
    assert (sheet.mask == MASK).all()


def test_a_lead_needs_many_cells_to_agree():
    base = Marks(np.full(20, 0.7), 0)
    assert Marks(np.full(20, 0.72), 0).lead(base) > 4
    assert base.lead(Marks(np.append(np.full(19, 0.7), 0), 0)) == pytest.approx(1)
    assert Marks(np.full(20, 0.9), 0).counted().lead(base.counted()) == 0
    assert Marks(base.overlaps, 9).lead(base) == pytest.approx(-3)


def test_a_large_image_is_studied_in_part_and_no_cell_is_held_back_by_half():
    mask = np.tile(MASK, (9, 9))
    mask = np.asarray(jaxbind.io.read_mask(ndimage.label(ndimage.binary_erosion(mask > 0))[0]))
    lesson = course.Lesson(np.tile(IMAGE, (1, 9, 9)), mask)
    plan = course.plan(jaxbind.load_model().cell_basis, [lesson], 18.0)
    assert sum(sheet.mask.size for sheet in plan.studied + plan.others) == mask.size
    assert plan.others
    for sheet in plan.studied:
        held, shown = (set(np.unique(sheet.mask[x])) - {0} for x in (sheet.held, ~sheet.held))
        assert not held & shown
        assert 0.1 < len(held) / len(held | shown) < 0.3


def test_scores_come_from_labels_that_the_model_has_not_seen(monkeypatch):
    seen, solve, lines = [], closed_form.solve, []

    def spy(prior, described, method):
        seen.append(len(np.unique(described[0].mask[described[0].mask > 0])))
        return solve(prior, described, method)

    monkeypatch.setattr(closed_form, "solve", spy)
    grown = np.where(MASK > 0, MASK, ndimage.maximum_filter(MASK, 3))
    jaxbind.learn(IMAGE, grown, refine=0, prior="nuclei", report=lines.append)
    assert lines[-1] == "kept: QCO"
    assert seen[1] == MASK.max()
    assert lines[0].startswith(f"Scores on {seen[1] - seen[0]} cells that were held back")


def test_a_model_that_learned_nothing_useful_is_not_kept(monkeypatch, tmp_path):
    def spoil(prior, *_):
        return dataclasses.replace(prior, pair_coefficients=-prior.pair_coefficients)

    monkeypatch.setattr(closed_form, "solve", spoil)
    model = jaxbind.learn(IMAGE, MASK, refine=0)
    model.save(tmp_path / "m")
    assert 15 < jaxbind.load_model(tmp_path / "m").diameter < 21
    # The second is just too large for a shape of tile, so the shipped model shrinks it.
    for image in ndimage.zoom(OTHER[:64, :64], 2), tissue(2, (200, 200), diameter=18)[0]:
        assert (jaxbind.segment(image, tmp_path / "m") == jaxbind.segment(image)).all()


def test_a_patch_of_pure_background_sets_conditions():
    basis = jaxbind.load_model().cell_basis
    examples = figure_examples(basis, np.ones((1, 4, 4, 26), np.float32), np.zeros((1, 16), int))
    assert qco.moments(examples, FIGURE_CONDITIONS).weight == 16


def test_half_drawn_masks_are_noticed():
    with pytest.warns(InputWarning, match="pass --partial"):
        jaxbind.learn(IMAGE, THIRD, refine=0)


def test_a_model_that_finds_nothing_is_not_given_without_a_word():
    with pytest.warns(InputWarning, match="finds only . of"):
        jaxbind.learn(IMAGE, OTHER_MASK, refine=0, prior="nuclei")


def test_a_third_of_the_cells_teaches_their_outline():
    drawn = np.where(wider(MASK) % 3 == 0, wider(MASK), 0)
    model = jaxbind.learn(IMAGE, drawn, partial=True, refine=0)
    before, after = (jaxbind.segment(OTHER, each) for each in (None, model))
    assert ap(wider(OTHER_MASK), after) >= 0.85
    assert ap(wider(OTHER_MASK), after, 0.75) > ap(wider(OTHER_MASK), before, 0.75) + 0.2


def test_strokes_teach_whole_cells():
    strokes = np.zeros(SHAPE, np.uint8)
    strokes[::16] = (ndimage.maximum_filter(MASK, 5) == 0)[::16]
    for y, x in np.array(ndimage.center_of_mass(MASK, MASK, range(2, MASK.max(), 2)), int):
        strokes[y, max(x - 3, 0) : x + 4] = 2
    model = jaxbind.learn(IMAGE, strokes, strokes=True, refine=0)
    assert 14 < model.diameter < 23
    assert ap(OTHER_MASK, jaxbind.segment(OTHER, model)) >= 0.8


def test_channels_are_learned_together_and_remembered(tmp_path):
    def stained(seed):
        mask = cell_shapes(seed, SHAPE, form="packed", diameter=20, density=0.8)
        membrane, nuclei = np.moveaxis(micrograph(2, mask, "membrane", counterstain=True), -1, 0)
        return np.dstack([nuclei, 0 * nuclei, membrane]), mask

    jaxbind.learn(*stained(0), refine=0, out=tmp_path / "m")
    model, (image, mask) = jaxbind.load_model(tmp_path / "m"), stained(1)
    assert (model.channels, model.channel) == ((0, 2), None)
    image[..., 1] = OTHER
    assert ap(mask, jaxbind.segment(image, model)) >= 0.6
    with pytest.raises(InputError, match="has only channel 0"):
        jaxbind.segment(IMAGE, model)
    with pytest.raises(InputError, match="leave out --channel"):
        jaxbind.segment(image, model, channel=0)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_generalist_needs_no_size_and_no_sign(sign):
    assert ap(MASK, jaxbind.segment(sign * IMAGE, "cells")) >= 0.7


def test_a_file_wins_over_the_shipped_model_of_its_name(workspace):
    assert jaxbind.load_model("cells").cell_basis.most_channels == 3
    jaxbind.load_model().save("cells")
    assert jaxbind.load_model("cells").cell_basis.most_channels == 1


def test_refinement_teaches_the_nuclei_network_packed_membranes():
    masks = [cell_shapes(seed, SHAPE, form="packed", diameter=18, density=1) for seed in (0, 1)]
    lesson, new = (micrograph(2, mask, "membrane")[..., 0] for mask in masks)
    lines = []
    model = jaxbind.learn(lesson, masks[0], prior="nuclei", refine=12, report=lines.append)
    prior, closed, refined = (float(line.split()[-3]) for line in lines[1:4])
    assert refined > max(prior, closed)
    assert lines[-1].startswith("kept: refined")
    assert ap(masks[1], jaxbind.segment(new, model)) >= 0.65


def test_an_annotator_refines_on_drawn_outlines_and_a_cancelled_run_changes_nothing():
    """It is here for the compiled step that it shares."""
    annotator, shares = jaxbind.Annotator(IMAGE, model="nuclei", diameter=18), []
    with pytest.raises(InputError, match="no cell is labelled"):
        annotator.refine()
    for cell in range(1, MASK.max(), 2):
        annotator.draw(wider(MASK) == cell)
    mask, solved = annotator.mask, annotator.cells

    def impatient(share):
        if share:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        annotator.refine(8, impatient)
    assert (annotator.cells == solved).all()
    annotator.refine(20, shares.append)
    assert shares == sorted(shares)
    assert shares[-1] == pytest.approx(1)
    assert annotator.mask is mask

    def says_figure(model):
        basis = model.cell_basis
        return basis.describe(basis.at_scale(model.prepare(OTHER), 18.0))[..., 0] > 0

    errors = [
        np.mean(says_figure(model) != (wider(OTHER_MASK) > 0))
        for model in (jaxbind.load_model(), annotator.model)
    ]
    assert errors[1] < 0.6 * errors[0]


def test_ctrl_c_saves_the_best_so_far(run, monkeypatch):
    step = Descent.step

    def interrupted(self, state, number, rate):
        if number == 2:
            raise KeyboardInterrupt
        return step(self, state, number, rate)

    monkeypatch.setattr(Descent, "step", interrupted)
    status, out, _ = run("learn images masks --out m --prior nuclei")
    assert status == 130
    assert "refined: AP50" in out
    assert ap(tifffile.imread("masks/a_masks.tif"), jaxbind.segment("images/a.tif", "m")) >= 0.8


@pytest.mark.parametrize(("seconds", "steps"), [(1000, 400), (50, 200), (1, 61)])
def test_a_slow_machine_takes_fewer_steps_and_still_ends_the_schedule(seconds, steps, monkeypatch):
    rates = []
    monkeypatch.setattr(
        Descent, "step", lambda _, state, __, rate: (rates.append(rate), (state, 0))[1]
    )
    monkeypatch.setattr(refinement.time, "perf_counter", lambda: 0.25 * len(rates))
    refinement.Refinement(jaxbind.load_model(), 400, seconds).run([], 1.0, lambda _: None)
    assert len(rates) == steps
    assert rates[-1] < 0.02 * max(rates)


def test_bad_choices():
    for options, message in (
        ({"refine": -1}, "number of steps"),
        ({"refine": 5, "basis": "filters"}, "has none"),
        ({"prior": "cells", "basis": "filters"}, "neural basis"),
    ):
        with pytest.raises(InputError, match=message):
            jaxbind.learn(IMAGE, MASK, **options)
