import dataclasses

import jax
import numpy as np
import pytest
import tifffile
from PIL import Image
from skimage import data

import jaxbind
from jaxbind import drawings, oscillator, synthetic
from jaxbind.features import segments
from jaxbind.learning import correlation
from jaxbind.metrics import matched_accuracy
from jaxbind.tasks.drawings import closure, descent, outlines

KEY = jax.random.key(0)


def random_weights(rng):
    area = np.arange(20) // 5
    return rng.random((20, 20)) * (rng.random((20, 20)) < 0.4) * (area[:, None] != area[None])


def truth(objects):
    return np.where((objects > 0.5).sum(0) == 1, objects.argmax(0), -1)


def test_one_step_against_the_printed_equations():
    rng = np.random.default_rng(0)
    w, (x, y, g, u), noise = random_weights(rng), rng.random((4, 20)), rng.standard_normal((2, 20))
    expected = np.zeros((3, 20))
    for i in range(20):
        a, v = slice(i // 5 * 5, i // 5 * 5 + 5), w[i] @ x
        gain = 0.99 * g[i] + 0.01 * (0.3 * x[i] + 0.7 * x[a].sum() / 5)
        up = 0.6 * x[i] - 0.2 * y[i] + (0.4 * v + 0.05) * u[i] - 0.09 * x[a].sum()
        down = 0.95 * y[i] + 0.2 * x[i] + 0.12 * v * u[i] - 0.09 * y[a].sum() - 0.02 * x[a].sum()
        up, down = max(up + 0.01 * noise[0, i], 0), max(down + 0.01 * noise[1, i], 0)
        expected[:, i] = up / (gain + 0.3), down, gain
    signals = oscillator.Signals(*np.reshape([x, y, g], (3, 4, 5)))
    network, c = oscillator.Network.from_dense(w, 4), oscillator.Constants()
    found = jax.jit(oscillator.step)(network, c, signals, u.reshape(4, 5), noise.reshape(2, 4, 5))
    assert (expected[0] > 0).any()
    np.testing.assert_allclose(np.reshape(found, (3, 20)), expected, atol=1e-5)


def test_skipping_neurons_without_input_changes_nothing():
    rng = np.random.default_rng(1)
    network = oscillator.Network.from_dense(random_weights(rng), 4)
    inputs = np.float32([[1, 0, 0, 1, 0], [0, 0, 1, 0, 0], [0] * 5, [0, 1, 0, 0, 0.5]])
    quiet = {"constants": oscillator.Constants(epsilon1=0, epsilon2=0), "steps": 100}
    full = np.asarray(oscillator.run(network, inputs, KEY, **quiet).activity)
    few, which = jax.jit(oscillator.focus, static_argnums=2)(network, inputs, 2)
    found = oscillator.run(few, np.take_along_axis(inputs, which, 1), KEY, **quiet).activity
    assert not full[:, inputs == 0].any()
    np.testing.assert_allclose(
        found, np.take_along_axis(full, which[None], 2), rtol=1e-2, atol=1e-3
    )
    with pytest.raises(ValueError, match="2 neurons with input"):
        oscillator.focus(network, inputs, 1)


def test_weights_are_thresholded_correlations():
    rng = np.random.default_rng(0)
    u = 1.0 * (rng.random((500, 6)) + rng.random((500, 1)) * [0, 0, 0, 1, 1, 1] > 0.8)
    rho = np.corrcoef(u.T)
    found = jax.jit(correlation.weights)(u.T @ u / 500, u.mean(0), u.mean(0))
    np.testing.assert_allclose(found, np.where(rho >= 0.06, abs(rho) ** 0.7, 0), atol=1e-4)


def test_windows_add_up_to_the_image():
    image = np.random.default_rng(0).random((30, 30))
    np.testing.assert_allclose(
        segments.paint(segments.patches(image))[5:-5, 5:-5], image[5:-5, 5:-5], atol=1e-5
    )


def test_the_papers_setting_parts_two_outlines():
    paper = drawings.Published.learn(
        [synthetic.outlines(n, objects=1)[0] for n in range(1500)], KEY
    )
    scenes = np.stack([synthetic.outlines(9000 + n) for n in range(12)])
    found = jax.vmap(paper.segment, (0, None))(scenes, KEY).labels
    assert (
        np.mean([matched_accuracy(truth(s), x) for s, x in zip(scenes, found, strict=True)]) > 0.75
    )


@pytest.mark.parametrize(("side", "width", "dark"), [(30, 1.5, False), (150, 3, True)])
def test_mixed_pixels_of_any_size_and_polarity(side, width, dark):
    scores = []
    for seed in range(8):
        objects = synthetic.outlines(9000 + seed, side, width=width)
        ink = objects.max(0)
        labels = drawings.segment(1 - ink if dark else ink).labels
        assert (labels[ink > 0.5] > 0).all()
        assert not labels[ink < 0.1].any()
        scores.append(matched_accuracy(truth(objects), labels))
    assert np.mean(scores) > 0.8


def test_three_objects_are_parted_and_counted_and_each_has_its_own_turns():
    scenes = [synthetic.outlines(9000 + seed, objects=3) for seed in range(4)]
    found = [drawings.segment(scene.max(0)) for scene in scenes]
    scores = [matched_accuracy(truth(s), x.labels) for s, x in zip(scenes, found, strict=True)]
    assert np.mean(scores) > 0.85
    for labels, activity in found:
        assert labels.max() == activity.shape[1] == 3
    assert np.mean([np.corrcoef(x.activity[100:].T).min() for x in found]) < 0.3


def test_distances_from_an_outline_against_a_search_along_it():
    outline = np.float32([[10, 12, 8, 1, 0, 0, 0, 0, 0.5, 0, 0]])
    angles = np.linspace(0, 2 * np.pi, 5000)
    curve = 10 + 12j + (8 + np.cos(2 * angles) + 0.5 * np.sin(3 * angles)) * np.exp(1j * angles)
    points = curve[::100] + np.random.default_rng(0).uniform(-0.7, 0.7, (50, 2)) @ [1, 1j]
    expected = np.abs(points[:, None] - curve).min(1)
    np.testing.assert_allclose(outlines.distances(outline, points)[0], expected, atol=0.04)


def test_closure_is_learned_from_outlines_only():
    y, x = np.indices((31, 31)) - 15
    oval = np.clip(1.25 - abs(np.hypot(y, x) - 10 - np.cos(2 * np.arctan2(y, x))), 0, 1)
    cross = 1.0 * (((y == 0) | (x == 0)) & (np.hypot(y, x) < 13))
    assert closure.typical_bending([(oval, 1.5)]) == pytest.approx((3 * 1 / 10) ** 2, rel=0.15)
    assert closure.typical_bending([(cross, 1.0)]) is None


def test_old_models_and_open_strokes_get_the_oscillators_vote(tmp_path, monkeypatch):
    dataclasses.replace(drawings.Model.load(), bending=None).save(tmp_path / "old")
    strokes = np.zeros((40, 40))
    strokes[19:21, 3:37] = strokes[3:37, 19:21] = 1
    labels = drawings.segment(strokes).labels
    monkeypatch.delattr(closure, "close")
    np.testing.assert_array_equal(drawings.segment(strokes, tmp_path / "old").labels, labels)


def test_descent_mends_weights_that_attract_too_much_on_scenes_that_it_has_not_seen():
    shipped = drawings.Model.load()
    spoiled = dataclasses.replace(shipped, weights=shipped.weights + 1.5 * (shipped.weights != 0))
    scenes = [synthetic.outlines(9000 + seed, 20) for seed in range(12)]
    unseen = [synthetic.outlines(9100 + seed, 20) for seed in range(8)]
    examples = descent.examples_of(unseen, spoiled, np.random.default_rng(0))
    loss = jax.jit(descent.loss)
    sound, before, after = (
        np.mean([loss(model.weights, model.constants, example, KEY) for example in examples])
        for model in (shipped, spoiled, drawings.descend(scenes, spoiled, steps=15))
    )
    assert before > sound + 0.1
    assert after - sound < 0.3 * (before - sound)
    with pytest.raises(jaxbind.InputError, match="scene 0 must be a stack"):
        drawings.descend([scenes[0].max(0)])


@pytest.mark.parametrize("image", [data.camera()[::8, ::8], np.zeros((20, 20)), np.ones((1, 1))])
def test_other_images_get_a_warning(image):
    with pytest.warns(jaxbind.InputWarning, match="line drawing"):
        assert drawings.segment(image).labels.shape == image.shape


def test_the_command_makes_a_scene_and_an_animation(run):
    assert run("oscillate --out out")[0] == 0
    assert tifffile.imread("out/scene0_labels.tif").max() == 2
    with Image.open("out/scene0_turns.gif") as film:
        first = np.asarray(film.convert("RGB"))
        film.seek(7)
        assert (np.asarray(film.convert("RGB")) != first).any()


def test_learning_ones_own_features(tmp_path):
    drawings.learn([synthetic.outlines(n, 40, 1)[0] for n in range(150)]).save(tmp_path / "m")
    scenes = [synthetic.outlines(9000 + n) for n in range(6)]
    found = [drawings.segment(scene.max(0), tmp_path / "m").labels for scene in scenes]
    assert (
        np.mean([matched_accuracy(truth(s), x) for s, x in zip(scenes, found, strict=True)]) > 0.7
    )
