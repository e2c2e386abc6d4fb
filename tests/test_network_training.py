import jax
import numpy as np
import pytest

import jaxbind
from jaxbind.features.convolution import Conv
from jaxbind.synthetic import tissue
from jaxbind.tasks.cells.preprocess.normalise import normalise_plane
from jaxbind.tasks.cells.train import heads
from jaxbind.tasks.cells.train.network import episodes, loop, sizes, targets
from jaxbind.tasks.cells.train.network.augmentation import restain
from jaxbind.tasks.cells.train.network.crops import Crop, Source

IMAGE, MASK = tissue(0, (160, 160))
SOURCE = Source(normalise_plane(IMAGE).pixels, MASK, 20.0)


def test_a_resumed_run_equals_an_unbroken_one(tmp_path, monkeypatch):
    monkeypatch.setattr(loop, "_SAVE_EVERY", 2)
    start, drawn = Conv(jax.random.key(0), 40, 2, 1), []

    def loss(layer, x):
        return (layer(x) ** 2).mean()

    def train(name, stop=None):
        def draw(rng, step):
            drawn.append(step)
            if step == stop:
                raise KeyboardInterrupt
            return rng.random((3, 3, 40), np.float32)

        descent = loop.Descent(loss, draw, batch=1)
        return loop.train(start, descent, steps=5, rate=0.1, checkpoint=tmp_path / name)

    with pytest.raises(KeyboardInterrupt):
        train("a.eqx", stop=3)
    resumed = train("a.eqx")
    assert drawn == [0, 1, 2, 3, 2, 3, 4]
    np.testing.assert_array_equal(resumed.weight, train("b.eqx").weight)
    assert not np.allclose(resumed.weight, start.weight)


def test_pseudo_labels_weigh_less_but_not_where_they_border_on_a_drawn_one():
    mask = np.zeros((96, 96), np.int32)
    mask[30:60, 10:40], mask[30:60, 40:70] = 1, 2
    trusted, doubted = (
        targets.targets_of(
            np.random.default_rng(0), Crop(mask[None], mask, mask >= 0, pseudo_labels)
        )
        for pseudo_labels in [(), (2,)]
    )
    np.testing.assert_array_equal(doubted.weight[30:60, :43], trusted.weight[30:60, :43])
    np.testing.assert_allclose(doubted.weight[30:60, 43:70], trusted.weight[30:60, 43:70] / 5, 1e-6)
    used = trusted.together != 0
    in_guess = (trusted.ends[:, 1] >= 40).all(0)[used]
    ratio = doubted.together[used] / trusted.together[used]
    np.testing.assert_allclose(ratio, np.where(in_guess, 0.2, 1), 1e-6)
    assert 0 < in_guess.mean() < 1


def test_most_crops_are_around_the_one_drawn_cell():
    source = Source(SOURCE.image, MASK, 20.0, tuple(range(2, MASK.max() + 1)))
    on_it = np.isclose(source.centres, np.argwhere(MASK == 1).mean(0)).all(1)
    assert 0.6 < on_it.mean() < 0.75


@pytest.mark.parametrize("kind", ["size", "features"])
def test_each_loss_prefers_the_shipped_weights_to_halved_ones(kind):
    model = jaxbind.load_model()
    network, loss = {
        "size": (model.size_model, sizes.sizing_loss),
        "features": (model.cell_basis.network, targets.network_loss),
    }[kind]
    crops = [
        sizes.sized(*sizes.crop_at_any_scale(rng, SOURCE))
        if kind == "size"
        else targets.draw_targets(rng, SOURCE, restain)
        for rng in map(np.random.default_rng, range(4))
    ]
    batch, loss = jax.tree.map(lambda *x: np.stack(x), *crops), jax.jit(loss)
    assert loss(network, batch) < loss(jax.tree.map(lambda x: x / 2, network), batch)


def test_the_heads_regression_is_least_squares_with_a_ridge():
    rng, count = np.random.default_rng(0), 500
    features = rng.normal(3, [0.5, 1, 20], (count, 3))
    errors, in_cell = rng.normal(size=(count, 4)) + features[:, :1], rng.random(count) < 0.4
    weights, bias = heads.regress(heads.Rows(features, errors, 1.0 * in_cell), 1e4, odds=2.0)
    design = np.column_stack([(features - features.mean(0)) / features.std(0), np.ones(count)])
    for output, scale in enumerate([2, 1, 1, 1]):
        used = in_cell if output >= 2 else np.ones(count, bool)
        rows = np.vstack([design[used], np.sqrt(0.11 * (used.sum() + 1)) * np.eye(4)])
        wanted = np.append(scale * errors[used, output], np.zeros(4))
        expected = design @ np.linalg.lstsq(rows, wanted)[0]
        found = features @ np.asarray(weights[:, output]) + float(bias[output])
        np.testing.assert_allclose(found, expected, atol=5e-3)


def test_a_network_gains_just_what_was_regressed_on_its_levels():
    network, rng = jaxbind.load_model().cell_basis.network, np.random.default_rng(0)
    crop = SOURCE.crop(rng, 32, 18)
    levels = jax.jit(type(network).levels)(network, crop.image, crop.inside)
    before, points = network.from_levels(levels), np.indices((32, 32)).reshape(2, -1)
    rows = heads.rows_at(levels, before, targets.targets_of(rng, crop), points)
    weights, bias = rng.normal(0, 0.1, (rows.features.shape[1], 4)), rng.normal(size=4)
    twice = network.with_added(weights / 4, bias / 4).with_added(0.75 * weights, 0.75 * bias)
    gain = np.array(twice.from_levels(levels) - before).reshape(32 * 32, -1)
    np.testing.assert_allclose(gain[:, :4], np.asarray(rows.features) @ weights + bias, atol=1e-3)
    assert not gain[:, 4:].any()


def test_gradients_pass_through_the_solve():
    """The errors that are regressed reach the loss in no other way."""
    network, rng = jaxbind.load_model().cell_basis.network, np.random.default_rng(1)
    episode = episodes.episode_of(rng, SOURCE.crop(rng, 48, 18))
    batch, regress = jax.tree.map(lambda part: part[None], episode), heads.regress

    def loss(scale):
        def scaled(rows, pixels):
            return regress(rows._replace(errors=scale * rows.errors), pixels)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(heads, "regress", scaled)
            return episodes.episode_loss(network, batch)

    value_and_slope = jax.jit(jax.value_and_grad(loss))
    slope = value_and_slope(3.0)[1]
    difference = (value_and_slope(3.05)[0] - value_and_slope(2.95)[0]) / 0.1
    assert abs(slope) > 0.005
    np.testing.assert_allclose(slope, difference, rtol=0.03)
