"""A user's own network as the encoder, through public names alone."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbind
from jaxbind import InputError, synthetic

(IMAGE, MASK), (OTHER, OTHER_MASK) = (
    synthetic.tissue(seed, (128, 128), diameter=18, density=0.3) for seed in (0, 1)
)


class Small(eqx.Module):
    layers: list
    order: jax.Array  # whole numbers, which no gradient can train

    def __init__(self, seed, width=8):
        first, second = jax.random.split(jax.random.key(seed))
        self.layers = [
            eqx.nn.Conv2d(1, width, 5, padding="SAME", key=first),
            jax.nn.gelu,
            eqx.nn.Conv2d(width, 12, 5, dilation=3, padding="SAME", key=second),
        ]
        self.order = jnp.arange(12)[::-1]

    def __call__(self, image):
        x = image
        for layer in self.layers:
            x = layer(x)
        return jnp.concatenate([image, x[self.order]])


def ap(model):
    return jaxbind.score(OTHER_MASK, jaxbind.segment(OTHER, model)).ap()


def test_an_encoder_is_trained_saved_and_opened_again(tmp_path):
    trained = jaxbind.train(IMAGE, MASK, encoder=Small(0), refine=30, out=tmp_path / "m")
    assert trained.kept.startswith("fine-tuned")
    assert ap(trained.model) >= 0.6
    assert isinstance(trained.model.encoder, Small)
    assert not np.allclose(trained.model.encoder.layers[0].weight, Small(0).layers[0].weight)

    opened = jaxbind.load_model(tmp_path / "m", encoder=Small(1))
    assert (jaxbind.segment(OTHER, opened) == jaxbind.segment(OTHER, trained.model)).all()
    with pytest.raises(InputError, match="your own encoder"):
        jaxbind.load_model(tmp_path / "m")
    with pytest.raises(InputError, match="do not fit this encoder"):
        jaxbind.load_model(tmp_path / "m", encoder=Small(0, width=4))


def test_good_features_need_no_gradient_and_useless_ones_find_nothing():
    pretrained = jaxbind.load_model("nuclei").encoder
    assert ap(jaxbind.learn(IMAGE, MASK, encoder=pretrained, refine=0)) >= 0.8
    with pytest.warns(jaxbind.InputWarning, match="finds only"):
        jaxbind.learn(IMAGE, MASK, encoder=eqx.nn.Lambda(jnp.zeros_like), refine=0)


@pytest.mark.parametrize(
    ("encoder", "message"),
    [
        (eqx.nn.Lambda(lambda x: x[:, ::2]), r"must map \(channels, h, w\)"),
        (eqx.nn.Conv2d(3, 4, 1, key=jax.random.key(0)), "fails on an image of shape"),
    ],
)
def test_an_unfit_encoder_is_told_why(encoder, message):
    with pytest.raises(InputError, match=message):
        jaxbind.learn(IMAGE, MASK, encoder=encoder)
