from functools import partial

import jax
import numpy as np
import pytest

import jaxbind
from jaxbind.features.convolution import Conv
from jaxbind.synthetic import tissue
from jaxbind.tasks.cells.planes.plane import prepare
from jaxbind.tasks.cells.training import loop, sizes, targets, through
from jaxbind.tasks.cells.training.crops import Crop, Source
from jaxbind.tasks.cells.training.staining import restain

IMAGE, MASK = tissue(0, (160, 160))
SOURCE = Source(prepare(IMAGE).pixels, MASK, 20.0)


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


def test_guessed_cells_weigh_less_but_not_where_they_border_on_a_drawn_one():
    mask = np.zeros((96, 96), np.int32)
    mask[30:60, 10:40], mask[30:60, 40:70] = 1, 2
    trusted, doubted = (
        targets.targets_of(np.random.default_rng(0), Crop(mask[None], mask, mask >= 0, guessed))
        for guessed in [(), (2,)]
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


@pytest.mark.parametrize("kind", ["size", "features", "qco", "dynamics"])
def test_each_loss_prefers_the_shipped_weights_to_halved_ones(kind):
    model = jaxbind.load_model()
    network = model.sizer if kind == "size" else model.cell_basis.network
    loss, draw = {
        "size": (sizes.sizing_loss, sizes.draw_sized),
        "features": (targets.network_loss, targets.draw_targets),
        "qco": (partial(through.through_qco, model), through.draw_episode),
        "dynamics": (partial(through.through_dynamics, model), through.draw_episode),
    }[kind]
    examples = [draw(np.random.default_rng(seed), SOURCE, restain) for seed in range(4)]
    if kind in ("size", "features"):
        examples = [jax.tree.map(lambda *x: np.stack(x), *examples)]
    halved, loss = jax.tree.map(lambda x: x / 2, network), jax.jit(loss)
    assert sum(loss(network, x) for x in examples) < sum(loss(halved, x) for x in examples)
