import equinox as eqx
import jax
import numpy as np
import pytest

import jaxbind
from jaxbind.features.convolution import Conv
from jaxbind.synthetic import tissue
from jaxbind.tasks.cells.preprocess.normalise import normalise_plane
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
    network, loss, draw = {
        "size": (model.size_model, sizes.sizing_loss, sizes.draw_sized),
        "features": (model.cell_basis.network, targets.network_loss, targets.draw_targets),
    }[kind]
    crops = [draw(np.random.default_rng(seed), SOURCE, restain) for seed in range(4)]
    batch, loss = jax.tree.map(lambda *x: np.stack(x), *crops), jax.jit(loss)
    assert loss(network, batch) < loss(jax.tree.map(lambda x: x / 2, network), batch)


@pytest.mark.parametrize("loss", [episodes.through_qco, episodes.through_dynamics])
def test_gradients_pass_through_the_solve_and_the_dynamics(loss, monkeypatch):
    """Without the pretraining loss, which would give a gradient by itself. The weights that are
    scaled reach the loss only through the pairs' terms."""
    monkeypatch.setattr(episodes, "output_loss", lambda *_: 0.0)
    model = jaxbind.load_model()
    network = model.cell_basis.network
    image, mask = tissue(0, (160, 160), density=0.8)
    crowd = Source(normalise_plane(image).pixels, mask, 20.0)
    episode = episodes.draw_episode(np.random.default_rng(0), crowd, restain)

    @jax.jit
    def value_and_slope(scale):
        def value(scale):
            scaled = eqx.tree_at(lambda x: x.pair_weights, network, scale * network.pair_weights)
            return loss(model, scaled, episode)

        return jax.jvp(value, (scale,), (1.0,))

    slope = value_and_slope(0.3)[1]
    difference = (value_and_slope(0.305)[0] - value_and_slope(0.295)[0]) / 0.01
    assert abs(slope) > 0.01
    np.testing.assert_allclose(slope, difference, rtol=0.02)
