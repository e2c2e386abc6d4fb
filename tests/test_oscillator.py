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
