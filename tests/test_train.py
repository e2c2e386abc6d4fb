"""`learn`: what it holds back, which model it keeps, and the labels that people really draw."""

import dataclasses

import numpy as np
import pytest
import tifffile
from scipy import ndimage, optimize

import jaxbind
from jaxbind import InputError, InputWarning
from jaxbind.learning import qco
from jaxbind.metrics import score_labels
from jaxbind.synthetic import cell_shapes, micrograph, tissue
from jaxbind.tasks.cells.instances.classifier import regress
from jaxbind.tasks.cells.preprocess.normalise import normalise_plane
from jaxbind.tasks.cells.train import dataset, finetune, pseudo_labels, solve
from jaxbind.tasks.cells.train.evaluation import evaluate
from jaxbind.tasks.cells.train.labelling import Partial, Whole, labelling_of
from jaxbind.tasks.cells.train.metrics import Metrics
from jaxbind.tasks.cells.train.network.loop import Descent

SHAPE = (128, 128)
(IMAGE, MASK), (OTHER, OTHER_MASK) = (tissue(seed, SHAPE, diameter=18) for seed in (0, 1))
THIRD = np.where(MASK % 3 == 0, MASK, 0)


def ap(mask, labels, iou=0.5):
    return score_labels([(mask, labels)]).ap(iou)


def wider(mask):
    return np.where(mask > 0, mask, ndimage.maximum_filter(mask, 5))


def whole(image, mask):
    return dataset.Sample(normalise_plane(image), mask, 18.0)


def test_the_regression_reaches_the_minimum_that_a_general_optimiser_finds():
    rng = np.random.default_rng(0)
    rows, prior = rng.normal(size=(60, 4)), np.array([9.0, -9, 0, 3])
    answers = rows[:, 0] + rng.normal(size=60) < 0

    def cost(weights):
        chance = 1 / (1 + np.exp(-rows @ weights))
        loss = -np.log(np.where(answers, chance, 1 - chance)).sum()
        return loss + 0.25 * np.sum((weights - prior) ** 2)

    best = optimize.minimize(cost, np.zeros(4)).x
    np.testing.assert_allclose(regress(rows, answers, prior, 0.5 * np.eye(4)), best, atol=1e-3)


def test_validation_scores_what_segment_gives():
    """With holes, which are filled, and with noise that passes for cells, which is dropped."""
    rng = np.random.default_rng(0)
    image, mask = tissue(4, SHAPE, diameter=18, density=0.3)
    for y, x in np.array(ndimage.center_of_mass(mask, mask, range(1, mask.max(), 2)), int):
        image[max(y - 3, 0) : y + 4, max(x - 3, 0) : x + 4] = np.median(image[mask == 0])
    image, mask = image + rng.normal(0, 0.25, SHAPE), np.where(np.arange(128) < 110, mask, -1)
    model = dataclasses.replace(jaxbind.load_model(), skips_empty=False)
    lenient = dataclasses.replace(model.classifier, threshold=-20.0)
    model = dataclasses.replace(model, classifier=lenient)
    metrics = evaluate(model.segmenter(), [whole(image, mask)], Whole()).metrics("all")
    labels = jaxbind.segment(image, model, diameter=18)
    for iou in 0.5, 0.75, 0.85:
        assert metrics.ap(iou) == pytest.approx(ap(mask, labels, iou))
    assert 0 < metrics.ap(0.75) < 1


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
    extended = pseudo_labels.with_sure_cells(mask, mask, groups, sure)
    assert (extended[:, :60] == mask[:, :60]).all()
    assert extended[6, 60:76].tolist() == [-1, 0, 0, 0, *[5] * 8, 0, 0, 0, -1]


def test_only_partial_labels_have_cells_that_count_as_guessed():
    mask, restored = np.array([[-1, 3, 0, -1, -1]]), np.array([[4, 3, 0, 7, 0]])
    assert Partial().added(mask, restored) == (4, 7)
    assert Whole().added(mask, mask) == ()


def test_the_fill_around_an_image_is_not_learned_from():
    padded = whole(np.pad(IMAGE + 5.0 * IMAGE.max(), 60), np.pad(MASK, 60))
    (sample,) = dataset.cut(jaxbind.load_model().cell_basis, padded)
    assert sample.image.shape == SHAPE
    assert (sample.mask == MASK).all()


def test_a_lead_needs_many_cells_to_agree():
    base = Metrics(np.full(20, 0.7), 0)
    assert Metrics(np.full(20, 0.72), 0).lead(base) > 4
    assert base.lead(Metrics(np.append(np.full(19, 0.7), 0), 0)) == pytest.approx(1)
    assert Metrics(np.full(20, 0.9), 0).counted().lead(base.counted()) == 0
    assert Metrics(base.overlaps, 9).lead(base) == pytest.approx(-3)


def test_a_large_image_is_solved_on_in_part_and_no_cell_is_held_back_by_half():
    mask = np.tile(MASK, (9, 9))
    mask = np.asarray(jaxbind.io.read_mask(ndimage.label(ndimage.binary_erosion(mask > 0))[0]))
    data = dataset.build(jaxbind.load_model().cell_basis, [whole(np.tile(IMAGE, (9, 9)), mask)])
    assert sum(sample.mask.size for sample in data.samples + data.others) == mask.size
    assert data.others
    for _, labels, _, validation, *_ in data.samples:
        held, shown = (set(np.unique(labels[x])) - {0} for x in (validation, ~validation))
        assert not held & shown
        assert 0.1 < len(held) / len(held | shown) < 0.3


def test_scores_come_from_labels_that_the_model_has_not_seen(monkeypatch):
    seen, fit, lines = [], solve.fit, []

    def spy(basis, prior, encoded, *others):
        seen.append(len(np.unique(encoded[0].mask[encoded[0].mask > 0])))
        return fit(basis, prior, encoded, *others)

    monkeypatch.setattr(solve, "fit", spy)
    grown = np.where(MASK > 0, MASK, ndimage.maximum_filter(MASK, 3))
    trained = jaxbind.train(IMAGE, grown, refine=0, prior="nuclei", report=lines.append)
    assert (trained.kept, trained.held_back, trained.steps) == ("fit", True, 0)
    assert (seen[1], trained.cells) == (MASK.max(), seen[1] - seen[0])
    assert lines[0].startswith(f"Scores on {trained.cells} cells that were held back")
    assert f"quick fit (QCO): AP50 {trained.scores['fit'].ap50:.3f}" in lines[2]
    assert lines[-1].startswith("Kept the quick fit")


def test_of_two_images_one_is_held_back_whole_and_learned_from_in_the_end(monkeypatch):
    seen, fit, lines = [], solve.fit, []

    def spy(basis, prior, encoded, *others):
        seen.append([bool((tile.mask > 0).any()) for tile in encoded])
        return fit(basis, prior, encoded, *others)

    monkeypatch.setattr(solve, "fit", spy)
    image, few = tissue(5, SHAPE, diameter=18, density=0.2)
    masks = [wider(few), wider(MASK)]
    trained = jaxbind.train([image, IMAGE], masks, refine=0, prior="nuclei", report=lines.append)
    assert seen == [[False, True], [True, True]]
    assert (trained.across_images, trained.cells) == (True, few.max())
    assert f"expect about AP50 {trained.scores['fit'].ap50:.3f}" in lines[-1]


@pytest.mark.parametrize(
    ("counts", "held"),
    [([30], []), ([30, 31], [0]), ([40, 3], []), ([0, 50, 9], []), ([20, 9, 0, 20, 8], [1, 4])],
)
def test_images_are_held_back_only_if_they_have_enough_cells_and_leave_half(counts, held):
    assert np.flatnonzero(dataset._held_back_images(np.array(counts))).tolist() == held


def test_a_model_that_learned_nothing_useful_is_not_kept(monkeypatch, tmp_path):
    monkeypatch.setattr(solve, "fit", lambda _, prior, *__: prior._replace(pair=-prior.pair))
    model = jaxbind.learn(IMAGE, MASK, refine=0)
    model.save(tmp_path / "m")
    assert 15 < jaxbind.load_model(tmp_path / "m").diameter < 21
    for image in ndimage.zoom(OTHER[:64, :64], 2), tissue(2, (200, 200), diameter=18)[0]:
        assert (jaxbind.segment(image, tmp_path / "m") == jaxbind.segment(image)).all()


def test_a_patch_of_pure_background_sets_conditions():
    (problem,) = jaxbind.load_model().cell_basis.pixel_problems()
    examples = problem.examples(np.ones((1, 4, 4, 26), np.float32), np.zeros((1, 16), int))
    assert qco.moments(examples, problem.objective.conditions).weight == 16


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


def test_strokes_teach_which_cells_count():
    """Dim cells are painted as background. The shipped models find them all."""

    def scene(seed):
        image, mask = tissue(seed, (160, 160), diameter=18, density=0.25)
        dim = ndimage.gaussian_filter(1.0 * (wider(mask) % 2 == 1), 1)
        base = np.median(image[mask == 0])
        return base + (image - base) * (1 - 0.7 * dim), mask

    image, mask = scene(0)
    strokes = np.zeros(mask.shape, np.uint8)
    strokes[::16] = (ndimage.maximum_filter(mask, 5) == 0)[::16]
    for cell in range(1, mask.max() + 1):
        y, x = np.array(ndimage.center_of_mass(mask == cell), int)
        strokes[max(y - 1, 0) : y + 2, max(x - 3, 0) : x + 4] = 2 - cell % 2
    trained = jaxbind.train(image, strokes, strokes=True, refine=0)
    assert 14 < trained.model.diameter < 23
    other, cells = scene(1)
    bright = np.where(cells % 2 == 0, cells, 0)
    assert ap(bright, jaxbind.segment(other)) < 0.6
    assert ap(bright, jaxbind.segment(other, trained.model)) >= 0.75


def test_a_mask_with_no_cell_teaches_that_its_debris_is_background():
    def debris(seed):
        return tissue(seed, SHAPE, diameter=9, density=0.08)[0]

    image, mask = tissue(2, SHAPE, diameter=18, density=0.3)
    empty = [debris(0), debris(1)]
    options = {"refine": 0, "prior": "nuclei", "diameter": 18}
    without = jaxbind.learn(image, mask, **options)
    model = jaxbind.learn([image, *empty], [mask, 0 * mask, 0 * mask], **options)
    assert jaxbind.segment(debris(2), model).max() <= jaxbind.segment(debris(2), without).max() / 4
    assert ap(OTHER_MASK, jaxbind.segment(OTHER, model)) >= 0.7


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
    first, new = (micrograph(2, mask, "membrane")[..., 0] for mask in masks)
    trained = jaxbind.train(first, masks[0], prior="nuclei", refine=12)
    prior, closed, tuned = (trained.scores[name].ap50 for name in ("prior", "fit", "fine-tuned"))
    assert tuned > max(prior, closed)
    assert (trained.kept[:10], trained.steps) == ("fine-tuned", 12)
    assert ap(masks[1], jaxbind.segment(new, trained.model)) >= 0.65


def test_the_same_seed_writes_the_same_bytes_and_another_does_not(tmp_path):
    mask = cell_shapes(0, SHAPE, form="packed", diameter=18, density=1)
    image, files = micrograph(2, mask, "membrane")[..., 0], []
    for seed in 1, 1, 2:
        jaxbind.learn(image, mask, prior="nuclei", refine=4, seed=seed, out=tmp_path / "m")
        files.append((tmp_path / "m").read_bytes())
    assert files[0] == files[1] != files[2]


def test_a_model_that_cannot_be_written_is_refused_before_the_images_are_read(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="file/m: cannot be written"):
        jaxbind.learn("nowhere", "nothing", out=tmp_path / "file/m")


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

    def says_foreground(model):
        basis = model.cell_basis
        return basis.encode(basis.resized(model.normalise(OTHER), 18.0))[..., 0] > 0

    errors = [
        np.mean(says_foreground(model) != (wider(OTHER_MASK) > 0))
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
    assert "fine-tuned model: AP50" in out
    assert ap(tifffile.imread("masks/a_masks.tif"), jaxbind.segment("images/a.tif", "m")) >= 0.8


@pytest.mark.parametrize(("seconds", "steps"), [(1000, 400), (50, 200), (10, 40)])
def test_a_time_limit_takes_fewer_steps_and_still_ends_the_schedule(seconds, steps, monkeypatch):
    rates = []
    monkeypatch.setattr(
        Descent, "step", lambda _, state, __, rate: (rates.append(rate), (state, 0))[1]
    )
    monkeypatch.setattr(finetune.time, "perf_counter", lambda: 0.25 * len(rates))
    finetune.Run(jaxbind.load_model().segmenter(), 400, deadline=seconds).train([])
    assert len(rates) == steps
    assert rates[-1] < 0.03 * max(rates)


def test_bad_choices():
    for options, message in (
        ({"refine": -1}, "number of steps"),
        ({"time_limit": 0}, "--time-limit must be"),
        ({"seed": -1}, "--seed must be"),
        ({"refine": 5, "basis": "filters"}, "has none"),
        ({"prior": "cells", "basis": "filters"}, "neural basis"),
    ):
        with pytest.raises(InputError, match=message):
            jaxbind.learn(IMAGE, MASK, **options)
