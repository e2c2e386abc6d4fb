"""Linking: the mathematics against brute force, and small movies whose lineage is known."""

import itertools

import numpy as np
import pytest
from skimage import draw, measure

import jaxbind
from jaxbind import InputError, synthetic, tracking
from jaxbind.tasks.tracking import assignment, conditions, detections, lineage
from jaxbind.tasks.tracking.linking import link
from jaxbind.tasks.tracking.tracks import frames_of


def discs(*frames, shape=(96, 96)):
    """Each frame is {number: (y, x, radius)}."""
    labels = np.zeros((len(frames), *shape), np.int32)
    for plane, cells in zip(labels, frames, strict=True):
        for number, (y, x, radius) in cells.items():
            plane[draw.disk((y, x), radius, shape=shape)] = number
    return labels


def renumbered(labels):
    rng = np.random.default_rng(0)
    return np.stack([np.r_[0, 1 + rng.permutation(labels.max())][frame] for frame in labels])


def scored(labels, parents=(), model=None, **options):
    truth = tracking.read(labels, synthetic.lineage_of(labels, dict(parents)))
    return tracking.score(truth, jaxbind.track(renumbered(labels), model, **options))


BYSTANDERS = {1: (20, 20, 8), 2: (20, 70, 9), 3: (75, 25, 7)}


@pytest.fixture(scope="module")
def tissue():
    return synthetic.time_lapse(1000, "tissue", 5, (128, 128))


@pytest.mark.parametrize("seed", range(12))
def test_the_chosen_events_are_the_best_of_all_consistent_sets(seed):
    rng = np.random.default_rng(seed)
    source = rng.integers(0, 5, 11)
    first, second = np.transpose([rng.permutation(5)[:2] for _ in source])
    second[:3] = -1
    gains = rng.integers(-1, 5, 11) + (seed % 2) * rng.random(11)  # half have ties

    def total(subset):
        subset = list(subset)
        cells = [*source[subset], *(5 + first[subset]), *(5 + c for c in second[subset] if c >= 0)]
        return gains[subset].sum() if len(set(cells)) == len(cells) else -np.inf

    subsets = (each for size in range(5) for each in itertools.combinations(range(11), size))
    chosen = assignment.choose(assignment.Events(source, first, second), gains)
    assert total(chosen) == pytest.approx(max(map(total, subsets)))


def test_divisions_whose_relaxation_is_fractional_are_chosen_whole():
    triangle = assignment.Events(np.arange(3), np.array([0, 1, 2]), np.array([1, 2, 0]))
    assert assignment.choose(triangle, np.array([1.0, 1.1, 1.0])).tolist() == [1]


@pytest.mark.parametrize("spacing", [(1.5, 1), (3, 1, 1)])
def test_cells_are_measured_as_scikit_image_measures_them(spacing):
    rng, spacing = np.random.default_rng(0), np.array(spacing, float)
    shape = (5, 9, 11)[-len(spacing) :]
    labels, image = 7 * rng.integers(0, 4, shape), rng.random(shape)
    frame = detections.measure(0, labels, spacing, image)
    for region in measure.regionprops(labels, image):
        (row,) = np.flatnonzero(frame.cells.label == region.label)
        places = region.coords * spacing
        assert frame.cells.area[row] == region.num_pixels
        assert frame.cells.brightness[row] == pytest.approx(region.intensity_mean)
        assert frame.cells.centre[row] == pytest.approx(places.mean(0))
        spread = np.cov(places.T, bias=True) + np.diag(spacing**2 / 12)
        assert frame.cells.covariance[row] == pytest.approx(spread)
        assert (frame.label_at(frame.points[row] + places.mean(0)) == region.label).all()


def test_the_terms_that_are_learned_on_give_the_gains_that_are_chosen_by(tissue):
    truth = tracking.read(tissue.labels, tissue.lineage, images=tissue.images)
    weights = tracking.Model.load().weights
    offered = list(link(frames_of(truth.movie, truth.images), weights))[2].candidates
    assert offered.names == list(weights)
    terms = conditions._terms_of(offered, np.arange(len(offered.events.source)))
    assert terms @ list(weights.values()) == pytest.approx(offered.gains(weights), abs=1e-3)


def test_qco_is_the_ridge_regression_of_the_conditions():
    rng = np.random.default_rng(0)
    z, prior = rng.normal(size=(50, 6)).astype(np.float32), rng.normal(0, 0.05, 6)
    change = np.linalg.solve(z.T @ z + 2 * np.eye(6), -z.T @ (z @ prior + 1))
    assert conditions.solve(z, prior, 2.0, "qco") == pytest.approx(prior + change, abs=1e-4)


def test_tracks_are_numbered_from_predecessors_and_back():
    time, predecessor = np.array([0, 0, 1, 2, 2, 2]), np.array([-1, -1, 0, 2, 2, 1])
    track, rows = lineage.number_tracks(time, predecessor)
    assert track.tolist() == [1, 2, 1, 3, 4, 2]
    assert rows.tolist() == [[1, 0, 1, 0], [2, 0, 2, 0], [3, 2, 2, 1], [4, 2, 2, 1]]
    assert lineage.predecessors(time, track, rows).tolist() == predecessor.tolist()


def test_the_score_counts_links_and_whole_divisions():
    places = [(20, 20, 5), (20, 50, 5), (50, 20, 5)]
    labels = discs({1: places[0], 2: places[1]}, dict(zip((3, 4, 5), places, strict=True)))
    truth, other = (
        tracking.read(labels, synthetic.lineage_of(labels, parents))
        for parents in ({3: 1, 5: 1, 4: 2}, {3: 1, 5: 2, 4: 2})
    )
    assert tracking.score(truth, other) == (2 / 4, 0)
    assert tracking.score(truth, truth) == (1, 1)
    with pytest.raises(InputError, match="same cells"):
        tracking.score(truth, jaxbind.track(discs(BYSTANDERS, BYSTANDERS)))


@pytest.mark.parametrize(
    ("kind", "shape"),
    [
        ("nuclei", (200, 200)),
        ("tissue", (160, 160)),
        ("rods", (256, 256)),
        ("nuclei", (40, 64, 64)),
    ],
)
def test_the_shipped_model_follows_simulated_cells(kind, shape):
    _, labels, rows = synthetic.time_lapse(1001, kind, 6, shape)
    z_step = 1 if len(shape) == 3 else None
    tracks = jaxbind.track(renumbered(labels), z_step=z_step)
    assert tracking.score(tracking.read(labels, rows, z_step=z_step), tracks).links > 0.9
    again = tracking.read(tracks.labels, tracks.lineage, z_step=z_step)
    assert np.array_equal(again.predecessor, tracks.predecessor)


def test_daughters_get_new_numbers_and_name_their_mother():
    mother = BYSTANDERS | {4: (60, 60, 11)}
    daughters = [BYSTANDERS | {5: (60, 60 - far, 8), 6: (60, 60 + far, 8)} for far in (8, 9)]
    tracks = jaxbind.track(renumbered(discs(mother, mother, *daughters)))
    number = tracks.labels[0, 60, 60]
    assert tracks.lineage[number - 1].tolist() == [number, 0, 1, 0]
    assert tracks.lineage[4:].tolist() == [[5, 2, 3, number], [6, 2, 3, number]]
    assert str(tracks) == "6 tracks, 1 division"


@pytest.mark.parametrize(("missing", "gap", "count"), [(1, 2, 4), (2, 2, 4), (3, 2, 5), (1, 0, 5)])
def test_a_missing_cell_keeps_its_track_within_the_gap(missing, gap, count):
    whole = BYSTANDERS | {4: (60, 60, 8)}
    labels = discs(whole, whole, *[BYSTANDERS] * missing, whole, whole)
    assert len(jaxbind.track(renumbered(labels), gap=gap).lineage) == count


def test_empty_frames_are_bridged():
    assert scored(discs({}, BYSTANDERS, {}, {}, BYSTANDERS, {})).links == 1
    assert len(jaxbind.track(discs(BYSTANDERS, {}, {}, {}, BYSTANDERS)).lineage) == 6


def test_a_cell_that_leaves_is_not_linked_to_one_that_enters_elsewhere():
    leaving = [BYSTANDERS | {4: (60, x, 8)} for x in (82, 88, 94)]
    entering = [BYSTANDERS | {5: (48, x, 8)} for x in (1, 6)]
    assert scored(discs(*leaving, *entering)).links == 1


def test_a_jump_of_the_stage_by_several_cells_is_taken_off(tissue):
    labels = np.pad(tissue.labels, ((0, 0), (0, 50), (0, 50)))
    labels[2:] = np.roll(labels[2:], (45, 30), (1, 2))
    assert scored(labels, tissue.lineage[:, [0, 3]]).links > 0.9


def test_brightness_tells_alike_cells_apart():
    around = {number: (15, 16 * number - 30, 6) for number in range(3, 8)}
    before, after = {1: (60, 42, 6), 2: (60, 54, 6)}, {1: (54, 48, 6), 2: (66, 48, 6)}
    labels = discs(around | before, around | after)
    for first, second in (1, 3), (3, 1):
        lights = [0, 1, 3, *[2] * 5], [0, first, second, *[2] * 5]
        images = np.stack([*map(np.take, lights, labels)])
        tracked = jaxbind.track(labels, images=images).labels
        assert tracked[0, 60, 42] == tracked[1, 54 if first == 1 else 66, 48]


@pytest.mark.parametrize("kind", [np.uint8, np.uint64, np.float32, np.int64])
def test_the_numbers_and_their_type_do_not_matter(kind):
    labels = discs(BYSTANDERS, BYSTANDERS)
    other = renumbered(labels).astype(kind) * (2**40 if kind is np.int64 else 1)
    assert np.array_equal(jaxbind.track(other).labels, jaxbind.track(labels).labels)


@pytest.mark.parametrize("method", ["qco", "reweighted", "margin"])
def test_learning_from_nothing_tracks_later_frames(method):
    _, labels, rows = synthetic.time_lapse(1002, "tissue", 7, (128, 128))
    parents, nothing = dict(rows[:, [0, 3]]), tracking.Model({})
    first = tracking.read(labels[:4], synthetic.lineage_of(labels[:4], parents))
    model = jaxbind.learn_tracks(first, prior=nothing, method=method)
    assert scored(labels[3:], parents, nothing).links == 0
    assert scored(labels[3:], parents, model).links > 0.85


def test_segmentation_errors_spoil_the_share_asked_for(tissue):
    labels, rows = synthetic.segmentation_errors(0, tissue.labels, tissue.lineage, 0.2)
    changed = tissue.labels != labels
    spoiled = sum(len(np.unique(a[b])) for a, b in zip(tissue.labels, changed, strict=True))
    cells = len(tracking.read(tissue.labels, tissue.lineage).predecessor)
    assert spoiled / cells == pytest.approx(0.2, abs=0.06)
    assert len(tracking.read(labels, rows).lineage) == len(rows)
