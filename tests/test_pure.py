"""Images to labels under `jit`, `vmap` and `grad`, beside the host's pipeline."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import export

import jaxbind
from jaxbind import InputError, cells, devices, metrics, synthetic
from jaxbind.learning import Training
from jaxbind.tasks.cells.planes.plane import prepare
from jaxbind.tasks.cells.teaching import closed_form

PAIRS = [
    synthetic.tissue(seed, shape, diameter=diameter, density=0.5)
    for seed, shape, diameter in ((0, (96, 110), 18), (1, (150, 100), 28), (2, (110, 110), 20))
]
IMAGES, MASKS = map(list, zip(*PAIRS, strict=True))


@pytest.fixture(scope="module")
def batch():
    return cells.prepare(IMAGES, MASKS)


def test_labels_agree_with_segment(batch):
    labels = cells.label(batch)
    assert not labels[~batch.inside].any()
    hosts = [jaxbind.segment(image) for image in IMAGES]
    assert metrics.score_labels(zip(hosts, cells.restore(labels, batch), strict=True)).ap() >= 0.97
    counts = jax.vmap(metrics.count_matches)(batch.masks, labels)
    assert metrics.average_precision(counts) >= 0.9


def test_fit_equals_the_hosts_closed_form():
    image, mask = synthetic.tissue(3, (80, 80), diameter=18, density=0.5)
    found = cells.fit(cells.prepare([image], [mask], diameter=18))
    prior = jaxbind.load_model()
    hosts = closed_form.solve(
        prior, closed_form.describe(prior.cell_basis, [(prepare(image), mask)], 18)
    )
    for name in ("pixel_coefficients", "pair_coefficients"):
        ours, theirs, before = (getattr(model, name) for model in (found, hosts, prior))
        assert jnp.linalg.norm(ours - theirs) < 0.1 * jnp.linalg.norm(theirs - before)


def test_soft_groups_have_the_gradient_of_finite_differences(batch):
    image, model = batch[0], jaxbind.load_model()
    solver = jaxbind.clm.MeanField(temperature=1.0, steps=6)

    def order(scale):
        scaled = dataclasses.replace(model, pair_coefficients=scale * model.pair_coefficients)
        shares = cells.soft_groups(image, scaled, solver=solver)
        return jnp.mean(shares[..., 1:] ** 2), shares

    both = jax.jit(jax.value_and_grad(order, has_aux=True))
    (_, shares), slope = both(1.0)
    np.testing.assert_allclose(shares.sum(-1), 1, atol=1e-5)
    assert np.mean((shares[..., 0] < 0.5) == (image.masks > 0)) > 0.95
    difference = (both(1.01)[0][0] - both(0.99)[0][0]) / 0.02
    assert slope > 1e-4
    np.testing.assert_allclose(slope, difference, rtol=0.05)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_learning_labelling_and_scoring_lower_as_one_program(batch, platform):
    def trial(lesson, seed):
        key = jax.random.key(seed)
        model = cells.fit(lesson, method="margin", key=key, training=Training(steps=2))
        counts = jax.vmap(metrics.count_matches)(batch.masks, cells.label(batch, model, key))
        return metrics.average_precision(counts)

    program = jax.jit(devices.sweep(trial))
    lowered = export.export(program, platforms=[platform])(batch, jnp.arange(len(batch)))
    assert lowered.out_avals[0].shape == (len(batch),)


def test_bad_input_names_its_cause(batch):
    with pytest.raises(InputError, match="3 images and 1 masks"):
        cells.prepare(IMAGES, MASKS[:1])
    with pytest.raises(InputError, match="image 1: .*the mask is 96 x 110"):
        cells.prepare(IMAGES[:2], [MASKS[0]] * 2)
    with pytest.raises(InputError, match="is a stack"):
        cells.prepare([np.stack([IMAGES[0]] * 5)])
    with pytest.raises(TypeError, match="give a Batch"):
        cells.label(jnp.zeros((1, 32, 32)))
