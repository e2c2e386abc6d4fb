from functools import partial

import jax
import numpy as np
import pytest

import jaxbind
from jaxbind.features.network import SizeNetwork
from jaxbind.synthetic import tissue
from jaxbind.tasks.cells import finetuning, pretraining, size_training, training
from jaxbind.tasks.cells.crops import Crops

CROPS = Crops(*zip(*(tissue(seed, (128, 128)) for seed in range(2)), strict=True))


def test_a_resumed_run_equals_an_unbroken_one(tmp_path, monkeypatch):
    monkeypatch.setattr(training, "_SAVE_EVERY", 2)
    start, drawn = SizeNetwork(jax.random.key(0)).head, []

    def draw(rng, stop=None):
        drawn.append(1)
        if len(drawn) == stop:
            raise KeyboardInterrupt
        return rng.random((3, 3, 40), np.float32)

    train = partial(
        training.train, start, lambda f, x: (f(x) ** 2).mean(), steps=5, batch=1, rate=0.1
    )
    with pytest.raises(KeyboardInterrupt):
        train(partial(draw, stop=4), checkpoint=tmp_path / "a.eqx")
    resumed = train(draw, checkpoint=tmp_path / "a.eqx")
    assert len(drawn) == 4 + 3
    np.testing.assert_array_equal(resumed.weight, train(draw, checkpoint=tmp_path / "b.eqx").weight)
    assert not np.allclose(resumed.weight, start.weight)


@pytest.mark.parametrize("kind", ["size", "features", "qco", "dynamics"])
def test_each_loss_prefers_the_shipped_weights_to_halved_ones(kind):
    model = jaxbind.load_model()
    network = model._sizer if kind == "size" else model._basis.network
    loss, draw = {
        "size": (size_training.sizing_loss, size_training.draw_sized),
        "features": (pretraining.pretraining_loss, pretraining.draw_targets),
        "qco": (partial(finetuning.through_qco, model), finetuning.draw_episode),
        "dynamics": (partial(finetuning.through_dynamics, model), finetuning.draw_episode),
    }[kind]
    examples, loss = [draw(CROPS, np.random.default_rng(seed)) for seed in range(4)], jax.jit(loss)
    halved = jax.tree.map(lambda x: x / 2, network)
    assert sum(loss(network, x) for x in examples) < sum(loss(halved, x) for x in examples)
