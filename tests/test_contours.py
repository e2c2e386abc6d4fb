from pathlib import Path

import jax
import numpy as np
import pytest
import tifffile
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image
from scipy import integrate, ndimage
from skimage import data

import jaxbind
from jaxbind import contours, macrocolumn, synthetic
from jaxbind.features import edges
from jaxbind.learning import hebbian
from jaxbind.metrics import matched_accuracy
from jaxbind.tasks.contours import api, linking
from jaxbind.tasks.contours.sketch import sketch

KEY = jax.random.key(0)


def shapes(seed=0, side=96):
    y, x = np.indices((side, side))
    truth = np.where(np.hypot(y - 40, x - 38) < 24, 2, 1 * (y + 0.3 * x > 88))
    colours = np.array([[0.3, 0.5, 0.9], [0.2, 0.6, 0.2], [0.9, 0.3, 0.2]])
    noise = np.random.default_rng(seed).normal(0, 0.02, (side, side, 3))
    return np.clip(colours[truth] + noise, 0, 1).astype(np.float32), truth


@pytest.mark.parametrize(("nu", "active"), [(0.47, 3), (0.53, 1)])
def test_the_bifurcation_at_one_half(nu, active):
    start = np.array([0.5, 0.49, 0.48])
    found = jax.lax.fori_loop(0, 400, lambda _, p: macrocolumn.step(p, nu, 8.0), start)
    exact = integrate.solve_ivp(
        lambda _, p: p * (p - nu * p.max() - p**2), (0, 3000), start, rtol=1e-6
    )
    np.testing.assert_allclose(found, exact.y[:, -1], atol=2e-3)
    assert np.sum(found > 0.1) == active
    assert found[0] == pytest.approx(1 - nu, abs=1e-3)


def test_a_run_follows_equation_2_with_background_and_lateral_input():
    rgb = np.float32(data.coffee()[100:300:10, 150:390:10] / 255)
    weights, quiet = np.asarray(contours.collinear_weights()), macrocolumn.Constants(noise=0.0)
    found = contours.complete(rgb, weights, KEY, quiet)
    start = np.asarray(found.edges.start(), float)

    def change(time, flat):
        p = np.maximum(flat.reshape(start.shape), 0)
        slope = 8 * p * (p - (0.48 + 0.11 * time / 50) * p.max(2, keepdims=True) - p**2)
        around = sliding_window_view(np.pad(p[..., :8], ((3, 3), (3, 3), (0, 0))), (7, 7), (0, 1))
        slope[..., :8] += 5 * np.tensordot(around, weights, ((3, 4, 2), (0, 1, 2)))
        return np.where(p > 0, slope, np.maximum(slope, 0)).ravel()  # no activity falls below 0

    solved = integrate.solve_ivp(change, (0, 50), start.ravel(), "RK23", rtol=1e-3, atol=1e-4)
    exact = contours.Contours(found.edges, solved.y[:, -1].reshape(start.shape))
    added = np.sum(exact.found & ~found.edges.kept)
    assert added >= 10
    assert np.sum(found.found != exact.found) <= added / 10
    assert np.mean(np.abs(found.activity - exact.activity).max(2) < 0.01) > 0.99
    assert (np.sum(found.activity > 0.2, 2) == 1).all()


def test_a_run_too_fast_for_its_ticks_still_finds_the_winner():
    start = np.array([[[0.9, 0.7, 0.0], [0.9, 0.7, 100.0]]])
    found = macrocolumn.run(start, None, KEY, macrocolumn.Constants(rate=200.0, noise=0.0))
    np.testing.assert_allclose(found, [[[0.41, 0, 0], [0, 0, 0.41]]], atol=0.005)


def test_a_stored_model_gets_the_cue_that_it_learned_from():
    model = contours.Model.load(Path(__file__).with_name("stored") / "contours.safetensors")
    start = np.random.default_rng(0).random((20, 8, 9), np.float32) * np.float32([1] * 8 + [3])
    in_the_first_release = "fbfe7f7ffffdfffeffffbffffffffafffd5d5f79"
    found = jax.jit(sketch)(start, model.lateral)
    assert np.packbits(found).tobytes().hex() == in_the_first_release


def test_lateral_input_equals_a_correlation():
    rng = np.random.default_rng(0)
    weights, activity = rng.standard_normal((3, 3, 2, 2)), rng.random((19, 7, 2))
    expected = [
        sum(
            ndimage.correlate(activity[..., j], weights[..., j, i], mode="constant")
            for j in range(2)
        )
        for i in range(2)
    ]
    found = jax.jit(macrocolumn.lateral_input)(weights, activity)
    np.testing.assert_allclose(found, np.stack(expected, 2), atol=1e-5)


def test_the_hebbian_rule_by_brute_force():
    rng = np.random.default_rng(0)
    activity, chosen = 0.6 * rng.random((6, 6, 2)), rng.random((6, 6)) < 0.5
    before = rng.normal(0, 0.01, (3, 3, 2, 2))
    expected, padded = before.copy(), np.pad(activity, ((1, 1), (1, 1), (0, 0)))
    for y, x, v, u, j, i in np.ndindex(6, 6, 3, 3, 2, 2):
        target, source = activity[y, x, i], padded[y + v, x + u, j]
        if chosen[y, x] and target > 0.4 and (v, u) != (1, 1):
            expected[v, u, j, i] += 0.1 * target * source * (int(source > 0.4) - int(source < 0.1))
    expected *= 0.1 / abs(expected).sum((0, 1, 2))
    np.testing.assert_allclose(
        jax.jit(hebbian.update)(before, activity, chosen, 0.1), expected, atol=1e-6
    )


def test_gradients_pass_through_the_dynamics():
    rng, c = np.random.default_rng(0), macrocolumn.Constants(steps=2)
    start, weights, way = (
        rng.random((5, 5, 3)),
        0.01 * rng.random((3, 3, 2, 2)),
        rng.random((3, 3, 2, 2)),
    )
    total = jax.jit(
        jax.value_and_grad(lambda s: macrocolumn.run(start, weights + s * way, KEY, c).sum())
    )
    np.testing.assert_allclose(total(0.0)[1], (total(1e-4)[0] - total(-1e-4)[0]) / 2e-4, rtol=0.03)


def test_only_what_moves_is_chosen():
    frames = np.zeros((2, 40, 60), np.float32)
    frames[:, 10:30, 5:15] = frames[0, 10:30, 35:45] = frames[1, 10:30, 36:46] = 50
    moving = jax.jit(edges.moving)(*frames)
    assert moving[20, 35]
    assert not moving[:, :25].any()


def test_collinear_weights_close_a_gap_of_7_px_in_a_line_of_1():
    image = np.zeros((96, 96, 3), np.float32)
    image[48, 5:44] = image[48, 51:90] = 1
    strong = macrocolumn.Constants(kappa=14.0)
    found = contours.complete(image, contours.collinear_weights(), KEY, strong)
    assert not found.edges.kept[46:51, 47].any()
    assert found.found[46:51, 47].any()
    assert not found.found[:40].any()


def test_a_slanting_contour_is_one_region_and_parts_two():
    labels = linking.connect([np.ones((19, 20)), np.ones((20, 19))], np.eye(20, dtype=bool))
    y, x = np.indices((20, 20))
    assert matched_accuracy(np.sign(y - x) + 1, labels) == 1


def test_collinearity_and_inhibition_emerge_from_a_folder_of_frames(tmp_path):
    for seed in range(6):
        (tmp_path / str(seed)).mkdir()
        frames = synthetic.arm(seed, 3, 64)
        for number, frame in enumerate(frames, 8):
            Image.fromarray(np.uint8(255 * frame)).save(tmp_path / f"{seed}/{number}.png")
    weights = contours.watch([tmp_path / str(seed) for seed in range(6)])
    assert np.corrcoef(np.ravel(weights), np.ravel(contours.collinear_weights()))[0, 1] > 0.25
    totals = np.sum(weights, (0, 1))
    assert np.diag(totals).min() > 0 > np.diag(np.roll(totals, 4, 0)).mean()
    with pytest.raises(jaxbind.InputError, match="no edge moves"):
        contours.watch([[frames[0], frames[0]]])


def test_the_published_method_has_weights_that_inhibit_orthogonal_edges():
    totals = np.sum(api.resolve(None, "published").lateral, (0, 1))
    assert np.diag(totals).min() > 0 > np.diag(np.roll(totals, 4, 0)).mean()
    stored = contours.Model.load(Path(__file__).with_name("stored") / "contours.safetensors")
    assert api.resolve(stored, "published") is stored


@pytest.mark.parametrize("method", ["learned", "published"])
def test_the_command_finds_three_shapes(run, method):
    image, truth = shapes()
    Image.fromarray(np.uint8(255 * image)).save("p.png")
    assert run(f"contours p.png --out out --method {method}")[0] == 0
    labels, strength = (tifffile.imread(f"out/p_{name}.tif") for name in ("labels", "edges"))
    border = ndimage.maximum_filter(truth, 5) != ndimage.minimum_filter(truth, 5)
    assert matched_accuracy(truth, labels) > 0.85
    assert strength[border].mean() > 10 * strength[~border].mean()


@pytest.mark.parametrize("shape", [(1, 1), (3, 50), (18, 15)])
def test_flat_and_tiny_images_give_one_region(shape):
    labels, strength = contours.segment(np.full(shape, 0.5))
    assert labels.shape == strength.shape == shape
    assert (labels == 1).all()


def test_learning_to_ignore_a_border(tmp_path, monkeypatch):
    describe, seen = api._superpixels, {}

    def once_each(rgb, lateral):
        if rgb.tobytes() not in seen:
            seen[rgb.tobytes()] = describe(rgb, lateral)
        return seen[rgb.tobytes()]

    monkeypatch.setattr(api, "_superpixels", once_each)
    images, truths = zip(*map(shapes, range(3)), strict=True)
    wanted = [1 * (truth == 2) for truth in truths]
    contours.learn(images * 8, wanted * 8).save(tmp_path / "m")
    assert matched_accuracy(wanted[0], contours.segment(shapes(5)[0], tmp_path / "m").labels) > 0.95


def test_descent_learns_to_drop_edges_that_are_no_contours():
    start, truth = np.zeros((1, 16, 16, 9), np.float32), np.zeros((1, 16, 16))
    start[..., 8] = 0.3
    start[0, 4, :, 0] = start[0, 11, ::5, 4] = 0.33
    truth[0, 4] = 1

    def lead(weights):
        activity = macrocolumn.run(start[0], weights, KEY)
        return activity[4, :, 0].mean() - activity[11, ::5, 4].mean()

    assert lead(contours.descend(start, truth, 3)) > lead(0.5 * contours.collinear_weights())
